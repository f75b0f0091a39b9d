"""Puts a station's two chains in one order, on a time axis that no clock step moves."""

import math
from collections import deque
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from tiepoint.audit.evidence.columns import Floats
from tiepoint.audit.evidence.excerpt import BATCH
from tiepoint.audit.evidence.runs import Run, leading
from tiepoint.audit.findings import ClockStep
from tiepoint_proto.events import Envelope, Moment, Sampled

T = TypeVar("T")
Batches = AsyncIterator[list[Envelope[Any]]]
BatchesAndRuns = AsyncIterator[list[Envelope[Any]] | Run]
Placed = tuple[float, Envelope[Any]]

SMALLEST_STEP_S = 1.0
_DISORDER_S = 60.0
_FEWEST_SINGLY, _MOST_SINGLY = 16, 512


class Instant(NamedTuple):
    """One moment of the record, on two clocks."""

    t: float
    """Seconds on the steady axis."""
    at: datetime
    """What the host's clock showed."""

    def plus(self, seconds: float) -> "Instant":
        return Instant(self.t + seconds, self.at + timedelta(seconds=seconds))


class PlacedRun(NamedTuple):
    """Samples in the order of their times, with no event and no step of the clock between them."""

    t: Floats
    samples: Run

    def first(self, count: int) -> "PlacedRun":
        return PlacedRun(self.t[:count], self.samples[:count])

    @property
    def end(self) -> Instant:
        return Instant(float(self.t[-1]), self.samples.last_at)


PassOver = Callable[[PlacedRun], int]
"""Is offered a run once all before it is taken. It says how many samples from the first it has dealt with."""


class Axis:
    """Within one boot, time is the monotonic clock. From one boot to the next only the time of day can tell."""

    def __init__(self) -> None:
        self._offsets: dict[str, float] = {}
        self._skews: dict[str, float] = {}
        self._skew = 0.0
        self._latest = -math.inf
        self._sampled_boot: str | None = None
        self.steps: list[tuple[float, ClockStep]] = []
        self.disorder: list[Instant] = []
        """Restarts after which the clock was behind, so that the order of events around them is not known."""

    def instant(self, moment: Moment) -> Instant:
        return Instant(self._peek(moment), moment.at)

    def place(self, moment: Moment) -> float:
        boot = moment.boot
        if boot not in self._offsets:
            self._offsets[boot], self._skews[boot] = self._peek(moment) - moment.mono, self._skew
            if self._peek(moment) < self._latest - _DISORDER_S:
                self.disorder.append(Instant(self._latest, moment.at))
        t = moment.mono + self._offsets[boot]
        if t >= self._latest:
            self._latest, skew = t, t - moment.at.timestamp()
            if abs(step_s := self._skews[boot] - skew) > SMALLEST_STEP_S:
                self.steps.append((t, ClockStep(moment.at, "host", round(step_s, 3))))
                self._skews[boot] = self._skew = skew
        return t

    async def merge(self, log: Batches, samples: BatchesAndRuns, pass_over: PassOver) -> AsyncIterator[list[Placed]]:
        """An event goes before the first sample that was taken after it.

        That holds for the reports among the samples too, as they overtake samples that have waited for the bus.
        """
        waiting = (envelope async for batch in log for envelope in batch)
        head = await anext(waiting, None)
        reports: deque[Placed] = deque()
        placed: list[Placed] = []

        async def catch_up(t: float) -> None:
            """With the log and the reports up to `t`, or for as long as a batch has room."""
            nonlocal head
            while len(placed) <= 2 * BATCH:
                head_t = self._peek(head) if head else math.inf
                if reports and reports[0][0] < head_t and reports[0][0] <= t:
                    placed.append(reports.popleft())
                elif head and head_t <= t:
                    placed.append((self.place(head), head))
                    head = await anext(waiting, None)
                else:
                    return

        def next_t() -> float:
            return min(self._peek(head) if head else math.inf, reports[0][0] if reports else math.inf)

        async for batch in self._not_passed_over(samples, pass_over, next_t):
            due = next_t()
            for sample in batch:
                t, is_a_report = self._peek(sample), type(sample.event) is not Sampled
                if is_a_report:
                    reports.append((t, sample))
                    due = next_t()
                while due <= t and (not is_a_report or len(reports) > BATCH):
                    await catch_up(t := self._peek(sample))
                    due = next_t()
                    if len(placed) > 2 * BATCH:
                        yield placed
                        placed = []
                if is_a_report:
                    continue
                if self._sampled_boot not in (sample.boot, None) and t < self._latest - _DISORDER_S:
                    self.disorder.append(Instant(self._latest, sample.at))
                self._sampled_boot = sample.boot
                placed.append((self.place(sample), sample))
            yield placed
            placed = []
        while head or reports:
            await catch_up(math.inf)
            yield placed
            placed = []

    async def _not_passed_over(
        self, samples: BatchesAndRuns, pass_over: PassOver, next_event_t: Callable[[], float]
    ) -> Batches:
        """Each run is offered as far as nothing happens in it. While that is in vain, it is tried less often."""
        singly = _FEWEST_SINGLY
        async for batch in samples:
            if not isinstance(batch, Run):
                yield batch
                continue
            run = batch
            while len(run):
                t = self._steady_times(run, next_event_t())
                if passed := len(t) and pass_over(PlacedRun(t, run[: len(t)])):
                    self._latest, singly = float(t[passed - 1]), _FEWEST_SINGLY
                yield run[passed : passed + singly].envelopes()
                run, singly = run[passed + singly :], min(2 * singly, _MOST_SINGLY)

    def _steady_times(self, run: Run, before_t: float) -> Floats:
        """Of as many samples from the first as `place` would only note the time of."""
        if run.boot != self._sampled_boot:
            return np.empty(0)
        t = run.mono + self._offsets[run.boot]
        in_order = np.diff(t, prepend=self._latest) >= 0
        without_a_step = abs(self._skews[run.boot] - (t - run.at_s)) <= SMALLEST_STEP_S
        return t[: leading(in_order & without_a_step & (t < before_t))]

    def _peek(self, moment: Moment) -> float:
        offset = self._offsets.get(moment.boot)
        return moment.at.timestamp() + self._skew if offset is None else moment.mono + offset


@dataclass(eq=False)
class Span(Generic[T]):
    """A stretch of time, and what held in it."""

    start: Instant
    end: Instant
    value: T

    @property
    def times(self) -> tuple[datetime, datetime, float]:
        """The fields of a `Stretch`."""
        return self.start.at, self.end.at, round(self.end.t - self.start.t, 3)


def is_within(t: float, times: list[tuple[float, float]]) -> bool:
    return any(first <= t <= last for first, last in times)


class Spans(Generic[T]):
    """The history of one value."""

    def __init__(self, value: T, since: Instant) -> None:
        self._spans = [Span(since, since, value)]

    @property
    def current(self) -> Span[T]:
        return self._spans[-1]

    def set(self, value: T, now: Instant) -> None:
        if value != self.current.value:
            now = self.current.end = max(now, self.current.start)
            self._spans.append(Span(now, now, value))

    def within(self, start: Instant, end: Instant) -> list[Span[T]]:
        self.current.end = max(end, self.current.start)
        clipped = (Span(max(span.start, start), min(span.end, end), span.value) for span in self._spans)
        return [span for span in clipped if span.end.t > span.start.t]
