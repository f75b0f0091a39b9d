"""Tiepoint's own registers for traders. Pure. docs/traders.md is their manual."""

import struct
from collections.abc import Sequence

from tiepoint.console.traders.register_map import IllegalAddressError, IllegalValueError, View
from tiepoint_proto.station import Station, TraderPort
from tiepoint_proto.vocabulary import OPERATOR, Command, Control, Signal

VERSION = 1
PERCENT, KEEP_ALIVE, KW, LIVE = 0, 1, 2, 100
_NONE_16, _NONE_32, _UNKNOWN = 0xFFFF, 0xFFFF_FFFF, -(2**31)


class OwnMap:
    """Integers, with the high word first."""

    def __init__(self, _: Station, party: str, port: TraderPort) -> None:
        self._party, self._keep_alive = party, 0
        self.keep_alive_s: float | None = port.keep_alive

    def write(self, address: int, words: Sequence[int]) -> Command | None:
        limit = _limit_written(self._party, address, words)
        self._keep_alive = dict(enumerate(words, address)).get(KEEP_ALIVE, self._keep_alive)
        return limit

    def registers(self, view: View) -> dict[int, int]:
        return _registers(view, self._keep_alive)


def _limit_written(party: str, address: int, words: Sequence[int]) -> Command | None:
    """None where only the keep-alive was written."""
    written = dict(enumerate(words, address))
    if max(written) > KW + 1 or (KW in written) != (KW + 1 in written):
        raise IllegalAddressError
    percent = written.get(PERCENT, _NONE_16)
    if 10_000 < percent < _NONE_16:
        raise IllegalValueError(f"{percent / 100:g} % is above 100")
    tenths = written[KW] << 16 | written[KW + 1] if KW in written else _NONE_32
    if percent != _NONE_16 and tenths != _NONE_32:
        raise IllegalValueError("a limit in percent and one in kW were written together")
    if tenths != _NONE_32:
        return Command(party, Control.LIMIT_KW, tenths / 10)
    if percent != _NONE_16:
        return Command(party, Control.LIMIT_PERCENT, percent / 100)
    return None if written.keys() == {KEEP_ALIVE} else Command(party, Control.LIMIT_KW, None)


def _registers(view: View, keep_alive: int) -> dict[int, int]:
    station, party, own, target, signals = view
    own_value = {own.control: own.value} if own and own.value is not None else {}
    percent, kw = own_value.get(Control.LIMIT_PERCENT), own_value.get(Control.LIMIT_KW)
    settings = struct.pack(
        ">HHI",
        _NONE_16 if percent is None else round(percent * 100),
        keep_alive,
        _NONE_32 if kw is None else min(round(kw * 10), _NONE_32 - 1),
    )
    set_by_code = {None: 0, OPERATOR: 1, party: 2}.get(target.set_by, 3) if target else _NONE_16
    values = (
        (signals.get(Signal.ACTIVE_POWER), 10),
        (signals.get(Signal.REACTIVE_POWER), 10),
        (target.limit_kw if target else None, 10),
        (view.limit_kw_of(OPERATOR), 10),
        (station.plant.max_power_kw, 10),
        (signals.get(Signal.AVAILABLE_POWER), 10),
        (signals.get(Signal.FREQUENCY), 1000),
        (signals.get(Signal.VOLTAGE_12), 1000),
        (signals.get(Signal.CAPACITY_PERCENT), 100),
    )
    counts = [_count(value, counts_per_unit) for value, counts_per_unit in values]
    live = struct.pack(f">HH{len(values)}i", VERSION, set_by_code, *counts)
    return dict(enumerate(_words(settings), PERCENT)) | dict(enumerate(_words(live), LIVE))


def _count(value: float | None, counts_per_unit: int) -> int:
    """A signed 32-bit count. The lowest one is kept to mean unknown."""
    if value is None:
        return _UNKNOWN
    most = 2**31 - 1
    return max(-most, min(round(value * counts_per_unit), most))


def _words(data: bytes) -> tuple[int, ...]:
    return struct.unpack(f">{len(data) // 2}H", data)
