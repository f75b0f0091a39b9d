"""How late one battery follows its set-point."""

from tiepoint.devices.control.filters import History, RefreshTimer
from tiepoint.devices.control.unit.delay import DelayTimer
from tiepoint.devices.process_image import InverterState

_UNMEASURED_DELAY_S = 10.0
_CLEAR_STEP = 0.02
"""Of its rating."""


class BatteryModel:
    """A set-point goes on acting for a dead time after it has been replaced."""

    def __init__(self, refresh_s: float | None = None, delay_s: float | None = None) -> None:
        """The two times are the station file's, where it states them."""
        self.refresh = RefreshTimer(refresh_s)
        self.state = InverterState(0)
        self.highest_told_kw = 0.0
        """Of the set-points that may be acting."""
        self._stated_delay_s = delay_s
        self._timer = DelayTimer()
        self._told = History()
        self._now = 0.0

    @property
    def delay_s(self) -> float:
        if self._stated_delay_s is not None:
            return self._stated_delay_s
        return _UNMEASURED_DELAY_S if self._timer.measured_s is None else self._timer.measured_s

    def observe(self, state: InverterState, now: float) -> None:
        from_kw, self.state = self.state.p_kw, state
        told_kw = (state.p_kw or 0) if state.told_kw is None else state.told_kw
        step_kw = _CLEAR_STEP * state.rated_kw
        if from_kw is not None and not self._timer.is_running and abs(told_kw - from_kw) > 2 * step_kw:
            was_told_to_stay = all(abs(kw - from_kw) < step_kw for kw in self._told.since(now - self.delay_s))
            if was_told_to_stay:
                self._timer.start(self._now, from_kw, told_kw - from_kw)
        self._told.add(now, told_kw)
        self.highest_told_kw, self._now = max(self._told.since(now - self.delay_s)), now
        if state.p_kw is None:
            self._timer.stop()
        else:
            self.refresh.add(state.read_at, state.p_kw)
            self._timer.see(state.p_kw, state.read_at, step_kw)
