"""A measured PV series over 20 unevenly shaded inverters under a 50 % limit, on simulated time."""

import math
import random
from typing import NamedTuple

from tests.devices.loop import Loop, limit
from tiepoint.simulator import skies
from tiepoint.simulator.physics import SimulatedInverter

LIMIT_KW, SETTLING_S = 1000, 60


class Delivered(NamedTuple):
    share: float
    """Of the energy that the limit allowed."""
    equal_share: float
    """The same, with every inverter at the limit's percentage."""
    peak_kw: float
    writes_per_hour: float


def shaded(sky, number, from_s):
    """A fixed loss of up to 60 %, and on every other inverter a shadow that comes and goes."""
    chance = random.Random(number)
    clear, period_s, phase = chance.uniform(0.4, 1), chance.uniform(900, 3600), chance.uniform(0, math.tau)

    def share(now):
        shadow = max(0.0, min(3 * math.sin(math.tau * now / period_s + phase) - 1, 1.0)) * (number % 2)
        return sky(now + from_s) * clear * (1 - 0.7 * shadow)

    return share


def run(series, from_s, seconds):
    sky = skies.recorded(series)
    loop = Loop([SimulatedInverter(100, shaded(sky, number, from_s)) for number in range(20)], steps_per_second=2)
    plant, allowed, delivered, equal, peak_kw = loop.plant, 0, 0, 0, 0
    loop.p(limit(LIMIT_KW), SETTLING_S)
    for _ in range(seconds):
        trace = loop.p(limit(LIMIT_KW), 1)
        allowed += min(LIMIT_KW, plant.at_meter(sum(each.possible_kw for each in plant.inverters)))
        equal += plant.at_meter(sum(min(each.possible_kw, 50) for each in plant.inverters))
        delivered, peak_kw = delivered + trace[-1], max(peak_kw, *trace)
    return Delivered(delivered / allowed, equal / allowed, peak_kw, loop.writes / 20 / seconds * 3600)
