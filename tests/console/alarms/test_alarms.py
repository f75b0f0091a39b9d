from datetime import UTC, datetime, timedelta

import pytest

from tiepoint.console import views
from tiepoint.console.alarms.rules import Alarms, Condition, conditions
from tiepoint.console.rates import Rate
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Moment, Standing
from tiepoint_proto.state import State
from tiepoint_proto.vocabulary import AUTOMATIC, CONTRACTED_MAXIMUM, Command, Control, Signal, Target
from tiepoint_proto.wording import event_in_words

START = datetime(2027, 1, 4, tzinfo=UTC)
LINK = Condition("link", "high", "The link is down", 10)


def at(seconds):
    return Moment(START + timedelta(seconds=seconds), "a", seconds)


def state_after(*story):
    state = State(station="demo", at=START, link_up=True)
    for seconds, event in story:
        state.at = time = at(seconds).at
        state.fold(Envelope(time, "a", seconds, v=1, id="", station="demo", station_at=time, event=event))
    return state


def limit(kw):
    return events.TargetDecided(Target(kw, "operator"), Standing(), 0)


def meter(kw, **more):
    return events.Sampled({Signal.ACTIVE_POWER: kw} | {Signal(name): value for name, value in more.items()})


@pytest.mark.parametrize(
    ("story", "deadline", "alarms"),
    [
        ([(0, meter(1800))], None, []),
        ([(0, limit(1000)), (10, meter(1800))], ("running", 50), []),
        ([(0, limit(1000)), (31, meter(1800))], ("running", 29), ["deadline"]),
        ([(0, limit(1000)), (61, meter(1800))], ("missed", 0), ["over-limit"]),
        ([(0, limit(1000)), (3, events.MarginMeasured(57)), (99, meter(1009))], ("met", 57), []),
        ([(0, limit(1000)), (3, events.MarginMeasured(57)), (9, meter(1011))], ("met", 57), ["over-limit"]),
        ([(3, events.MarginMeasured(57)), (70, limit(500)), (71, meter(990))], ("running", 59), []),
        ([(0, limit(500)), (50, limit(600)), (55, meter(990))], ("running", 5), ["deadline"]),
        ([(0, meter(5)), (6, limit(None))], None, ["meter"]),
        ([(0, meter(0, breaker_open=1, overvoltage=1))], None, ["breaker", "protection:overvoltage"]),
        ([(0, events.TripPulsed(1, "failed", "no relay")), (59, meter(0))], None, ["trip-failed"]),
        ([(0, events.TripPulsed(1, "failed", "no relay")), (61, meter(0))], None, []),
        ([(0, events.CommandRefused("trader", "bad")), (1, meter(0))], None, []),
        ([(0, events.DeviceChanged("b", None, {"a": "silent"})), (1, meter(0))], None, ["device:a"]),
    ],
)
def test_the_deadline_and_the_alarms_follow_the_events(station, story, deadline, alarms):
    state = state_after(*story)
    assert views.summary(station, state).deadline == (deadline and views.Deadline(*deadline))
    assert [each.id for each in conditions(station, state)] == alarms


def test_an_alarm_is_listed_until_it_has_both_cleared_and_been_acknowledged():
    alarms = Alarms(())

    def observe(seconds, *found):
        return [each.change for each in alarms.observe(found, at(seconds))]

    assert [observe(0, LINK), observe(9), observe(11, LINK), observe(20, LINK)] == [[]] * 4, "it has not lasted"
    assert [observe(21, LINK), observe(22), observe(23, LINK), observe(30), observe(33)] == [
        *(["raised"], [], [], [], ["cleared"])
    ]
    assert "link" in alarms
    (acknowledged,) = alarms.acknowledge(["link"], "Ada")
    assert (acknowledged.changed[0].acknowledged_by, acknowledged.listed) == ("Ada", ())


def test_an_acknowledged_alarm_stays_while_it_holds_and_a_restart_does_not_raise_it_again():
    alarms = Alarms(())
    list(alarms.observe([LINK._replace(delay_s=0)], at(0)))
    (acknowledged,) = alarms.acknowledge(["link"], "Ada")
    restarted = Alarms(acknowledged.listed)
    assert [[*restarted.observe([LINK], at(seconds))] for seconds in (1, 100)] == [[], []]
    assert ("link" in restarted, [*restarted.acknowledge(["link"], "Bo")]) == (True, [])


def test_a_rate_allows_its_burst_and_then_its_pace_for_each_key():
    rate = Rate(per_second=2, burst=3)
    assert [rate.allows("a", now) for now in (0, 0, 0, 0, 0.4, 0.6, 0.6)] == [True] * 3 + [False, False, True, False]
    assert rate.allows("b", 0.6)


def meter_problem(text, fault=None):
    return events.DeviceChanged("meter", text, {"meter": text} if text else {}, fault)


DISTRUSTED = events.Sampled({Signal.METER_DISTRUSTED: 1}, {"distrusted:active_power": 9000})


@pytest.mark.parametrize(
    ("problem", "fault", "name"),
    [("it does not answer", None, "device:meter"), ("it reads zero", "zero", "device:meter:zero")],
)
def test_a_problem_of_the_meter_is_one_high_alarm_with_its_text(station, problem, fault, name):
    state = state_after((0, limit(600)), (1, meter(590)), (2, meter_problem(problem, fault)), (60, DISTRUSTED))
    (alarm,) = conditions(station, state)
    assert (alarm.id, alarm.priority, problem in alarm.text) == (name, "high", True)


def test_nothing_of_the_distrust_is_left_once_the_meter_is_trusted_again(station):
    story = (0, meter_problem("it reads zero", "zero")), (1, DISTRUSTED), (2, meter_problem(None)), (3, meter(590))
    state = state_after(*story)
    assert list(conditions(station, state)) == []
    assert (list(state.signals), state.others, state.meter_fault) == ([Signal.ACTIVE_POWER], {}, None)


def test_the_stations_own_limit_is_shown_by_its_name(station):
    contract = Command(AUTOMATIC, Control.LIMIT_KW, 2000, CONTRACTED_MAXIMUM)
    decided = events.TargetDecided(Target(2000, AUTOMATIC), Standing((contract,)), 0)
    shown = views.detail(station, state_after((0, decided)), "trader")
    assert (shown.set_by, shown.limit_name) == (AUTOMATIC, "contracted maximum")
    assert [claim.name for claim in shown.claims] == ["contracted maximum"]
    assert event_in_words(decided) == "2000 kW by automatic; automatic: limit 2000 kW (contracted maximum)"
