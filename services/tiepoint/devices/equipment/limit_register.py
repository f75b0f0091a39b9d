"""An inverter's limit register: what is in it, who put it there, and when it must be written. Pure; all in percent.

There is one register, and others can write it too. A value of theirs is an *outside limit*, which must never be raised.
Taking one of our own for theirs is as bad, as nobody would ever lift it. So a write is ours until it is shown not to
be: a device may show it seconds late, round it, or hold it at a floor.

Only a *change* of the register is evidence. It is put down to the oldest write of ours that has not been seen yet and
can explain it. Only if none can is it someone else's.

| Phase    | Means                           | Ends when                                                             |
| -------- | ------------------------------- | --------------------------------------------------------------------- |
| UNREAD   | It has not been read, or cannot | it is read. Until then it holds what was last written.                |
| SETTLED  | No write is waiting to be seen  | we write (AWAITING)                                                   |
| AWAITING | A write has not shown yet       | it shows (SETTLED), or the device's time for that has passed (MISSED) |
| MISSED   | It has not shown in time        | it is written again. The second time, it has met the device's floor.  |
"""

import math
from collections import deque
from enum import Enum, auto
from typing import NamedTuple

from msgspec.structs import replace

from tiepoint_proto.events import Custody

NO_LIMIT = 100.0

_SAME = 0.005
_FINE_STEPS, _COARSE_STEPS = (0.1, 0.5, 1.0), (2.0, 5.0, 10.0)
_FLOORS = (1.0, 2.0, 5.0, 10.0, 15.0, 20.0, 25.0)
"""Tried in turn on a device that refuses a low value. No device's floor is taken to be higher than the last."""
_UNMEASURED_READ_BACK_S = 12.0
_MOST_UNSEEN = 40
_SHORTEST_REVERT_S = 3.0


class Phase(Enum):
    """See the table above."""

    UNREAD = auto()
    SETTLED = auto()
    AWAITING = auto()
    MISSED = auto()


class _Write(NamedTuple):
    """One that has not been seen in the register yet. A release is `NO_LIMIT`."""

    percent: float
    at: float


def same(one: float | None, other: float | None) -> bool:
    return one is other if one is None or other is None else abs(one - other) < _SAME


def reclaimed(stored: Custody, noted: Custody) -> Custody:
    """A replica that comes back knows from its own disk what its successor had to take for someone else's."""
    if stored.inherited and stored.outside is not None and any(same(stored.outside, ours) for ours in noted.ours):
        return replace(stored, ours=(*stored.ours, stored.outside), outside=None, inherited=False)
    return stored


class LimitRegister:
    """What is known of one inverter's limit register. None means that no limit is switched on."""

    def __init__(self) -> None:
        self.phase = Phase.UNREAD
        self.outside: float | None = None
        self.floor = 0.0
        self.step = 0.0
        """What the device has been seen to round to."""
        self.reverts_after_s = math.inf
        """After how long it has been seen to drop a limit by itself."""
        self._inherited = self._doubtful = self._has_rounded_up = False
        self._shown: float | None = None
        self._ours: float | None = None
        """The last value of ours that was seen there, until it is replaced or released."""
        self._unseen: deque[_Write] = deque(maxlen=_MOST_UNSEEN)
        self._recent: deque[_Write] = deque(maxlen=_MOST_UNSEEN)
        """Seen or not. One that was given up on may show after all."""
        self._told: float | None = None
        self._has_told = False
        self._told_at = self._awaited_since = -math.inf
        self._read_at = math.inf
        self._misses = 0
        self._refuses_below = 0.0
        self._lowest_shown = math.inf
        self._possible_steps: tuple[float, ...] = _FINE_STEPS + _COARSE_STEPS
        self._read_back_s: float | None = None
        self._lost_after_s = math.inf
        self._recalled_last: float | None = None

    @property
    def record(self) -> Custody:
        """What a restart must know."""
        unseen = [write.percent for write in self._unseen if write.percent < NO_LIMIT]
        ours = tuple(dict.fromkeys([*([] if self._ours is None else [self._ours]), *unseen]))
        return Custody(
            ours,
            self.outside,
            inherited=self._inherited,
            unconfirmed=bool(unseen),
            doubtful=self.is_doubtful,
            first_is_confirmed=bool(unseen) and self._ours is not None and self._ours not in unseen,
        )

    def written_since(self, since: float) -> list[float]:
        """With the last one that was seen there, which the device may have rounded."""
        return [
            *self.record.ours,
            *(each.percent for each in self._recent if each.at > since and each.percent < NO_LIMIT),
        ]

    def recall(self, record: Custody, now: float) -> None:
        self.outside, self._inherited, self._doubtful = record.outside, record.inherited, record.doubtful
        self._ours = self._recalled_last = record.ours[-1] if record.ours else None
        # Only a write that was never read back may show in another form than it was written in.
        unseen = record.ours if record.unconfirmed else record.ours[:-1]
        self._unseen.extend(_Write(percent, now if record.unconfirmed else -math.inf) for percent in unseen)
        if record.first_is_confirmed and self._unseen:
            self._unseen[0] = self._unseen[0]._replace(at=-math.inf)
        self._awaited_since = now if record.unconfirmed else -math.inf

    @property
    def accepted(self) -> float | None:
        """The limit that the device has taken. Of one that it holds at its floor, what was asked for."""
        if self._has_told and (self.phase is not Phase.SETTLED or self._is_at_its_floor):
            return self._told
        return self._ours if self.phase is Phase.UNREAD else self._shown

    @property
    def is_awaited(self) -> bool:
        """Whether the last write has yet to show, in a register that is known to show them."""
        return self.phase in (Phase.AWAITING, Phase.MISSED) and self._read_back_s is not None

    def to_hold(self, wanted: float | None) -> float | None:
        """The lower of ours and theirs, so that theirs is never raised and comes back after ours."""
        if wanted is not None:
            wanted = max(self._on_the_way_to(wanted), self._refuses_below)
        return min((percent for percent in (wanted, self.outside) if percent is not None), default=None)

    def lowers(self, percent: float | None) -> bool:
        if percent is None or self._was_told(percent):
            return False
        return self.accepted is None or percent < self.accepted

    def holds(self, percent: float | None) -> bool:
        """Whether there is no need to write that."""
        if self.phase is not Phase.SETTLED and self._has_told:
            return self._was_told(percent) and self.phase is not Phase.MISSED
        if percent is None:
            return self._ours is None and not self._unseen
        return same(percent, self._shown) or (self._was_told(percent) and self._is_at_its_floor)

    def has_never_shown(self, percent: float) -> bool:
        """It has been written twice, to a register that shows no limit at all."""
        return self._was_told(percent) and self._misses >= 2 and self._lowest_shown >= NO_LIMIT

    def renewal_is_due(self, every_s: float, now: float) -> bool:
        return now - self._told_at >= min(every_s, self.reverts_after_s / 3)

    def lapses_soon_at(self, reverts_after_s: float) -> float:
        """When half the device's time for our limit will be gone. Infinite if it holds none of ours."""
        holds_ours = self._has_told and self._told is not None and not same(self._told, self.outside)
        return self._told_at + min(reverts_after_s, self.reverts_after_s) / 2 if holds_ours else math.inf

    def before_writing(self, percent: float | None, now: float) -> None:
        """From here on it may turn up in the register, whatever becomes of the request."""
        level = _level(percent)
        self._recent.append(_Write(level, now))
        if not (self._unseen and same(self._unseen[-1].percent, level)):
            self._unseen.append(_Write(level, now))
        self._awaited_since = (
            now if self.phase is not Phase.AWAITING or not self._was_told(percent) else self._awaited_since
        )

    def written(self, percent: float | None, now: float) -> None:
        self._misses = self._misses if self._was_told(percent) else 0
        self._told, self._has_told, self._told_at = percent, True, now
        if self.phase is not Phase.UNREAD:
            self.phase = Phase.AWAITING
        elif percent is None:
            self._ours = None
            self._unseen.clear()
        else:
            while len(self._unseen) > 1 and now - self._unseen[1].at > _UNMEASURED_READ_BACK_S:
                self._unseen.popleft()

    def refused(self, percent: float) -> bool:
        """The device calls the value illegal. Returns whether a higher one is worth trying."""
        self._refuses_below = self.floor = next((floor for floor in _FLOORS if floor > percent + _SAME), 0.0)
        return bool(self._refuses_below)

    def forget(self) -> None:
        """The device was away, and may have lost what it was told."""
        self._has_told = False

    @property
    def is_doubtful(self) -> bool:
        return self._doubtful and self._inherited

    def doubt_what_was_found(self) -> None:
        """The record of our own writes was lost, so a limit that was found at the start may be one of them."""
        self._doubtful = self._inherited

    def clear_outside(self) -> None:
        """It is nobody else's after all, so it is ours to release."""
        self._ours, self.outside, self._inherited = self.outside, None, False

    def read(self, found: float | None, now: float, fallback: float | None = None) -> None:
        """`fallback` is the value that the device was given to fall back to by itself."""
        is_first = self.phase is Phase.UNREAD
        has_changed = is_first or not same(_level(found), _level(self._shown))
        self._shown, level = found, _level(found)
        if level < self.floor - _SAME:
            self.floor = 0.0
        if has_changed and not self._see_a_write(level, now):
            self._see_another_cause(level, now, fallback, is_first=is_first)
        self._lowest_shown = min(self._lowest_shown, level)
        self.phase, self._read_at = self._phase_after(level, now), now

    def _on_the_way_to(self, percent: float) -> float:
        """A device that rounds may have a coarser step than it has shown yet, and round a rise up past the limit.

        It is first given a value that shows its step, and that no step could round to more than `percent`.
        """
        coarsest = max(self._possible_steps, default=0)
        is_a_rise = self.accepted is not None and percent > self.accepted
        if not (is_a_rise and 0 < self.step < coarsest) or _is_a_multiple(percent, coarsest):
            return percent
        trial = math.floor(percent / coarsest) * coarsest - self.step
        return percent if trial <= 0 or self._may_be_its_floor(trial) else trial

    def _see_a_write(self, level: float, now: float) -> bool:
        """Returns whether a write of ours explains the new value."""
        unseen = list(self._unseen)
        write = next((each for each in unseen if same(each.percent, level)), None)
        # No limit at the first read is also what a register shows that never shows a write.
        may_be_altered = level < NO_LIMIT or self.phase is not Phase.UNREAD
        if write is None and may_be_altered and not same(level, self._ours) and not same(level, self.outside):
            # Counted up to the last read, as a device may have been out of reach ever since the write.
            recent = [each for each in unseen if min(now, self._read_at) - each.at <= 3 * _UNMEASURED_READ_BACK_S]
            write = next((each for each in recent if self._was_altered(each.percent, level)), None)
        if write is None:
            return False
        if self.phase is Phase.AWAITING and write in self._recent:
            self._read_back_s = max(self._read_back_s or 0, min(now - write.at, _UNMEASURED_READ_BACK_S))
        self._unseen = deque(unseen[unseen.index(write) + 1 :], _MOST_UNSEEN)
        self._settle(level)
        return True

    def _see_another_cause(self, level: float, now: float, fallback: float | None, *, is_first: bool) -> None:
        if level >= NO_LIMIT:  # It was lifted, or the device has restarted or reverted.
            if self._ours is not None and self._has_told:
                self._note_a_loss(now - self._told_at)
            self.outside, self._inherited = None, False
        elif same(level, self.outside):
            self._ours = None
        elif same(level, self._ours) or same(level, fallback) or self._was_written(level, now, is_first=is_first):
            self._ours = level
        else:
            self._ours, self.outside, self._inherited = None, level, is_first
            # A write of ours that has yet to show may have come after theirs, or before. A lower one is repeated.
            self._has_told &= bool(self._unseen) and _level(self._told) >= level

    def _phase_after(self, level: float, now: float) -> Phase:
        if not self._unseen:
            return Phase.SETTLED
        is_late = now - self._awaited_since > (
            _UNMEASURED_READ_BACK_S if self._read_back_s is None else self._read_back_s + 2
        )
        last = self._unseen[-1].percent
        is_shown = same(max(last, self.floor), level)
        if not is_shown and is_late and same(level, self._ours) and self._has_told:
            # It may have been taken without changing anything. Or lost, which a second try rules out.
            shows_limits = self._lowest_shown < NO_LIMIT
            is_shown = shows_limits and self._misses > 0 and self._was_altered(last, level)
        if is_shown and (is_late or (len(self._unseen) == 1 and same(last, level))):
            self._unseen.clear()
            self._settle(level)
            return Phase.SETTLED
        if is_late and self.phase is Phase.AWAITING:
            self._misses += 1
        return Phase.MISSED if is_late else Phase.AWAITING if self._has_told else Phase.SETTLED

    def _settle(self, level: float) -> None:
        is_a_limit = level < NO_LIMIT and not same(level, self.outside)
        self._ours = level if is_a_limit or (self._told is not None and level >= NO_LIMIT) else None
        if not self._may_be_its_floor(level):  # A floor need not be a multiple of the step.
            self._possible_steps = tuple(step for step in self._possible_steps if _is_a_multiple(level, step))
        self._misses = 0

    def _may_be_its_floor(self, level: float) -> bool:
        return level <= min(_FLOORS[-1], self._lowest_shown + _SAME) and _is_a_multiple(level, 1)

    def _was_altered(self, written: float, level: float) -> bool:
        """Whether the device can have made that of it. If so, its step or its floor is now known."""
        steps = [s for s in self._possible_steps if _is_a_multiple(level, s) and abs(level - written) < s - _SAME]
        if self._has_rounded_up and level < written:  # Then it takes the nearest, and does not cut off.
            steps = [step for step in steps if written - level <= step / 2 + _SAME]
        may_be_its_floor = written < level <= min(_FLOORS[-1], self._lowest_shown + _SAME)
        if may_be_its_floor and (same(level, self.floor) or not (steps and steps[0] in _FINE_STEPS)):
            self.floor = level
        elif steps:
            # Another write on its way may explain it by a finer step, and a step that is too coarse is never unlearnt.
            least_change = min(abs(level - percent) for percent in (written, *(each.percent for each in self._unseen)))
            finest = next(s for s in self._possible_steps if _is_a_multiple(level, s) and least_change < s - _SAME)
            self.step = max(self.step, finest)
            self._has_rounded_up |= all(level > each.percent for each in self._unseen)
        return may_be_its_floor or bool(steps)

    def _was_written(self, level: float, now: float, *, is_first: bool) -> bool:
        if is_first and self._is_a_trim(level):
            return True
        recent = [each.percent for each in self._recent if now - each.at < _UNMEASURED_READ_BACK_S]
        steps = [step for step in _FINE_STEPS if step in self._possible_steps and _is_a_multiple(level, step)]
        return any(abs(level - percent) < max(steps, default=_SAME) for percent in recent)

    def _is_a_trim(self, level: float) -> bool:
        """A predecessor may have trimmed its limit while the bus was away. People write whole percentages."""
        last = self._recalled_last
        return last is not None and abs(level - last) < 1 and not _is_a_multiple(level, 1)

    def _note_a_loss(self, after_s: float) -> None:
        """Once is a restart. Twice after about the same time is a timer that the device does not tell of."""
        if after_s >= _SHORTEST_REVERT_S and 0.7 < after_s / self._lost_after_s < 1.4:
            self.reverts_after_s = min(after_s, self._lost_after_s)
        self._lost_after_s = max(after_s, _SAME)

    def _was_told(self, percent: float | None) -> bool:
        return self._has_told and same(percent, self._told)

    @property
    def _is_at_its_floor(self) -> bool:
        return self._told is not None and self._told < self.floor and same(self._shown, self.floor)


def _level(percent: float | None) -> float:
    return NO_LIMIT if percent is None else min(percent, NO_LIMIT)


def _is_a_multiple(percent: float, step: float) -> bool:
    return same(percent, round(percent / step) * step)
