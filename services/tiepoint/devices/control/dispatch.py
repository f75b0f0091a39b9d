"""Where a plant runs whose grid operator gives it set-points, and keeps FCR's range free. Pure.

The plant has a *base*, which is where it runs at the nominal frequency, and the frequency response is added to that.

| Set-point | FCR | The base is                                               | The storage                      |
| --------- | --- | --------------------------------------------------------- | -------------------------------- |
| on        | off | the set-point                                             | gives what the generation cannot |
| on        | on  | the same, but a range below all that the plant could give | likewise, and charges below zero |
| off       | on  | a range below the limit, and below what the generation    | gives the response, and so saves |
|           |     | could give as far as the storage does not cover the range | the generation its reserve       |
| off       | off | whatever the plant makes                                  | answers a low frequency          |

Only the set-point may be exceeded by the response. Every other limit is firm.
"""

import math
from typing import NamedTuple

from tiepoint.devices.control.storage import Reach


class Situation(NamedTuple):
    """All in kW, at the meter. What does not apply, or is not known, is infinite."""

    set_point: float
    """Where its ramp has got to."""
    firm_limit: float
    maximum: float
    generation: float
    """What it could give."""
    storage: Reach
    reserve: float
    response: float


class Order(NamedTuple):
    """The limit at the meter, and what the storage is to add to whatever else it is asked for."""

    limit_kw: float
    storage_kw: float


def order_for(now: Situation) -> Order:
    if now.set_point < math.inf:
        return Order(_around_the_set_point_kw(now), math.inf)
    by_the_storage_kw = max(-now.storage.charge, min(now.response, now.storage.discharge))
    base_kw = now.firm_limit - now.reserve
    uncovered_kw = max(0.0, now.reserve - now.storage.discharge)
    if uncovered_kw or now.response < by_the_storage_kw:
        base_kw = min(base_kw, now.generation - uncovered_kw)
    limit_kw = min(max(0.0, base_kw) + now.response, now.firm_limit)
    return Order(max(limit_kw, min(0.0, by_the_storage_kw)), by_the_storage_kw)


def _around_the_set_point_kw(now: Situation) -> float:
    base_kw = min(now.set_point, now.firm_limit)
    if now.reserve:
        highest_kw = min(now.generation + now.storage.discharge, now.maximum)
        base_kw = min(base_kw, max(0.0, highest_kw - now.reserve))
    return max(-now.storage.charge, min(base_kw + now.response, now.firm_limit))
