"""Holds active power at the meter just under the limit. Pure: time is an argument.

There is no integrator, so nothing winds up. The loop is closed by observing the gap between what the inverters
produce and what the meter sees (losses and site load), and letting the inverters make up for that much.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from tiepoint.devices.control.share_out import Share, share_out
from tiepoint.devices.process_image import InverterState, Trace

# Shares of the plant's maximum
_MARGIN = 0.002
_STEADY_BAND = 0.005
_GAP_FALLS_BY, _GAP_RISES_BY = 0.0008, 0.0016
# Shares of one inverter's rating
_HEADROOM = 0.006
_PINNED_WITHIN = 0.0025
_PROBE = 0.03
_OVER_CAP = 0.02

_GAPS_AVERAGED = 8
"""While the plant is at rest, so that the meter's noise causes no write."""
_STEADY_S = 1.0
_RESPONSE_S = 3.0
_AT_REST_AFTER_S = 5.0
_LOOK_AHEAD_S = 4.0
_DISOBEDIENT_AFTER_S = 8.0

Group = tuple[Sequence[str], float]
"""Inverters with a limit of their own, in kW."""


@dataclass
class _Conduct:
    """How one inverter has been behaving."""

    cap_kw: float
    told: bool = False
    raised_at: float = -math.inf
    changed_at: float = -math.inf
    read_at: float = -math.inf
    p_kw: float | None = None
    rise_kw_s: float = 0
    disobedient: bool = False
    doubted_since: float | None = None

    def tell(self, cap_kw: float, now: float) -> None:
        self.raised_at = now if cap_kw > self.cap_kw else self.raised_at
        self.changed_at = now if cap_kw != self.cap_kw else self.changed_at
        self.cap_kw, self.told = cap_kw, True

    def credited_kw(self, state: InverterState) -> float:
        """One that has come to rest a little over its cap is credited with the cap, so the rest narrows the gap."""
        assert state.p_kw is not None
        if state.cap_kw is None or state.read_at - self.changed_at < _AT_REST_AFTER_S:
            return state.p_kw
        return state.cap_kw if 0 < state.p_kw - state.cap_kw <= _OVER_CAP * state.rated_kw else state.p_kw

    def observe(self, state: InverterState) -> None:
        if state.read_at <= self.read_at:
            return
        self.rise_kw_s, excess = 0, None
        if state.p_kw is not None and self.p_kw is not None:
            self.rise_kw_s = (state.p_kw - self.p_kw) / (state.read_at - self.read_at)
        if state.p_kw is not None and state.cap_kw is not None:
            excess = (state.p_kw - state.cap_kw) / state.rated_kw
        self.read_at, self.p_kw = state.read_at, state.p_kw
        if self.disobedient:
            # Being below its cap proves nothing: that may be a cloud.
            contrary = excess is not None and abs(excess) <= _OVER_CAP
        else:
            contrary = excess is not None and excess > _OVER_CAP and self.rise_kw_s > -_PINNED_WITHIN * state.rated_kw
        if not contrary:
            self.doubted_since = None
        elif self.doubted_since is None:
            self.doubted_since = state.read_at
        elif state.read_at - self.doubted_since >= _DISOBEDIENT_AFTER_S:
            self.disobedient, self.doubted_since = not self.disobedient, None


class ActivePower:
    def __init__(self, max_power_kw: float, max_allowance_kw: float | None = None) -> None:
        self._max_kw = max_power_kw
        self._max_allowance_kw = math.inf if max_allowance_kw is None else max_allowance_kw
        self._meter, self._produced = Trace(), Trace()
        self._conduct: dict[str, _Conduct] = {}
        self._gap_kw = self._gap_at_kw = 0.0
        self._gaps: deque[float] = deque(maxlen=_GAPS_AVERAGED)
        self._metered = False
        self._limits: tuple[float | None, Sequence[Group]] = None, ()

    @property
    def disobedient(self) -> set[str]:
        return {name for name, conduct in self._conduct.items() if conduct.disobedient}

    @property
    def doubted(self) -> set[str]:
        """Those that have stayed above their cap for more than one reading."""
        return self.disobedient | {
            name
            for name, each in self._conduct.items()
            if each.doubted_since is not None and each.read_at > each.doubted_since
        }

    def observe(self, inverters: Mapping[str, InverterState], meter_kw: float | None, now: float) -> None:
        self._note(inverters)
        self._metered = meter_kw is not None
        if meter_kw is None:
            return
        self._meter.add(now, meter_kw)
        states = inverters.values()
        if states and all(state.p_kw is not None for state in states):
            since = min(now - _STEADY_S, *(state.read_at for state in states))
            produced = sum(self._conduct[name].credited_kw(state) for name, state in inverters.items())
            self._produced.add(now, produced)
            # Behind an open breaker the meter is steady at once, while the inverters are still running down.
            if all(each.steady_since(since, _STEADY_BAND * self._max_kw) for each in (self._meter, self._produced)):
                self._gaps.append(produced - meter_kw)
                if not -_GAP_FALLS_BY < (fmean(self._gaps) - self._gap_kw) / self._max_kw < _GAP_RISES_BY:
                    self._gap_kw = fmean(self._gaps)
                self._gap_at_kw = produced
                return
        self._gaps.clear()
        # Readings taken at different times of a transient prove little, but the gap cannot be larger than this.
        most = sum(_exposure(state) for state in states)
        if most - meter_kw < self._gap_kw - _GAP_FALLS_BY * self._max_kw and self._may_trust_caps(inverters, now):
            self._gap_kw, self._gap_at_kw = most - meter_kw, most

    def caps(
        self,
        limit_kw: float | None,
        inverters: Mapping[str, InverterState],
        now: float,
        *,
        cut: bool = False,
        groups: Sequence[Group] = (),
        most_kw: float | None = None,
    ) -> dict[str, float | None]:
        """What each inverter is to be limited to; None for no limit. `most_kw` is for their sum, not for the meter."""
        self._note(inverters)
        stays, self._limits = most_kw is None and (limit_kw, groups) == self._limits, (limit_kw, groups)
        caps: dict[str, float] = {}
        for members, group_kw in groups:
            caps |= self._divide(
                group_kw - _MARGIN * self._max_kw, {name: inverters[name] for name in members}, caps, stays
            )
        if most_kw is not None:
            caps = self._divide(most_kw, inverters, caps, stays)
        if limit_kw is not None:
            caps = self._divide(0 if cut else self._budget_kw(limit_kw), inverters, caps, stays)
        for name, state in inverters.items():
            self._conduct[name].tell(caps.get(name, state.rated_kw), now)
        return {name: caps.get(name) for name in inverters}

    def room_kw(self, limit_kw: float, inverters: Mapping[str, InverterState]) -> float:
        """What is left under a limit if every inverter makes the most that it may now."""
        told = sum(max(_exposure(state), self._conduct[name].cap_kw) for name, state in inverters.items())
        return (
            limit_kw
            + min(self._allowance_kw(min(limit_kw, told)), self._max_allowance_kw)
            - _MARGIN * self._max_kw
            - told
        )

    def _budget_kw(self, limit_kw: float) -> float:
        return limit_kw + min(self._allowance_kw(limit_kw), self._max_allowance_kw) - _MARGIN * self._max_kw

    def _divide(
        self, budget_kw: float, inverters: Mapping[str, InverterState], ceilings: Mapping[str, float], stays: bool
    ) -> dict[str, float]:
        shares = {
            name: self._share(state, self._conduct[name], ceilings.get(name, math.inf), stays)
            for name, state in inverters.items()
        }
        loose = {name for name, state in inverters.items() if not state.controllable or self._conduct[name].disobedient}
        caps = share_out(
            budget_kw - sum(inverters[name].rated_kw for name in loose),
            {name: share for name, share in shares.items() if name not in loose},
        )
        # The others make room for all that these could produce. They are still told a fair share, for when they listen.
        fair = max(0.0, min(1.0, budget_kw / (sum(state.rated_kw for state in inverters.values()) or 1)))
        return caps | {
            name: shares[name].round_down(min(fair * shares[name].rated, ceilings.get(name, math.inf)))
            for name in loose
        }

    def _note(self, inverters: Mapping[str, InverterState]) -> None:
        for name, state in inverters.items():
            conduct = self._conduct.setdefault(name, _Conduct(state.rated_kw))
            if not conduct.told:
                conduct.cap_kw = state.rated_kw if state.cap_kw is None else state.cap_kw
            conduct.observe(state)

    def _allowance_kw(self, limit_kw: float) -> float:
        if self._gap_kw <= 0:
            return self._gap_kw
        if not self._metered:
            return 0
        # Losses fall with the square of the power, so a gap seen at a higher output is not all there at a lower one.
        return self._gap_kw * min(1.0, max(0.0, limit_kw + self._gap_kw) / max(self._gap_at_kw, self._gap_kw)) ** 2

    def _may_trust_caps(self, inverters: Mapping[str, InverterState], now: float) -> bool:
        """An inverter that does not tell its output is taken to be at its cap only once the meter has come to rest."""
        blind = any(state.p_kw is None and state.controllable for state in inverters.values())
        return not blind or self._meter.steady_since(now - _DISOBEDIENT_AFTER_S, _STEADY_BAND * self._max_kw)

    def _share(self, state: InverterState, conduct: _Conduct, ceiling_kw: float, stays: bool) -> Share:
        rated, p_kw = state.rated_kw, state.p_kw
        most = min(ceiling_kw, rated if state.outside_kw is None else state.outside_kw)
        cap = min(conduct.cap_kw, most)
        pinned = p_kw is None or p_kw >= cap - _PINNED_WITHIN * rated or bool(state.levels_kw and state.running)
        if p_kw is None or state.levels_kw:
            demand = rated if pinned else 0
        elif pinned:
            demand = cap + _PROBE * rated + state.step_kw
        else:
            demand = max(p_kw, 0) + _HEADROOM * rated + state.step_kw + _LOOK_AHEAD_S * max(0.0, conduct.rise_kw_s)
            if state.read_at - conduct.raised_at < _RESPONSE_S:
                demand = max(demand, cap)
        return Share(rated, most, cap, _exposure(state), demand, pinned, state.step_kw, state.levels_kw, stays)


def _exposure(state: InverterState) -> float:
    caps = [kw for kw in (state.cap_kw, state.outside_kw) if kw is not None and state.controllable]
    cap_kw = min(caps, default=state.rated_kw)
    # A reading a hair over the cap is noise, or an error that the gap has already taken in.
    return cap_kw if state.p_kw is None or state.p_kw <= cap_kw + _PINNED_WITHIN * state.rated_kw else state.p_kw
