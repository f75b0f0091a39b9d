"""Whose turn it is on one Modbus connection. A state machine without I/O: `line` does what it says.

A command goes before any poll. Over TCP each request has a number, so a silent unit is left to time out by itself
while the others go on. Without numbers (RTU) only one request can be under way.

| State      | Event                                   | Next state | And                                     |
| ---------- | --------------------------------------- | ---------- | --------------------------------------- |
| DOWN       | a request waits, and the back-off is up | CONNECTING |                                         |
| DOWN       | a request waits during the back-off     | DOWN       | it fails at once, with the last trouble |
| CONNECTING | `connected`                             | UP         |                                         |
| CONNECTING | `lost`                                  | DOWN       | the waiting requests fail               |
| UP         | `lost`, or every unit has been silent   | DOWN       | those under way fail; the others wait   |
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from statistics import median_low
from typing import NamedTuple, Protocol

from pymodbus.pdu import ModbusPDU

from tiepoint.devices.drivers.errors import DeviceError

_PATIENCE_S = 0.25
_METER_WAITS_S, _POLL_WAITS_S = 1.5, 15.0
_BACK_OFF_S = (0, 0.5, 1, 2, 5)
"""The first retry is at once: many devices close a connection that was merely idle."""
_SILENCES_BEFORE_RECONNECTING = 4


class Priority(IntEnum):
    """The lowest number goes first."""

    RELAY = 0
    CUT = 1
    METER = 2
    WRITE = 3
    POLL = 4


class Timing(NamedTuple):
    """What one unit needs from the line."""

    timeout_s: float = 2
    pause_after_connect_s: float = 0
    request_spacing_s: float = 0
    write_spacing_s: float = 0


class Answer(Protocol):
    """Where the outcome of a request goes. It is done early if its caller has given up."""

    def done(self) -> bool: ...
    def set_result(self, reply: ModbusPDU, /) -> None: ...
    def set_exception(self, error: BaseException, /) -> None: ...


class State(Enum):
    """Of the connection."""

    DOWN = auto()
    CONNECTING = auto()
    UP = auto()


@dataclass(eq=False, slots=True)
class _Job:
    """One request, from being asked for to its answer."""

    priority: Priority
    number: int
    request: ModbusPDU
    timing: Timing
    answer: Answer
    asked_at: float
    sent_at: float = math.inf
    expires_at: float = math.inf

    def rank(self, now: float) -> tuple[Priority, int]:
        """A run of cuts must not blind the meter, whose readings are the proof. No poll waits for ever."""
        waited_s = now - self.asked_at
        if self.priority is Priority.METER and waited_s > _METER_WAITS_S:
            return Priority.CUT, -1
        if waited_s > _POLL_WAITS_S:
            return min(self.priority, Priority.WRITE), self.number
        return self.priority, self.number

    @property
    def writes(self) -> bool:
        return self.request.function_code > 4

    def fail(self, error: DeviceError) -> None:
        if not self.answer.done():
            self.answer.set_exception(error)


@dataclass(slots=True)
class Actions:
    """What the line is to do now, in this order."""

    hang_up: bool = False
    connect_within_s: float | None = None
    send: list[ModbusPDU] = field(default_factory=list)
    wake_at: float = math.inf


class Schedule:
    """The requests of all units on one connection."""

    def __init__(self, may_write: Callable[[], bool], *, numbered: bool, gap_s: float, expects_silence: bool) -> None:
        """`gap_s` is kept between frames. Unless it `expects_silence`, a connection with no answers is made anew."""
        self.state = State.DOWN
        self._may_write, self._numbered = may_write, numbered
        self._gap_s, self._expects_silence = gap_s, expects_silence
        self._numbers = itertools.count()
        self._waiting: list[_Job] = []
        self._under_way: dict[int, _Job] = {}
        self._last_sent: _Job | None = None
        self._connected_at = self._retry_at = self._free_at = -math.inf
        self._failures = self._silences = 0
        self._trouble = ""
        # By unit
        self._took_s: dict[int, float] = {}
        self._asked_at: dict[int, float] = {}
        self._written_at: dict[int, float] = {}
        self._deaf_until: dict[int, float] = {}

    def add(self, request: ModbusPDU, priority: Priority, timing: Timing, answer: Answer, now: float) -> None:
        self._waiting.append(_Job(priority, next(self._numbers), request, timing, answer, now))

    def connected(self, now: float) -> None:
        self.state, self._connected_at, self._silences = State.UP, now, 0

    def lost(self, trouble: str, now: float) -> None:
        """The connection has ended, or could not be made."""
        if self.state is State.DOWN:
            return
        for job in self._waiting if self.state is State.CONNECTING else ():
            job.fail(DeviceError(trouble))
        for key in list(self._under_way):
            self._finish(key, now).fail(DeviceError(trouble))
        self._retry_at = now + _BACK_OFF_S[min(self._failures, len(_BACK_OFF_S) - 1)]
        self.state, self._failures, self._trouble = State.DOWN, self._failures + 1, trouble

    def close(self, now: float) -> None:
        self._waiting.clear()
        self.lost("the connection is closed", now)

    def replied(self, reply: ModbusPDU, now: float) -> None:
        """A reply that nobody waits for any more is dropped."""
        if (job := self._under_way.get(reply.transaction_id)) is None:
            return
        if (reply.dev_id, reply.function_code & 0x7F) != (job.request.dev_id, job.request.function_code):
            return
        self._took_s[reply.dev_id] = now - job.sent_at
        self._failures = self._silences = 0
        self._finish(reply.transaction_id, now)
        if not job.answer.done():
            job.answer.set_result(reply)

    def step(self, now: float) -> Actions:
        actions = Actions(hang_up=bool(self._under_way) and self._expire(now))
        self._waiting = waiting = [job for job in self._waiting if not job.answer.done()]
        if self.state is not State.UP:
            if waiting and self.state is State.DOWN:
                actions.connect_within_s = self._connect_or_fail(now)
            return actions

        while waiting and now >= self._free_at and (job := self._next(now)):
            waiting.remove(job)
            actions.send.append(self._send(job, now))
        if waiting:
            actions.wake_at = self._free_at if now < self._free_at else min(self._due_at(job, now) for job in waiting)
        for job in self._under_way.values():
            actions.wake_at = min(actions.wake_at, job.expires_at)
        return actions

    def _connect_or_fail(self, now: float) -> float | None:
        """Returns the time that connecting may take. During the back-off, the waiting requests fail instead."""
        if now < self._retry_at:
            for job in self._waiting:
                job.fail(DeviceError(self._trouble))
            return None
        self.state = State.CONNECTING
        return self._waiting[0].timing.timeout_s

    def _next(self, now: float) -> _Job | None:
        """The first by rank of those that are due."""
        if len(self._waiting) > 1:
            self._waiting.sort(key=lambda job: job.rank(now))
        for job in self._waiting:
            if self._due_at(job, now) <= now:
                return job
        return None

    def _due_at(self, job: _Job, now: float) -> float:
        unit, timing = job.request.dev_id, job.timing
        at = max(
            self._connected_at + timing.pause_after_connect_s,
            self._asked_at.get(unit, -math.inf) + timing.request_spacing_s,
            self._deaf_until.get(unit, -math.inf),
        )
        if not job.writes:
            return at
        if not self._may_write():
            return max(at, now + _PATIENCE_S)
        return max(at, self._written_at.get(unit, -math.inf) + timing.write_spacing_s)

    def _send(self, job: _Job, now: float) -> ModbusPDU:
        request, unit = job.request, job.request.dev_id
        request.transaction_id = job.number % 65000 + 1 if self._numbered else 0
        self._under_way[request.transaction_id] = self._last_sent = job
        self._asked_at[unit] = job.sent_at = now
        self._free_at, job.expires_at = now + self._patience_s(unit), now + job.timing.timeout_s
        if job.writes:
            self._written_at[unit] = now
        return request

    def _patience_s(self, unit: int) -> float:
        """How long the others wait for this unit's answer. Without transaction numbers, to the end."""
        if not self._numbered:
            return math.inf
        if max(self._took_s.values(), default=0) < _PATIENCE_S / 3:
            return _PATIENCE_S
        others_s = [took_s for other, took_s in self._took_s.items() if other != unit]
        usual_s = max(_PATIENCE_S, 3 * median_low([took_s for took_s in others_s if took_s < math.inf] or [0]))
        is_known_to_be_slow = bool(others_s) and self._took_s.get(unit, 0) > usual_s
        return 0 if is_known_to_be_slow else usual_s

    def _expire(self, now: float) -> bool:
        """Fails the requests whose time is up. Returns whether the connection is given up."""
        for key in [key for key, job in self._under_way.items() if now >= job.expires_at]:
            job = self._finish(key, now)
            unit, timeout_s = job.request.dev_id, job.timing.timeout_s
            job.fail(DeviceError(f"no answer within {timeout_s:g} s"))
            self._took_s[unit] = math.inf
            if not self._numbered:
                # Only the unit's number tells whose a reply is, so it is asked nothing while a late one may come.
                self._deaf_until[unit] = now + 2 * timeout_s
            self._silences += 1
            if not self._expects_silence and self._silences >= max(_SILENCES_BEFORE_RECONNECTING, len(self._took_s)):
                self.lost("nothing answers on the connection", now)
                return True
        return False

    def _finish(self, key: int, now: float) -> _Job:
        job = self._under_way.pop(key)
        if job is self._last_sent:
            self._free_at = now + self._gap_s
        return job
