"""The regulator and the simulated plant on simulated time: a cycle a second, and no sockets."""

import math

from tests.stations import make_station
from tiepoint.devices.control.regulator import Regulator
from tiepoint.devices.process_image import InverterState
from tiepoint.simulator.physics import SimulatedInverter, SimulatedPlant
from tiepoint_proto.vocabulary import OPERATOR, Signal, Target


def limit(kw):
    return Target(kw, OPERATOR)


class Loop:
    def __init__(self, inverters=None, steps_per_second=4, station=None, names=None, **plant):
        inverters = inverters or [SimulatedInverter(1200), SimulatedInverter(800)]
        self.plant = SimulatedPlant(inverters, **plant)
        self.plant.settle()
        settings = station or {}
        self.station = make_station(
            **settings | {"plant": {"max_power_kw": self.plant.rated_kw} | settings.get("plant", {})}
        )
        self.regulator = Regulator(self.station)
        self.inverters = dict(zip(names or map(str, range(len(inverters))), inverters, strict=True))
        self.steps_per_second, self.step_percent = steps_per_second, 0.01
        self.unreachable, self.blind, self.metered = set(), set(), True
        self.writes, self.levels_kw, self.signals = 0, {}, {}

    def run(self, target, seconds):
        """Returns true P and Q at each step of the plant."""
        plant, trace = self.plant, []
        for _ in range(seconds):
            states = {name: self._state(name, inverter) for name, inverter in self.inverters.items()}
            meter = {
                Signal.ACTIVE_POWER: plant.metered(plant.p_kw),
                Signal.REACTIVE_POWER: plant.metered(plant.q_kvar),
                Signal.FREQUENCY: plant.frequency_hz,
                **dict.fromkeys((Signal.VOLTAGE_12, Signal.VOLTAGE_23, Signal.VOLTAGE_31), plant.u_kv),
            } | self.signals
            self.regulator.observe(states, meter if self.metered else {}, plant.now)
            for name, set_point in self.regulator.set_points(target, states, plant.now).items():
                if name not in self.unreachable:
                    self._write(self.inverters[name], *set_point[:2])
                    self.inverters[name].p_set_kw = set_point.p_kw
            for _ in range(self.steps_per_second):
                plant.step(1 / self.steps_per_second)
                trace.append((plant.p_kw, plant.q_kvar))
        return [p for p, _ in trace], [q for _, q in trace]

    def p(self, target, seconds):
        return self.run(target, seconds)[0]

    def _write(self, inverter, limit_kw, q_kvar):
        step = self.step_percent
        percent = None if limit_kw is None else math.floor(100 * limit_kw / inverter.rated_kw / step + 1e-6) * step
        self.writes += (percent, q_kvar) != (inverter.limit_percent, inverter.q_set_kvar)
        inverter.limit_percent, inverter.q_set_kvar = percent, q_kvar

    def _state(self, name, inverter):
        if name in self.unreachable:
            return InverterState(inverter.rated_kw, inverter.rated_kvar, controllable=False)
        return InverterState(
            inverter.rated_kw,
            inverter.rated_kvar,
            read_at=self.plant.now,
            p_kw=None if name in self.blind else inverter.p_kw,
            q_kvar=None if name in self.blind else inverter.q_kvar,
            cap_kw=None if inverter.limit_percent is None else inverter.limit_percent * inverter.rated_kw / 100,
            levels_kw=self.levels_kw.get(name, ()),
            step_kw=self.step_percent * inverter.rated_kw / 100,
            reports_power=name not in self.blind,
            running=not inverter.faulted,
            charge_percent=getattr(inverter, "charge_percent", None),
        )
