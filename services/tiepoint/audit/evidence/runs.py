"""A block's samples as arrays, so that an audit can look at many of them at once."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from tiepoint.audit.evidence.columns import EPOCH, MICROSECOND, Floats, Layout
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, MeasurementsAcknowledged, MeasurementsReported
from tiepoint_proto.vocabulary import Signal

Kept = tuple[int, bytes]
"""The position and body of an event that is not in the columns."""


class Table:
    """The samples of all of a block's layouts, in the order of the chain. A sample's *place* is its index here."""

    def __init__(self, layouts: Sequence[Layout]) -> None:
        self.layouts = layouts
        positions = [layout.numbers("n") for layout in layouts]
        self.n = np.sort(np.concatenate(positions), kind="stable")
        self.places = (
            [np.searchsorted(self.n, each) for each in positions] if len(layouts) > 1 else [np.arange(len(self.n))]
        )
        """Of each layout's samples."""
        self.at_us = self._merged([layout.numbers("at") for layout in layouts])
        self.mono = self._merged([layout.mono for layout in layouts])
        self.reports: dict[int, list[Envelope[Any]]] = {}
        """The routine reports that stand before the sample at each place."""
        self._signals: dict[str, Floats] = {}

    def signal(self, name: str) -> Floats:
        if name not in self._signals:
            self._signals[name] = self._merged([layout.signal(name) for layout in self.layouts])
        return self._signals[name]

    def among(self, kept: Mapping[int, bytes]) -> Iterator["Run | Kept"]:
        """Its runs and the kept events, in order. A run ends at a restart, and at any event but a routine report."""
        boots = [layout.boot for layout in self.layouts]
        boot_of = self._merged([boots.index(boot) for boot in boots]).astype(int)
        before: dict[int, list[Kept]] = defaultdict(list)
        for place, each in zip(np.searchsorted(self.n, list(kept)).tolist(), kept.items(), strict=True):
            before[place].append(each)
        for place in [place for place in before if place < len(self.n)]:
            reports = [_routine(body, boots[boot_of[place]], self.mono[place]) for _, body in before[place]]
            if all(reports):
                self.reports[place] = list(filter(None, reports))
                del before[place]
        restarts = (np.flatnonzero(np.diff(boot_of)) + 1).tolist()
        for start, stop in pairwise(sorted({0, *restarts, *before, len(self.n)})):
            yield from before.get(start, ())
            yield Run(self, boots[boot_of[start]], range(start, stop))
        yield from before.get(len(self.n), ())

    def _merged(self, columns: Sequence[Any]) -> Floats:
        merged = np.empty(len(self.n))
        for places, column in zip(self.places, columns, strict=True):
            merged[places] = column
        return merged


def _routine(body: bytes, boot: str, next_sample_mono: float) -> Envelope[Any] | None:
    """A report of measurements that stands where its time would put it. It matters only while a command is open."""
    with contextlib.suppress(msgspec.DecodeError, RecursionError):
        envelope = events.decode(body)
        is_in_place = envelope.boot == boot and envelope.mono <= next_sample_mono
        if is_in_place and isinstance(envelope.event, MeasurementsReported | MeasurementsAcknowledged):
            return envelope
    return None


class Run:
    """Samples from one boot, with nothing but routine reports between them. It can be sliced like a list."""

    def __init__(self, table: Table, boot: str, places: range) -> None:
        self._table, self.boot, self._places = table, boot, places
        self._rows = slice(places.start, places.stop)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, part: slice) -> "Run":
        return Run(self._table, self.boot, self._places[part])

    @property
    def mono(self) -> Floats:
        return self._table.mono[self._rows]

    @property
    def at_s(self) -> Floats:
        """Seconds since 1970."""
        return self._table.at_us[self._rows] / 1e6

    @property
    def last_at(self) -> datetime:
        return EPOCH + int(self._table.at_us[self._places[-1]]) * MICROSECOND

    def signal(self, name: Signal) -> Floats:
        """NaN where a sample does not have it."""
        return self._table.signal(name)[self._rows]

    def envelopes(self) -> list[Envelope[Any]]:
        """As decoding its part of the chain would give, with the reports."""
        table, samples = self._table, dict[int, Envelope[Any]]()
        for layout, places in zip(table.layouts, table.places, strict=True):
            rows = slice(*np.searchsorted(places, (self._places.start, self._places.stop)).tolist())
            if rows.start < rows.stop:
                samples.update(zip(places[rows].tolist(), layout.envelopes(rows), strict=True))
        return [each for place in self._places for each in (*table.reports.get(place, ()), samples[place])]


def leading(holds: NDArray[np.bool_]) -> int:
    """For how many samples from the first something holds."""
    return len(holds) if holds.all() else int(holds.argmin())
