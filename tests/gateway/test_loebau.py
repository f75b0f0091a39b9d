"""Löbau's station on a serial port, against hat-drivers' 101 master."""

import asyncio
import os
import tty

import pytest

from tests.iec104 import until
from tests.rig import CONTROL
from tests.stations import BATTERY, with_devices
from tiepoint.masters import master_for
from tiepoint_proto.events import CommandConfirmed, LinkChanged


class NullModem:
    """Two pseudo-terminals, crossed. `damage` is applied to what passes, in either direction."""

    def __init__(self):
        self.ends, self.damage, self.loop = [os.openpty(), os.openpty()], lambda data: data, asyncio.get_running_loop()
        for (ours, theirs), (other, _) in zip(self.ends, reversed(self.ends), strict=True):
            tty.setraw(theirs)
            os.set_blocking(ours, False)
            self.loop.add_reader(ours, lambda ours=ours, other=other: os.write(other, self.damage(os.read(ours, 999))))
        self.station, self.master = (f"{os.ttyname(theirs)}:9600:8N1" for _, theirs in self.ends)

    def close(self):
        for ends in self.ends:
            self.loop.remove_reader(ends[0])
            [os.close(each) for each in ends]


@pytest.fixture
async def cable(rig):
    rig.callback((cable := NullModem()).close)
    return cable


async def test_a_limit_is_confirmed_echoed_with_a_time_tag_and_met_and_export_is_negative(rig, cable):
    await rig.start(profile="loebau", operator={"serial": cable.station, "link_address": 7, "common_address": 10})
    operator = await rig.operator(cable.master)
    assert await operator.master.synchronise()
    assert await operator.sets("limit_percent", 30)
    await operator.is_told("echo:limit_percent", 30)
    await rig.settles_at(600)
    assert not await operator.sets("limit_percent", 101)
    await operator.reads("active_power", 596, within=6)
    told = operator.master.told
    assert -600 <= operator.master.latest[15 + 256 + 65536 * 200].count <= -590
    assert {(each.type, each.cause) for each in told} == {
        *((kind, 20) for kind in ("M_SP_NA_1", "M_DP_NA_1", "M_ME_NB_1")),
        *((kind, 3) for kind in ("M_SP_TB_1", "M_DP_TB_1", "M_ME_TE_1")),
    }


async def test_on_a_noisy_line_each_command_is_stored_once_and_the_link_stays_up(rig, cable):
    await rig.start(profile="loebau", operator={"serial": cable.station})
    operator, passed = await rig.operator(cable.master), []

    def damage(data):
        passed.append(data)
        return data[:-2] + b"\x68\x10" if len(passed) % 7 == 0 else data

    cable.damage = damage
    for percent in range(50, 58):
        assert await operator.sets("limit_percent", percent)
    await operator.is_told("echo:limit_percent", 57)
    assert [each.command.value for each in await rig.events(CommandConfirmed)] == list(range(50, 58))
    assert (len(passed) > 30, [each.up for each in await rig.events(LinkChanged)]) == (True, [False, True])


async def test_after_a_link_loss_the_limit_stands_and_the_whole_state_comes_unasked(rig, cable):
    await rig.start(profile="loebau", operator={"serial": cable.station, "t1": "1s", "t2": "500ms"})
    operator = await rig.operator(cable.master)
    assert await operator.sets("limit_percent", 30)
    await rig.settles_at(600)
    await operator.master.disconnect()

    async def is_down():
        return [each.up for each in await rig.events(LinkChanged)][-2:] == [True, False]

    await until(is_down)
    async with master_for(rig.station, cable.master).connected() as master:
        await until(lambda: master.latest.keys() == {point.ioa for point in operator.points.monitored})
        assert {each.cause for each in master.told} == {3}
    assert (await rig.target()).limit_kw == 600


async def test_the_standard_curve_gives_the_published_values_at_the_meter(rig):
    sun = [1.0]

    def prepare(site):
        site.plant.losses = 0
        for inverter in site.plant.inverters:
            inverter.sky = lambda _: sun[0]

    await rig.start(profile="loebau", prepare=prepare)
    for sun[0], q_of_maximum in (0.7, 0.1710), (0.85, 0.2794), (1, 0.33), (0.5, 0):
        await rig.holds_kvar(-2000 * q_of_maximum, within=6)
        assert rig.site.plant.p_kw == pytest.approx(2000 * sun[0], abs=1)


async def test_a_mixed_plant_limits_one_source_and_signals_the_marketer(rig):
    weather = {"id": "weather", "role": "weather", "signals": {"irradiance": {"input": 0}}}
    await rig.start(
        *CONTROL,
        "console",
        profile="loebau",
        plant={"poll_every": "200ms", "sources": {"pv": 1000, "chp": 1000}, "pv_peak_kw": 1000},
        device=with_devices(
            BATTERY, weather, inverters=[{"source": "pv"}, {"source": "chp", "steps_percent": [0, 50, 100]}]
        ),
    )
    operator = await rig.operator()
    assert await operator.sets("source_limit_percent:chp", 80)
    await operator.reads("active_power:chp", 500, within=2)
    await operator.reads("active_power:pv", 900, within=2)
    await operator.reads("stored_energy", 500, within=1)
    assert await rig.trader.limit(kw=700) == 200
    await operator.is_told("trader_limiting", 1)
    await rig.settles_at(700)
    # The grid operator itself holds back 200 kW of the CHP unit, and the units make the losses beyond the limit.
    losses_kw = sum(unit.p_kw for unit in rig.site.plant.inverters) - rig.site.plant.p_kw
    await operator.reads("curtailed_by_trader", 810 + 800 - 700 - losses_kw, within=2)


async def test_a_meter_at_the_110_kv_level_gives_the_voltage_that_is_held(rig):
    reference = {
        "id": "grid",
        "role": "meter",
        "part": "reference",
        "signals": {"voltage_12": {"input": 0, "scale": 0.01}},
    }
    await rig.start(
        profile="loebau",
        operator={"options": ["class_3"]},
        reactive={"q_of_u_lag": "200ms"},
        device=with_devices(reference),
        prepare=lambda site: site.devices["grid"].contacts.update(voltage_12=112.2),
    )
    assert await (await rig.operator()).sets("u_on", 1)
    await rig.holds_kvar(-330, within=20)
