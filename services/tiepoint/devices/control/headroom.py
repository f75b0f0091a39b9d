"""What the generation could make now, which is what a reserve and the highest set-point are counted from. Pure.

Theory of operation
-------------------
The output shows what the units could make only while no cap holds them back. So there are three sources, best first:

| Source                        | Is used                                                                         |
| ----------------------------- | ------------------------------------------------------------------------------- |
| the measured available power  | wherever the station has it                                                     |
| the rating in service         | for units that burn fuel, and so depend on no weather                           |
| the output                    | once it has been free of caps for a while, and has stopped rising               |

A reserve is itself a cap, and hides the output's answer. The last answer is then remembered. A sky that falls below the
cap corrects it, but one that clears would never show. So a memory that costs output runs out after five minutes: the
reserve is let go until the output has shown its level again, for 20 s at most. A memory is never reported as a value.
"""

import math
from collections.abc import Collection, Mapping

from tiepoint.devices.control.filters import History
from tiepoint.devices.control.unit.inverter import InverterModel
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Signal

_NEAR_ITS_CAP = 0.03
"""Of a unit's rating."""
_STILL_RISING, _WORTH_A_LOOK = 0.005, 0.02
"""Of the plant's maximum."""
_SHOWS_WITHIN_S, _REMEMBERED_FOR_S, _LOOKS_FOR_S = 4.0, 300.0, 20.0


class Headroom:
    """The generation's possible output, at the units' terminals."""

    def __init__(self, station: Station) -> None:
        self._max_kw = station.plant.max_power_kw
        self._rising_kw = _STILL_RISING * station.plant.max_power_kw
        self._worth_a_look_kw = _WORTH_A_LOOK * station.plant.max_power_kw
        self._depends_on_the_weather = station.depends_on_the_weather
        self._rating_kw: float | None = None
        self._outputs = History()
        self._capped_at = self._shown_at = self._looks_until = -math.inf
        self._shown_kw: float | None = None
        self.known_kw: float | None = None
        """None where nothing tells it at present."""
        self._is_measured = False

    def read(self, signals: Mapping[Signal, float]) -> None:
        self._rating_kw = signals.get(Signal.RATING_IN_SERVICE, self._rating_kw)

    def observe(self, units: Collection[InverterModel], measured_kw: float | None, delay_s: float, now: float) -> None:
        """`delay_s` is the longest that a unit may take to answer the lifting of its cap."""
        made_kw = sum(unit.state.p_kw or 0 for unit in units)
        self._outputs.add(now, made_kw)
        if self._rating_kw == self._max_kw:
            # The signal stops at the plant's maximum. What the units have beyond it can cover the site's load.
            self._rating_kw = max(self._max_kw, sum(unit.state.rated_kw for unit in units if unit.state.running))
        if any(map(_may_hide_its_power, units)):
            self._capped_at = now
        since = now - _SHOWS_WITHIN_S
        is_rising = made_kw - min(self._outputs.since(since)) > self._rising_kw
        is_free = self._capped_at < since - delay_s
        if is_free and not is_rising:
            self._shown_kw, self._shown_at = made_kw, now
        elif self._shown_kw is not None:
            self._shown_kw = max(self._shown_kw, made_kw)

        self._is_measured = measured_kw is not None or not units
        if not units:
            self.known_kw = 0.0
        elif measured_kw is not None:
            self.known_kw = measured_kw
        elif not self._depends_on_the_weather:
            self.known_kw = self._rating_kw
        else:
            self.known_kw = max(0.0, made_kw) if is_free else None

    def for_a_reserve_kw(self, needed_kw: float, now: float, *, is_driven: bool, may_look: bool) -> float:
        """Infinite where nothing bounds it. More than `needed_kw` would not let the plant run any higher.

        Without a set-point to drive it, a unit on fuel may run below its rating by itself, so its output counts too.
        """
        if self._is_measured or (is_driven and not self._depends_on_the_weather):
            return math.inf if self.known_kw is None else self.known_kw
        rating_kw = math.inf if self._rating_kw is None else self._rating_kw
        costs_output = self._shown_kw is not None and self._shown_kw < min(needed_kw, rating_kw) - self._worth_a_look_kw
        if may_look and costs_output and now - self._shown_at > _REMEMBERED_FOR_S:
            self._shown_kw, self._looks_until = None, now + _LOOKS_FOR_S
        return rating_kw if self._shown_kw is None else min(self._shown_kw, rating_kw)

    def is_looking(self, now: float) -> bool:
        """Whether the reserve is to be let go for now."""
        return self._shown_kw is None and now < self._looks_until


def _may_hide_its_power(unit: InverterModel) -> bool:
    state = unit.state
    if state.p_kw is None:
        return state.controllable  # One that is out of reach is out of service.
    is_capped = unit.allowed_kw < state.rated_kw and (state.cap_kw is not None or state.outside_kw is not None)
    return is_capped and state.p_kw >= unit.allowed_kw - _NEAR_ITS_CAP * state.rated_kw - state.step_kw
