"""The simulated plant's SunSpec devices, as registers."""

import math
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from tiepoint.devices.drivers.sunspec import points_of
from tiepoint.testbench.physics import SimulatedBattery, SimulatedInverter, SimulatedPlant
from tiepoint_proto.device_model import Table


@dataclass
class Quirks:
    """Faults of one device that show only on the wire. They can be changed while it runs."""

    silent: bool = False
    answers_after_s: float = 0
    all_ones: bool = False
    """Every register reads 0xFFFF, as in a reboot."""
    asleep: bool = False
    """Its measurements read "not implemented"."""
    shifting_scale: bool = False
    """The scale factor of P changes with every request."""
    needs_enabling_again: bool = False
    """A new percentage counts only once the limit is enabled again."""
    swapped_words: bool = False
    """Its word order is not that of its model."""
    reverts_after_s: float = 0
    """It drops a limit that is not written again in time."""
    flash_writes: int | None = None
    """How many more writes it takes before it is worn out."""


@dataclass
class SimulatedDevice:
    """Plain memory. Subclasses connect it to the plant."""

    memory: dict[Table, dict[int, int]] = field(default_factory=dict)
    quirks: Quirks = field(default_factory=Quirks)
    writes: list[tuple[float, int, list[int]]] = field(default_factory=list)
    """Monotonic time, address and values."""

    def refresh(self) -> None:
        """Called before each read."""

    def tick(self) -> None:
        """Called as time passes."""

    def write(self, table: Table, address: int, values: Sequence[int]) -> None:
        self.writes.append((time.monotonic(), address, list(values)))
        self.memory[table].update(enumerate(values, address))


class SunSpecDevice(SimulatedDevice):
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

    def address(self, model: int, point: str) -> int:
        """Of its last word, which is all that the simulation needs of a wider value."""
        return self._starts[model] + _place(model, point).offset

    def put(self, model: int, **values: float) -> None:
        """In the points' own units. Give a scale factor before the values that use it."""
        words, start = self.memory["holding"], self._starts[model]
        for point, value in values.items():
            offset, _, factor = _place(model, point)
            words[start + offset] = round(value / 10.0 ** _signed(words[start + factor]) if factor else value) & 0xFFFF

    def get(self, model: int, point: str) -> float:
        words, start, (offset, signed, factor) = self.memory["holding"], self._starts[model], _place(model, point)
        count = _signed(words[start + offset]) if signed else words[start + offset]
        return count * 10.0 ** _signed(words[start + factor]) if factor else count


class _Place(NamedTuple):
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
        self._scale = scale = _scale_for(inverter.rated_kw * 1000)
        self._limited_at = 0.0
        self._reads = 0
        watts, var = inverter.rated_kw * 1000, inverter.rated_kvar * 1000
        self.put(120, WRtg_SF=scale, VArRtg_SF=scale, WRtg=watts, VArRtgQ1=var)
        self.put(121, WMax_SF=scale, VArMax_SF=scale, WMax=watts, VArMaxQ1=var)
        self.put(
            self._controls, WMaxLimPct_SF=-2, WMaxLimPct=100, **{"VarSetPct_SF" if with_fallback else "VArPct_SF": -2}
        )

    def restart(self, *, registers_kept: bool = False) -> None:
        """Its limit is gone. With `registers_kept`, it only seems to be there."""
        self.inverter.limit_percent = self.inverter.q_set_kvar = None
        if not registers_kept:
            self.put(self._controls, WMaxLimPct=100, **{self._enable: 0, self._q[2]: 0})

    def limit_from_outside(self, percent: float | None) -> None:
        """As an owner's logger would."""
        self.put(self._controls, WMaxLimPct=100 if percent is None else percent, **{self._enable: percent is not None})
        self.inverter.limit_percent = percent

    def refresh(self) -> None:
        inverter = self.inverter
        self._reads += 1
        scale = self._scale + (self._reads % 2 if self.quirks.shifting_scale else 0)
        throttled = inverter.limit_percent is not None and inverter.p_kw < 0.99 * inverter.possible_kw
        state = 7 if inverter.faulted else 2 if self.quirks.asleep else 5 if throttled else 4
        self.put(103, W_SF=scale, VAr_SF=scale, W=inverter.p_kw * 1000, VAr=inverter.q_kvar * 1000, St=state)
        if self.quirks.reverts_after_s:
            self.put(self._controls, **{self._revert: self.quirks.reverts_after_s})
        if self.quirks.asleep:
            self.memory["holding"].update({self.address(103, point): 0x8000 for point in ("W", "W_SF", "VAr")})

    def tick(self) -> None:
        if self.inverter.limit_percent is not None:
            revert_s = self.quirks.reverts_after_s or self.get(self._controls, self._revert)
            if revert_s and time.monotonic() - self._limited_at > revert_s:
                falls_back = self._controls == 704 and self.get(704, "WMaxLimPctEnaRvrt")
                self.limit_from_outside(self.get(704, "WMaxLimPctRvrt") if falls_back else None)

    def write(self, table: Table, address: int, values: Sequence[int]) -> None:
        super().write(table, address, values)
        written = range(address, address + len(values))
        controls, triggers = self._controls, (self._enable, *["WMaxLimPct"] * (not self.quirks.needs_enabling_again))
        if any(self.address(controls, point) in written for point in triggers):
            self._limited_at = time.monotonic()
            self.inverter.limit_percent = self.get(controls, "WMaxLimPct") if self.get(controls, self._enable) else None
        percent, mode, enabled = (self.get(controls, point) for point in self._q)
        of_maximum = mode == (0 if controls == 704 else 1)
        self.inverter.q_set_kvar = percent * self.inverter.rated_kw / 100 if enabled and of_maximum else None


class SunSpecStorage(SunSpecInverter):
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
    def __init__(self, plant: SimulatedPlant, positive: str = "export", base: int = 40000) -> None:
        super().__init__("Simulated meter", (203,), base)
        self._plant, self._sign = plant, 1 if positive == "export" else -1
        power = _scale_for(1500 * (plant.rated_kw or 1))
        current = _scale_for((plant.rated_kw or 1) / plant.voltage_kv)
        self.put(203, W_SF=power, VAR_SF=power, A_SF=current, V_SF=_scale_for(1200 * plant.voltage_kv), Hz_SF=-2)

    def refresh(self) -> None:
        plant = self._plant
        p_kw, q_kvar, volts = plant.metered(plant.p_kw), plant.metered(plant.q_kvar), plant.u_kv * 1000
        amperes = math.hypot(p_kw, q_kvar) / (math.sqrt(3) * plant.voltage_kv)
        self.put(203, W=self._sign * p_kw * 1000, VAR=self._sign * q_kvar * 1000, Hz=plant.frequency_hz)
        self.put(203, AphA=amperes, AphB=amperes, AphC=amperes, PhVphAB=volts, PhVphBC=volts, PhVphCA=volts)
        self.put(203, **dict.fromkeys(("PhVphA", "PhVphB", "PhVphC"), volts / math.sqrt(3)))


class SunSpecBattery(SunSpecDevice):
    """It only stands there, half full."""

    def __init__(self, base: int = 40000) -> None:
        super().__init__("Simulated battery", (713,), base)
        self.put(713, WH_SF=3, Pct_SF=-1, WHRtg=1e6, SoC=50)
