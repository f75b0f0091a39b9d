"""Simulated devices that have whatever registers a device model or a station file gives them."""

import math
from collections.abc import Mapping, Sequence

from tiepoint.devices.drivers import registers
from tiepoint.runtime import clock
from tiepoint.simulator.devices.registers import SimulatedDevice
from tiepoint.simulator.physics import Power, SimulatedBattery, SimulatedInverter, SimulatedPlant
from tiepoint_proto.device_model import DeviceModel, Register, Step, Table, WordOrder
from tiepoint_proto.station import SHED, Device
from tiepoint_proto.vocabulary import Output, Signal

_BITS = ("coil", "discrete")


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
        for register in (*model.registers, *self.wiring.values()):
            if not register.ioa:
                reach = range(register.span.start, min(register.span.stop + model.max_gap, 65536))
                self.memory.setdefault(register.table, {}).update(dict.fromkeys(reach, 0))
        for register in self.wiring.values():
            self.put(register, 0)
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
        return {
            Signal.ACTIVE_POWER: sign * p_kw,
            Signal.REACTIVE_POWER: sign * q_kvar,
            Signal.FREQUENCY: plant.frequency_hz,
            **{f"current_{n}": math.hypot(p_kw, q_kvar) / (math.sqrt(3) * plant.voltage_kv) for n in (1, 2, 3)},
            **{f"voltage_{phases}": plant.u_kv for phases in (12, 23, 31)},
            **{f"phase_voltage_{n}": plant.u_kv / math.sqrt(3) for n in (1, 2, 3)},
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

    def command(self, ioa: int, count: float) -> bool:
        """On IEC 60870-5-104. False for a point that it does not have."""
        return False

    def put(self, register: Register, value: float) -> None:
        value = float(not value) if register.invert else value
        if register.ioa:
            self.points[register.ioa] = value / register.scale
            return
        words = self.memory[register.table]
        if register.table in _BITS:
            words[register.address] = int(bool(value))
            return
        if register.bit is not None:
            own = [words[register.address + index] for index in range(register.width)]
            word, bit = divmod(register.bit, 16)
            is_low_first = (register.word_order or self._order) == "low_first"
            index = word if is_low_first else -1 - word
            others = own[index] & ~(1 << bit)
            own[index] = others | (bool(value) << bit)
        else:
            own = registers.encode(register, value, register.scale, self._order)
        words.update(enumerate(own, register.address))

    def get(self, register: Register) -> float | None:
        if register.ioa:
            return self.points.get(register.ioa, 0) * register.scale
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
        self.restart()

    def restart(self, *, registers_kept: bool = False) -> None:
        if not registers_kept:
            self._act_out(self.model.reactive_off or self.model.reactive, 0)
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
        step = next(step for step in recipe if isinstance(step.value, str))
        return (self.get(step) or 0) / self._per_unit[str(step.value)]

    def _act_out(self, recipe: Sequence[Step], amount: float) -> None:
        for step in recipe:
            self.put(step, amount * self._per_unit[step.value] if isinstance(step.value, str) else step.value)
