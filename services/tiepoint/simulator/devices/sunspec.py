"""The simulated plant's SunSpec devices, as registers."""

import math
import struct
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from pymodbus.constants import ExcCodes

from tiepoint.devices.drivers.sunspec import points_of
from tiepoint.runtime import clock
from tiepoint.simulator.devices.registers import RefusalError, SimulatedDevice
from tiepoint.simulator.physics import Power, SimulatedBattery, SimulatedInverter, SimulatedPlant
from tiepoint_proto.device_model import Table

_NOT_IMPLEMENTED = 0x8000
_SLEEPING, _TRACKING, _THROTTLED, _FAULT = 2, 4, 5, 7


class SunSpecDevice(SimulatedDevice):
    """A device whose holding registers are a chain of SunSpec models."""

    def __init__(self, product: str, models: Sequence[int], base: int = 40000) -> None:
        words = [0x5375, 0x6E53]
        self._starts = {}
        for model in (1, *models):
            self._starts[model] = base + len(words)
            length = sum(point["size"] for point in points_of(model).values()) - 2
            words += [model, length, *[0] * length]
        super().__init__({"holding": dict(enumerate([*words, 0xFFFF, 0], base))})
        names = b"Tiepoint".ljust(32, b"\0") + product.encode().ljust(32, b"\0")
        self.memory["holding"].update(enumerate(struct.unpack(">32H", names), self._starts[1] + 2))

    @property
    def end(self) -> int:
        """The address of its end marker."""
        return max(self.memory["holding"]) - 1

    def chain_to(self, other: "SunSpecDevice") -> None:
        """Its models go on with those of a device whose base is two before its own end."""
        end = self.end
        for offset in (0, 1):
            del self.memory["holding"][end + offset], other.memory["holding"][end - 2 + offset]

    def address(self, model: int, point: str) -> int:
        """Of its last word, which is all that the simulation needs of a wider value."""
        return self._starts[model] + _place(model, point).offset

    def put(self, model: int, **values: float) -> None:
        """In the points' own units. Give a scale factor before the values that use it."""
        words, start = self.memory["holding"], self._starts[model]
        for point, value in values.items():
            offset, signed, factor = _place(model, point)
            count = round(value / 10.0 ** _signed(words[start + factor]) if factor else value)
            words[start + offset] = (max(-0x7FFF, min(count, 0x7FFF)) if signed else count) & 0xFFFF

    def get(self, model: int, point: str) -> float:
        words, start = self.memory["holding"], self._starts[model]
        offset, signed, factor = _place(model, point)
        count = _signed(words[start + offset]) if signed else words[start + offset]
        return count * 10.0 ** _signed(words[start + factor]) if factor else count


class _Place(NamedTuple):
    """Where a point and its scale factor are, counted from the start of their model."""

    offset: int
    signed: bool
    factor_offset: int | None


@cache
def _place(model: int, point: str) -> _Place:
    found = points_of(model)[point]
    factor = _place(model, found["sf"]).offset if "sf" in found else None
    return _Place(found["offset"] + found["size"] - 1, found["type"] in ("int16", "sunssf"), factor)


def _signed(word: int) -> int:
    return (word ^ 0x8000) - 0x8000


def _scale_for(largest: float) -> int:
    return math.ceil(math.log10(largest / 32000))


class SunSpecInverter(SunSpecDevice):
    """An inverter with the SunSpec models 103, 120 and 121, and controls in model 123 or 704."""

    def __init__(
        self, inverter: SimulatedInverter, base: int = 40000, *, with_fallback: bool = False, also: Sequence[int] = ()
    ) -> None:
        """Only the newer model of controls, 704, has a fallback."""
        self._controls, self._enable = (704, "WMaxLimPctEna") if with_fallback else (123, "WMaxLim_Ena")
        self._revert = "WMaxLimPctRvrtTms" if with_fallback else "WMaxLimPct_RvrtTms"
        self._q = (
            ("VarSetPct", "VarSetMod", "VarSetEna") if with_fallback else ("VArWMaxPct", "VArPct_Mod", "VArPct_Ena")
        )
        super().__init__("Simulated inverter", (103, 120, 121, self._controls, *also), base)
        self.inverter = inverter
        self.controls = [self.address(self._controls, point) for point in ("WMaxLimPct", self._enable, *self._q)]
        self._scale = scale = _scale_for(inverter.rated_kw * 1000)
        self._limited_at = 0.0
        self._reads = 0
        watts, var = inverter.rated_kw * 1000, inverter.rated_kvar * 1000
        self.put(120, WRtg_SF=scale, VArRtg_SF=scale, WRtg=watts, VArRtgQ1=var)
        self.put(121, WMax_SF=scale, VArMax_SF=scale, WMax=watts, VArMaxQ1=var)
        if not with_fallback:
            self.memory["holding"][self.address(123, "VArMaxPct")] = _NOT_IMPLEMENTED
        self.put(
            self._controls, WMaxLimPct_SF=-2, WMaxLimPct=100, **{"VarSetPct_SF" if with_fallback else "VArPct_SF": -2}
        )

    def restart(self, *, registers_kept: bool = False) -> None:
        """Its limit is gone. With `registers_kept`, it only seems to be there."""
        self.inverter.limit_percent = self.inverter.q_set_kvar = None
        self.before_controls_change()
        if not registers_kept:
            self.put(self._controls, WMaxLimPct=100, **{self._enable: 0, self._q[2]: 0})

    def limit_from_outside(self, percent: float | None) -> None:
        """As an owner's logger would."""
        self.before_controls_change()
        self.put(self._controls, WMaxLimPct=100 if percent is None else percent, **{self._enable: percent is not None})
        self.inverter.limit_percent = percent

    def true_power(self) -> Power:
        return Power(self.inverter.p_kw, self.inverter.q_kvar)

    def refresh(self) -> None:
        inverter, quirks = self.inverter, self.quirks
        self._reads += 1
        if quirks.reverts_after_s and not quirks.hides_its_timer:
            self.put(self._controls, **{self._revert: quirks.reverts_after_s})
        scale = self._scale + (self._reads % 2 if quirks.shifting_scale else 0)
        shown = self.readout.read(self.true_power())
        self.put(103, W_SF=scale, VAr_SF=scale, W=shown.kw * 1000, VAr=shown.kvar * 1000, St=self._state)
        if quirks.asleep or (quirks.blank_while_stopped and (inverter.faulted or inverter.is_night)):
            self.memory["holding"].update(
                {self.address(103, point): _NOT_IMPLEMENTED for point in ("W", "W_SF", "VAr")}
            )

    @property
    def _state(self) -> int:
        inverter = self.inverter
        if inverter.faulted:
            return _FAULT
        if self.quirks.asleep or inverter.is_night:
            return _SLEEPING
        is_throttled = inverter.limit_percent is not None and inverter.p_kw < 0.99 * inverter.possible_kw
        return _THROTTLED if is_throttled else _TRACKING

    def tick(self) -> None:
        super().tick()
        if self.inverter.limit_percent is not None:
            revert_s = self.quirks.reverts_after_s or self.get(self._controls, self._revert)
            if revert_s and clock.monotonic() - self._limited_at > revert_s:
                falls_back = self._controls == 704 and self.get(704, "WMaxLimPctEnaRvrt")
                self.limit_from_outside(self.get(704, "WMaxLimPctRvrt") if falls_back else None)

    def write(self, table: Table, address: int, values: Sequence[int]) -> None:
        controls, quirks = self._controls, self.quirks
        written = dict(enumerate(values, address))
        count = written.get(self.address(controls, "WMaxLimPct"))
        percent_per_count = 10.0 ** self.get(controls, "WMaxLimPct_SF")
        if count is not None and count * percent_per_count < quirks.refuses_under_percent:
            raise RefusalError(ExcCodes.ILLEGAL_VALUE)
        super().write(table, address, values)
        if count is not None:
            self.put(controls, WMaxLimPct=quirks.as_stored(count * percent_per_count))
        if self.address(controls, self._enable) in written or (count is not None and not quirks.needs_enabling_again):
            self._limited_at = clock.monotonic()
            is_on = self.get(controls, self._enable) or (
                quirks.ignores_enable and self.get(controls, "WMaxLimPct") < 100
            )
            self.inverter.limit_percent = self.get(controls, "WMaxLimPct") if is_on else None
        percent, mode, enabled = (self.get(controls, point) for point in self._q)
        of_maximum = mode == (0 if controls == 704 else 1)
        self.inverter.q_set_kvar = percent * self.inverter.rated_kw / 100 if enabled and of_maximum else None


class SunSpecStorage(SunSpecInverter):
    """A battery that takes a set-point."""

    def __init__(self, battery: SimulatedBattery, base: int = 40000) -> None:
        super().__init__(battery, base, with_fallback=True, also=[713])
        self._battery = battery
        self.put(704, WSetPct_SF=-2)
        self.put(713, WH_SF=_scale_for(1000 * battery.capacity_kwh), Pct_SF=-2, WHRtg=1000 * battery.capacity_kwh)

    def refresh(self) -> None:
        super().refresh()
        self.put(713, SoC=self._battery.charge_percent)

    def write(self, table: Table, address: int, values: Sequence[int]) -> None:
        super().write(table, address, values)
        self._battery.p_set_kw = self.get(704, "WSetEna") * self.get(704, "WSetPct") * self._battery.rated_kw / 100


class SunSpecMeter(SunSpecDevice):
    """The meter at the connection point, as SunSpec model 203."""

    def __init__(
        self,
        plant: SimulatedPlant,
        positive: str = "export",
        base: int = 40000,
        current_ratio: float = 1,
        voltage_ratio: float = 1,
    ) -> None:
        super().__init__("Simulated meter", (203,), base)
        self._plant, self._sign = plant, 1 if positive == "export" else -1
        self._current_ratio, self._voltage_ratio = current_ratio, voltage_ratio
        power = _scale_for(2000 * (plant.rated_kw or 1) / (current_ratio * voltage_ratio))
        current = _scale_for((plant.rated_kw or 1) / plant.voltage_kv / current_ratio)
        voltage = _scale_for(1200 * plant.voltage_kv / voltage_ratio)
        self.put(203, W_SF=power, VAR_SF=power, A_SF=current, V_SF=voltage, Hz_SF=-2)

    def true_power(self) -> Power:
        return self._plant.measured()

    def refresh(self) -> None:
        plant = self._plant
        p_kw, q_kvar = self.readout.read(self.true_power())
        volts = plant.u_kv * 1000 / self._voltage_ratio
        amperes = math.hypot(p_kw, q_kvar) / (math.sqrt(3) * plant.voltage_kv) / self._current_ratio
        watts_per_kw = self._sign * 1000 / (self._current_ratio * self._voltage_ratio)
        self.put(203, W=p_kw * watts_per_kw, VAR=q_kvar * watts_per_kw, Hz=plant.frequency_hz)
        self.put(203, AphA=amperes, AphB=amperes, AphC=amperes, PhVphAB=volts, PhVphBC=volts, PhVphCA=volts)
        self.put(203, **dict.fromkeys(("PhVphA", "PhVphB", "PhVphC"), volts / math.sqrt(3)))


class SunSpecBattery(SunSpecDevice):
    """A battery that Tiepoint only reads. It stays half full."""

    def __init__(self, base: int = 40000) -> None:
        super().__init__("Simulated battery", (713,), base)
        self.put(713, WH_SF=3, Pct_SF=-1, WHRtg=1e6, SoC=50)
