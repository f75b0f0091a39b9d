"""The protocol's charts and its table of devices."""

import re
import struct

import pytest

from tests.commissioning.desk import Desk, rehearse
from tests.commissioning.faults import DEAF
from tests.stations import make_station, with_devices
from tiepoint.commissioning.chart import chart_of
from tiepoint.commissioning.nameplates import from_the_file, read_nameplates
from tiepoint.commissioning.procedure import load_procedure
from tiepoint.commissioning.protocol import protocol_page
from tiepoint.simulator.site import SimulatedSite


@pytest.mark.parametrize("obeys", [True, False])
def test_a_chart_shows_whether_the_power_came_into_its_window(obeys):
    desk = Desk(make_station())
    if not obeys:
        DEAF(desk)
    rehearsal = rehearse(desk, "limit-kw").rehearsal
    chart = chart_of(rehearsal.outcomes[0], rehearsal.session)
    window, power = chart.windows[0], chart.traces[0]
    dots = [(float(x), float(y)) for x, y in re.findall(r"M([\d.]+) ([\d.]+)", power.dots)]
    last_y = [y for x, y in dots if x <= window.x + window.width][-1]
    assert (power.label, window.y <= last_y <= window.y + window.height) == ("Active power, kW", obeys)
    assert chart.numbers[-1][2] is obeys
    kw_at = {float(label): y for y, label in chart.y_ticks}
    assert 1000 * (kw_at[0] - window.y) / (kw_at[0] - kw_at[1000]) == pytest.approx(1060 + 10, abs=5)


def test_each_step_that_was_begun_has_a_chart_and_a_serial_number_stays_text():
    station = make_station(device=with_devices(inverters=[{"serial_number": "<b>7"}]))
    rehearsal = rehearse(Desk(station), "points", "clock", "q").rehearsal
    page = protocol_page(rehearsal, load_procedure(station), from_the_file(station), simulated=True)
    assert (page.count("<svg"), "<td>&lt;b&gt;7</td>" in page, page.count(">declared absent<")) == (3, True, 14)


async def test_a_device_tells_its_own_nameplate_and_the_file_stands_in_for_one_that_cannot():
    vendor = {"id": "roof", "role": "inverter", "model": "sungrow-sg", "rated_kw": 100, "serial_number": "A-77"}
    numbers = [{"serial_number": "mistyped"}, {"serial_number": "B-2", "timeout": "200ms"}]
    station = make_station(device=with_devices(vendor, inverters=numbers))
    site = SimulatedSite(station)
    site.devices["inverter-1"].memory["holding"].update(
        enumerate(struct.unpack(">16H", b"SN 4711".ljust(32, b"\0")), 40052)
    )
    site.devices["inverter-2"].quirks.silent = True
    async with site.running():
        plates = {each.device.id: each[1:] for each in await read_nameplates(station)}
    assert (plates["inverter-1"][0].startswith("Tiepoint "), *plates["inverter-1"][1:]) == (True, "SN 4711", True)
    assert (plates["inverter-2"], plates["cabinet"]) == (("", "B-2", False), ("", "", False))
    assert plates["roof"] == (station.models["sungrow-sg"].title, "A-77", False)


def test_one_serial_number_for_several_units_is_left_blank():
    station = make_station(device=with_devices(inverters=[{"serial_number": "7"}] * 2))
    assert {each.serial_number for each in from_the_file(station)} == {""}
