"""Keeps confirmed commands on this replica's disk until the arbiter has decided on them.

From its decision on, a command has other witnesses (see `recall`). Before it, a log that loses its end would lose the
command without a trace, although its sender was told yes.
"""

import asyncio
import contextlib

import msgspec

from tiepoint.runtime.log.station_log import StationLog
from tiepoint_proto import events
from tiepoint_proto.events import CommandConfirmed, CommandReceived, CommandRefused, Moment, TargetDecided
from tiepoint_proto.values import from_text
from tiepoint_proto.vocabulary import Command
from tiepoint_proto.wording import asked

_LOOKS_EVERY_S = 1.0
_STALE_AFTER_S = 900.0
"""Another replica may have taken newer commands since, so an older one is reported instead of carried out."""


class _Noted(msgspec.Struct, frozen=True):
    """One command, with the id and the position of its first event."""

    command: Command
    received: Moment
    id: str
    position: int


_decode = msgspec.json.Decoder(list[_Noted], dec_hook=from_text).decode


class Undecided:
    """The commands that one service has confirmed for one station, and that no decision is known to have taken in."""

    def __init__(self, log: StationLog, kind: type[CommandReceived]) -> None:
        self._log, self._place = log, f"{log.station}/undecided-1/{kind.kind()}"
        self._noted: list[_Noted] = []
        self._has_some = asyncio.Event()

    def add(self, command: Command, received: Moment, event_id: str, position: int) -> None:
        self._keep([*self._noted, _Noted(command, received, event_id, position)])

    async def confirm_the_lost_again(self) -> None:
        """In their order. To do so for one that a recalled decision has taken in changes nothing."""
        log = self._log
        noted: list[_Noted] = []
        with contextlib.suppress(msgspec.DecodeError):
            noted = _decode(log.local_copy.read(self._place))
        if not noted:
            return
        stored = await log.since([CommandConfirmed, CommandRefused], min(each.position for each in noted))
        answers = {each.envelope.cause: each.event for each in stored}
        decision = await log.latest(TargetDecided)
        last_of = {each.command.key: each for each in noted}
        kept = []
        for each in noted:
            command = each.command
            if each.id in answers:
                if isinstance(answers[each.id], CommandConfirmed):
                    kept.append(each)
            elif decision and _has_taken_in(decision.event, last_of[command.key]):
                pass  # It was trimmed, or the log has been mended.
            elif log.clock.age_s(each.received) > _STALE_AFTER_S:
                log.logger.error("the bus has lost %s's command, too long ago: %s", command.party, asked(command))
            else:
                log.logger.error("the bus has lost %s's command; it is restored: %s", command.party, asked(command))
                position = await log.post(CommandConfirmed(command, each.received, recovered=True), each.id).stored
                kept.append(msgspec.structs.replace(each, position=position - 1))
        self._keep(kept)

    async def forget_the_decided(self) -> None:
        """Runs for as long as the station is held."""
        while await self._has_some.wait():
            await asyncio.sleep(_LOOKS_EVERY_S)  # Not while the command is on its way to the plant.
            answers = await self._log.since([CommandConfirmed], min(each.position for each in self._noted))
            decision = await self._log.latest(TargetDecided)
            await asyncio.sleep(_LOOKS_EVERY_S)  # The decision has then reached the other witnesses.
            decided = {each.envelope.cause for each in answers if decision and each.seq <= decision.event.seen}
            self._keep([each for each in self._noted if each.id not in decided])

    def _keep(self, noted: list[_Noted]) -> None:
        if noted != self._noted or not noted:
            self._log.local_copy.write(self._place, events.encode(noted))
        self._noted = noted
        if noted:
            self._has_some.set()
        else:
            self._has_some.clear()


def _has_taken_in(decision: TargetDecided, noted: _Noted) -> bool:
    """Its position alone does not tell, as a log that has lost its end may use positions again."""
    if decision.seen <= noted.position:
        return False
    command = noted.command
    standing = (*decision.standing.in_force, *decision.standing.deferred)
    if command.value is None:
        return all(each.key != command.key for each in standing)
    return command in standing
