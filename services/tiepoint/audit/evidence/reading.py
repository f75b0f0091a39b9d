"""One checked, ordered pass over an excerpt: what held at its opening, the lead-in, and then the period."""

import contextlib
import math
from collections import deque
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from datetime import datetime, timedelta
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import msgspec

from tiepoint.audit.evidence.axis import Axis, Instant, PassOver, Placed, PlacedRun, Span
from tiepoint.audit.evidence.excerpt import LEAD_IN, Excerpt, Question, spelt_out
from tiepoint.audit.evidence.integrity import Integrity
from tiepoint.audit.evidence.runs import leading
from tiepoint.audit.evidence.stamps import Authorities
from tiepoint.audit.findings import Doubt
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import (
    CheckpointWitnessed,
    Envelope,
    Event,
    Lane,
    RecordInterrupted,
    SigningKeyChanged,
    StationConfigured,
    TargetDecided,
)
from tiepoint_proto.wording import interruption_in_words, time_in_words

E = TypeVar("E", bound=Event)
Progress = Callable[[int], object]
"""Told how many rows have been read."""

_SHORTEST_LEAD_IN = LEAD_IN - timedelta(minutes=1)
"""With less, cutting the start off a file would give a limit a new deadline."""
_RESTART = timedelta(minutes=1)
_DECISIONS_KEPT = 100
_A_GAP_S = 5.0


class EmptyPeriodError(BadInputError):
    """Nothing was recorded in the period that was asked for."""


class DamagedError(Exception):
    """The record is too damaged for anything to be judged."""


class Reading:
    """The question comes from whoever handed the excerpt over, so the period is narrowed to what the excerpt signs."""

    def __init__(
        self,
        excerpt: Excerpt,
        question: Question,
        trusted: Collection[str] = (),
        progress: Progress | None = None,
        authorities: Authorities = (),
    ) -> None:
        self._excerpt, self.question, self._progress = excerpt, question, progress
        self.integrity, self.axis = Integrity(excerpt, question.station, trusted, authorities), Axis()
        self._from = question.start
        if opened_at := self.integrity.opened_at:
            earliest = opened_at + _SHORTEST_LEAD_IN
            self._from = max(question.start or earliest, earliest)
        self._interrupted: list[tuple[datetime, Envelope[RecordInterrupted | SigningKeyChanged]]] = []
        self.context = [(self.axis.place(envelope), envelope) for envelope in self.integrity.context()]
        self._decided_at = deque([held.at] if (held := self.held(TargetDecided)) else [], maxlen=_DECISIONS_KEPT)
        self.start: Instant | None = None
        """Known once the period has begun."""
        self.end: Instant | None = None
        self._last: Instant | None = None

    def held(self, kind: type[E]) -> Envelope[E] | None:
        return next((envelope for _, envelope in self.context if type(envelope.event) is kind), None)

    async def settings(self) -> Envelope[StationConfigured] | None:
        """Those at the opening. A new station's first command can come just before its first settings."""
        if held := self.held(StationConfigured):
            return held
        async for rows in spelt_out(self._excerpt, Lane.LOG):
            for _, body, _ in rows:
                try:
                    if isinstance((envelope := events.decode(body)).event, StationConfigured):
                        return envelope
                except (msgspec.DecodeError, UnicodeDecodeError):
                    continue
        return None

    async def batches(self, pass_over: PassOver | None = None) -> AsyncIterator[list[Placed]]:
        """No batch straddles the period's start. What follows its end is still checked, for the closing signature.

        What `pass_over` deals with is left out of them.
        """
        integrity, question = self.integrity, self.question
        await integrity.check_signatures()
        offer = partial(self._offer, pass_over)
        async for batch in self.axis.merge(self._log(), integrity.read(Lane.SAMPLES), offer):
            if self._progress:
                self._progress(integrity.found.rows)
            if self.end:
                continue
            beyond = None
            if question.end and (index := _first(batch, question.end, after=True)) < len(batch):
                batch, beyond = batch[:index], batch[index]
            if not self.start:
                index = _first(batch, self._from, after=False) if self._from else 0
                if index:
                    self._last = _instant(batch[index - 1])
                    yield batch[:index]
                if batch := batch[index:]:
                    first = _instant(batch[0])
                    self.start = _back_to(self._from, first, self._last) if self._last or self.context else first
            if batch:
                self._note_the_last(_instant(max(batch[-50:], key=itemgetter(0))))
                yield batch
            if beyond:
                self.end = _back_to(question.end, _instant(beyond), self._last)
        if self._last and not self.end:
            self.end = self._last
            if question.end and question.end > self.end.at and not self._excerpt.must_be_signed:
                self.end = self.end.plus((question.end - self.end.at).total_seconds())

    def _offer(self, pass_over: PassOver | None, run: PlacedRun) -> int:
        """Only as far as the period neither starts nor ends. After its end, nobody needs the samples."""
        if self.end:
            return len(run.t)
        boundaries = filter(None, (self.question.end, None if self.start else self._from))
        count = leading(run.samples.at_s < min((each.timestamp() for each in boundaries), default=math.inf))
        if passed := pass_over(run.first(count)) if pass_over and count else 0:
            self._note_the_last(run.first(passed).end)
        return passed

    def _note_the_last(self, instant: Instant) -> None:
        if self._last is None or instant.t >= self._last.t:
            self._last = instant

    async def _log(self) -> AsyncIterator[list[Envelope[Any]]]:
        async for batch in self.integrity.read(Lane.LOG):
            assert isinstance(batch, list)
            for envelope in batch:
                if isinstance(event := envelope.event, RecordInterrupted | SigningKeyChanged):
                    self._interrupted.append((self._lost_since(event, envelope.at), envelope))
                elif isinstance(event, TargetDecided):
                    self._decided_at.append(envelope.at)
                elif isinstance(event, CheckpointWitnessed):
                    self.integrity.stamps.check(event)
            yield batch

    @property
    def interruptions(self) -> list[Span[str]]:
        """The times for which the record says that it was lost, also where it says so only after the period."""
        found = []
        for since, envelope in self._interrupted:
            end = self.axis.instant(envelope)
            start = end.plus(min(0.0, (since - envelope.at).total_seconds()))
            found.append(Span(start, end, interruption_in_words(envelope.event)))
        return found

    def _lost_since(self, event: RecordInterrupted | SigningKeyChanged, at: datetime) -> datetime:
        """What the bus has lost, the database may have stored before. Then only the restart itself is in doubt."""
        if isinstance(event, SigningKeyChanged) or event.why == "restored":
            return event.since
        if event.since in self._decided_at:
            return max(event.since, at - _RESTART)
        return max((each for each in self._decided_at if each < event.since), default=event.since)

    def unsigned(self) -> list[Doubt]:
        """The parts of the period that was asked for which the excerpt does not sign. Once all is read."""
        question, (start, end), parts = self.question, self.period(), []
        if question.start and self._from != question.start:
            parts.append((question.start, start.at))
        if question.end and self._excerpt.must_be_signed:
            parts.append((end.at, question.end))
        why = "the period that was asked for lies outside what is signed"
        lengths_s = [round((last - first).total_seconds(), 3) for first, last in parts]
        return [
            Doubt(*part, seconds, why) for part, seconds in zip(parts, lengths_s, strict=True) if seconds > _A_GAP_S
        ]

    def period(self) -> tuple[Instant, Instant]:
        """Once all is read."""
        if self.start and self.end:
            return self.start, max(self.start, self.end)
        raise self.nothing_there()

    @contextlib.contextmanager
    def blaming_damage(self) -> Iterator[None]:
        """Events that were changed can contradict each other in ways that no real record does."""
        try:
            yield
        except (ArithmeticError, LookupError, TypeError, ValueError, RuntimeError, StopIteration):
            if self.integrity.found.damage:
                raise self.nothing_there() from None
            raise

    def nothing_there(self) -> Exception:
        if damage := self.integrity.found.damage:
            return DamagedError("; ".join(damage))
        question = self.question
        bounds = [
            f" {word} {time_in_words(at)} UTC" for word, at in (("from", question.start), ("to", question.end)) if at
        ]
        removed = "; its samples were removed by the retention" if self.integrity.found.samples_removed else ""
        return EmptyPeriodError(f"nothing is recorded for {question.station}{''.join(bounds)}{removed}")


def _instant(placed: Placed) -> Instant:
    return Instant(placed[0], placed[1].at)


def _first(batch: list[Placed], time: datetime, *, after: bool) -> int:
    """Where the batch first reaches `time`, or first passes it."""
    for index, (_, envelope) in enumerate(batch):
        if envelope.at > time or (envelope.at == time and not after):
            return index
    return len(batch)


def _back_to(time: datetime | None, later: Instant, earlier: Instant | None) -> Instant:
    """Where `time` lies between two events. If the clock stepped over it, that is at the earlier one."""
    if time is None:
        return later
    t = later.t - (later.at - time).total_seconds()
    return Instant(max(t, earlier.t) if earlier else t, time)
