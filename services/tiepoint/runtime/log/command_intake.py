"""Confirmed means stored, and refused means never executed.

A publish that timed out can still land, and its sender cannot take it back. So a command takes two events: it is
stored as `CommandReceived`, which nothing acts on, and only a sender that saw that succeed in time adds
`CommandConfirmed`.
"""

import asyncio
from typing import Any

from tiepoint.runtime import observe
from tiepoint.runtime.bus.connection import FencedError
from tiepoint.runtime.log.station_log import StationLog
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
        log = self._log
        if last := await log.latest(self._kind):
            envelope, received = last.envelope, last.event
            answers = await log.since((CommandConfirmed, CommandRefused), last.seq)
            if all(answer.envelope.cause != envelope.id for answer in answers):
                # Stored in time, so the sender may have been told yes; stored late, so it was told no.
                in_time = (last.stored_at - envelope.at).total_seconds() < STORE_WITHIN_S
                await log.post(
                    CommandConfirmed(received.command, envelope.moment, recovered=True)
                    if in_time
                    else CommandRefused(received.command.party, NOT_STORED, received.wire),
                    envelope.id,
                ).stored
        await self.undecided.confirm_the_lost_again()
        self._open.set()

    async def submit(self, command: Command, arrived: Moment | None = None, **about: Any) -> bool:
        """True if the command is on disk and will be executed; False if it never will be. `about` is for its event."""
        log, request = self._log, self._kind(command, **about)
        arrived = arrived or log.clock.now()
        cause, stored = None, False
        try:
            async with asyncio.timeout(STORE_WITHIN_S - log.clock.age_s(arrived)), self._turn:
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
        await asyncio.wait([self._log.post(CommandRefused(party, reason, wire)).stored], timeout=1)
