"""A battery as a state machine. It has a set-point in place of a limit, and for the rest is an inverter."""

from tiepoint.devices.drivers.schedule import Priority
from tiepoint.devices.equipment.inverter_machine import Control, InverterMachine, Status, Write
from tiepoint.devices.process_image import InverterState, SetPoint
from tiepoint_proto.vocabulary import Signal

_WORTH_A_WRITE_PERCENT = 0.1
_SHOWN_WITHIN_PERCENT = 1.0
_RENEW_EVERY_S = 30.0
_REWRITE_EVERY_S = 2.0


class BatteryMachine(InverterMachine):
    """All that is known of one battery."""

    def state(self, assumed_kw: float) -> InverterState:
        state, percent = super().state(assumed_kw), self._readings.get(Signal.STATE_OF_CHARGE)
        told_percent = self._told[Control.POWER].amount
        return state._replace(
            controllable=self.status is Status.IN_CONTROL and bool(self._model.power),
            charge_percent=percent if percent is not None and 0 <= percent <= 100 else None,
            told_kw=None if told_percent is None else told_percent * state.rated_kw / 100,
        )

    def is_urgent(self, wanted: SetPoint) -> bool:
        """Any new set-point goes out at once."""
        return self.status is Status.IN_CONTROL and self._is_new(wanted)

    def due(self, control: Control, wanted: SetPoint, now: float) -> Write | None:
        if control is not Control.POWER:
            return super().due(control, wanted, now)
        if wanted.p_kw is None or self.status is Status.UNREACHABLE or not self._model.power:
            return None
        told, shown = self._told[control], self._shown(control)
        # It has restarted, or someone else has written to it.
        is_lost = shown.is_known and (
            shown.amount is None or abs(shown.amount - (told.amount or 0)) > _SHOWN_WITHIN_PERCENT
        )
        is_doubtful = is_lost or self.status is Status.REFUSING
        again_after_s = _REWRITE_EVERY_S if is_doubtful else self._model.keep_alive or _RENEW_EVERY_S
        if self._is_new(wanted) or now - told.at >= again_after_s:
            return self._setting(control, 100 * wanted.p_kw / self._ratings.kw, Priority.CUT)
        return None

    def _is_new(self, wanted: SetPoint) -> bool:
        told_percent = self._told[Control.POWER].amount
        if wanted.p_kw is None or told_percent is None:
            return wanted.p_kw is not None
        percent = 100 * wanted.p_kw / self._ratings.kw
        return abs(percent - told_percent) >= _WORTH_A_WRITE_PERCENT or (percent == 0 and told_percent != 0)
