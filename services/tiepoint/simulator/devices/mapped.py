"""Simulated devices that have whatever registers a device model or a station file gives them."""

import math
import struct
from collections.abc import Mapping, Sequence

from tiepoint.devices.drivers import registers
from tiepoint.runtime import clock
from tiepoint.simulator.devices.registers import TABLES, SimulatedDevice
from tiepoint.simulator.physics import Power, SimulatedBattery, SimulatedInverter, SimulatedPlant
from tiepoint_proto.device_model import (
    EXPORT_ENERGY,
    IMPORT_ENERGY,
    WATCHDOG,
    DeviceModel,
    Identity,
    Register,
    Step,
    Table,
    WordOrder,
)
from tiepoint_proto.station import SHED, Device
from tiepoint_proto.vocabulary import Output, Signal

_BITS = ("coil", "discrete")
_COUNTED_BEFORE_KWH = 1000.0


class MappedDevice(SimulatedDevice):
    """A meter, relay, weather station, load or I/O module."""

    def __init__(self, plant: SimulatedPlant, device: Device, model: DeviceModel) -> None:
        super().__init__()
        self._plant, self._device, self.model = plant, device, model
        self.wiring = model.signals | device.signals
        self.contacts: dict[str, float] = {}
        """Values that override the plant's."""
        self.points: dict[int, float] = {}
        """Counts by ioa, for a device on IEC 60870-5-104."""
        self.pulses: dict[str, list[float]] = {output: [] for output in Output}
        self._kwh = dict.fromkeys((IMPORT_ENERGY, EXPORT_ENERGY), _COUNTED_BEFORE_KWH)
        self._counted_at = plant.now
        parts = [part for register in self.wiring.values() for part in register.parts]
        for register in (*model.registers, *self.wiring.values(), *parts):
            if not register.ioa:
                reach = range(register.span.start, min(register.span.stop + model.max_gap, 65536))
                self.memory.setdefault(register.table, {}).update(dict.fromkeys(reach, 0))
        for register in (*parts, *self.wiring.values()):
            self.put(register, 0)
        if model.high_first_if:
            self.put(model.high_first_if.as_register(), self._order == "high_first")
        if device.role == "load":
            self._plant.load_kw += device.rated_kw or 0

    @property
    def _order(self) -> WordOrder:
        order = self._device.word_order or self.model.word_order
        if not self.quirks.swapped_words:
            return order
        return "low_first" if order == "high_first" else "high_first"

    def true_power(self) -> Power:
        return self._plant.measured()

    def values(self) -> Mapping[str, float]:
        plant, sign = self._plant, 1 if self._device.positive == "export" else -1
        p_kw, q_kvar = self.readout.read(self.true_power())
        sun = max((inverter.sky(plant.now) for inverter in plant.inverters), default=0)
        current_ratio, voltage_ratio = self._device.current_ratio, self._device.voltage_ratio
        ratio, kva, kv = current_ratio * voltage_ratio, math.hypot(p_kw, q_kvar), plant.u_kv / voltage_ratio
        counters = [kwh / ratio for kwh in self._kwh.values()]
        if self.model.positive not in (None, self._device.positive):
            counters.reverse()
        return {
            Signal.ACTIVE_POWER: sign * p_kw / ratio,
            Signal.REACTIVE_POWER: sign * q_kvar / ratio,
            Signal.POWER_FACTOR: abs(p_kw) / kva if kva else 1,
            **dict(zip(self._kwh, counters, strict=True)),
            Signal.FREQUENCY: plant.frequency_hz,
            **{f"current_{n}": kva / (math.sqrt(3) * plant.voltage_kv) / current_ratio for n in (1, 2, 3)},
            **{f"voltage_{phases}": kv for phases in (12, 23, 31)},
            **{f"phase_voltage_{n}": kv / math.sqrt(3) for n in (1, 2, 3)},
            Signal.BREAKER_CLOSED: plant.connected,
            Signal.BREAKER_OPEN: not plant.connected,
            Signal.IRRADIANCE: 1000 * sun,
            Signal.MODULE_TEMPERATURE: 25,
            Signal.AMBIENT_TEMPERATURE: 15,
            Signal.STATE_OF_CHARGE: 50,
            Signal.WIND_SPEED: 8,
            Signal.WIND_DIRECTION: 240,
            Signal.AIR_PRESSURE: 1013,
        }

    def tick(self) -> None:
        super().tick()
        if self._device.role == "meter":
            kwh, self._counted_at = self._plant.p_kw * (self._plant.now - self._counted_at) / 3600, self._plant.now
            self._kwh[EXPORT_ENERGY if kwh > 0 else IMPORT_ENERGY] += abs(kwh)

    def serve(self, function: int, span: range, written: Sequence[int] | None = None) -> list[int]:
        """Its identity shows only when it is read alone, as that address may also be a part of a value."""
        words, identity = super().serve(function, span, written), self.model.identity
        if identity and written is None and (TABLES.get(function, "holding"), span) == (identity.table, identity.span):
            return self._words_of(identity)
        return words

    def _words_of(self, identity: Identity) -> list[int]:
        if identity.text:
            text = identity.text.encode("latin-1", "replace").ljust(2 * identity.length, b"\0")
            return list(struct.unpack_from(f">{identity.length}H", text))
        return registers.encode(identity, identity.valid_counts[1] if identity.valid_counts else 1, 1, self._order)

    def is_on(self, name: str) -> bool:
        return bool(self.get(self.wiring[name]))

    def refresh(self) -> None:
        for name, value in {**self.values(), **self.contacts}.items():
            if name in self.wiring:
                self.put(self.wiring[name], value)

    def write(self, table: Table, address: int, values: Sequence[int]) -> None:
        before = {name: self.is_on(name) for name in (*Output, SHED) if name in self.wiring}
        super().write(table, address, values)
        for name, was_on in before.items():
            on = self.is_on(name)
            if on == was_on:
                continue
            if name == SHED:
                switched_kw = 0 if self.quirks.welded_contactor else self._device.rated_kw or 0
                self._plant.load_kw += -switched_kw if on else switched_kw
            elif on:
                self.pulses[name].append(clock.monotonic())
                if name == Output.TRIP_BREAKER:
                    self._plant.connected = False
                if self.wiring[name].off == "nothing":
                    self.put(self.wiring[name], 0)

    def command(self, ioa: int, count: float) -> bool:
        """On IEC 60870-5-104. False for a point that it does not have."""
        return False

    def put(self, register: Register, value: float) -> None:
        shown = float(not value) if register.invert else value
        if register.ioa:
            self.points[register.ioa] = (shown - register.offset) / register.scale
            return
        words = self.memory[register.table]
        if register.table in _BITS:
            own = [int(bool(shown))]
        elif register.mask:
            own = [words[register.address + index] for index in range(register.width)]
            own = registers.switched(register, own, self._order, on=bool(value))
        elif register.on is not None:
            own = registers.words_of(register, registers.count_for(register, on=bool(value)) or 0, self._order)
        else:
            own = registers.encode(register, shown, register.scale, self._order)
        words.update(enumerate(own, register.address))

    def get(self, register: Register) -> float | None:
        if register.ioa:
            return self.points.get(register.ioa, 0) * register.scale + register.offset
        words = [self.memory[register.table][address] for address in register.span]
        return registers.decode(register, words, register.span.start, self._order)


class MappedInverter(MappedDevice):
    """An inverter, generator or battery that obeys the writes which its device model prescribes."""

    def __init__(self, plant: SimulatedPlant, device: Device, model: DeviceModel, inverter: SimulatedInverter) -> None:
        super().__init__(plant, device, model)
        self.inverter, self._limited_at = inverter, 0.0
        self._per_unit = {"percent": 1, "kw": inverter.rated_kw / 100, "kvar": 1}
        self._per_unit |= {"q_percent": 100 / inverter.rated_kw, "q_percent_of_kvar": 100 / inverter.rated_kvar}
        steps = (*model.limit, *model.reactive)
        self.controls = [address for step in steps if step.table == "holding" for address in step.span]
        self._act_out(model.setup, 0)
        self.restart()

    def restart(self, *, registers_kept: bool = False) -> None:
        if not registers_kept:
            self._act_out(self.model.reactive, 0)
            self._act_out(self.model.reactive_off, 0)
            self.limit_from_outside(None)
        self.inverter.limit_percent = self.inverter.q_set_kvar = None

    def limit_from_outside(self, percent: float | None) -> None:
        self.before_controls_change()
        self._act_out(self.model.limit, 100 if percent is None else percent)
        self._act_out(self.model.release if percent is None else (), 100)
        self.inverter.limit_percent = percent

    def true_power(self) -> Power:
        return Power(self.inverter.p_kw, self.inverter.q_kvar)

    def values(self) -> Mapping[str, float]:
        own: dict[str, float] = {}
        own[Signal.AVAILABLE_POWER] = self.inverter.possible_kw
        if isinstance(self.inverter, SimulatedBattery):
            own[Signal.STATE_OF_CHARGE] = self.inverter.charge_percent
        model, inverter = self.model, self.inverter
        states = model.fault_states if inverter.faulted else model.idle_states if inverter.is_night else ()
        own["state"] = next(iter(states or model.running_states), 0)
        return {**super().values(), **own}

    def refresh(self) -> None:
        super().refresh()
        for name, register in self.model.ratings.items():
            self.put(register, getattr(self.inverter, name, 0))
        for step in (*self.model.limit, *self.model.reactive, *self.model.power):
            if step.echo and step.ioa:
                self.points[step.echo] = self.points.get(step.ioa, 0)

    def tick(self) -> None:
        super().tick()
        revert_s = self.quirks.reverts_after_s
        if revert_s and self.inverter.limit_percent is not None and clock.monotonic() - self._limited_at > revert_s:
            self.limit_from_outside(None)

    def write(self, table: Table, address: int, values: Sequence[int]) -> None:
        super().write(table, address, values)
        self._obey(table, address)

    def command(self, ioa: int, count: float) -> bool:
        if known := any(step.ioa == ioa for step in self.model.registers if isinstance(step, Step)):
            self.writes.append((clock.monotonic(), ioa, [round(count)]))
            self.points[ioa] = count
            self._obey("ioa", ioa)
        return known

    def _obey(self, table: Table, address: int) -> None:
        if any((step.table, step.address) == (table, address) for step in self.model.limit):
            percent = self._set_point(self.model.limit)
            if percent is not None and percent != self.quirks.as_stored(percent):
                percent = self.quirks.as_stored(percent)
                self._act_out(self.model.limit, percent)
            self.inverter.limit_percent = None if percent is None or percent >= 100 else percent
            self._limited_at = clock.monotonic()
        if any((step.table, step.address) == (table, address) for step in self.model.reactive):
            self.inverter.q_set_kvar = self._set_point(self.model.reactive)
        if self.model.ffr:
            self.inverter.ffr_kw = (self._set_point(self.model.ffr) or 0) * self.inverter.rated_kw / 100
        if isinstance(self.inverter, SimulatedBattery) and self.model.power:
            self.inverter.p_set_kw = (self._set_point(self.model.power) or 0) * self.inverter.rated_kw / 100

    def _set_point(self, recipe: Sequence[Step]) -> float | None:
        if any(self.get(step) != step.value for step in recipe if not isinstance(step.value, str)):
            return None
        step = next(step for step in recipe if step.is_set_point)
        return (self.get(step) or 0) / self._per_unit[str(step.value)]

    def _act_out(self, recipe: Sequence[Step], amount: float) -> None:
        for step in recipe:
            if step.value != WATCHDOG:
                self.put(step, amount * self._per_unit[step.value] if isinstance(step.value, str) else step.value)
