"""What the database knows that the bus must be told: a log that has gone backwards, and a change of the signing key."""

import contextlib
import logging
from collections.abc import Awaitable, Callable, Collection

import msgspec

from tiepoint.audit.evidence.chain import TABLES
from tiepoint.audit.evidence.checkpoints import Key, public
from tiepoint.audit.store import stored
from tiepoint.audit.store.census import next_of
from tiepoint.audit.store.database import Connection
from tiepoint.audit.store.packed import among_the_packed
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.bus.consumer import Message
from tiepoint.runtime.log import recall
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint_proto import events
from tiepoint_proto.events import CommandConfirmed, Lane, SigningKeyChanged, TargetDecided
from tiepoint_proto.subjects import ANY, settings_subject, station_of

logger = logging.getLogger("recorder")


async def recorded_up_to(
    bus: Bus, lane: Lane, station: str, position: int, is_recorded: Callable[[Message], Awaitable[bool]]
) -> int:
    """The `position` of a station, or of `ANY`, unless the stream was cut short and uses its positions again.

    Then it is where the stream and the record part. Only the station's own events tell, as another replica may have
    recorded those of other stations since.
    """
    if not position:
        return 0
    there = await bus.first_from(lane, position)
    if there is None:
        is_whole = position <= await bus.head(lane)
    elif there.seq > position:
        is_whole = True  # It has been trimmed.
    else:
        is_whole = station in (ANY, station_of(there.subject)) and await is_recorded(there)
    if is_whole:
        return position
    known, unknown = 0, position
    while unknown - known > 1:
        middle = (known + unknown) // 2
        found = await next_of(bus, lane, station, middle - 1)
        if found and found.seq < unknown and await is_recorded(found):
            known = found.seq
        else:
            unknown = middle
    return known


async def recall_lost_decisions(
    connection: Connection, bus: Bus, stations: Collection[str], *, has_sites: bool
) -> None:
    """Of those that have their settings on this bus. On one with no settings yet, of all but a centre's."""
    is_new = not has_sites and not await bus.head(Lane.SETTINGS)
    of_a_kind = "SELECT n, body FROM tiepoint.events WHERE station = $1 AND kind = $2"
    for station in stations:
        if not (is_new or await bus.last(settings_subject(station), Lane.SETTINGS)):
            continue
        if last := await connection.fetchrow(f"{of_a_kind} ORDER BY n DESC LIMIT 1", station, TargetDecided.kind()):
            later = await connection.fetch(
                f"{of_a_kind} AND n > $3 ORDER BY n", station, CommandConfirmed.kind(), last[0]
            )
            with contextlib.suppress(msgspec.DecodeError):
                decision, *undecided = (events.decode(body) for _, body in (last, *later))
                await recall.recall_if_lost(unfenced_log(bus, station), "the database", decision, undecided)


async def tell_of_a_new_key(connection: Connection, bus: Bus, stations: Collection[str], key: Key) -> None:
    """Before the new key signs anything, as the last checkpoint is what shows the change."""
    for station in stations:
        last, signed = await stored.latest_checkpoint(connection, station)
        if signed and last.key != public(key):
            logger.warning("the record of %s was signed by %s, and is now signed by %s", station, last.key, public(key))
            await unfenced_log(bus, station).post(SigningKeyChanged(last.key, public(key), last.at)).stored


async def has(connection: Connection, lane: Lane, message: Message) -> bool:
    try:
        envelope = events.decode(message.body)
    except msgspec.DecodeError:
        return True  # It was set aside, or is of a later release. Either way it tells nothing.
    query = f"SELECT true FROM tiepoint.{TABLES[lane]} WHERE station = $1 AND at = $2 AND id = $3"
    identity = envelope.station, envelope.at, envelope.id
    if await connection.fetchval(query, *identity):
        return True
    if lane is Lane.LOG:
        return False
    # A removed station's last sample stays on the bus for longer than in the record.
    is_past_retention = "SELECT $1 < now() - keep_samples FROM tiepoint.retention"
    return bool(
        await among_the_packed(connection, [identity])
        or await connection.fetchval(is_past_retention, message.stored_at)
    )
