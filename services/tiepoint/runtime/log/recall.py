"""Notices that the log has gone backwards, by what a second witness remembers of it.

Theory of operation
-------------------
A service's state is a fold over the log, so a log that has lost its end looks just like an older, sound one, and would
quietly lift a limit. Only something outside the bus can tell. Three witnesses keep the last decision: the arbiter's
disk, the devices service's disk, and the database.

1. At its start, each looks for its decision on the bus. If that is not there, it posts `DecisionRecalled`.
2. From then on the devices service holds the lower of that decision's limit and the log's.
3. The arbiter takes the recalled commands, applies what has come in since, and posts the result as `RecordInterrupted`.
   Its next decision says which one it was mended from, and that ends step 2.

A command that no decision has taken in yet is kept by the service that confirmed it: see `undecided`.
"""

import contextlib
from collections.abc import Sequence
from datetime import timedelta

import msgspec

from tiepoint.runtime import clock
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.bus.consumer import Message
from tiepoint.runtime.log.station_log import StationLog
from tiepoint_proto import events
from tiepoint_proto.events import CommandConfirmed, DecisionRecalled, Envelope, TargetDecided
from tiepoint_proto.subjects import subject
from tiepoint_proto.wording import decision_in_words, time_in_words

KEPT_ON_THE_BUS = timedelta(days=7)
"""An event that has been recorded may be trimmed after that long."""


async def check_the_log(log: StationLog, witness: str) -> None:
    """Recalls the decision on this replica's disk, if the bus has lost it."""
    await log.latest(TargetDecided)  # It waits until this replica holds the station.
    if noted := log.local_copy.noted(log.station, TargetDecided):
        await recall_if_lost(log, witness, noted)


async def recall_if_lost(
    log: StationLog,
    witness: str,
    decision: Envelope[TargetDecided],
    undecided: Sequence[Envelope[CommandConfirmed]] = (),
) -> None:
    """`undecided` are the commands that the witness knows to have been confirmed after that decision."""
    if await _is_lost(log.bus, decision) or await _lacks_a_command(log, decision.event.seen, undecided):
        last = undecided[-1] if undecided else decision
        when, what = time_in_words(last.at), decision_in_words(decision.event)
        log.logger.error("the bus has lost what stood at %s (%s); it is restored from %s", when, what, witness)
        commands = tuple(each.event.command for each in undecided)
        await log.post(DecisionRecalled(decision.event, last.moment, witness, commands)).stored


async def _lacks_a_command(log: StationLog, seen: int, commands: Sequence[Envelope[CommandConfirmed]]) -> bool:
    """Whether the bus lacks one of these commands, and the log has not been mended from them already."""
    if not commands:
        return False
    latest = await _last_decision(log.bus, log.station)
    if latest and latest.event.standing.accounts_for(commands[-1].moment):
        return False
    on_the_bus = await log.since([CommandConfirmed], seen)
    ids_on_the_bus = {each.envelope.id for each in on_the_bus}
    return any(each.id not in ids_on_the_bus for each in commands)


async def _is_lost(bus: Bus, decision: Envelope[TargetDecided]) -> bool:
    """Whether it is neither on the bus, nor made up for, nor old enough to have been trimmed."""
    seen = decision.event.seen
    if latest := await _last_decision(bus, decision.station):
        may_be_trimmed = clock.now().at - decision.at > KEPT_ON_THE_BUS and latest.event.seen > seen
        is_mended = latest.event.standing.accounts_for(decision.moment)
        if latest.id == decision.id or may_be_trimmed or is_mended:
            return False
    async for message in bus.all_on(subject(decision.station, TargetDecided), after=seen):
        found = _read(message)
        if found and found.id == decision.id:
            return False
        if found and found.event.seen > seen:  # It would have come before this one.
            return True
    return True


async def _last_decision(bus: Bus, station: str) -> Envelope[TargetDecided] | None:
    """Unlike `StationLog.latest`, it waits for no fence, and takes no earlier one for one that cannot be decoded."""
    message = await bus.last(subject(station, TargetDecided))
    return _read(message) if message else None


def _read(message: Message) -> Envelope[TargetDecided] | None:
    with contextlib.suppress(msgspec.DecodeError):
        return events.decode(message.body)
    return None
