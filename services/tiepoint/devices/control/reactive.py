"""Holds reactive power at the meter. Pure: time is an argument.

As for active power, the loop observes what is lost between the inverters and the meter instead of integrating.
"""

import math
from collections.abc import Mapping

from tiepoint.devices.control.share_out import fill
from tiepoint.devices.process_image import InverterState, Trace

# Shares of the plant's maximum
_STEADY_BAND = 0.005
_WORTH_A_WRITE = 0.002
_MAX_GAP = 0.25
_MAX_ERROR = 0.05

_STEADY_S = 1.0
_SETTLED_S = 5.0


class ReactivePower:
    def __init__(self, max_power_kw: float) -> None:
        self._max_kw = max_power_kw
        self._meter = Trace()
        self._told: dict[str, float] = {}
        self._told_at = -math.inf
        self._gap_kvar = 0.0
        """What transformers and cables take."""
        self._error_kvar = 0.0
        """How far the inverters stay short of their set-points."""

    def observe(self, inverters: Mapping[str, InverterState], meter_kvar: float | None, now: float) -> None:
        if meter_kvar is None:
            return
        self._meter.add(now, meter_kvar)
        states = {name: state for name, state in inverters.items() if state.controllable}
        since = min([now - _STEADY_S, *(state.read_at for state in states.values())])
        if not self._meter.steady_since(since, _STEADY_BAND * self._max_kw):
            return
        settled = now - self._told_at >= _SETTLED_S
        if settled or all(state.q_kvar is not None for state in states.values()):
            given = {name: self._told.get(name, 0) if s.q_kvar is None else s.q_kvar for name, s in states.items()}
            self._gap_kvar = self._within(sum(given.values()) - meter_kvar, _MAX_GAP)
            if settled and self._told:
                self._error_kvar = self._within(sum(self._told.values()) - sum(given.values()), _MAX_ERROR)

    def set_points(
        self, q_kvar: float | None, inverters: Mapping[str, InverterState], now: float, *, cut: bool = False
    ) -> dict[str, float | None]:
        """By reactive rating, clamped to what the plant can do. None switches a set-point off."""
        if q_kvar is None:
            self._told, self._error_kvar = {}, 0
            return dict.fromkeys(inverters)
        able = {name: s.rated_kvar for name, s in inverters.items() if s.rated_kvar and s.controllable and s.running}
        total = 0 if cut else q_kvar + self._gap_kvar + (self._error_kvar if self._error_kvar * q_kvar > 0 else 0)
        ratings = list(able.values())
        parts = fill(abs(total), ratings, [0] * len(able), ratings)
        wanted = {name: math.copysign(part, total) for name, part in zip(able, parts, strict=True)}
        moved = abs(sum(wanted.values()) - sum(self._told.values())) > _WORTH_A_WRITE * self._max_kw
        if moved or wanted.keys() != self._told.keys() or (cut and wanted != self._told):
            self._told, self._told_at = wanted, now
        return {name: self._told.get(name, 0) if state.rated_kvar else None for name, state in inverters.items()}

    def _within(self, kvar: float, share: float) -> float:
        return max(-share * self._max_kw, min(kvar, share * self._max_kw))
