"""What every route has: the console that it serves, and a guard that lets no request pass without a credential."""

import time
from dataclasses import dataclass, field
from typing import Any

from litestar import Request
from litestar.connection import ASGIConnection
from litestar.exceptions import (
    NotAuthorizedException,
    NotFoundException,
    PermissionDeniedException,
    ServiceUnavailableException,
    TooManyRequestsException,
)
from litestar.handlers import BaseRouteHandler

from tiepoint.console import grants
from tiepoint.console.event_streams import EventStreams
from tiepoint.console.grants import RIGHTS, Grant
from tiepoint.console.holders import Holders
from tiepoint.console.rates import Rate
from tiepoint.console.routing import CommandRouting
from tiepoint.console.sites import Site, Sites
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet.access import Access, digest
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import ANY

Connection = ASGIConnection[Any, Grant, Any, Any]
ApiRequest = Request[Grant, Any, Any]

PAGE_HEADER = "X-Tiepoint-Page"
"""Another site can make a browser send the cookie, but not this."""


@dataclass(frozen=True)
class Console:
    """What the routes of one console replica share."""

    bus: Bus
    stations: dict[str, Station]
    routing: CommandRouting
    holders: Holders
    sites: Sites
    streams: EventStreams
    access: Access = field(default_factory=Access)
    by_credential: Rate = field(default_factory=lambda: Rate(per_second=50, burst=2000))
    without_one: Rate = field(default_factory=lambda: Rate(per_second=1, burst=60))

    def stations_of(self, grant: Grant) -> list[Station]:
        return [station for station in self.stations.values() if grant.covers(station)]

    def site_of(self, station: str) -> Site | None:
        """No site can pass for a station of this console's own bus."""
        return None if station in self.stations else self.sites.of(station)


def console_of(connection: Connection) -> Console:
    console: Console = connection.app.state.console
    return console


def cookie_name(connection: Connection) -> str:
    """Browsers share cookies among the ports of a host, and several stacks may run on one."""
    port = connection.headers.get("host", "").rpartition(":")[2]
    return f"tiepoint-{port}" if port.isascii() and port.isdigit() else "tiepoint"


def identify(connection: Connection) -> Grant | None:
    console = console_of(connection)
    if header := connection.headers.get("authorization"):
        scheme, _, token = header.partition(" ")
        is_token = scheme.lower() == "bearer" and token.strip()
        return grants.of_token(digest(token.strip()), console.access, console.stations) if is_token else None
    if connection.scope.get("method") != "GET" and PAGE_HEADER not in connection.headers:
        return None
    session = connection.cookies.get(cookie_name(connection))
    return grants.of_session(digest(session), console.access, console.stations) if session else None


async def guard(connection: Connection, handler: BaseRouteHandler) -> None:
    """Without a credential for it, nothing is said about whether a station or a party exists."""
    console, grant = console_of(connection), identify(connection)
    address = connection.client.host if connection.client else ""
    rate, key = (console.by_credential, grant.token_sha256) if grant else (console.without_one, address)
    if not rate.allows(key, time.monotonic()):
        raise TooManyRequestsException(
            f"too many requests; send {rate.per_second:g} a second", headers={"Retry-After": "1"}
        )
    if not grant and not console.access.known:
        raise ServiceUnavailableException("the tokens cannot be read until the bus answers")
    if not grant:
        raise NotAuthorizedException(
            "sign in, or send Authorization: Bearer TOKEN", headers={"WWW-Authenticate": "Bearer"}
        )
    connection.scope["user"] = grant
    if (right := handler.opt["right"]) not in RIGHTS[grant.role]:
        raise PermissionDeniedException(f"a {grant.role} may not {right}")
    if (name := connection.path_params.get("station")) is not None:
        require_station(console, grant, name)
        if (site := console.site_of(name)) and connection.scope.get("method") != "GET":
            raise PermissionDeniedException(f"station {name} is read-only here; use the console of site {site.name}")
        party = grant.party_at(name)
        if party and connection.path_params.get("party", party) != party:
            raise PermissionDeniedException("this token is not that party's at that station")


def require_station(console: Console, grant: Grant, name: str) -> None:
    if console.site_of(name) and grant.covers_at_a_site(name):
        return
    if name not in console.stations and grant.role != "party" and grant.parties.keys() & {name, ANY}:
        raise NotFoundException(f"there is no station {name}")
    if name not in console.stations or not grant.covers(console.stations[name]):
        raise PermissionDeniedException("this token is not for that station")
