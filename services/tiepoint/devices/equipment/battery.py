"""Keeps a battery at its set-point. For reactive power it is an inverter like any other."""

import math
from dataclasses import replace

from tiepoint.devices.control.regulator import SetPoint
from tiepoint.devices.drivers.line import Priority
from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.process_image import InverterState
from tiepoint.runtime.clock import now
from tiepoint_proto.vocabulary import Signal

_WORTH_A_WRITE = 0.001
"""As a share of its rating."""
_RENEW_EVERY_S = 30.0


class Battery(Inverter):
    _power_kw: float | None = None
    """What it was last told."""
    _power_at = -math.inf

    def state(self, assumed_kw: float) -> InverterState:
        state, percent = super().state(assumed_kw), self.readings.get(Signal.STATE_OF_CHARGE)
        return replace(
            state,
            controllable=self._ready and bool(self.unit.model.power) and not self.write_problem,
            charge_percent=percent if percent is not None and 0 <= percent <= 100 else None,
            told_kw=self._power_kw,
        )

    async def poll(self, priority: Priority = Priority.METER) -> None:
        await super().poll(priority)
        known, percent = self._found("power", self.unit.model.power)
        told = None if self._power_kw is None else 100 * self._power_kw / (self.rated_kw or 1)
        if known and (percent is None or told is None or abs(percent - told) > 1):
            self._power_at = -math.inf  # It has restarted, or someone else has written to it.

    def _lowers(self) -> bool:
        """Any new set-point goes out at once."""
        wanted_kw = self._wanted and self._wanted.p_kw
        if wanted_kw is None or self._power_kw is None:
            return wanted_kw is not None
        return abs(wanted_kw - self._power_kw) >= _WORTH_A_WRITE * (self.rated_kw or 0) or (
            not wanted_kw and bool(self._power_kw)
        )

    async def _apply(self, wanted: SetPoint) -> None:
        model, time = self.unit.model, now().mono
        if wanted.p_kw is not None and (
            self._lowers() or time - self._power_at >= (model.keep_alive or _RENEW_EVERY_S)
        ):
            await self._write(model.power, 100 * wanted.p_kw / (self.rated_kw or 1), Priority.CUT)
            self._power_kw, self._power_at = wanted.p_kw, time
        await super()._apply(wanted)
