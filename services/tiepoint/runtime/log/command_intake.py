"""Takes a command in, so that confirmed means stored, and refused means never executed.

Theory of operation
-------------------
The obvious way is one event: store the command, and say no if that takes too long. But a publish that timed out can
still land, and its sender cannot take it back, so the plant would obey a command that was refused. Therefore a command
takes two events. The first, `CommandReceived`, puts it on disk, and nothing acts on it. The second is the answer, which
names the first as its cause. The arbiter acts only on `CommandConfirmed`, and may do so however late that lands.

| Within `STORE_WITHIN_S` of its arrival, the first event was | Second event       | The sender is told      |
| ----------------------------------------------------------- | ------------------ | ----------------------- |
| seen to be stored                                           | `CommandConfirmed` | yes                     |
| not seen to be stored, or not even posted                   | `CommandRefused`   | no                      |
| posted, not seen to be stored, and the replica stood still  | `CommandRefused`   | neither: `InDoubtError` |
| fenced off, as another replica has taken over               | fenced off too     | neither: `InDoubtError` |

The sender is told without waiting for the second event, so a crash can fall between the two. Commands are taken one at
a time and events are stored in order, so only the last can be left unanswered. Whoever holds the station next answers
it in `open`, by the time at which the bus stored it:

| The first event was stored | So the sender          | Second event                           |
| -------------------------- | ---------------------- | -------------------------------------- |
| in time                    | may have been told yes | `CommandConfirmed`, marked `recovered` |
| late                       | was not told yes       | `CommandRefused`                       |

That is why a replica that may have been replaced must not say no: its successor may have confirmed the command.

`open` also confirms again, with the same mark, any command that was confirmed and that the bus has lost since
(`undecided`).

Two cases are left open. Recovery compares the bus's clock with the host's, so it can err either way where those are
seconds apart. And if the first event is stored in time, its acknowledgement is lost, and the process dies before its
refusal is stored, then a command that was refused is recovered as confirmed. The mark shows it in the record.
"""

import asyncio
from typing import Any

from tiepoint.runtime import observe
from tiepoint.runtime.bus.connection import FencedError
from tiepoint.runtime.log.station_log import StationLog, Stored
from tiepoint.runtime.log.undecided import Undecided
from tiepoint_proto.events import CommandConfirmed, CommandReceived, CommandRefused, Moment, Wire
from tiepoint_proto.vocabulary import Command

STORE_WITHIN_S = 10.0
NOT_STORED = f"the bus did not store it within {STORE_WITHIN_S:g} s"


class InDoubtError(Exception):
    """Another replica may have confirmed the command in this one's place, so the sender must not be told no."""


class CommandIntake:
    """Where one service hands in one station's commands, one at a time."""

    def __init__(self, log: StationLog, kind: type[CommandReceived]) -> None:
        self._log, self._kind = log, kind
        self._turn = asyncio.Lock()
        self._open = asyncio.Event()
        self.undecided = Undecided(log, kind)

    async def open(self) -> None:
        """Answers the command that a crash left unanswered, if there is one. No other is taken before that."""
        if last := await self._log.latest(self._kind):
            answers = await self._log.since((CommandConfirmed, CommandRefused), last.seq)
            if all(answer.envelope.cause != last.envelope.id for answer in answers):
                await self._log.post(_answer_after_a_crash(last), last.envelope.id).stored
        await self.undecided.confirm_the_lost_again()
        self._open.set()

    async def submit(self, command: Command, arrived: Moment | None = None, **about: Any) -> bool:
        """True if the command is on disk and will be executed; False if it never will be. `about` is for its event."""
        log = self._log
        request = self._kind(command, **about)
        arrived = arrived or log.clock.now()
        cause = None  # The id of the first event, once that is posted.
        stored = False
        try:
            left_s = STORE_WITHIN_S - log.clock.age_s(arrived)
            async with asyncio.timeout(left_s), self._turn:
                await self._open.wait()
                received = log.post(request, moment=arrived)
                cause = received.envelope.id
                self.undecided.add(command, arrived, cause, await received.stored)
                stored = True
        except FencedError:
            raise InDoubtError("another replica has taken the station over") from None
        except TimeoutError:
            if cause and not log.may_act():
                raise InDoubtError("this replica stood still for longer than its lease") from None
        finally:
            answer = (
                CommandConfirmed(command, arrived)
                if stored
                else CommandRefused(command.party, NOT_STORED, request.wire)
            )
            log.post(answer, cause)
        outcome = "confirmed" if stored else "refused"
        observe.measure("command.answer", log.clock.age_s(arrived), station=log.station, outcome=outcome)
        return stored

    async def refuse(self, party: str, reason: str, wire: Wire | None = None) -> None:
        """Waits a little for the record, so that a flood of bad commands cannot outrun the bus."""
        self._log.logger.warning("refused a command from %s: %s", party, reason)
        refusal = self._log.post(CommandRefused(party, reason, wire))
        await asyncio.wait([refusal.stored], timeout=1)


def _answer_after_a_crash(first: Stored[CommandReceived]) -> CommandConfirmed | CommandRefused:
    command = first.event.command
    in_time = (first.stored_at - first.envelope.at).total_seconds() < STORE_WITHIN_S
    if in_time:
        return CommandConfirmed(command, first.envelope.moment, recovered=True)
    return CommandRefused(command.party, NOT_STORED, first.event.wire)
