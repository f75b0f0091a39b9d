"""One inverter as a state machine without I/O: readings go in, and the writes that are due come out.

| Status      | Means                                   | Becomes                                                     |
| ----------- | --------------------------------------- | ----------------------------------------------------------- |
| UNREACHABLE | It has not answered, or has no rating   | IN_CONTROL with a reading                                   |
| IN_CONTROL  | It takes its limit                      | REFUSING if that write fails, UNREACHABLE if it is lost     |
| REFUSING    | It answers, but the last limit failed   | IN_CONTROL when one succeeds. It is tried every few seconds |

A control is written when it changes, when it reads back wrong, and again before the device would drop it.
"""

import math
from collections import deque
from collections.abc import Callable
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from msgspec.structs import replace

from tiepoint.devices.drivers.errors import DeviceError, IllegalValueError
from tiepoint.devices.drivers.schedule import Priority
from tiepoint.devices.drivers.unit import Complain, Readings
from tiepoint.devices.equipment import recipes
from tiepoint.devices.equipment.limit_register import NO_LIMIT, LimitRegister, Phase, same
from tiepoint.devices.equipment.recipes import Ratings, ReadBack, Writes
from tiepoint.devices.process_image import InverterState, SetPoint
from tiepoint_proto.device_model import DeviceModel, Register
from tiepoint_proto.events import Custody
from tiepoint_proto.station import Device

_HOUR_S = 3600
_REVERT_SIGNALS = ("revert_s", "q_revert_s")
_BLIND_RENEWAL_S = 60.0
"""How often a set-point that does not read back is written again, in case the device has restarted."""
_CLEARLY_PERCENT = 0.5
_RETRY_EVERY_S = 2.0
_REWRITE_EVERY_S, _NEW_LOSS_AFTER_S = 10.0, 60.0
_Q_SHOWS_WITHIN_S, _Q_ACTS_WITHIN_S = 12.0, 20.0
_NEXT_TO_NO_Q = 0.1
"""Of its set-point."""
_Q_ROUNDING = 0.01
"""Of its rating."""
_PLAUSIBLE_RATING = 5
"""A rating above this many times the plant's maximum is a wrong reading."""
_PLAUSIBLE_OUTPUT = 1.5
"""An output above this many times the rating is a wrong reading."""


class Status(Enum):
    """See the table above."""

    UNREACHABLE = auto()
    IN_CONTROL = auto()
    REFUSING = auto()


class Control(StrEnum):
    """What can be written, by the name of its recipe in a device model."""

    LIMIT = auto()
    POWER = auto()
    REACTIVE = auto()
    FFR = auto()
    DYNAMIC_REACTIVE = auto()
    FALLBACK = auto()


class Write(NamedTuple):
    """The requests that set one control."""

    control: Control
    amount: float | None
    """Percent, or kvar. None switches the control off."""
    requests: Writes
    priority: Priority = Priority.WRITE


class Told(NamedTuple):
    """What a control was last set to, and when."""

    amount: float | None = None
    at: float = -math.inf


class InverterMachine:
    """All that is known of one inverter."""

    def __init__(
        self, device: Device, plant_kw: float, count_is: Callable[[Register], float | None], complain: Complain
    ) -> None:
        """`count_is` tells what one count of a register is worth."""
        self._device, self._plant_kw, self._count_is, self._complain = device, plant_kw, count_is, complain
        self.status = Status.UNREACHABLE
        self.limit = LimitRegister()
        self.rated_kw = device.rated_kw
        self.gain: float | None = None
        """What the regulator has found, if it is above 1. It is kept here for the record."""
        self.write_problem: str | None = None
        self.foreign_write_at = -math.inf
        """When a control last showed a value of someone else's."""
        self.only_lowers = False
        """While another replica may be in control. See `cut_off`."""
        self._model = DeviceModel()
        self._readings: Readings = {}
        self._revert_times_s: dict[str, float] = {}
        """As last read. The device's timers run on while its registers cannot be read."""
        self._read_at = 0.0
        self._rated_kvar = device.rated_kvar or 0.0
        self._told = dict.fromkeys(Control, Told())
        self._has_been_met = self._reactive_is_on = False
        self._reactive_mode_found: float | None = None
        self._must_rewrite = self._has_repeated_q = False
        self._rewrite_asked_at = self._failed_at = -math.inf
        self._writes_this_hour: deque[float] = deque()

    @property
    def record(self) -> Custody:
        told_kw = None if self._device.rated_kw else self.rated_kw
        return replace(
            self.limit.record,
            reactive=self._reactive_is_on,
            reactive_mode_found=self._reactive_mode_found,
            rated_kw=told_kw,
            gain=self.gain,
        )

    def recall(self, record: Custody, now: float) -> None:
        self.limit.recall(record, now)
        self._reactive_is_on, self.gain = record.reactive, record.gain
        self._reactive_mode_found = record.reactive_mode_found
        self.rated_kw = self.rated_kw or record.rated_kw

    @property
    def is_running(self) -> bool:
        state, model = self._readings.get("state"), self._model
        is_idle = state in model.idle_states or self._readings.get("relay_state") in model.idle_states
        return state not in model.fault_states and not is_idle

    @property
    def in_service(self) -> bool:
        return self.status is not Status.UNREACHABLE and self._readings.get("state") not in self._model.fault_states

    @property
    def known_kvar(self) -> float | None:
        """Its reactive rating, if the file or the device has told it. One that takes no Q set-point has none."""
        takes_no_q = self._has_been_met and not self._model.reactive
        return self._rated_kvar or (0.0 if takes_no_q else None)

    def state(self, assumed_kw: float) -> InverterState:
        """`assumed_kw` stands in for a rating that has never been read."""
        rated_kw, model, is_running = self.rated_kw or assumed_kw, self._model, self.is_running
        p_kw, q_kvar = self._readings.get("active_power"), self._readings.get("reactive_power")
        if p_kw is not None and abs(p_kw) > _PLAUSIBLE_OUTPUT * rated_kw:
            self._complain("active_power is implausible for its rating; check the register, its scale and word order")
            p_kw = None
        if q_kvar is not None and abs(q_kvar) > _PLAUSIBLE_OUTPUT * rated_kw:
            q_kvar = None
        kw_per_percent, accepted, outside = rated_kw / 100, self.limit.accepted, self.limit.outside
        return InverterState(
            rated_kw=rated_kw,
            rated_kvar=self._rated_kvar if model.reactive else 0,
            controllable=self.status is Status.IN_CONTROL and bool(model.limit),
            read_at=self._read_at,
            p_kw=0 if p_kw is None and not is_running else p_kw,
            q_kvar=0 if q_kvar is None and not is_running else q_kvar,
            cap_kw=None if accepted is None else accepted * kw_per_percent,
            outside_kw=None if outside is None else outside * kw_per_percent,
            step_kw=self._step_percent() * kw_per_percent,
            levels_kw=tuple(percent * kw_per_percent for percent in self._device.steps_percent),
            running=is_running,
            floor_kw=self.limit.floor * kw_per_percent,
            writes_left=self._writes_left(),
            reports_power="active_power" in self._readings or self.status is Status.UNREACHABLE,
            cap_is_awaited=self.limit.is_awaited,
            stored_gain=self.gain,
        )

    def read(self, model: DeviceModel, ratings: Readings, readings: Readings, now: float) -> None:
        self._model, self._readings, self._read_at = model, readings, now
        self._revert_times_s |= {name: s for name in _REVERT_SIGNALS if (s := readings.get(name)) is not None}
        while self._writes_this_hour and now - self._writes_this_hour[0] > _HOUR_S:
            self._writes_this_hour.popleft()
        if self.status is Status.UNREACHABLE and not self._meet(ratings):
            return
        self._has_repeated_q = self._has_repeated_q and self._gives_no_q
        shown = self._shown(Control.LIMIT)
        if shown.amount is not None and shown.amount < 0:
            self._complain("its limit reads below zero, and is not believed; check the register and its type")
        elif shown.is_known:
            has_fallback = self._device.fallback_percent is not None
            outside_before, was_read = self.limit.outside, not self._is_blind
            self.limit.read(shown.amount, now, self._shown(Control.FALLBACK).amount if has_fallback else None)
            if was_read and self.limit.outside not in (None, outside_before):
                self.foreign_write_at = now

    def lost(self) -> None:
        self.status, self._readings = Status.UNREACHABLE, {}
        self._told = dict.fromkeys(Control, Told())
        self.limit.forget()

    def rewrite_the_limit(self, now: float) -> None:
        """It reads back, but the output says otherwise: after a restart some devices only show it.

        The first try is a cut like any other, and does not wait for the budget. More would wear out the flash.
        """
        since_s = now - self._rewrite_asked_at
        if since_s >= _REWRITE_EVERY_S:
            is_the_first_try = since_s > _NEW_LOSS_AFTER_S
            self._must_rewrite = is_the_first_try or self._writes_left() != 0 or self._is_blind
            self._rewrite_asked_at = now

    def is_urgent(self, wanted: SetPoint) -> bool:
        """Whether it goes out before the next reading. Only a cut may, as that can raise nobody's limit by much."""
        return self.status is Status.IN_CONTROL and bool(self._model.limit) and self.limit.lowers(self.percent(wanted))

    def percent(self, wanted: SetPoint) -> float | None:
        """What belongs in the limit register, rounded down to what it can hold."""
        if wanted.limit_kw is None or not self.rated_kw:
            # A device falls back only from a limit, so one that is to fall back is always given one.
            falls_back = self._device.fallback_percent is not None and self._model.fallback
            return self.limit.to_hold(NO_LIMIT if falls_back else None)
        percent, step = min(NO_LIMIT, 100 * wanted.limit_kw / self.rated_kw), self._step_percent()
        return self.limit.to_hold(round(math.floor(percent / step + 1e-6) * step, 6) if step else percent)

    def due(self, control: Control, wanted: SetPoint, now: float) -> Write | None:
        """The write that this control needs now, if any."""
        if self.status is Status.UNREACHABLE or not getattr(self._model, control):
            return None
        if self.only_lowers and not (control is Control.LIMIT and self._is_clearly_above(self.percent(wanted))):
            return None
        match control:
            case Control.LIMIT:
                return self._limit_due(self.percent(wanted), now)
            case Control.REACTIVE if self._rated_kvar:
                return self._reactive_due(wanted.q_kvar, now)
            case Control.FFR:
                return self._function_due(control, wanted.ffr_percent, now)
            case Control.DYNAMIC_REACTIVE:
                return self._function_due(control, wanted.dynamic_percent, now)
            case Control.FALLBACK if self._device.fallback_percent is not None:
                return self._fallback_due(self._device.fallback_percent, now)
        return None

    @property
    def last_renewal_at(self) -> float:
        """From then on the limit is renewed even if the poll that should go before is still waiting for the line."""
        if self.status is not Status.IN_CONTROL or self.only_lowers:
            return math.inf
        return self.limit.lapses_soon_at(self._revert_times_s.get("revert_s") or math.inf)

    def renewal(self) -> Write:
        """The last limit again."""
        return self._setting(Control.LIMIT, self._told[Control.LIMIT].amount or 0)

    def before(self, write: Write, now: float) -> None:
        if write.control is Control.LIMIT:
            self.limit.before_writing(write.amount, now)
        if write.control is Control.REACTIVE and not self._reactive_is_on:
            self._reactive_is_on = True
            if (mode := recipes.mode_shown(self._model, self._readings)) is not None:
                self._reactive_mode_found = mode
        if self._model.writes_per_day:
            self._writes_this_hour.append(now)

    def done(self, write: Write, now: float) -> None:
        self._told[write.control] = Told(write.amount, now)
        if write.control is Control.REACTIVE:
            self._reactive_is_on = write.amount is not None
        if write.control is Control.LIMIT:
            self.limit.written(write.amount, now)
            self._must_rewrite = False
        if write.control in (Control.LIMIT, Control.POWER):
            self.status = Status.IN_CONTROL

    def interrupted(self) -> None:
        """A cut has taken a write's place, and a part of that may have arrived."""
        self._must_rewrite = True

    def failed(self, write: Write, error: DeviceError, now: float) -> bool:
        """Returns whether another value is worth trying at once."""
        is_too_low = write.control is Control.LIMIT and isinstance(error, IllegalValueError)
        if is_too_low and self.limit.refused(NO_LIMIT if write.amount is None else write.amount):
            return True
        # One that is asleep need not listen, and is no fault.
        self.write_problem = f"it did not take its set-point: {error}" if self.is_running else None
        if write.control in (Control.LIMIT, Control.POWER):
            self.status, self._failed_at = Status.REFUSING, now
        return False

    def all_written(self) -> None:
        if self.status is Status.IN_CONTROL:
            self.write_problem = None

    def _meet(self, ratings: Readings) -> bool:
        """After each connection. Returns whether it has a rating, without which it cannot be limited."""
        model, device = self._model, self._device
        base_kw = self._rating(ratings, "kw") if model.percent_of_own_rating else None
        self.rated_kw = base_kw or device.rated_kw or self._rating(ratings, "kw") or self.rated_kw
        if base_kw and device.rated_kw and not math.isclose(base_kw, device.rated_kw, rel_tol=0.01):
            self._complain(f"its percentages refer to {base_kw:g} kW, which is used in place of rated_kw")
        self._rated_kvar = device.rated_kvar or self._rating(ratings, "kvar") or 0
        self._has_been_met = True
        if not self.rated_kw:
            self._complain("it does not tell its rating, so it cannot be limited; give rated_kw")
            return False
        if device.fallback_percent is not None and not model.fallback:
            self._complain("it has no fallback limit, so fallback_percent does nothing")
        if not model.limit and not model.power:
            self._complain("it has no register for a limit; the others make room for all that it could produce")
        self.status = Status.IN_CONTROL
        return True

    def _is_clearly_above(self, percent: float | None) -> bool:
        accepted = NO_LIMIT if self.limit.accepted is None else self.limit.accepted
        return percent is not None and (self._is_blind or accepted > percent + _CLEARLY_PERCENT)

    def _limit_due(self, percent: float | None, now: float) -> Write | None:
        limit, model = self.limit, self._model
        if percent is None:
            if limit.holds(None):
                self.status = Status.IN_CONTROL
                return None
            return Write(
                Control.LIMIT, None, recipes.switching_off(model.limit, model.release, NO_LIMIT, self._ratings)
            )
        if self.status is Status.REFUSING:
            is_due = now - self._failed_at >= _RETRY_EVERY_S
        elif limit.holds(percent):
            is_ours = not same(percent, limit.outside)
            is_due = self._must_rewrite or (is_ours and limit.renewal_is_due(self._renew_after_s("revert_s"), now))
        else:
            is_lost = limit.accepted is None or limit.accepted > percent
            is_a_release = same(percent, limit.outside) or percent >= NO_LIMIT
            wears_it_in_vain = model.writes_per_day and limit.has_never_shown(percent)
            is_affordable = self._writes_left() != 0 and not wears_it_in_vain
            is_due = is_lost or is_a_release or is_affordable or self._must_rewrite
        priority = Priority.CUT if limit.lowers(percent) else Priority.WRITE
        return self._setting(Control.LIMIT, percent, priority) if is_due else None

    def _reactive_due(self, q_kvar: float | None, now: float) -> Write | None:
        model = self._model
        if q_kvar is None and not self._reactive_is_on:
            return None
        if q_kvar is None:
            off = recipes.switching_off(model.reactive, model.reactive_off, 0, self._ratings)
            off = recipes.restoring(off, self._reactive_mode_found)
            return Write(Control.REACTIVE, None, off)
        told, shown, step = (
            self._told[Control.REACTIVE],
            self._shown(Control.REACTIVE),
            recipes.set_point_step(model.reactive),
        )
        count_kvar = abs((self._count_is(step) or 0) / self._ratings.per_unit(step))
        is_there = told.amount is not None and abs(told.amount - q_kvar) <= count_kvar + 1e-6
        if is_there and shown.is_known:
            is_shown = (
                shown.amount is not None and abs(shown.amount - q_kvar) <= count_kvar + _Q_ROUNDING * self._ratings.kw
            )
            is_there = is_shown or now - told.at < _Q_SHOWS_WITHIN_S
            if not is_there and shown.amount is not None:
                self.foreign_write_at = now
        if is_there and self._gives_no_q and not self._has_repeated_q and now - told.at > _Q_ACTS_WITHIN_S:
            is_there, self._has_repeated_q = False, True  # After a restart, some only show their set-point.
        if (is_there and now - told.at < self._renew_after_s("q_revert_s")) or self._writes_left() == 0:
            return None
        return self._setting(Control.REACTIVE, q_kvar)

    @property
    def _gives_no_q(self) -> bool:
        told_kvar, q_kvar = self._told[Control.REACTIVE].amount or 0, self._readings.get("reactive_power")
        is_asked = abs(told_kvar) > _Q_ROUNDING * self._ratings.kw and self.is_running
        return is_asked and q_kvar is not None and abs(q_kvar) < _NEXT_TO_NO_Q * abs(told_kvar)

    def _function_due(self, control: Control, percent: float, now: float) -> Write | None:
        """One of the device's own fast responses. They are not read back."""
        told = self._told[control]
        is_due = percent != told.amount or (percent and now - told.at >= _BLIND_RENEWAL_S)
        return self._setting(control, percent) if is_due else None

    def _fallback_due(self, percent: float, now: float) -> Write | None:
        """Never above the limit in force: a dead controller must not lift it."""
        percent = min(percent, NO_LIMIT if self.limit.accepted is None else self.limit.accepted)
        shown, told = self._shown(Control.FALLBACK), self._told[Control.FALLBACK]
        is_there = shown.amount is not None and -1 < shown.amount - percent < 0.01
        is_awaited = told.amount == percent and now - told.at < _RETRY_EVERY_S
        return self._setting(Control.FALLBACK, percent) if shown.is_known and not (is_there or is_awaited) else None

    def _setting(self, control: Control, amount: float, priority: Priority = Priority.WRITE) -> Write:
        return Write(control, amount, recipes.setting(getattr(self._model, control), amount, self._ratings), priority)

    def _shown(self, control: Control) -> ReadBack:
        return recipes.read_back(self._model, control, self._readings, self._ratings)

    @property
    def _ratings(self) -> Ratings:
        return Ratings(self.rated_kw or 1, self._rated_kvar)

    @property
    def _is_blind(self) -> bool:
        return self.limit.phase is Phase.UNREAD

    def _step_percent(self) -> float:
        """One count of the register, or what the device rounds to if that is coarser."""
        if not self._model.limit or not self.rated_kw:
            return 0
        step = recipes.set_point_step(self._model.limit)
        count_percent = abs((self._count_is(step) or 0) / self._ratings.per_unit(step)) if step.is_whole else 0
        return max(count_percent, self.limit.step)

    def _renew_after_s(self, revert_signal: str) -> float:
        model = self._model
        unasked_s = _BLIND_RENEWAL_S if self._is_blind and not model.writes_per_day else math.inf
        return min(model.keep_alive or unasked_s, (self._revert_times_s.get(revert_signal) or math.inf) / 3)

    def _writes_left(self) -> int | None:
        """A setting in flash wears it. The budget is spread over the day, and never holds back a cut or a release."""
        budget = self._model.writes_per_day
        return None if budget is None else max(0, max(1, budget // 24) - len(self._writes_this_hour))

    def _rating(self, ratings: Readings, unit: str) -> float | None:
        found = ratings.get(f"rated_{unit}") or ratings.get(f"nameplate_{unit}")
        if found and not 0.1 <= abs(found) <= _PLAUSIBLE_RATING * self._plant_kw:
            self._complain(f"its rated_{unit} is implausible, and is not used; check the register, or give the rating")
            return None
        return abs(found) if found else None
