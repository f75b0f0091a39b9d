"""Each replica says every second which stations it holds, and what troubles it. That also renews its lease."""

import asyncio
import contextlib
import re
import socket
from collections.abc import Callable, Collection, Iterator
from datetime import datetime, timedelta

import msgspec
from nats.aio.msg import Msg

from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.clock import monotonic
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import ANY, lease_subject

SERVICES = ("gateway", "arbiter", "devices", "telemetry", "watchdog", "audit", "console")
EVERY_SERVICE = (*SERVICES, "aggregator")
"""With the one that runs only where there is a portfolio."""
SILENT_AFTER_S = 5.0
_RENEWED_WITHIN = timedelta(seconds=3)
FLEET = "*"
"""Stands for every station, where one replica does a service's work for all of them."""


class Heartbeat(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What one replica says of itself every second. While the bus keeps it, it is that replica's lease."""

    service: str
    replica: str
    seed: str = ""
    """Decides which stations fall to it. It is kept over a restart, so that they stay."""
    steady: bool = False
    """It has run for long enough to be handed stations."""
    ready: frozenset[str] = frozenset()
    starting: frozenset[str] = frozenset()
    unable: frozenset[str] = frozenset()
    """Stations whose address or serial port is not on its host."""
    problems: dict[str, str] = {}
    stalled_s: float = 0
    revision: int = 0
    """Of the settings that it runs with."""
    shows_presence: bool = False
    """It subscribes to its presence subject for as long as it is connected. The first release does not."""

    def holds(self, station: str) -> bool:
        return station in self.ready or station in self.starting


_decode = msgspec.json.Decoder(Heartbeat).decode


def host_name() -> str:
    return re.sub(r"[^A-Za-z0-9-]", "-", socket.gethostname())


async def renew(bus: Bus, heartbeat: Heartbeat) -> None:
    await bus.ask(lease_subject(heartbeat.service, heartbeat.replica), msgspec.json.encode(heartbeat))


async def release(bus: Bus, service: str, replica: str) -> None:
    await bus.ask(lease_subject(service, replica), b"", {"KV-Operation": "DEL"})


async def leases(bus: Bus, service: str = ANY, replica: str = ANY) -> list[Heartbeat]:
    """Those that have not run out."""
    found = {}
    async for message in bus.all_on(lease_subject(service, replica), Lane.LEASES):
        found[message.subject] = _read(message.body)
    return list(filter(None, found.values()))


async def still_holds(bus: Bus, service: str, replica: str, station: str) -> bool:
    """A restarted server has forgotten every lease, so a missing one counts only once it could have been renewed."""
    while not (last := await bus.last(lease_subject(service, replica), Lane.LEASES)):
        info = await bus.info(Lane.LEASES)
        age_of_the_stream = datetime.fromisoformat(info["ts"]) - datetime.fromisoformat(info["created"])
        if age_of_the_stream > _RENEWED_WITHIN:
            return False
        await asyncio.sleep(0.1)
    lease = _read(last.body)
    return lease is not None and lease.holds(station)


def troubles(heartbeats: list[Heartbeat], stations: Collection[str]) -> Iterator[str]:
    """What keeps these stations from being served. A site has no audit of its own, so none is asked for."""
    for service in EVERY_SERVICE:
        own = [each for each in heartbeats if each.service == service]
        problems = {name: problem for each in own for name, problem in each.problems.items()}
        for name in (FLEET, *stations):
            if name in problems:
                who = service if name == FLEET else f"{service} for {name}"
                yield f"{who}: {problems[name]}"
        missing = sorted(set(stations).difference(problems, *(each.ready for each in own)))
        if missing and service not in ("audit", "aggregator"):
            and_others = " and others" if len(missing) > 5 else ""
            yield f"{service} is not ready for {', '.join(missing[:5])}{and_others}"


def _read(body: bytes) -> Heartbeat | None:
    with contextlib.suppress(msgspec.DecodeError):
        return _decode(body)
    return None


class Membership:
    """The replicas that have been heard from, and from that, which services are working for a station."""

    def __init__(self, clock: Callable[[], float] = monotonic) -> None:
        self._clock = clock
        self._ready_at: dict[tuple[str, str], float] = {}
        self._last: dict[tuple[str, str], tuple[float, Heartbeat]] = {}
        self._troubled: set[str] = set()
        """The services that name any problem. Each station asks about each service twice a second."""

    async def listen(self, bus: Bus) -> None:
        def hear(message: Msg) -> None:
            if heartbeat := _read(message.data):
                self.note(heartbeat)

        await bus.listen(lease_subject(ANY, ANY), hear)

    def note(self, heartbeat: Heartbeat) -> None:
        now = self._clock()
        self._last = {key: (at, beat) for key, (at, beat) in self._last.items() if now - at < SILENT_AFTER_S}
        self._last[heartbeat.service, heartbeat.replica] = now, heartbeat
        self._troubled = {beat.service for _, beat in self._last.values() if beat.problems}
        self._ready_at |= {(heartbeat.service, station): now for station in heartbeat.ready}

    @property
    def stalled_s(self) -> float:
        """The longest that any service which is still heard has waited for the bus to store an event."""
        return max((heartbeat.stalled_s for heartbeat in self._recent()), default=0)

    def ever_heard(self, service: str, station: str) -> bool:
        return (service, station) in self._ready_at or (service, FLEET) in self._ready_at

    def problem(self, service: str, station: str) -> str | None:
        for heartbeat in self._recent(service) if service in self._troubled else ():
            if problem := heartbeat.problems.get(FLEET) or heartbeat.problems.get(station):
                return problem
        ready_at = self._ready_at.get((service, station), self._ready_at.get((service, FLEET), float("-inf")))
        return "is not running" if self._clock() - ready_at > SILENT_AFTER_S else None

    def _recent(self, service: str | None = None) -> list[Heartbeat]:
        since = self._clock() - SILENT_AFTER_S
        return [beat for at, beat in self._last.values() if at > since and service in (None, beat.service)]
