"""Holds reactive power at the meter.

As for active power there is no integrator. The set-point is fed forward, and corrected by two estimates: what the
transformers and cables take, and how far the inverters stay short of what they are told. Both are taken only while the
units and the meter are at rest, for as long as `steady_state` has measured that they need.
"""

import math
from collections import deque
from collections.abc import Mapping
from statistics import fmean

from tiepoint.devices.control.feedback import Feedback
from tiepoint.devices.control.filters import Rest
from tiepoint.devices.control.share_out import fill
from tiepoint.devices.process_image import InverterState, States

# Shares of the plant's maximum
_REST_BAND = 0.005
_WORTH_A_WRITE = 0.002
_MOST_GAP, _MOST_UNTESTED_GAP = 0.25, 0.06
_MOST_SHORTFALL = 0.1

_LEAST_SHARE, _MOST_SHARE = 0.5, 1.3
_GIVES_NONE = 0.1
_READINGS_AVERAGED = 8


class ReactivePower:
    """The reactive loop."""

    def __init__(self, max_power_kw: float, feedback: Feedback) -> None:
        self._max_kw, self._feedback = max_power_kw, feedback
        self._units, self._meter, self._told_sum, self._told_exactly = Rest(), Rest(), Rest(), Rest()
        self._told: dict[str, float] = {}
        self._gaps_kvar: deque[float] = deque(maxlen=_READINGS_AVERAGED)
        self._seen_gap_kvar = self._correction_kvar = 0.0
        self._given_share = 1.0
        """Of what the inverters are told."""
        self._idle: set[str] = set()
        """Those that give none of what they are told, as in standby."""
        self._first_at = math.inf

    @property
    def wants_a_test(self) -> bool:
        """A wrong meter shows as a gap that is larger than a transformer's."""
        return bool(self._told) and self._gap_kvar != self._within(self._seen_gap_kvar, _MOST_GAP)

    @property
    def _gap_kvar(self) -> float:
        return self._within(self._seen_gap_kvar, _MOST_GAP if self._feedback.is_vouched_for else _MOST_UNTESTED_GAP)

    def observe(self, inverters: States, meter_kvar: float | None, units_delay_s: float, now: float) -> None:
        steady, band_kvar = self._feedback.steady, _REST_BAND * self._max_kw
        states = {name: state for name, state in inverters.items() if state.controllable}
        told_kvar = sum(self._told.values())
        given_kvar = sum(self._told.get(name, 0) if s.q_kvar is None else s.q_kvar for name, s in states.items())
        self._idle = {name for name in self._idle if name in states and not _gives(states[name], self._told.get(name))}
        self._told_sum.add(now, told_kvar, band_kvar)
        self._told_exactly.add(now, told_kvar, 0)
        self._units.add(now, given_kvar, band_kvar)
        units_rest = now - self._units.since >= steady.quiet_s
        have_had_their_time = now - self._told_exactly.since >= units_delay_s + steady.quiet_s
        if units_rest and have_had_their_time and abs(told_kvar) > 2 * band_kvar:
            self._note_shortfall(states)

        if self._feedback.fault:
            self._seen_gap_kvar = 0
        if meter_kvar is None:
            self._meter = Rest()
            return
        self._meter.add(now, meter_kvar, band_kvar + 5 * steady.noise_kw)
        all_report = all(state.q_kvar is not None for state in states.values())
        known_since = self._units.since if all_report else max(self._units.since, self._told_sum.since + units_delay_s)
        both_rest = units_rest and now - known_since >= steady.lag_s and now - self._meter.since >= steady.quiet_s
        self._first_at = min(self._first_at, now)
        has_never_moved = self._first_at == max(self._units.since, self._meter.since) and not self._told
        if both_rest or has_never_moved:
            if not self._gaps_kvar and self._may_overshoot(given_kvar - meter_kvar - self._seen_gap_kvar):
                self._gaps_kvar.append(self._seen_gap_kvar)  # Half steps do not hunt, even at twice the ratio.
            self._gaps_kvar.append(given_kvar - meter_kvar)
            self._seen_gap_kvar = fmean(self._gaps_kvar)
        else:
            self._gaps_kvar.clear()

    def set_points(self, q_kvar: float | None, inverters: States, *, cut: bool = False) -> dict[str, float | None]:
        """By reactive rating, clamped to what the plant can do. None switches a set-point off."""
        if q_kvar is None:
            self._told, self._given_share = {}, 1
            return dict.fromkeys(inverters)
        able = {name: s.rated_kvar for name, s in inverters.items() if s.rated_kvar and s.controllable and s.running}
        total_kvar = 0 if cut else self._corrected_kvar(q_kvar)
        # The idle ones keep their shares, or they could never show that they are back.
        wanted = _shared(total_kvar, able) | _shared(total_kvar, {n: able[n] for n in able if n not in self._idle})
        worth_a_write_kvar = _WORTH_A_WRITE * self._max_kw + 3 * self._feedback.steady.noise_kw
        has_moved = abs(sum(wanted.values()) - sum(self._told.values())) > worth_a_write_kvar
        if has_moved or wanted.keys() != self._told.keys() or (cut and wanted != self._told):
            self._told = wanted
        return {name: self._told.get(name, 0) if state.rated_kvar else None for name, state in inverters.items()}

    def _may_overshoot(self, correction_kvar: float) -> bool:
        """If the meter is in doubt, or this correction takes back much of the last."""
        last_kvar, self._correction_kvar = self._correction_kvar, correction_kvar
        takes_back = correction_kvar * last_kvar < 0 and 0.5 < abs(correction_kvar / last_kvar) < 1.5
        return takes_back or self._feedback.check.wrong_slope is not None

    def _note_shortfall(self, states: States) -> None:
        told = {name: kvar for name, kvar in self._told.items() if kvar and name in states}
        given = {name: kvar if (shown := states[name].q_kvar) is None else shown for name, kvar in told.items()}
        self._idle = {
            name for name, kvar in told.items() if states[name].q_kvar is not None and not _gives(states[name], kvar)
        }
        if working := [name for name in told if name not in self._idle]:
            share = sum(given[name] for name in working) / sum(told[name] for name in working)
            self._given_share = max(_LEAST_SHARE, min(share, _MOST_SHARE))

    def _corrected_kvar(self, q_kvar: float) -> float:
        total_kvar = q_kvar + self._gap_kvar
        return total_kvar + self._within(total_kvar / self._given_share - total_kvar, _MOST_SHORTFALL)

    def _within(self, kvar: float, share: float) -> float:
        return max(-share * self._max_kw, min(kvar, share * self._max_kw))


def _shared(total_kvar: float, ratings_kvar: Mapping[str, float]) -> dict[str, float]:
    ratings = list(ratings_kvar.values())
    parts = fill(abs(total_kvar), ratings, [0] * len(ratings), ratings)
    return {name: math.copysign(part, total_kvar) for name, part in zip(ratings_kvar, parts, strict=True)}


def _gives(state: InverterState, told_kvar: float | None) -> bool:
    return abs(state.q_kvar or 0) >= _GIVES_NONE * abs(told_kvar or 0)
