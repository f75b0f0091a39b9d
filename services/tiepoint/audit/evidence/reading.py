"""One checked, ordered pass over an excerpt: what held at its opening, the lead-in, and then the period."""

import contextlib
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from datetime import datetime
from typing import Any, TypeVar

import msgspec

from tiepoint.audit.evidence.axis import Axis, Instant, Placed
from tiepoint.audit.evidence.excerpt import Excerpt, Question
from tiepoint.audit.evidence.integrity import Integrity
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Envelope, Event, Lane, StationConfigured
from tiepoint_proto.wording import time_in_words

E = TypeVar("E", bound=Event)
Progress = Callable[[int], object]
"""Told how many rows have been read."""


class EmptyPeriodError(BadInputError):
    pass


class DamagedError(Exception):
    """The record is too damaged for anything to be judged."""


class Reading:
    def __init__(
        self, excerpt: Excerpt, question: Question, trusted: Collection[str] = (), progress: Progress | None = None
    ) -> None:
        self._excerpt, self.question, self._progress = excerpt, question, progress
        self.integrity, self.axis = Integrity(excerpt, question.station, trusted), Axis()
        self.context = [(self.axis.place(envelope), envelope) for envelope in self.integrity.context()]
        self.start: Instant | None = None
        """Known once the period has begun."""
        self.end: Instant | None = None

    def held(self, kind: type[E]) -> Envelope[E] | None:
        return next((envelope for _, envelope in self.context if type(envelope.event) is kind), None)

    async def settings(self) -> Envelope[StationConfigured] | None:
        """Those at the opening. A new station's first command can come just before its first settings."""
        if held := self.held(StationConfigured):
            return held
        async for rows in self._excerpt.rows(Lane.LOG):
            for _, body, _ in rows:
                try:
                    if isinstance((envelope := events.decode(body)).event, StationConfigured):
                        return envelope
                except (msgspec.DecodeError, UnicodeDecodeError):
                    continue
        return None

    async def batches(self) -> AsyncIterator[list[Placed]]:
        """No batch straddles the period's start. What follows its end is still checked, for the closing signature."""
        integrity, question = self.integrity, self.question
        last: Placed | None = None
        await integrity.check_signatures()
        async for batch in self.axis.merge(integrity.read(Lane.LOG), integrity.read(Lane.SAMPLES)):
            if self._progress:
                self._progress(integrity.found.rows)
            if self.end:
                continue
            beyond = None
            if question.end and (index := _first(batch, question.end, after=True)) < len(batch):
                batch, beyond = batch[:index], batch[index]
            if not self.start:
                index = _first(batch, question.start, after=False) if question.start else 0
                if index:
                    last = batch[index - 1]
                    yield batch[:index]
                if batch := batch[index:]:
                    first = Instant(batch[0][0], batch[0][1].at)
                    self.start = _back_to(question.start, first, last) if last or self.context else first
            if batch:
                last = max([*batch[-50:], *([last] if last else [])], key=lambda placed: placed[0])
                yield batch
            if beyond:
                self.end = _back_to(question.end, Instant(beyond[0], beyond[1].at), last)
        if last and not self.end:
            self.end = Instant(last[0], last[1].at)
            if question.end and question.end > self.end.at:
                self.end = self.end.plus((question.end - self.end.at).total_seconds())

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


def _first(batch: list[Placed], time: datetime, *, after: bool) -> int:
    """Where the batch first reaches `time`, or first passes it."""
    for index, (_, envelope) in enumerate(batch):
        if envelope.at > time or (envelope.at == time and not after):
            return index
    return len(batch)


def _back_to(time: datetime | None, later: Instant, earlier: tuple[float, Any] | None) -> Instant:
    """Where `time` lies between two events. If the clock stepped over it, that is at the earlier one."""
    if time is None:
        return later
    t = later.t - (later.at - time).total_seconds()
    return Instant(max(t, earlier[0]) if earlier else t, time)
