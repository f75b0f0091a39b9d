"""LFSM-O, LFSM-U and FSM (Commission Regulation (EU) 2016/631, 13(2) and 15(2)). Pure: time is an argument."""

import math

from tiepoint.devices.control.curves import interpolate
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Control, Signal, Target

_AT_THE_CURVE = 0.02
"""Of the plant's maximum. Further below P(f), the curve calls for nothing."""
_RECOVERS_S = 15.0
"""For this long after a response, a low output is the response's doing and not the weather's."""


class Droop:
    """The plant's response to the frequency, as a limit on its active power."""

    def __init__(self, station: Station) -> None:
        self._settings, self._plant = station.frequency, station.plant
        self._base_kw: float | None = None
        self._responded_at = -math.inf
        self._responding = False
        self.acting: dict[Signal, float] = {}
        """Empty while the frequency is not known."""
        self.curve_kw = math.inf
        """What P(f) allows."""
        self.change_kw = 0.0
        """What the droops call for, upwards."""

    def limit_kw(
        self,
        limit_kw: float | None,
        target: Target,
        hz: float | None,
        p_kw: float,
        available_kw: float | None,
        now: float,
    ) -> float | None:
        """The limit to hold, which is never above the one in force."""
        settings, max_kw = self._settings, self._plant.max_power_kw
        modes, ceiling_kw = target.frequency_response, math.inf if limit_kw is None else limit_kw
        off_hz = 0 if hz is None else hz - self._plant.nominal_frequency_hz
        on_curve = Control.P_OF_F_ON in modes and hz is not None
        percent = interpolate(target.p_of_f or settings.p_of_f, hz or 0) if on_curve else 100
        self.curve_kw = percent * max_kw / 100
        if percent < 100:
            limit_kw = ceiling_kw = min(ceiling_kw, self.curve_kw)
        self.acting = {
            Signal.LFSM_O_ACTING: float(Control.LFSM_O_ON in modes and off_hz > settings.over_by_hz),
            Signal.LFSM_U_ACTING: float(Control.LFSM_U_ON in modes and -off_hz > settings.under_by_hz),
            Signal.P_OF_F_ACTING: float(percent < 100 and p_kw >= (percent / 100 - _AT_THE_CURVE) * max_kw),
        }
        if hz is None:
            self.acting = {}
        if not self._responding:
            recovering = self._base_kw is not None and now - self._responded_at < _RECOVERS_S
            self._base_kw = max(p_kw, self._base_kw or 0) if recovering else p_kw
        base_kw = min(ceiling_kw, self._base_kw or 0)
        # To have something to give when the frequency falls, the plant must know what it could make and stay below it.
        known_kw = min(ceiling_kw, math.inf if available_kw is None else available_kw)
        needed = Control.FSM_ON in modes or (Control.LFSM_U_ON in modes and settings.reserve_for != "fsm")
        reserving = settings.reserve_percent and known_kw < math.inf and needed
        if reserving:
            base_kw = max(0.0, min(known_kw, max_kw) - settings.reserve_percent * max_kw / 100)
        self.change_kw = change_kw = self._change_kw(target, off_hz, base_kw) if modes else 0
        self._responding = change_kw < 0
        self._responded_at = now if self._responding else self._responded_at
        return max(0.0, min(base_kw + change_kw, ceiling_kw)) if self._responding or reserving else limit_kw

    def _change_kw(self, target: Target, off_hz: float, base_kw: float) -> float:
        settings, max_kw, nominal_hz = self._settings, self._plant.max_power_kw, self._plant.nominal_frequency_hz
        kw_per_hz = (max_kw if settings.droop_of == "maximum" else base_kw) / (
            nominal_hz * settings.droop_percent / 100
        )
        modes, change_kw = target.frequency_response, 0.0
        if Control.LFSM_O_ON in modes:
            change_kw -= kw_per_hz * max(0.0, off_hz - settings.over_by_hz)
        if Control.LFSM_U_ON in modes:
            change_kw += kw_per_hz * max(0.0, -off_hz - settings.under_by_hz)
        if Control.FSM_ON in modes:
            deadband_hz = target.parameters.get(Control.FSM_DEADBAND, settings.fsm_deadband_hz)
            droop_percent = target.parameters.get(Control.FSM_DROOP) or settings.fsm_droop_percent
            share = max(0.0, abs(off_hz) - deadband_hz) / (nominal_hz * droop_percent / 100)
            change_kw -= math.copysign(min(share, settings.fsm_range_percent / 100) * max_kw, off_hz)
        return round(change_kw, 6)
