"""The simulated plant's devices, as registers: SunSpec inverters, a SunSpec meter and an I/O module."""

import math
import struct
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tiepoint.devices.sunspec import points_of
from tiepoint.testbench.physics import SimulatedInverter, SimulatedPlant
from tiepoint_proto.device_model import Register, Table
from tiepoint_proto.vocabulary import Output, Signal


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
        return self._starts[model] + int(points_of(model)[point]["offset"])

    def put(self, model: int, **values: float) -> None:
        """In the points' own units. Give a scale factor before the values that use it."""
        for point, value in values.items():
            self.memory["holding"][self.address(model, point)] = round(value / self._unit(model, point)) & 0xFFFF

    def get(self, model: int, point: str) -> float:
        word = self.memory["holding"][self.address(model, point)]
        signed = points_of(model)[point]["type"] in ("int16", "sunssf") and word & 0x8000
        return (word - 0x10000 if signed else word) * self._unit(model, point)

    def _unit(self, model: int, point: str) -> float:
        factor = points_of(model)[point].get("sf")
        return 10.0 ** self.get(model, factor) if factor else 1


def _scale_for(largest: float) -> int:
    return math.ceil(math.log10(largest / 32000))


class SunSpecInverter(SunSpecDevice):
    def __init__(self, inverter: SimulatedInverter, limit_scale: int = -2) -> None:
        super().__init__("Simulated inverter", (103, 120, 121, 123))
        self.inverter = inverter
        self._scale = scale = _scale_for(inverter.rated_kw * 1000)
        self._limited_at = 0.0
        self._reads = 0
        watts, var = inverter.rated_kw * 1000, inverter.rated_kvar * 1000
        self.put(120, WRtg_SF=scale, VArRtg_SF=scale, WRtg=watts, VArRtgQ1=var)
        self.put(121, WMax_SF=scale, VArMax_SF=scale, WMax=watts, VArMaxQ1=var)
        self.put(123, WMaxLimPct_SF=limit_scale, VArPct_SF=-2, Conn=1, WMaxLimPct=100)

    def restart(self, *, registers_kept: bool = False) -> None:
        """Its limit is gone. With `registers_kept`, it only seems to be there."""
        self.inverter.limit_percent = self.inverter.q_set_kvar = None
        if not registers_kept:
            self.put(123, WMaxLimPct=100, WMaxLim_Ena=0, VArPct_Ena=0)

    def limit_from_outside(self, percent: float | None) -> None:
        """As an owner's logger would."""
        self.put(123, WMaxLimPct=100 if percent is None else percent, WMaxLim_Ena=percent is not None)
        self.inverter.limit_percent = percent

    def refresh(self) -> None:
        inverter = self.inverter
        self._reads += 1
        scale = self._scale + (self._reads % 2 if self.quirks.shifting_scale else 0)
        throttled = inverter.limit_percent is not None and inverter.p_kw < 0.99 * inverter.possible_kw
        state = 7 if inverter.faulted else 2 if self.quirks.asleep else 5 if throttled else 4
        self.put(103, W_SF=scale, VAr_SF=scale, W=inverter.p_kw * 1000, VAr=inverter.q_kvar * 1000, St=state)
        if self.quirks.asleep:
            self.memory["holding"].update({self.address(103, point): 0x8000 for point in ("W", "W_SF", "VAr")})

    def tick(self) -> None:
        if self.inverter.limit_percent is not None:
            revert_s = self.get(123, "WMaxLimPct_RvrtTms")
            if revert_s and time.monotonic() - self._limited_at > revert_s:
                self.limit_from_outside(None)

    def write(self, table: Table, address: int, values: Sequence[int]) -> None:
        super().write(table, address, values)
        written = range(address, address + len(values))
        triggers = ("WMaxLim_Ena",) if self.quirks.needs_enabling_again else ("WMaxLim_Ena", "WMaxLimPct")
        if any(self.address(123, point) in written for point in triggers):
            self._limited_at = time.monotonic()
            self.inverter.limit_percent = self.get(123, "WMaxLimPct") if self.get(123, "WMaxLim_Ena") else None
        q_on = self.get(123, "VArPct_Ena") and self.get(123, "VArPct_Mod") == 1
        self.inverter.q_set_kvar = self.get(123, "VArWMaxPct") * self.inverter.rated_kw / 100 if q_on else None


class SunSpecMeter(SunSpecDevice):
    def __init__(self, plant: SimulatedPlant, positive: str = "export") -> None:
        super().__init__("Simulated meter", (203,))
        self._plant, self._sign = plant, 1 if positive == "export" else -1
        power = _scale_for(1500 * (plant.rated_kw or 1))
        current = _scale_for((plant.rated_kw or 1) / plant.voltage_kv)
        self.put(203, W_SF=power, VAR_SF=power, A_SF=current, V_SF=_scale_for(1200 * plant.voltage_kv), Hz_SF=-2)

    def refresh(self) -> None:
        plant = self._plant
        p_kw, q_kvar, volts = plant.metered(plant.p_kw), plant.metered(plant.q_kvar), plant.voltage_kv * 1000
        amperes = math.hypot(p_kw, q_kvar) / (math.sqrt(3) * plant.voltage_kv)
        self.put(203, W=self._sign * p_kw * 1000, VAR=self._sign * q_kvar * 1000, Hz=plant.frequency_hz)
        self.put(203, AphA=amperes, AphB=amperes, AphC=amperes, PhVphAB=volts, PhVphBC=volts, PhVphCA=volts)


class IoModule(SimulatedDevice):
    """Wired as a station file says."""

    def __init__(self, plant: SimulatedPlant, wiring: Mapping[str, Register]) -> None:
        super().__init__()
        self._plant, self._wiring = plant, wiring
        self.contacts: dict[str, bool] = {}
        self.pulses: dict[str, list[float]] = {output: [] for output in Output}
        for name, register in wiring.items():
            self.memory.setdefault(register.table, {}).update(dict.fromkeys(register.span, 0))
            self._set(name, False)

    def is_on(self, name: str) -> bool:
        register = self._wiring[name]
        return bool(self.memory[register.table][register.address] >> (register.bit or 0) & 1) != register.invert

    def refresh(self) -> None:
        closed = self._plant.connected
        for name, on in ({Signal.BREAKER_CLOSED: closed, Signal.BREAKER_OPEN: not closed} | self.contacts).items():
            if name in self._wiring:
                self._set(name, on)

    def write(self, table: Table, address: int, values: Sequence[int]) -> None:
        resting = [output for output in Output if output in self._wiring and not self.is_on(output)]
        super().write(table, address, values)
        for output in filter(self.is_on, resting):
            self.pulses[output].append(time.monotonic())
            self._plant.connected &= output is not Output.TRIP_BREAKER

    def _set(self, name: str, on: bool) -> None:
        register = self._wiring[name]
        words, mask = self.memory[register.table], 1 << (register.bit or 0)
        words[register.address] = words[register.address] & ~mask | mask * (on != register.invert)
