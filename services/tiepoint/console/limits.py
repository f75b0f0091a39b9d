"""The routes by which a third party sets and lifts its own limit."""

import hashlib
import hmac
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any

import msgspec
from litestar import Router, delete, put
from litestar.connection import ASGIConnection
from litestar.datastructures import State
from litestar.exceptions import (
    NotAuthorizedException,
    PermissionDeniedException,
    ServiceUnavailableException,
    ValidationException,
)
from litestar.handlers import BaseRouteHandler
from litestar.params import FromPath, JSONBody, RawBody
from msgspec import Meta, Struct

from tiepoint.runtime.clock import StationClock
from tiepoint.runtime.commands import NOT_STORED, Desk
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Command, Control


@dataclass(frozen=True)
class Served:
    station: Station
    desk: Desk
    clock: StationClock


class Limit(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Give either kw or percent."""

    kw: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    percent: Annotated[float, Meta(ge=0, le=100, description="Of the plant's maximum.")] | None = None
    until: Annotated[datetime, Meta(tz=True, description="When it ends by itself, with a time zone.")] | None = None


def own_limit_only(connection: ASGIConnection[Any, Any, Any, State], _: BaseRouteHandler) -> None:
    """Without a known token, nothing is said about which stations and parties exist."""
    scheme, _space, token = connection.headers.get("authorization", "").partition(" ")
    digest = hashlib.sha256(token.strip().encode("latin-1")).hexdigest()
    served: dict[str, Served] = connection.app.state.served
    holders = {
        (name, party.id)
        for name, each in served.items()
        for party in each.station.parties
        if party.token_sha256 and hmac.compare_digest(party.token_sha256.lower(), digest)
    }
    if scheme.lower() != "bearer" or not token.strip() or not holders:
        raise NotAuthorizedException("send Authorization: Bearer TOKEN", headers={"WWW-Authenticate": "Bearer"})
    if (connection.path_params["station"], connection.path_params["party"]) not in holders:
        raise PermissionDeniedException("this token is not that party's at that station")


_REFUSALS = [ValidationException, NotAuthorizedException, PermissionDeniedException, ServiceUnavailableException]


@put(summary="Set a party's limit", raises=_REFUSALS)
async def set_limit(
    state: State, station: FromPath[str], party: FromPath[str], data: JSONBody[Limit], body: RawBody
) -> Limit:
    """Replaces the party's earlier limit. Success means that it is stored and will be carried out."""
    served: Served = state.served[station]
    try:
        msgspec.json.decode(body, type=Limit)  # Litestar alone would take the text "5" for a number.
    except msgspec.DecodeError as error:
        raise ValidationException(str(error)) from None
    if (data.kw is None) == (data.percent is None):
        raise ValidationException("give either kw or percent")
    if data.until and data.until <= served.clock.time_at(served.clock.now()):
        raise ValidationException("until is in the past, by the station's time")
    control, value = (Control.LIMIT_PERCENT, data.percent) if data.kw is None else (Control.LIMIT_KW, data.kw)
    await _submit(served, Command(party, control, value, until=data.until))
    return data


@delete(summary="Lift a party's limit", raises=_REFUSALS)
async def lift_limit(state: State, station: FromPath[str], party: FromPath[str]) -> None:
    await _submit(state.served[station], Command(party, Control.LIMIT_KW, None))


async def _submit(served: Served, command: Command) -> None:
    if not await served.desk.submit(command):
        raise ServiceUnavailableException(f"{NOT_STORED}; it will not be carried out")


router = Router(
    "/stations/{station:str}/limits/{party:str}",
    route_handlers=[set_limit, lift_limit],
    guards=[own_limit_only],
    security=[{"token": []}],
)
