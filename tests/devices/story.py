"""A scenario that is written by hand: the real services and drivers on simulated time, judged by the oracle too."""

import math

from tiepoint.simulator.scenarios.oracle import Oracle
from tiepoint.simulator.scenarios.run import run
from tiepoint.simulator.scenarios.world import Step, Unit, World
from tiepoint_proto.events import DeviceChanged

UNITS = (Unit(1200), Unit(800))


class Story:
    """Two inverters that could make 1,800 kW together. A step of `both:` is taken by each of them."""

    def __init__(self, *lines, seconds=150, units=UNITS, max_kw=2000, **settings):
        script = []
        for step in map(Step.parse, lines):
            names = ("inverter-1", "inverter-2") if step.who == "both" else (step.who,)
            script += [step._replace(who=name) for name in names]
        script.sort(key=lambda step: step.at_s)
        self.run = run(World(units, max_kw, tuple(script), seconds, **{"losses": 0.01} | settings))
        self.violations = Oracle(self.run).violations()

    def frames(self, from_s, to_s=None):
        return [each for each in self.run.truth.frames if from_s <= each.at_s < (to_s or math.inf)]

    def p_kw(self, from_s, to_s=None):
        """The least and the most."""
        values = [frame.p_kw for frame in self.frames(from_s, to_s)]
        return min(values), max(values)

    def rests_at(self, kw, from_s, to_s=None, below_kw=20):
        least_kw, most_kw = self.p_kw(from_s, to_s)
        return kw - below_kw <= least_kw and most_kw <= kw + 1

    def events(self, kind):
        return [(each.mono, each.event) for each in self.run.record if isinstance(each.event, kind)]

    def meter_faults(self):
        """Each change of what the meter is called, with its time."""
        changes, last = [], None
        for at_s, event in self.events(DeviceChanged):
            if event.meter_fault != last:
                changes.append((at_s, last := event.meter_fault))
        return changes

    def writes(self, name="inverter-1"):
        return self.run.truth.units[name].device.writes
