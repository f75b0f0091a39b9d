"""A measured frequency, played on simulated time to the regulator, the dispatcher and the judge."""

from typing import NamedTuple

import numpy as np

from tests.aggregator.portfolios import START, portfolio_of
from tests.devices.loop import Loop
from tests.stations import with_devices
from tiepoint.aggregator.dispatch.merit_order import Dispatcher, View
from tiepoint.aggregator.planning.planner import merit_order
from tiepoint.audit.judge.delivery import DeliveryWatch
from tiepoint.audit.judge.in_force import InForce
from tiepoint.simulator.physics import SimulatedBattery, SimulatedInverter
from tiepoint_proto.events import CommandConfirmed, Envelope, Standing
from tiepoint_proto.market import Asset, Duties
from tiepoint_proto.plans import Step
from tiepoint_proto.vocabulary import Command, Control, Signal, Target

RESERVE_KW = 2000
_STORAGE = {"id": "battery", "role": "storage", "model": "sunspec", "rated_kw": 2300, "capacity_kwh": 2300}
_PORTFOLIO = portfolio_of(
    {"id": "wind", "kind": "wind", "station": "farm", "power_kw": 12000, "services": ["fcr_up", "fcr_down"]},
    {"id": "battery", "kind": "battery", "station": "farm", "power_kw": 2300, "energy_kwh": 2300}
    | {"round_trip_efficiency": 0.96, "min_state_of_charge": 0.05, "max_state_of_charge": 0.95},
)


class Farm(Loop):
    """Wind and a battery, with the judge watching."""

    def __init__(self, charge_percent=50, **services):
        self.wind = SimulatedInverter(12000, lambda _: 0.6)
        self.battery = SimulatedBattery(2300, capacity_kwh=2300, charge_percent=charge_percent)
        devices = with_devices(_STORAGE, inverters=[{"id": "wind", "rated_kw": 12000}])
        station = {"device": lambda found: [each for each in devices(found) if each["id"] != "inverter-2"]}
        super().__init__([self.wind, self.battery], 2, station | {"services": services}, ["wind", "battery"])
        self.in_force = InForce(self.station, Standing())
        self.judge, self._given = DeliveryWatch(self.in_force), {}

    def give(self, seconds, limit_kw=None, **duties):
        """Returns the storage's and the meter's power after each second."""
        for asset, each in duties.items():
            if each != self._given.get(asset):
                self._given[asset] = each
                self._enter(Command("trader", Control.SERVICES, 1, asset, duties=each))
        if limit_kw:
            self._enter(Command("operator", Control.LIMIT_KW, limit_kw))
        target, trace = Target(limit_kw, limit_kw and "operator", duties={Asset(k): v for k, v in duties.items()}), []
        for _ in range(seconds):
            self.signals = {Signal.AVAILABLE_POWER: self.wind.possible_kw}
            self.run(target, 1)
            given = {"given:generation": self.wind.p_kw, "given:storage": self.battery.p_kw}
            meter = {Signal.ACTIVE_POWER: self.plant.p_kw, Signal.FREQUENCY: self.plant.frequency_hz}
            self.judge.read(self.plant.now, self.signals | meter | given | self.regulator.of_the_market)
            trace.append((self.battery.p_kw, self.plant.p_kw))
        return np.array(trace).T

    @property
    def delivery(self):
        return {(each.asset, each.service): each for each in self.judge.findings(self.plant.now)}

    def _enter(self, command):
        event = CommandConfirmed(command, None)
        self.in_force.enter(Envelope(START, "", 0, v=1, id="", station="", station_at=START, event=event))
        self.judge.follow(self.plant.now)


class Played(NamedTuple):
    delivery: dict
    lowest_percent: float
    longest_short_s: int
    """For which the plant's response was more than a tenth of the reserve from what the frequency called for."""


def play(outside_data, from_h, hours, charge_percent):
    lines = (outside_data / "gb_frequency_2019-08-09_15s.csv").read_text().splitlines()
    measured = [float(line.split(",")[2]) for line in lines if line.startswith("FREQ")]
    series = np.interp(3600 * from_h + np.arange(3600 * hours), 15 * np.arange(len(measured)), measured)
    farm, dispatcher, order = Farm(charge_percent), Dispatcher(_PORTFOLIO), merit_order(_PORTFOLIO)
    step = Step(START, {"fcr": RESERVE_KW}, {"battery": Duties(None, RESERVE_KW, RESERVE_KW)})
    lowest, short_s, longest_s, before = charge_percent, 0, 0, None
    for now, hz in enumerate(series.tolist()):
        farm.plant.frequency_hz = hz
        views = {
            "wind": View(12000, available_kw=7200),
            "battery": View(2300, charge=farm.battery.charge_percent / 100),
        }
        # The duties arrive a second after the readings that they come from.
        duties = before or step.duties | {"wind": Duties()}
        before = dispatcher.dispatch(step, order, views, {}, 0, now).duties
        farm.give(1, generation=duties["wind"], storage=duties["battery"])
        due_kw = RESERVE_KW * np.interp(hz, (49.8, 49.99, 50.01, 50.2), (1, 0, 0, -1))
        given_kw = farm.battery.p_kw + farm.wind.p_kw - (7200 - duties["wind"].fcr_up)
        short_s = short_s + 1 if abs(given_kw - due_kw) > 0.1 * RESERVE_KW else 0
        lowest, longest_s = min(lowest, farm.battery.charge_percent), max(longest_s, short_s)
    return Played(farm.delivery, lowest, longest_s)
