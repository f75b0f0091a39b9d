"""LFSM-O, LFSM-U and FSM (Commission Regulation (EU) 2016/631, 13(2) and 15(2)). Pure: time is an argument."""

import math
from collections.abc import Collection

from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Control

_RECOVERS_S = 15.0
"""For this long after a response, a low output is the response's doing and not the weather's."""


class Droop:
    def __init__(self, station: Station) -> None:
        self._settings, self._plant = station.frequency, station.plant
        self._base_kw: float | None = None
        self._responded_at = -math.inf
        self._responding = False

    def limit_kw(
        self,
        limit_kw: float | None,
        modes: Collection[Control],
        hz: float | None,
        p_kw: float,
        available_kw: float | None,
        now: float,
    ) -> float | None:
        """The limit to hold, which is never above the one in force."""
        settings, max_kw = self._settings, self._plant.max_power_kw
        ceiling_kw = math.inf if limit_kw is None else limit_kw
        if not self._responding:
            recovering = self._base_kw is not None and now - self._responded_at < _RECOVERS_S
            self._base_kw = max(p_kw, self._base_kw or 0) if recovering else p_kw
        base_kw = min(ceiling_kw, self._base_kw or 0)
        # To have something to give when the frequency falls, the plant must know what it could make and stay below it.
        known_kw = min(ceiling_kw, math.inf if available_kw is None else available_kw)
        reserving = settings.reserve_percent and known_kw < math.inf and {Control.FSM_ON, Control.LFSM_U_ON} & {*modes}
        if reserving:
            base_kw = max(0.0, min(known_kw, max_kw) - settings.reserve_percent * max_kw / 100)
        change_kw = 0 if hz is None else self._change_kw(modes, hz - self._plant.nominal_frequency_hz, base_kw)
        self._responding = change_kw < 0
        self._responded_at = now if self._responding else self._responded_at
        return max(0.0, min(base_kw + change_kw, ceiling_kw)) if self._responding or reserving else limit_kw

    def _change_kw(self, modes: Collection[Control], off_hz: float, base_kw: float) -> float:
        settings, max_kw, nominal_hz = self._settings, self._plant.max_power_kw, self._plant.nominal_frequency_hz
        kw_per_hz = (max_kw if settings.droop_of == "maximum" else base_kw) / (
            nominal_hz * settings.droop_percent / 100
        )
        change_kw = 0.0
        if Control.LFSM_O_ON in modes:
            change_kw -= kw_per_hz * max(0.0, off_hz - settings.over_by_hz)
        if Control.LFSM_U_ON in modes:
            change_kw += kw_per_hz * max(0.0, -off_hz - settings.under_by_hz)
        if Control.FSM_ON in modes:
            share = max(0.0, abs(off_hz) - settings.fsm_deadband_hz) / (nominal_hz * settings.fsm_droop_percent / 100)
            change_kw -= math.copysign(min(share, settings.fsm_range_percent / 100) * max_kw, off_hz)
        return round(change_kw, 6)
