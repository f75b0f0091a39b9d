"""What a service is to the process that runs it, and what the process gives it."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable, Collection, Coroutine
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet.health import HealthFile
from tiepoint.runtime.fleet.heartbeats import FLEET, Membership
from tiepoint.runtime.log.station_log import Kinds, StationLog
from tiepoint_proto.station import Station
from tiepoint_proto.values import HostPort


@dataclass(frozen=True)
class Context:
    """What a process gives its service: the bus, the options that it was started with, and the fleet."""

    bus: Bus
    http: HostPort
    db_url: str | None = None
    signing_key: Path | None = None
    time_stamper: str | None = None
    """The URL of an RFC 3161 authority."""
    https: ssl.SSLContext | None = None
    webhook: str | None = None
    sites: tuple[str, ...] = ()
    """At a centre: those whose record the audit collects, which the console shows, and the aggregator reaches."""
    recorded_elsewhere: bool = False
    state: Path | None = None
    """This replica's own folder."""
    spool_mb: float = 256
    portfolio: Path | None = None
    stations: dict[str, Station] = field(default_factory=dict)
    """The whole fleet, kept up to date."""
    settings_known: asyncio.Event = field(default_factory=asyncio.Event)
    site: str | None = None
    """The name of the site that this runs at."""
    centre_parties: frozenset[str] = frozenset()
    """At a site: the parties in whose name the centre's aggregator may hand in duties."""
    membership: Membership = field(default_factory=Membership)
    """The replicas that have been heard from, if the service has it listen."""
    health_file: HealthFile = field(default_factory=HealthFile.from_environment)


class Health(Protocol):
    """Where the work for the whole fleet says how it is, for the replica's heartbeat."""

    ready: bool
    problems: dict[str, str]


@dataclass(frozen=True)
class Service:
    """The work that a service gives a replica to run: for each station, in each replica, or once for the fleet."""

    serve: Callable[[Station, StationLog], Awaitable[None]] | None = None
    """The work for one station. It runs until it is cancelled."""
    follows: Kinds = ()
    """The kinds of event on the log's stream that `serve` may follow."""
    shared: Callable[[], Coroutine[Any, Any, None]] | None = None
    """Work that every replica does once."""
    for_the_fleet: Callable[[str, Health], Coroutine[Any, Any, None]] | None = None
    """Work that is done once for each of the `parts`, and that needs neither settings nor a fence on the bus."""
    parts: Callable[[], Collection[str]] = lambda: [FLEET]
    """What the replicas share out for that work. With only one part, the other replicas stand by."""
    can_serve: Callable[[Station], bool] = lambda _: True
    """Whether this host has what the station needs."""
    depends_on: Callable[[Station], object] = lambda station: station
    """A station's work starts over when this changes."""
