"""The routes by which a third party sets and lifts its own limit, or its own reactive function."""

import hashlib
import hmac
from datetime import datetime
from typing import Annotated, Any, Literal

import msgspec
from litestar import Router, delete, put
from litestar.connection import ASGIConnection
from litestar.datastructures import State
from litestar.exceptions import (
    HTTPException,
    NotAuthorizedException,
    PermissionDeniedException,
    ServiceUnavailableException,
    ValidationException,
)
from litestar.handlers import BaseRouteHandler
from litestar.params import FromPath, JSONBody, RawBody
from msgspec import Meta, Struct

from tiepoint.console.desks import Desks, Outcome
from tiepoint.runtime.commands import NOT_STORED
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Command, Control


class UnknownOutcomeException(HTTPException):
    """It may or may not be carried out. Send it again."""

    status_code = 504


_FAILURES: dict[Outcome, tuple[type[HTTPException], str]] = {
    "past": (ValidationException, "until is in the past, by the station's time"),
    "refused": (ServiceUnavailableException, f"{NOT_STORED}; it will not be carried out"),
    "unknown": (UnknownOutcomeException, "the console that holds the station did not answer; send it again"),
}

Until = Annotated[datetime, Meta(tz=True, description="When it ends by itself, with a time zone.")]


class Limit(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Give either kw or percent."""

    kw: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    percent: Annotated[float, Meta(ge=0, le=100, description="Of the plant's maximum.")] | None = None
    until: Until | None = None


class ReactiveFunction(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Give one of kvar, cos_phi and curve. Positive is into the grid (over-excited); negative absorbs."""

    kvar: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None
    cos_phi: Annotated[float, Meta(ge=-1, le=1)] | None = None
    curve: Literal["cos_phi_of_p", "q_of_u"] | None = None
    until: Until | None = None


def own_party_only(connection: ASGIConnection[Any, Any, Any, State], _: BaseRouteHandler) -> None:
    """Without a known token, nothing is said about which stations and parties exist."""
    scheme, _space, token = connection.headers.get("authorization", "").partition(" ")
    digest = hashlib.sha256(token.strip().encode("latin-1")).hexdigest()
    stations: dict[str, Station] = connection.app.state.stations
    holders = {
        (name, party.id)
        for name, station in stations.items()
        for party in station.parties
        if party.token_sha256 and hmac.compare_digest(party.token_sha256.lower(), digest)
    }
    if scheme.lower() != "bearer" or not token.strip() or not holders:
        raise NotAuthorizedException("send Authorization: Bearer TOKEN", headers={"WWW-Authenticate": "Bearer"})
    if (connection.path_params["station"], connection.path_params["party"]) not in holders:
        raise PermissionDeniedException("this token is not that party's at that station")


_REFUSALS: list[type[HTTPException]] = [
    NotAuthorizedException,
    PermissionDeniedException,
    *(kind for kind, _ in _FAILURES.values()),
]


@put("/limits/{party:str}", summary="Set a party's limit", raises=_REFUSALS)
async def set_limit(
    state: State, station: FromPath[str], party: FromPath[str], data: JSONBody[Limit], body: RawBody
) -> Limit:
    """Replaces the party's earlier limit. Success means that it is stored and will be carried out."""
    values = {Control.LIMIT_KW: data.kw, Control.LIMIT_PERCENT: data.percent}
    await _set(state.desks, station, party, data, body, values, "give either kw or percent")
    return data


@delete("/limits/{party:str}", summary="Lift a party's limit", raises=_REFUSALS)
async def lift_limit(state: State, station: FromPath[str], party: FromPath[str]) -> None:
    await _submit(state.desks, station, Command(party, Control.LIMIT_KW, None))


@put("/reactive/{party:str}", summary="Set a party's reactive function", raises=_REFUSALS)
async def set_reactive(
    state: State, station: FromPath[str], party: FromPath[str], data: JSONBody[ReactiveFunction], body: RawBody
) -> ReactiveFunction:
    """It applies while the operator has no function on. Among third parties the latest applies."""
    if data.cos_phi == 0:
        raise ValidationException("cos_phi must not be 0")
    values = {Control.Q_KVAR: data.kvar, Control.COS_PHI: data.cos_phi}
    values |= {Control(f"{data.curve}_on"): 1} if data.curve else {}
    await _set(state.desks, station, party, data, body, values, "give one of kvar, cos_phi and curve")
    return data


@delete("/reactive/{party:str}", summary="Lift a party's reactive function", raises=_REFUSALS)
async def lift_reactive(state: State, station: FromPath[str], party: FromPath[str]) -> None:
    await _submit(state.desks, station, Command(party, Control.Q_KVAR, None))


async def _set(
    desks: Desks,
    station: str,
    party: str,
    data: Limit | ReactiveFunction,
    body: bytes,
    values: dict[Control, float | None],
    exactly_one: str,
) -> None:
    try:
        msgspec.json.decode(body, type=type(data))  # Litestar alone would take the text "5" for a number.
    except msgspec.DecodeError as error:
        raise ValidationException(str(error)) from None
    given = [(control, value) for control, value in values.items() if value is not None]
    if len(given) != 1:
        raise ValidationException(exactly_one)
    await _submit(desks, station, Command(party, *given[0], until=data.until))


async def _submit(desks: Desks, station: str, command: Command) -> None:
    if failure := _FAILURES.get(await desks.submit(station, command)):
        raise failure[0](failure[1])


router = Router(
    "/stations/{station:str}",
    route_handlers=[set_limit, lift_limit, set_reactive, lift_reactive],
    guards=[own_party_only],
    security=[{"token": []}],
)
