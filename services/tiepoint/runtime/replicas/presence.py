"""Ends the lease of a replica whose connection has closed, so that its stations need not wait for it to run out.

Theory of operation
-------------------
The obvious way to a quicker take-over is a shorter lease. But a lease cannot tell a dead process from a busy one, and a
short one would move stations whenever a host is loaded. The bus can tell: when a process ends, its host closes its
connection. So each replica subscribes to a subject of its own, and the others send it an empty request twice a second.
No replica ever answers. The bus does, with "no responders", once nobody subscribes.

| The other replica                           | The request      | Its lease                                   |
| ------------------------------------------- | ---------------- | ------------------------------------------- |
| runs, is busy, or stands still              | gets no answer   | stays while it is renewed, and 5 s more     |
| has lost its host or its network            | gets no answer   | the same, as its connection stays open      |
| is connecting again, as to another server   | "no responders"  | stays, if it is back within a second        |
| has ended                                   | "no responders"  | is ended after a second                     |

The end is fenced on the heartbeat that was the last when the second began, so a replica that has renewed its lease
since then keeps it. One that was alive after all is then like any that is cut off from the bus (`leases`).
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Sequence

import nats.errors

from tiepoint.runtime.bus.connection import Bus, Fence
from tiepoint.runtime.fleet.heartbeats import Heartbeat
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import lease_subject, presence_subject

logger = logging.getLogger("replica")

_EVERY_S = 0.5
_FURTHER_CHECKS = 2
"""After the first that finds a replica absent."""


async def show(bus: Bus, service: str, replica: str) -> bool:
    """For as long as the process lasts. False if the server's users were set up by a release that did not allow it."""
    place = presence_subject(service, replica)
    await bus.listen(place, lambda _: None)
    await bus.head(Lane.LEASES)  # A refusal comes before this answer.
    is_refused = place.lower() in str(bus.client.last_error)
    if is_refused:
        logger.warning("the bus refuses %s, so a take-over waits for the lease; run `tiepoint secrets` again", place)
    return not is_refused


async def watch(bus: Bus, others: Callable[[], Sequence[Heartbeat]], ended: Callable[[], None]) -> None:
    """Calls `ended` whenever one of the `others` has lost its lease for being absent."""

    async def check(other: Heartbeat) -> None:
        if await _end_if_absent(bus, other):
            ended()

    checks: dict[str, asyncio.Task[None]] = {}
    async with asyncio.TaskGroup() as tasks:
        while True:
            checks = {replica: task for replica, task in checks.items() if not task.done()}
            for other in others():
                if other.shows_presence and other.replica not in checks:
                    checks[other.replica] = tasks.create_task(check(other))
            await asyncio.sleep(_EVERY_S)


async def _end_if_absent(bus: Bus, other: Heartbeat) -> bool:
    if not await _is_absent(bus, other):
        return False
    place = lease_subject(other.service, other.replica)
    lease = await bus.last(place, Lane.LEASES)
    if lease is None or not lease.body:
        return False
    for _ in range(_FURTHER_CHECKS):
        await asyncio.sleep(_EVERY_S)
        if not await _is_absent(bus, other):
            return False
    logger.warning("the connection of %s has closed; its lease is ended unless it has been renewed", other.replica)
    # Only one try: by a later one, the other may be back and waiting for the same outage to end.
    with contextlib.suppress(nats.errors.Error, OSError):
        await bus.request(place, b"", _EVERY_S, {"KV-Operation": "DEL"} | Fence(place, lease.seq).headers)
    return True


async def _is_absent(bus: Bus, other: Heartbeat) -> bool:
    """Only the bus's own word counts. Silence may as well be this process's or the bus's."""
    with contextlib.suppress(nats.errors.Error, OSError):
        try:
            if bus.connected:
                await bus.request(presence_subject(other.service, other.replica), b"", _EVERY_S / 2)
        except nats.errors.NoRespondersError:
            return True
    return False
