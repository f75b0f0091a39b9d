"""What the database knows that the bus must be told: a log that has gone backwards, and a change of the signing key."""

import contextlib
import logging

import msgspec

from tiepoint.audit.evidence.chain import TABLES
from tiepoint.audit.evidence.checkpoints import Key, public
from tiepoint.audit.store import stored
from tiepoint.audit.store.database import Connection
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.bus.consumer import Message
from tiepoint.runtime.log import recall
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint_proto import events
from tiepoint_proto.events import CommandConfirmed, Lane, SigningKeyChanged, TargetDecided
from tiepoint_proto.subjects import settings_subject

logger = logging.getLogger("recorder")


async def recorded_up_to(connection: Connection, bus: Bus, lane: Lane, position: int) -> int:
    """`position`, unless the stream was cut short and uses its positions again. Then where the two part."""

    async def is_recorded(at: int) -> bool:
        message = await bus.first_from(lane, at)
        if message is None:
            return at <= await bus.head(lane)
        return message.seq > position or await _has(connection, lane, message)

    if not position or await is_recorded(position):
        return position
    known, unknown = 0, position
    while unknown - known > 1:
        middle = (known + unknown) // 2
        known, unknown = (middle, unknown) if await is_recorded(middle) else (known, middle)
    return known


async def recall_lost_decisions(connection: Connection, bus: Bus, *, has_sites: bool) -> None:
    """Of the stations that have their settings on this bus. On one with no settings yet, of all but a centre's."""
    is_new = not has_sites and not await bus.head(Lane.SETTINGS)
    of_a_kind = "SELECT n, body FROM tiepoint.events WHERE station = $1 AND kind = $2"
    for station in await stored.stations(connection):
        if not (is_new or await bus.last(settings_subject(station), Lane.SETTINGS)):
            continue
        if last := await connection.fetchrow(f"{of_a_kind} ORDER BY n DESC LIMIT 1", station, TargetDecided.kind()):
            later = await connection.fetch(
                f"{of_a_kind} AND n > $3 ORDER BY n", station, CommandConfirmed.kind(), last[0]
            )
            with contextlib.suppress(msgspec.DecodeError):
                decision, *undecided = (events.decode(body) for _, body in (last, *later))
                await recall.recall_if_lost(unfenced_log(bus, station), "the database", decision, undecided)


async def tell_of_a_new_key(connection: Connection, bus: Bus, key: Key) -> None:
    """Before the new key signs anything, as the last checkpoint is what shows the change."""
    for station in await stored.stations(connection):
        last, signed = await stored.latest_checkpoint(connection, station)
        if signed and last.key != public(key):
            logger.warning("the record of %s was signed by %s, and is now signed by %s", station, last.key, public(key))
            await unfenced_log(bus, station).post(SigningKeyChanged(last.key, public(key), last.at)).stored


async def _has(connection: Connection, lane: Lane, message: Message) -> bool:
    try:
        envelope = events.decode(message.body)
    except msgspec.DecodeError:
        return True  # It was set aside, or is of a later release. Either way it tells nothing.
    query = f"SELECT true FROM tiepoint.{TABLES[lane]} WHERE station = $1 AND at = $2 AND id = $3"
    return bool(await connection.fetchval(query, envelope.station, envelope.at, envelope.id))
