"""The registers that direct marketers know from meteocontrol's blue'Log. Pure. docs/traders.md is their manual."""

import math
import struct
from collections.abc import Sequence

from tiepoint.console.traders.register_map import IllegalAddressError, IllegalValueError, View
from tiepoint_proto.profile import Technology
from tiepoint_proto.station import Station, TraderPort
from tiepoint_proto.vocabulary import OPERATOR, Command, Control, Signal

_PERCENT, _WATTS, _SPARE, _MINUTES, _WATCHDOG = _WRITABLE = range(5000, 5010, 2)
_LIVE, _AS_INTEGERS, _CONNECTION_POWER = range(0, 46, 2), 100, 4000
_MOST_PERCENT, _MOST_MINUTES, _USUAL_MINUTES = 125, 255, 10
_BY_THE_MARKETER = 5
_NO_INTEGER = -(2**31)


class BlueLogMap:
    """Every value is a float32 with the low word first, and NaN where there is none."""

    def __init__(self, station: Station, party: str, port: TraderPort) -> None:
        self._party, self._max_kw = party, station.plant.max_power_kw
        self.keep_alive_s: float | None = port.keep_alive or 60 * _USUAL_MINUTES
        self._written: dict[int, float] = {}

    def write(self, address: int, words: Sequence[int]) -> Command | None:
        addresses = range(address, address + len(words), 2)
        if len(words) % 2 or any(each not in _WRITABLE for each in addresses):
            raise IllegalAddressError
        values = struct.unpack(f"<{len(addresses)}f", struct.pack(f"<{len(words)}H", *words))
        written = dict(zip(addresses, values, strict=True))
        if _PERCENT in written:
            # The registers after it were once spare, and a system of that time fills them with zeros.
            written = {each: value for each, value in written.items() if each == _PERCENT or _is_given(value)}
        limit = self._limit(written.get(_PERCENT), written.get(_WATTS))
        if (minutes := written.get(_MINUTES)) is not None:
            if not 1 <= minutes <= _MOST_MINUTES:
                raise IllegalValueError(f"a limit holds for 1 to {_MOST_MINUTES} minutes, not {minutes:g}")
            self.keep_alive_s = 60 * minutes
        self._written |= written
        return limit

    def registers(self, view: View) -> dict[int, int]:
        live = dict.fromkeys(_LIVE) | self._limits(view) | _of_the_plant(view) | {44: self._written.get(_WATTS)}
        settings = {each: self._written.get(each) for each in _WRITABLE}
        settings |= {_PERCENT: live[8], _MINUTES: (self.keep_alive_s or 0) / 60, _CONNECTION_POWER: 1000 * self._max_kw}
        packed = {address: _as_float(value) for address, value in (live | settings).items()}
        packed |= {_AS_INTEGERS + address: _as_integer(live[address]) for address in range(0, 16, 2)}
        return {
            address + index: word
            for address, data in packed.items()
            for index, word in enumerate(struct.unpack("<2H", data))
        }

    def _limit(self, percent: float | None, watts: float | None) -> Command | None:
        """Of two that are written together, the lower."""
        if percent is not None and not 0 <= percent <= _MOST_PERCENT:
            raise IllegalValueError(f"{percent:g} % is not from 0 to {_MOST_PERCENT}")
        if watts is not None and not 0 <= watts < math.inf:
            raise IllegalValueError(f"{watts:g} W is no limit")
        if percent is None and watts is None:
            return None
        by_percent_kw = math.inf if percent is None else percent * self._max_kw / 100
        if watts is not None and watts / 1000 < min(by_percent_kw, self._max_kw):
            return Command(self._party, Control.LIMIT_KW, round(watts / 1000, 3))
        if percent is not None and percent < 100:
            return Command(self._party, Control.LIMIT_PERCENT, round(percent, 4))
        return Command(self._party, Control.LIMIT_KW, None)

    def _limits(self, view: View) -> dict[int, float | None]:
        """Where nobody limits, they read the plant's maximum."""
        if view.target is None:
            return {}
        own_kw = view.own.value if view.own else None
        if view.own and own_kw is not None and view.own.control is Control.LIMIT_PERCENT:
            own_kw *= self._max_kw / 100
        in_force_kw, operators_kw, marketers_kw = (
            self._max_kw if kw is None else min(kw, self._max_kw)
            for kw in (view.target.limit_kw, view.limit_kw_of(OPERATOR), own_kw)
        )
        return {
            4: 100 * in_force_kw / self._max_kw,
            6: 100 * operators_kw / self._max_kw,
            8: 100 * marketers_kw / self._max_kw,
            10: 1000 * operators_kw,
            12: 1000 * marketers_kw,
            14: _BY_THE_MARKETER if view.target.set_by == self._party else None,
        }


def _of_the_plant(view: View) -> dict[int, float | None]:
    station, signals = view.station, view.signals

    def in_watts(signal: Signal) -> float | None:
        return None if signal not in signals else 1000 * signals[signal]

    charge_percent, capacity_wh = signals.get(Signal.STATE_OF_CHARGE), 1000 * station.storage_kwh or None
    is_only_pv = all(station.source_of(each) is Technology.PV for each in station.devices if each.produces)
    return {
        0: in_watts(Signal.GROSS_POWER),
        2: in_watts(Signal.ACTIVE_POWER),
        20: signals.get(Signal.IRRADIANCE),
        22: signals.get(Signal.AMBIENT_TEMPERATURE),
        24: in_watts(Signal.AVAILABLE_POWER),
        26: in_watts(Signal.REACTIVE_RANGE),
        32: charge_percent,
        34: None if charge_percent is None or capacity_wh is None else charge_percent * capacity_wh / 100,
        36: capacity_wh,
        40: in_watts(Signal.GROSS_POWER) if is_only_pv else None,
        42: signals.get(Signal.FREQUENCY),
    }


def _is_given(value: float) -> bool:
    return value != 0 and not math.isnan(value)


def _as_float(value: float | None) -> bytes:
    return struct.pack("<f", math.nan if value is None else value)


def _as_integer(value: float | None) -> bytes:
    return struct.pack("<i", _NO_INTEGER if value is None else max(-(2**31) + 1, min(round(value), 2**31 - 1)))
