"""The outer loop: what the meter is worth, and what it allows. It ties together the four modules that decide that.

steady_state ── moves ──▶ meter_check ── findings ──▶ allowance ── the gap ──▶ the share-out
      ▲                                                   │ a gap that no move has vouched for
      └───────────── the plant ◀── step_test ◀────────────┘
"""

import math
from collections.abc import Mapping

from tiepoint.devices.control.allowance import Allowance
from tiepoint.devices.control.meter_check import Finding, MeterCheck, MeterFault
from tiepoint.devices.control.steady_state import Move, Production, SteadyState
from tiepoint.devices.control.step_test import Purpose, StepTest, Testable
from tiepoint_proto.station import Station

_MARGIN = 0.002
"""Of the plant's maximum."""
_MAY_BE_LOSSES = 0.025
"""Of the output. Losses do not vanish behind a frozen meter's back, as load can."""
_WORTH_A_TEST = 0.005
"""Of the output. A test costs more than a smaller gain would bring."""
_CLEAR_OF_THE_NOISE = 3
"""Standard deviations."""
_DECIDES_WITHIN_S = 10.0
_SUSPICIOUSLY_STILL_S = 12.0
_LOOKS_FOR_A_REPAIR_EVERY_S = 40.0
_TEST_IS_RELEASED_WITHIN_S = 20.0


class Feedback:
    """The meter as the regulator may use it."""

    def __init__(self, station: Station) -> None:
        plant = station.plant
        meter = next((device for device in station.devices if device.is_the_meter), None)
        stated = (meter.refreshes_every, meter.delay) if meter else ()
        self._max_kw = plant.max_power_kw
        self._most_allowance_kw = math.inf if plant.max_allowance_kw is None else plant.max_allowance_kw
        self.steady = SteadyState(self._max_kw, plant.poll_every, *stated)
        self.check = MeterCheck(self._max_kw, self.steady)
        self.test = StepTest(self._max_kw, self.steady)
        self.is_vouched_for = False
        """Whether the meter followed the last move that told anything."""
        self._allowance = Allowance(self._max_kw, self.steady)
        self._part: Move | None = None
        self._is_read = False
        self._first_at_rest = math.inf
        """After the last move of any size."""
        self._was_noisy = False
        self._room_for_a_test_kw = 0.0

    @property
    def fault(self) -> MeterFault | None:
        return self.check.fault

    @property
    def margin_kw(self) -> float:
        return max(_MARGIN * self._max_kw, 2 * self.steady.noise_kw)

    def budget_kw(self, limit_kw: float) -> float:
        """What the units may make together."""
        allowance_kw = self._allowance.under_kw(limit_kw)
        if self._room_for_a_test_kw:
            allowance_kw = max(allowance_kw, self._room_for_a_test_kw)
        return limit_kw + min(allowance_kw, self._most_allowance_kw) - self.margin_kw

    def observe(self, production: Production, meter_kw: float | None, now: float) -> None:
        self._is_read = meter_kw is not None
        if meter_kw is None:
            self.steady.interrupt()
            self._part = None
            self.test.abandon(now)
            self._allowance.lose_the_meter()
            self._room_for_a_test_kw = 0
            return
        fault_before = self.fault
        move = self.steady.observe(production, meter_kw, now)
        if move and (abs(move.units_kw) >= self.steady.least_move_kw or self._first_at_rest == math.inf):
            self._first_at_rest = now
        if self.test.follow(move, now):
            self._allowance.withdraw()
        if move:
            self._judge(move, now)
        self.check.watch_for_standstill(production, self._allowance.gap_kw, now)
        if not self.fault:
            self._allowance.observe(production, now)
        elif not fault_before:
            self.test.settled(now)
            self._allowance.open_loop()
            self.is_vouched_for = False
        self._was_noisy |= self.steady.noise_kw > 0

    def consider_a_test(
        self, units: Mapping[str, Testable], limit_kw: float | None, now: float, *, q_is_in_doubt: bool
    ) -> None:
        holding_back = limit_kw is not None and any(unit.is_held_back for unit in units.values())
        counts_on_the_meter = limit_kw is not None and self.steady.units_kw > limit_kw
        curtailing = holding_back or counts_on_the_meter
        purpose = self._own_purpose(now, curtailing=curtailing, holding_back=holding_back) if self._is_read else None
        self._make_room_for(purpose, units)
        if q_is_in_doubt and self._is_read and not self.fault:
            purpose = Purpose.DOES_THE_METER_FOLLOW
        if self.test.offer(purpose, units, now) and purpose is Purpose.IS_THE_METER_ALIVE:
            self._was_noisy = False

    def _judge(self, move: Move, now: float) -> None:
        # Units with different dead times make one move in parts.
        if (part := self._part) and move.commanded and part.units_kw * move.units_kw > 0:
            move = move._replace(start=part.start)
        finding = self.check.judge(move)
        is_open = finding in (Finding.INCONCLUSIVE, Finding.LOOKS_WRONG)
        self._part = move if is_open and move.commanded else None
        if finding is Finding.FOLLOWED:
            self.steady.time_the_meter(move)
            self._allowance.vouch(move)
            self.test.settled(now)
            self.is_vouched_for = True
        elif finding is Finding.DID_NOT_FOLLOW:
            self.is_vouched_for = False
            if move.commanded:
                self._allowance.withdraw()
        elif finding is Finding.LOOKS_WRONG and move.commanded:
            self.is_vouched_for &= self._allowance.gap_kw > -self.steady.band_kw
            if self.check.wrong_slope is not None:
                self.test.step_further()

    def _own_purpose(self, now: float, *, curtailing: bool, holding_back: bool) -> Purpose | None:
        """A plant that is not being held back is left alone, unless the meter's fault or its repair is to be proven."""
        if self.check.wants_a_test:
            return Purpose.DOES_THE_METER_FOLLOW
        if self.fault:
            is_due = self.check.repair_would_not_show and now - self._first_at_rest > _LOOKS_FOR_A_REPAIR_EVERY_S
            # A repair during a move bends that move's slope, and may pass for the fault. So a test follows each.
            has_moved_untested = self.steady.commanded_at > self.test.ended_at + _TEST_IS_RELEASED_WITHIN_S
            is_due |= has_moved_untested and self.fault in (MeterFault.SIGN, MeterFault.RATIO)
            return Purpose.DOES_THE_METER_FOLLOW if is_due and holding_back else None
        if not curtailing:
            return None
        worth_a_test_kw = max(_WORTH_A_TEST * abs(self.steady.units_kw), _CLEAR_OF_THE_NOISE * self.steady.noise_kw)
        if now - self._first_at_rest > _DECIDES_WITHIN_S + self.steady.lag_s:
            worth_a_test_kw *= 2  # What was not worth it then must not become so by the mere scatter of the readings.
        if not holding_back:  # Then it could gain nothing, but a large jump may be a fault.
            worth_a_test_kw = max(worth_a_test_kw, self.steady.least_move_kw)
        is_worth_a_test = self._allowance.untested_kw > worth_a_test_kw
        could_use_more = is_worth_a_test and self._allowance.gap_kw < self._most_allowance_kw
        if could_use_more or self.check.wrong_slope is not None or self._shows_unexplained_infeed():
            return Purpose.DOES_THE_METER_FOLLOW
        point = self.steady.point
        if point and now - self.steady.refresh.changed_at > _SUSPICIOUSLY_STILL_S:
            harmless_kw = self.margin_kw if self._was_noisy else max(self.margin_kw, _MAY_BE_LOSSES * point.units_kw)
            if min(self._allowance.gap_kw, self._most_allowance_kw) > harmless_kw:
                return Purpose.IS_THE_METER_ALIVE
        return None

    def _shows_unexplained_infeed(self) -> bool:
        return not self.is_vouched_for and self._allowance.gap_kw < -self.steady.band_kw

    def _make_room_for(self, purpose: Purpose | None, units: Mapping[str, Testable]) -> None:
        """Under zero export nothing is being made, so there is nothing to step down from.

        The units then get a part of the load that the meter shows even if it is reversed or has twice its ratio.
        """
        point, floors_kw = self.steady.point, sum(each.floor_kw for each in units.values())
        movable_kw = sum(each.movable_kw for each in units.values())
        if purpose is not Purpose.DOES_THE_METER_FOLLOW:
            if not self.test.purpose:
                self._room_for_a_test_kw = 0
        elif point and units and not self.test.purpose and movable_kw < self.test.step_kw(purpose):
            certain_load_kw = (-point.meter_kw - abs(point.units_kw) - point.unseen_kw) / 2
            needed_kw = floors_kw + 1.5 * self.test.step_kw(purpose) + self.margin_kw
            needed_kw += sum(each.step_kw for each in units.values())
            self._room_for_a_test_kw = max(self._room_for_a_test_kw, min(certain_load_kw, needed_kw))
