"""The commands that a master has been told yes to, and whose end it has yet to be told.

Telemetry says when a command has been carried out or has failed. If it does not say so in time, as when it is restarted
meanwhile, the command counts as failed: the master is never told that something was done which nobody has seen done.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from tiepoint_proto.events import CommandTerminated, Moment
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Command

_GRACE_S = 3.0
"""Beyond the time in which telemetry answers."""


@dataclass(eq=False)
class _Expected:
    """One confirmed command, and how to tell its master."""

    command: Command
    received: Moment
    tell: Callable[[bool], None]
    timer: asyncio.TimerHandle = field(init=False)


class Terminations:
    """Tells each command's master, once, whether the command was carried out."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._expected: list[_Expected] = []

    def expect(self, command: Command, received: Moment, tell: Callable[[bool], None]) -> None:
        expected = _Expected(command, received, tell)
        within_s = self._station.termination_within_s(command.control) + _GRACE_S
        expected.timer = asyncio.get_running_loop().call_later(within_s, self._end, expected, False)
        self._expected.append(expected)

    def take_in(self, event: CommandTerminated) -> None:
        for expected in self._expected:
            if (expected.command, expected.received) == (event.command, event.received):
                self._end(expected, carried_out=event.failure is None)
                return

    def close(self) -> None:
        for expected in self._expected:
            expected.timer.cancel()
        self._expected.clear()

    def _end(self, expected: _Expected, carried_out: bool) -> None:
        expected.timer.cancel()
        self._expected.remove(expected)
        expected.tell(carried_out)
