"""Feeds the rules from the log, and stores each decision.

Each `TargetDecided` is also the arbiter's snapshot: it holds all that stands, and the position of the last input that
it has seen. A start goes on from there. Likewise each `TripRequested` holds the position of its command, so that a
command which is read again asks for no second trip.
"""

from importlib.metadata import version
from typing import Any

from msgspec.structs import replace

from tiepoint.arbiter.mending import latest_to_mend, mend
from tiepoint.arbiter.rules import Arbiter
from tiepoint.runtime.log.recall import check_the_log
from tiepoint.runtime.log.station_log import StationLog, Stored
from tiepoint.runtime.service import Context, Service
from tiepoint_proto.events import (
    ARBITER_INPUTS,
    CommandConfirmed,
    CommandExpired,
    DecisionRecalled,
    Standing,
    StationConfigured,
    TargetDecided,
    TripDeclined,
    TripRequested,
)
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Command, Control

_FOLLOWS = (*ARBITER_INPUTS, DecisionRecalled)
_CHECK_EXPIRY_EVERY_S = 1.0
"""A synchronisation can move the station's time, so an expiry is never slept for in one piece."""


def service(context: Context) -> Service:
    return Service(serve, _FOLLOWS)


async def serve(station: Station, log: StationLog) -> None:
    async with log.follow(*_FOLLOWS) as feed:
        await check_the_log(log, "the arbiter's disk")
        last = await log.latest(TargetDecided)
        last_trip = await log.latest(TripRequested)
        await _announce(station, log, afresh=last is None)
        await feed.rewind(last.event.seen if last else 0, *_FOLLOWS)
        arbiter = Arbiter(station, last.event.standing if last else Standing())
        tripped = last_trip.event.seen if last_trip else 0
        expired: set[Command] = set()
        wait_s: float | None = 0
        while True:
            # One decision for all that is waiting: catching up must not act out limits that are already history.
            arrived = await feed.take(wait_s)
            known = arbiter.standing
            while recalled := latest_to_mend([each for each in arrived if _is_a_recall(each)], known):
                known, position = await mend(station, log, recalled)
                while arrived[-1].seq < position:
                    arrived += await feed.take()
            if inputs := [each for each in arrived if not _is_a_recall(each)]:
                for stored in inputs:
                    arbiter = arbiter.after(stored.event)
                    if _opens_breaker(stored) and stored.seq > tripped:
                        _trip(arbiter, stored, log)
                decided = TargetDecided(arbiter.target, arbiter.standing, inputs[-1].seq)
                posted = log.post(decided, inputs[-1].envelope.id)
                await posted.stored
                log.local_copy.note(posted.envelope)
                expired.clear()
            log.ready = True
            wait_s = await _expire(arbiter.standing, expired, log)


async def _announce(station: Station, log: StationLog, afresh: bool) -> None:
    """Settings are an input like any other, so that an old period is replayed with its own."""
    public = replace(station, parties=tuple(replace(party, token_sha256=None) for party in station.parties))
    configured = StationConfigured(public, version("tiepoint"))
    last = await log.latest(StationConfigured)
    if afresh or last is None or last.event != configured:
        await log.post(configured).stored


def _is_a_recall(stored: Stored[Any]) -> bool:
    return isinstance(stored.event, DecisionRecalled)


def _opens_breaker(stored: Stored[Any]) -> bool:
    return isinstance(stored.event, CommandConfirmed) and stored.event.command.control is Control.OPEN_BREAKER


def _trip(arbiter: Arbiter, stored: Stored[CommandConfirmed], log: StationLog) -> None:
    if arbiter.may_trip:
        log.post(TripRequested(stored.event.received, stored.seq), stored.envelope.id)
    else:
        log.post(TripDeclined("the station is in local mode"), stored.envelope.id)


async def _expire(standing: Standing, expired: set[Command], log: StationLog) -> float | None:
    """The rules read no clock, so the end of a command is an event too. Returns when to look again."""
    now = log.clock.time_at(log.clock.now())
    left_s = {command: (command.until - now).total_seconds() for command in standing.in_force if command.until}
    for command in left_s.keys() - expired:
        if left_s[command] <= 0:
            expired.add(command)
            await log.post(CommandExpired(command)).stored
    if not left_s:
        return None
    still_to_come_s = [left for left in left_s.values() if left > 0]
    return min([_CHECK_EXPIRY_EVERY_S, *still_to_come_s])
