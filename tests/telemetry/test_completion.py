"""When a command counts as carried out, as stories of events."""

from datetime import UTC, datetime

import pytest

from tests.stations import make_station
from tiepoint.telemetry.completion import Completion
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Moment, Standing, Write
from tiepoint_proto.vocabulary import OPERATOR, Command, Control, Ramp, Signal, Target

AT = datetime(2027, 1, 4, tzinfo=UTC)
CARRIED_OUT = [None]


class Story:
    def __init__(self, station=None):
        self.completion, self.seconds, self.position = Completion(station or make_station()), 0, 0
        self.decides(Target())

    def happens(self, event, cause=None):
        """Returns the event's id."""
        self.seconds, self.position = self.seconds + 0.001, self.position + 1
        envelope = Envelope(
            AT, "", self.seconds, v=1, id=str(self.position), station="", station_at=AT, cause=cause, event=event
        )
        self.completion.take_in(envelope, self.position)
        return envelope.id

    def commands(self, control, value, party=OPERATOR):
        return self.happens(events.CommandConfirmed(Command(party, control, value), Moment(AT, "", self.seconds)))

    def decides(self, target, deferred=()):
        self.decision = self.happens(events.TargetDecided(target, Standing(deferred=deferred), self.position))

    def limits(self, kw):
        self.commands(Control.LIMIT_KW, kw)
        self.decides(Target(kw))

    def writes(self, *failing):
        units = ("inverter-1", "inverter-2")
        writes = tuple(Write(name, 0, error="no answer" if name in failing else None) for name in units)
        self.happens(events.TargetWritten(writes), self.decision)

    def reads(self, **signals):
        self.happens(events.Sampled({Signal(name): value for name, value in signals.items()}))

    def ends(self, after_s=0):
        self.seconds += after_s
        return [event.failure for _, event in self.completion.ended(Moment(AT, "", self.seconds))]


@pytest.fixture
def story():
    return Story()


def test_a_limit_is_carried_out_when_it_is_written_and_the_meter_is_under_it(story):
    story.reads(active_power=0)
    story.limits(600)
    story.writes()
    assert story.ends() == []
    story.reads(active_power=611)
    assert story.ends() == []
    story.reads(active_power=609)
    assert (story.ends(), story.ends(100)) == (CARRIED_OUT, [])


@pytest.mark.parametrize(
    ("failing", "p_kw", "end"),
    [
        (["inverter-2"], 590, None),
        ([], 1800, "after 60 s, the meter does not show it"),
        (["inverter-1", "inverter-2"], 0, "after 60 s, it has not reached inverter-1, inverter-2"),
    ],
)
def test_a_limit_needs_one_unit_and_the_meter(story, failing, p_kw, end):
    story.limits(600)
    story.writes(*failing)
    story.reads(active_power=p_kw)
    assert story.ends(59) + story.ends(1) == [end]


def test_a_release_needs_every_unit_and_waits_for_one_that_comes_back(story):
    story.limits(600)
    story.writes()
    story.reads(active_power=590)
    assert story.ends() == CARRIED_OUT
    story.limits(None)
    story.writes("inverter-2")
    assert story.ends(30) == []
    story.happens(events.DeviceChanged("inverter-2", None))
    assert story.ends() == CARRIED_OUT


def test_a_command_that_changes_nothing_is_carried_out_once_it_is_decided(story):
    story.commands(Control.SPARE_ON, 1)
    story.commands(Control.LIMIT_KW, 5, party="trader")
    assert story.ends() == []
    story.decides(Target())
    assert story.ends() == CARRIED_OUT


def test_a_setting_in_local_mode_is_not_carried_out(story):
    story.commands(Control.Q_ON, 1)
    story.decides(Target(), deferred=(Command(OPERATOR, Control.Q_ON, 1),))
    assert (story.ends(59), story.ends(1)) == ([], ["after 60 s, the station is in local mode"])


@pytest.mark.parametrize(("next_kw", "first_fails"), [(300, False), (600, False), (900, True), (None, True)])
def test_a_limit_fails_if_it_is_raised_or_lifted_before_it_is_met(story, next_kw, first_fails):
    story.limits(600)
    story.limits(next_kw)
    story.writes()
    story.reads(active_power=290)
    assert [failure is not None for failure in story.ends()] == [first_fails, False]


def test_a_ramped_limit_is_carried_out_once_the_ramp_has_begun(story):
    story.commands(Control.LIMIT_KW, 600)
    story.decides(Target(600, ramp=Ramp(600, up=100, down=100)))
    story.writes()
    story.reads(active_power=1800)
    assert story.ends() == CARRIED_OUT


@pytest.mark.parametrize(
    ("stage", "reason", "opens", "end"),
    [
        ("done", None, True, None),
        ("done", None, False, "after 12 s, the breaker is not seen to be open"),
        ("started", None, True, "after 12 s, the pulse was not given"),
        ("failed", "it is not wired", True, "it is not wired"),
    ],
)
def test_a_trip_needs_its_pulse_and_an_open_breaker(story, stage, reason, opens, end):
    requested = story.happens(events.TripRequested(Moment(AT, "", 0), 0), story.commands(Control.OPEN_BREAKER, 1))
    story.happens(events.TripPulsed(0, "done"), "another request")
    story.happens(events.TripPulsed(0, stage, reason), requested)
    story.reads(breaker_open=opens, breaker_closed=not opens)
    assert story.ends() + story.ends(13) == [end]


def test_a_trip_that_the_arbiter_declines_fails_at_once(story):
    story.happens(events.TripDeclined("the station is in local mode"), story.commands(Control.OPEN_BREAKER, 1))
    assert story.ends() == ["the station is in local mode"]
