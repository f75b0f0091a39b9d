"""Samples as columns of numbers: how one is taken apart, and how it is put together again, byte for byte.

Samples that have the same signals, in the same order and from one boot, share a *layout*. Each number in them is a
*field* of it, and is counted in millionths, so that a decimal stays exact.

| Field                       | Is                                                                        |
| --------------------------- | ------------------------------------------------------------------------- |
| `n`                         | the position in the chain                                                 |
| `at`                        | microseconds since 1970                                                   |
| `mono`, `station_at`        | microseconds, less `at`: the clocks run together, so little is left       |
| `id 0`, `id 1`, `id 2`      | the id's 32 hex digits, in three parts                                    |
| `signals FORM NAME`         | a reading. `FORM` is how JSON spelt it: as a `float`, an `int`, or `-0.0` |
| `others FORM NAME`          | likewise                                                                  |
"""

import math
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from tiepoint.audit.evidence import series
from tiepoint.audit.evidence.series import Numbers
from tiepoint_proto.events import Envelope, Sampled
from tiepoint_proto.vocabulary import Signal

Floats = NDArray[np.float64]

EPOCH, MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_MILLION = 1_000_000
_OF_THE_ENVELOPE = ("n", "at", "mono", "station_at", "id 0", "id 1", "id 2")
_ID = re.compile("([0-9a-f]{11})([0-9a-f]{11})([0-9a-f]{10})")


class _Event(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """The event in a `_Body`."""

    kind: str
    signals: dict[str, int | float]
    others: dict[str, int | float] = {}


class _Body(msgspec.Struct, forbid_unknown_fields=True):
    """A sample as version 1 of the events spells it. Stored blocks rely on that, so it does not follow `Envelope`."""

    at: datetime
    boot: str
    mono: float
    v: int
    id: str
    station: str
    station_at: datetime
    event: _Event


_decode, _encode = msgspec.json.Decoder(_Body).decode, msgspec.json.Encoder().encode


class TakenApart(NamedTuple):
    """One sample: its layout, and a number for each field of that."""

    boot: str
    fields: tuple[str, ...]
    numbers: list[int]


def take_apart(n: int, body: bytes) -> TakenApart | None:
    """None for an event that is no sample, or that columns cannot hold."""
    try:
        sample = _decode(body)
        at_us, station_at_us = ((each - EPOCH) // MICROSECOND for each in (sample.at, sample.station_at))
        numbers = [n, at_us, round(sample.mono * _MILLION) - at_us, station_at_us - at_us]
        if not (parts := _ID.fullmatch(sample.id)):
            return None
        numbers += [int(part, 16) for part in parts.groups()]
        fields = list(_OF_THE_ENVELOPE)
        for group, readings in ("signals", sample.event.signals), ("others", sample.event.others):
            fields += [f"{group} {_form_of(value)} {name}" for name, value in readings.items()]
            numbers += [round(value * _MILLION) for value in readings.values()]
    except (msgspec.DecodeError, TypeError, OverflowError):
        return None
    fits = min(numbers) > -series.LARGEST and max(numbers) < series.LARGEST
    return (
        TakenApart(sample.boot, tuple(fields), numbers) if fits and "\0" not in sample.boot + "".join(fields) else None
    )


def _form_of(value: float) -> str:
    if isinstance(value, int):
        return "int"
    return "-0.0" if value == 0 and math.copysign(1, value) < 0 else "float"


class Layout:
    """The samples of one layout. A column is unpacked when it is first needed."""

    def __init__(self, station: str, boot: str, packed: Mapping[str, bytes]) -> None:
        """`packed` has a series for each field, in their order."""
        self._station, self.boot, self._packed = station, boot, packed
        self._unpacked: dict[str, Numbers] = {}
        self._readings: dict[str, dict[str, str]] = {"signals": {}, "others": {}}
        """The field of each name."""
        for field in list(packed)[len(_OF_THE_ENVELOPE) :]:
            group, _, name = field.split(" ", 2)
            self._readings[group][name] = field

    def numbers(self, field: str) -> Numbers:
        if field not in self._unpacked:
            self._unpacked[field] = series.unpack(self._packed[field])
        return self._unpacked[field]

    @cached_property
    def signals(self) -> list[Signal]:
        """Raises `ValueError` for one that this release does not know."""
        return list(map(Signal, self._readings["signals"]))

    def signal(self, name: str) -> Floats | float:
        field = self._readings["signals"].get(name)
        return self.numbers(field) / _MILLION if field else math.nan

    def bodies(self) -> Iterator[bytes]:
        every, station = slice(None), self._station
        signals, others = (self._spelt(self._readings[group]) for group in ("signals", "others"))
        for (at, mono, name, station_at), own, more in zip(self._headers(every), signals, others, strict=True):
            yield _encode(_Body(at, self.boot, mono, 1, name, station, station_at, _Event("sampled", own, more)))

    def envelopes(self, rows: slice) -> Iterator[Envelope[Sampled]]:
        """As decoding their bodies would give."""
        signals, others, station = self.signals, self._readings["others"], self._station
        own_values, more_values = (self._table(self._readings[group], rows) for group in ("signals", "others"))
        for (at, mono, name, station_at), own, more in zip(self._headers(rows), own_values, more_values, strict=True):
            event = Sampled(dict(zip(signals, own, strict=True)), dict(zip(others, more, strict=True)) if more else {})
            yield Envelope(at, self.boot, mono, v=1, id=name, station=station, station_at=station_at, event=event)

    @property
    def mono(self) -> Floats:
        return (self.numbers("at") + self.numbers("mono")) / _MILLION

    def _headers(self, rows: slice) -> Iterator[tuple[datetime, float, str, datetime]]:
        at_us, mono = self.numbers("at")[rows], self.mono[rows]
        parts = zip(*(self.numbers(f"id {part}")[rows].tolist() for part in range(3)), strict=True)
        ids = ["%011x%011x%010x" % each for each in parts]  # noqa: UP031 - Twice as fast as a format string.
        return zip(_times(at_us), mono.tolist(), ids, _times(at_us + self.numbers("station_at")[rows]), strict=True)

    def _table(self, fields: Mapping[str, str], rows: slice) -> list[list[float]]:
        columns = np.array([self.numbers(field)[rows] for field in fields.values()])
        table: list[list[float]] = (columns.reshape(len(fields), len(self.numbers("n")[rows])).T / _MILLION).tolist()
        return table

    def _spelt(self, fields: Mapping[str, str]) -> Iterator[dict[str, int | float]]:
        """Each sample's readings, in the types from which JSON spells them as they were."""
        columns = []
        for field in fields.values():
            numbers, form = self.numbers(field), field.split(" ")[1]
            forms = {"int": numbers // _MILLION, "float": numbers / _MILLION, "-0.0": np.full(len(numbers), -0.0)}
            columns.append(forms[form].tolist())
        for _, *values in zip(self.numbers("n"), *columns, strict=True):
            yield dict(zip(fields, values, strict=True))


def _times(microseconds: Numbers) -> list[datetime]:
    return [EPOCH + since for since in microseconds.astype("m8[us]").tolist()]
