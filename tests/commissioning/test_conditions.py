"""A step that could not have failed is not tried, the engineer is warned in time, and the record can be proven."""

import pytest

from tests.commissioning.desk import Desk, rehearse
from tests.commissioning.faults import DEAF, of_the_plant, units
from tests.commissioning.test_invalid_points import ROOT
from tests.stations import BATTERY, make_station, with_devices
from tiepoint.commissioning.earlier_settings import cautions
from tiepoint.commissioning.manual_actions import NotTriedError
from tiepoint.commissioning.master_session import MasterSession
from tiepoint.commissioning.procedure import load_procedure
from tiepoint.masters import master_for
from tiepoint.simulator import skies
from tiepoint_proto.station_file import load_stations

MIXED = {
    "profile": "loebau",
    "plant": {"sources": {"pv": 1000, "wind": 1000, "storage": 500}},
    "device": with_devices(BATTERY, inverters=[{"source": "pv"}, {"source": "wind"}]),
}


def sun(percent):
    return units(sky=skies.steady(percent))


def at_111_kv(desk):
    desk.site.plant.voltage_kv = 111


@pytest.mark.parametrize(
    ("station", "condition", "step", "reason"),
    [
        ({}, sun(45), "curves", "cos_phi_of_p asks for next to no Q"),
        (
            {"profile": "enel", "reactive": {"q_of_u": [[90, 0], [110, 0]]}},
            sun(20),
            "q-of-v",
            "q_of_u asks for next to no Q",
        ),
        ({"profile": "loebau"}, sun(45), "curve", "cos_phi_of_p asks for next to no Q"),
        ({"profile": "elering-d-transmission-park"}, at_111_kv, "voltage", "voltage asks for next to no Q"),
        (MIXED, of_the_plant("inverter-2:sun=0"), "source-wind", "was 0 kW before"),
        ({"profile": "enel", "frequency": {"p_of_f": [[51, 100], [55, 0]]}}, sun(95), "p-of-f", "kW before"),
        ({}, sun(12), "lowest", "kW before"),
        ({}, sun(5), "limit-kw", "the plant must make 200 kW"),
    ],
)
def test_a_step_that_a_faulty_plant_would_pass_too_is_not_tried(station, condition, step, reason):
    desk = Desk(make_station(**station))
    condition(desk)
    rehearsal = rehearse(desk, step).rehearsal
    assert (rehearsal.verdict, rehearsal.outcomes[0].result) == ("incomplete", "not tried")
    assert reason in rehearsal.outcomes[0].reason


def asked_for(rehearsal):
    return [each.expected for each in rehearsal.outcomes[0].findings if each.observed == "done by hand"]


@pytest.mark.parametrize(("kv", "hands"), [(20, 1), (18.6, 0)])
def test_a_voltage_is_fed_only_where_q_of_u_would_show_nothing_and_is_taken_away_again(kv, hands):
    desk = Desk(make_station())
    desk.site.plant.voltage_kv = kv
    rehearsal = rehearse(desk, "curves").rehearsal
    assert (rehearsal.verdict, desk.site.plant.voltage_kv) == ("pass", kv)
    assert ["feed 95 % of the nominal voltage" in each for each in asked_for(rehearsal)] == [True] * hands


def test_without_a_test_set_q_of_u_is_not_tried():
    async def skip(*_):
        raise NotTriedError("it was skipped")

    desk = Desk(make_station())
    desk.engineer.do = skip
    assert rehearse(desk, "curves").not_passed == {"curves": "not tried: it was skipped"}


def test_idle_storage_is_made_to_discharge_so_that_its_limit_can_fail():
    rehearsal = rehearse(Desk(make_station(**MIXED)), "source-storage").rehearsal
    assert (rehearsal.outcomes[0].result, "discharge at 250 kW" in asked_for(rehearsal)[0]) == ("pass", True)
    desk = Desk(make_station(**MIXED))
    desk.listeners.append(lambda finding: "is confirmed" in getattr(finding, "expected", "") and DEAF(desk))
    assert rehearse(desk, "source-storage").rehearsal.verdict == "fail"


def test_the_engineer_is_warned_of_an_order_by_telephone_and_of_storage_that_nobody_can_charge():
    def said(is_read=False, **changes):
        station = make_station(**changes)
        session = MasterSession(station, master_for(station), {})
        words = " ".join(cautions(session, load_procedure(station).steps, (), is_read=is_read))
        return "order by telephone" in words, "[services]" in words

    with_storage = {"profile": "loebau", "device": with_devices(BATTERY)}
    assert said(**with_storage) == (True, True)
    assert said(**with_storage, services={}, is_read=True) == said() == (False, False)


@pytest.mark.parametrize("steps", [("link-loss",), ("q",), ("limit-kw", "router"), ()], ids=str)
def test_the_audit_proves_every_command_of_a_rehearsal_whichever_step_comes_last(steps):
    """With the file that `init` writes. A master that hangs up at once leaves its last command unproven."""
    done = rehearse(Desk(*load_stations(ROOT / "services/tiepoint/cli/new_station.toml")), *steps, audit_after_s=90)
    assert (done.not_passed, done.rehearsal.verdict, done.audit.verdict, done.audit.reasons) == ({}, "pass", "pass", [])
    if not steps:
        assert float(done.rehearsal.notes["Lowest cos φ, inductive"]) == pytest.approx(-0.85, abs=0.01)
