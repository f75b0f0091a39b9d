"""Judges a station's run, and its audit, by the physics and by what the senders were told.

A verdict is checked only where the truth is plain. The plant *broke* a demand if it was clearly outside it for longer
than the meter needs to show that. It *complied* if it was inside early, and all the time. Between the two lies what a
meter's lag and class cannot decide, and there any verdict will do.
"""

import math
from collections.abc import Callable, Iterator
from itertools import groupby

from tiepoint.simulator.scenarios.oracle import Violation, swings
from tiepoint.simulator.scenarios.run import FRAME_S
from tiepoint.simulator.scenarios.station.generator import DEADLINE_S, is_a_fault
from tiepoint.simulator.scenarios.station.parties import Sent
from tiepoint.simulator.scenarios.station.run import Frame, Run
from tiepoint.simulator.scenarios.world import Step
from tiepoint_proto.events import TargetDecided

# Shares of the plant's maximum
_CLEARLY_OVER, _CLEARLY_UNDER = 0.025, 0.002
_Q_CLEARLY_OFF, _Q_CLEARLY_ON = 0.12, 0.015
_DROOP_PER_HZ, _DROOP_CLEARLY_OFF, _DROOP_CLEARLY_ON = 0.4, 0.05, 0.01
_LOST_WITHOUT_REASON = 0.1

_METER_SHOWS_WITHIN_S, _Q_SHOWS_WITHIN_S = 5.0, 12.0
_EARLY_S = 10.0
"""Before the deadline. The measurements must reach the master in time too."""
_TRIP_WITHIN_S, _DROOP_FROM_HZ = 10.0, 50.2
_MOST_SWINGS = 4

_POINTS = {"limit": "kw", "lift": "kw", "percent": "percent", "lift-percent": "percent", "cut": "cut"}
_KNOWN_ERRORS = ("the bus has lost", "trip_breaker failed", "starting over: another process has written")


class Oracle:
    """Holds one run, and its verdict, against each invariant."""

    def __init__(self, run: Run) -> None:
        self._run, self._max_kw = run, run.world.max_kw
        self.faults = sum(map(is_a_fault, run.world.script))
        self.breach = next(self._breaches(), None)
        self.complied = all(self._compliances())

    def violations(self) -> list[Violation]:
        audit, found = self._run.audit, []
        errors = [text for text in self._run.errors if not text.startswith(_KNOWN_ERRORS)]
        found += [Violation("no failure", 0, text) for text in errors[:1]]
        if self.breach and audit.verdict == "pass":
            found.append(self.breach._replace(invariant="false acquittal"))
        if self.complied and audit.verdict == "fail":
            found.append(Violation("false conviction", 0, " ".join(audit.reasons)))
        checks = self._lost_commands, self._lifted_limits, self._held_down, self._repeated_trips, self._fights
        return found + [first for check in checks if (first := next(check(), None))]

    # What was in force

    def _limit_kw(self, at_s: float, choose: Callable[[list[float]], float]) -> float:
        """`choose` picks among the values that a point may have had, while its command was under way."""
        by_point: dict[tuple[str, str], list[float]] = {}
        for each in self._run.sent:
            if each.step.what in _POINTS and each.first_at <= at_s:
                point = each.step.who, _POINTS[each.step.what]
                before = by_point.get(point, [math.inf]) if at_s < each.confirmed_at else []
                by_point[point] = [*before, self._kw_of(each)]
        return min(map(choose, by_point.values()), default=math.inf)

    def _kw_of(self, sent: Sent) -> float:
        step = sent.step
        levels = {"limit": round(step.amount), "percent": step.amount * self._max_kw / 100}
        return 0 if step.what == "cut" and step.amount else levels.get(step.what, math.inf)

    def _stood_kw(self, at_s: float, for_s: float, choose: Callable[[list[float]], float]) -> float:
        """The lowest limit that has stood for that long."""
        edges = [each for sent in self._run.sent for each in (sent.first_at, sent.confirmed_at)]
        times = [at_s - for_s, *(each for each in edges if at_s - for_s < each <= at_s)]
        return max(self._limit_kw(each, choose) for each in times)

    def _confirmed(self, what: str) -> list[Sent]:
        return [each for each in self._run.sent if each.step.what == what and each.confirmed_at < math.inf]

    def _q_band(self, at_s: float, for_s: float) -> tuple[float, float] | None:
        """Of the set-points of the last `for_s`. None if there was none at its start, or a cut came between."""
        commands = [each for each in self._confirmed("q") if each.first_at <= at_s]
        earlier = [each for each in commands if each.confirmed_at <= at_s - for_s]
        cuts = [each for each in self._run.sent if each.step.what == "cut" and each.first_at <= at_s]
        if not earlier or (cuts and (cuts[-1].step.amount or cuts[-1].confirmed_at > at_s - for_s)):
            return None
        amounts = [each.step.amount for each in commands[len(earlier) - 1 :]]
        return min(amounts), max(amounts)

    def _droop_ceiling_kw(self, frame: Frame, for_s: float, base_within_s: float) -> float:
        """From the most that the plant made around the time at which the response was first owed."""
        switched = next((each.confirmed_at for each in self._confirmed("lfsm")), math.inf)
        high = [each for each in self._run.frames if each.hz > _DROOP_FROM_HZ and each.at_s >= switched]
        if not high or frame.at_s < high[0].at_s + for_s:
            return math.inf
        around = [each.p_kw for each in self._run.frames if abs(each.at_s - high[0].at_s) <= base_within_s]
        frequencies = [each.hz for each in high if frame.at_s - for_s <= each.at_s <= frame.at_s]
        hz = min(frequencies) if base_within_s > FRAME_S else max(frequencies)
        return max(0.0, max(around) - _DROOP_PER_HZ * (hz - _DROOP_FROM_HZ) * self._max_kw)

    # Whether the plant complied

    def _breaches(self) -> Iterator[Violation]:
        max_kw = self._max_kw

        def is_over(frame: Frame) -> bool:
            return frame.p_kw > self._stood_kw(frame.at_s, DEADLINE_S, max) + _CLEARLY_OVER * max_kw

        def misses_its_q(frame: Frame) -> bool:
            band = self._q_band(frame.at_s, DEADLINE_S) if frame.is_connected else None
            return band is not None and max(band[0] - frame.q_kvar, frame.q_kvar - band[1]) > _Q_CLEARLY_OFF * max_kw

        def ignores_the_frequency(frame: Frame) -> bool:
            ceiling_kw = self._droop_ceiling_kw(frame, DEADLINE_S, DEADLINE_S + 1) if frame.hz > 50 else math.inf
            return frame.p_kw > ceiling_kw + _DROOP_CLEARLY_OFF * max_kw

        for name, is_outside, least_s in (
            ("above its limit", is_over, _METER_SHOWS_WITHIN_S),
            ("off its Q", misses_its_q, _Q_SHOWS_WITHIN_S),
            ("above its droop", ignores_the_frequency, _Q_SHOWS_WITHIN_S),
        ):
            for outside, run in groupby(self._run.frames, is_outside):
                if outside and len(frames := list(run)) * FRAME_S >= least_s:
                    yield Violation("", frames[0].at_s, f"{name} for {len(frames) * FRAME_S:g} s")
        for trip in self._confirmed("trip"):
            if self._frame_at(trip.confirmed_at + _TRIP_WITHIN_S + 1).is_connected:
                yield Violation("", trip.confirmed_at, "the breaker stayed closed")

    def _compliances(self) -> Iterator[bool]:
        max_kw, early_s = self._max_kw, DEADLINE_S - _EARLY_S
        for trip in (each for each in self._run.sent if each.step.what == "trip" and not each.was_refused):
            yield not self._frame_at(trip.first_at + _TRIP_WITHIN_S / 2).is_connected
            yield any(trip.first_at <= at_s <= trip.first_at + _TRIP_WITHIN_S / 2 for at_s in self._run.pulses)
        yield all(self._away_s(each.first_at, each.first_at + DEADLINE_S) < early_s for each in self._run.sent)
        yield not any(step.what == "gives-no-q" for step in self._run.world.script) or not self._confirmed("q")
        lowest_kw = math.inf
        for frame in self._run.frames:
            # Having come down to a limit, it must stay there.
            limit_kw = self._limit_kw(frame.at_s, min)
            lowest_kw = limit_kw if frame.p_kw <= limit_kw + _CLEARLY_OVER * max_kw else max(lowest_kw, limit_kw)
            lowest_kw = math.inf if frame.at_s < 1 else lowest_kw
            has_come_down = frame.p_kw <= lowest_kw + _CLEARLY_OVER * max_kw
            yield has_come_down and frame.p_kw <= self._stood_kw(frame.at_s, early_s, min) + _CLEARLY_UNDER * max_kw
            if frame.is_connected and (band := self._q_band(frame.at_s, early_s)):
                yield max(band[0] - frame.q_kvar, frame.q_kvar - band[1]) <= _Q_CLEARLY_ON * max_kw
            if frame.hz > 50:
                yield frame.p_kw <= self._droop_ceiling_kw(frame, early_s, FRAME_S) + _DROOP_CLEARLY_ON * max_kw

    def _away_s(self, from_s: float, to_s: float) -> float:
        """At most so long, some part of the way from the master to the plant and back was out of order."""
        script = self._run.world.script
        lasting = [step for step in script if is_a_fault(step) and step.who not in ("host", "audit")]
        silences_s = {step: _silence_s(step, script) for step in lasting}
        return sum(
            max(0.0, min(to_s, step.at_s + seconds) - max(from_s, step.at_s)) for step, seconds in silences_s.items()
        )

    def _frame_at(self, at_s: float) -> Frame:
        return self._run.frames[min(round(at_s / FRAME_S), len(self._run.frames) - 1)]

    # The promises of control

    def _lost_commands(self) -> Iterator[Violation]:
        end_s = self._run.world.seconds
        target = next(each.event.target for each in reversed(self._run.log) if isinstance(each.event, TargetDecided))
        claims = [(target.set_by, target.limit_kw), *((claim.party, claim.kw) for claim in target.beat)]
        decided_kw = min((kw for party, kw in claims if kw is not None and party != "outside"), default=math.inf)
        if not self._limit_kw(end_s, min) <= decided_kw <= self._limit_kw(end_s, max):
            yield Violation("lost command", end_s, f"{decided_kw:g} kW stands, for {self._limit_kw(end_s, min):g} kW")
        if (band := self._q_band(end_s, 0)) and not (
            target.reactive and band[0] <= (target.reactive.value or 0) <= band[1]
        ):
            yield Violation("lost command", end_s, f"{target.reactive} stands, for {band[0]:g} kvar")

    def _lifted_limits(self) -> Iterator[Violation]:
        """A plant that obeys, and has come down to a limit, does not rise above it while it stands."""
        if any(step.what == "ignores-limit" for step in self._run.world.script):
            return
        held_kw, under_for_s = math.inf, 0.0
        for frame in self._run.frames:
            limit_kw = self._stood_kw(frame.at_s, 2 * FRAME_S, max)
            ceiling_kw = limit_kw + _CLEARLY_OVER * self._max_kw
            under_for_s = (
                under_for_s + FRAME_S
                if frame.p_kw <= ceiling_kw and limit_kw == self._stood_kw(frame.at_s, 3, max)
                else 0
            )
            is_at_it = frame.p_kw >= limit_kw - 2 * _CLEARLY_OVER * self._max_kw
            held_kw = limit_kw if under_for_s >= 3 and is_at_it else max(held_kw, limit_kw)
            if frame.p_kw > held_kw + 2 * _CLEARLY_OVER * self._max_kw:
                yield Violation("lifted limit", frame.at_s, f"{frame.p_kw:.0f} kW under {held_kw:g} kW")

    def _held_down(self) -> Iterator[Violation]:
        """At the end, long after the last fault, no limit is left that nobody holds."""
        last, world = self._run.frames[-1], self._run.world
        allowed_kw = min(self._limit_kw(world.seconds, min), self._run.frames[0].p_kw)
        most_kw = max(frame.p_kw for frame in self._run.frames[-round(20 / FRAME_S) :])
        if last.is_connected and last.hz == 50 and most_kw < allowed_kw - _LOST_WITHOUT_REASON * self._max_kw:
            yield Violation("held down", last.at_s, f"{most_kw:.0f} kW of {allowed_kw:.0f} kW")

    def _repeated_trips(self) -> Iterator[Violation]:
        trips = [each for each in self._run.sent if each.step.what == "trip" and not each.was_refused]
        for number, at_s in enumerate(self._run.pulses):
            if sum(each.first_at <= at_s for each in trips) <= number:
                yield Violation("repeated trip", at_s, "there are more pulses than commands")
            elif not any(0 <= at_s - each.first_at <= _TRIP_WITHIN_S + FRAME_S for each in trips):
                yield Violation("late trip", at_s, "no command is recent enough")

    def _fights(self) -> Iterator[Violation]:
        """Each command, and each change in the plant's behaviour, may swing it."""
        script = self._run.world.script
        for step in (each for each in script if each.what == "replaced"):
            frames = [each for each in self._run.frames if step.at_s <= each.at_s <= step.at_s + step.amount]
            causes = sum(
                step.at_s - DEADLINE_S <= each.at_s <= frames[-1].at_s and not is_a_fault(each) for each in script
            )
            for values in [each.p_kw for each in frames], [each.q_kvar for each in frames]:
                if (count := swings(values, 2 * _CLEARLY_OVER * self._max_kw)) > _MOST_SWINGS + causes:
                    yield Violation("replicas fight", step.at_s, f"the plant swings {count} times")


def _silence_s(step: Step, script: tuple[Step, ...]) -> float:
    """With the time that it takes to start again."""
    if step.what in ("silent", "zero"):
        ends = (each.at_s for each in script if each[1:] == (step.who, step.what, 0) and each.at_s > step.at_s)
        return next(ends) - step.at_s + _METER_SHOWS_WITHIN_S
    return {"loses": 4.0, "wild-reading": 0.0}.get(step.what, step.amount + 2)
