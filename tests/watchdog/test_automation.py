from tests.iec104 import until
from tests.stations import make_station
from tiepoint.watchdog.automation import Automation
from tiepoint_proto.events import TargetDecided
from tiepoint_proto.vocabulary import AUTOMATIC, Command, Control, Signal

RULE = {"id": "high", "signal": "voltage_12", "above": 21.8, "for": "10s", "release_after": "30s", "limit_percent": 60}
CLAIM = Command(AUTOMATIC, Control.LIMIT_PERCENT, 60, "high")


def values_over(readings, standing=()):
    """What the rule asks for after each stretch of (kV, seconds): its limit, None to lift, or nothing."""
    automation, now, asked = Automation(make_station(rule=[RULE])), 0, []
    for kv, seconds in readings:
        for _ in range(seconds):
            now += 1
            automation.observe({} if kv is None else {Signal.VOLTAGE_12: kv}, now)
        asked.append([command.value for command in automation.commands(standing)])
    return asked


def test_a_signal_must_hold_for_its_time_and_be_gone_for_its_time():
    assert values_over([(22, 9), (21, 1), (22, 9), (22, 2), (21, 29), (21, 2)]) == [[], [], [], [60], [60], [None]]


def test_a_signal_that_cannot_be_read_neither_claims_nor_lifts():
    assert values_over([(22, 5), (None, 60), (22, 5), (22, 6), (None, 600), (21, 5)]) == [[], [], [], [60], [60], [60]]


def test_a_restart_lifts_nothing_until_the_signal_has_been_gone_for_its_time():
    assert values_over([(21, 29), (21, 2)], standing=[CLAIM]) == [[], [None]]


def test_the_claim_of_a_rule_that_was_taken_out_is_lifted():
    assert [command.value for command in Automation(make_station()).commands([CLAIM])] == [None]


async def test_the_link_loss_limit_applies_while_the_link_is_down_and_is_no_third_party(rig):
    services = "gateway", "arbiter", "devices", "telemetry", "watchdog"
    await rig.start(*services, link_loss_limit={"after": "1s", "percent": 30})
    await rig.settles_at(600)
    await rig.stop("watchdog")
    await rig.run("watchdog")
    master = await rig.master()
    await until(lambda: rig.site.plant.p_kw > 1700)
    assert set(master.values(123)) <= {0}
    targets = [(event.target.set_by, event.target.limit_kw) for event in await rig.events(TargetDecided)]
    assert targets == [(None, None), (AUTOMATIC, 600), (None, None)]
    master.close()
    await rig.settles_at(600)
