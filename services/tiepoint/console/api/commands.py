"""The routes by which a third party sets, schedules and lifts its own limit, or its own reactive function."""

import secrets
from datetime import datetime
from typing import Annotated, Literal

import msgspec
from litestar import Router, delete, get, post, put
from litestar.exceptions import NotFoundException, ValidationException
from litestar.params import FromPath, JSONBody
from msgspec import Meta, Struct

from tiepoint.console.api.guard import ApiRequest, console_of
from tiepoint.console.grants import Right
from tiepoint.console.views import ScheduledLimit, scheduled_limit
from tiepoint.runtime import clock
from tiepoint_proto.events import Scheduled
from tiepoint_proto.questions import HandIn, Schedule, Withdraw
from tiepoint_proto.vocabulary import NO_PARTIES, Command, Control

Until = Annotated[datetime, Meta(tz=True, description="When it ends by itself, with a time zone.")]
Kw = Annotated[float, Meta(ge=0, le=1e9)]
Percent = Annotated[float, Meta(ge=0, le=100, description="Of the plant's maximum.")]


class Limit(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A party's limit on active power. Give either kw or percent."""

    kw: Kw | None = None
    percent: Percent | None = None
    until: Until | None = None


class LimitToCome(Struct, forbid_unknown_fields=True, rename={"start": "from"}):
    """A limit for a period. Give either kw or percent."""

    start: Annotated[datetime, Meta(tz=True)]
    until: Until
    kw: Kw | None = None
    percent: Percent | None = None


class ReactiveFunction(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A party's reactive function.

    Give one of kvar, cos_phi and curve. Positive is into the grid (over-excited); negative absorbs.
    """

    kvar: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None
    cos_phi: Annotated[float, Meta(ge=-1, le=1)] | None = None
    curve: Literal["cos_phi_of_p", "q_of_u"] | None = None
    until: Until | None = None


@get("/parties", summary="The parties that this token may command for")
async def parties(request: ApiRequest, station: FromPath[str]) -> list[str]:
    return await _parties(request, station)


@put("/limits/{party:str}", summary="Set a party's limit")
async def set_limit(request: ApiRequest, station: FromPath[str], party: FromPath[str], data: JSONBody[Limit]) -> Limit:
    """Replaces the party's earlier limit. Success means that it is stored and will be carried out."""
    await _submit(request, station, Command(party, *await _level(request, data), until=data.until))
    return data


@delete("/limits/{party:str}", summary="Lift a party's limit")
async def lift_limit(request: ApiRequest, station: FromPath[str], party: FromPath[str]) -> None:
    """Its scheduled limits stay."""
    await _submit(request, station, Command(party, Control.LIMIT_KW, None))


@post("/schedule/{party:str}", summary="Schedule a limit")
async def schedule(
    request: ApiRequest, station: FromPath[str], party: FromPath[str], data: JSONBody[LimitToCome]
) -> ScheduledLimit:
    """It stands beside the party's other limits, and the lowest wins."""
    command = Command(party, *await _level(request, data), secrets.token_hex(4), data.until)
    if data.until <= data.start:
        raise ValidationException("until is not after from")
    await _require_party(request, station, party)
    await console_of(request).routing.submit(station, Schedule(Scheduled(command, data.start, request.user.name)))
    return scheduled_limit(command, data.start, request.user.name)


@delete("/schedule/{party:str}/{entry:str}", summary="Withdraw a scheduled limit")
async def withdraw(request: ApiRequest, station: FromPath[str], party: FromPath[str], entry: FromPath[str]) -> None:
    """One that has begun is lifted."""
    await console_of(request).routing.submit(station, Withdraw(party, entry, request.user.name))


@put("/reactive/{party:str}", summary="Set a party's reactive function")
async def set_reactive(
    request: ApiRequest, station: FromPath[str], party: FromPath[str], data: JSONBody[ReactiveFunction]
) -> ReactiveFunction:
    """It applies while the operator has no function on. Among third parties the latest applies."""
    if data.cos_phi == 0:
        raise ValidationException("cos_phi must not be 0")
    values = {Control.Q_KVAR: data.kvar, Control.COS_PHI: data.cos_phi}
    if data.curve:
        values[Control(f"{data.curve}_on")] = 1
    given = await _one_of(request, data, values, "give one of kvar, cos_phi and curve")
    await _submit(request, station, Command(party, *given, until=data.until))
    return data


@delete("/reactive/{party:str}", summary="Lift a party's reactive function")
async def lift_reactive(request: ApiRequest, station: FromPath[str], party: FromPath[str]) -> None:
    await _submit(request, station, Command(party, Control.Q_KVAR, None))


async def _level(request: ApiRequest, data: Limit | LimitToCome) -> tuple[Control, float]:
    values = {Control.LIMIT_KW: data.kw, Control.LIMIT_PERCENT: data.percent}
    return await _one_of(request, data, values, "give either kw or percent")


async def _one_of(
    request: ApiRequest, data: Struct, values: dict[Control, float | None], otherwise: str
) -> tuple[Control, float]:
    try:
        msgspec.json.decode(await request.body(), type=type(data))  # Litestar alone would take "5" for a number.
    except msgspec.DecodeError as error:
        raise ValidationException(str(error)) from None
    given = [(control, value) for control, value in values.items() if value is not None]
    if len(given) != 1:
        raise ValidationException(otherwise)
    return given[0]


async def _submit(request: ApiRequest, station: str, command: Command) -> None:
    await _require_party(request, station, command.party)
    await console_of(request).routing.submit(station, HandIn(command, clock.now(), request.user.name))


async def _require_party(request: ApiRequest, station: str, party: str) -> None:
    """A party of the station file needs no look at the station's state."""
    is_in_the_file = any(each.id == party for each in console_of(request).stations[station].parties)
    if not is_in_the_file and party not in await _parties(request, station):
        raise NotFoundException(f"station {station} has no third party {party}")


async def _parties(request: ApiRequest, station: str) -> list[str]:
    """An administrator's include a party that was taken out of the file with its limit standing."""
    if own := request.user.party_at(station):
        return [own]
    console = console_of(request)
    if console.site_of(station):
        return []
    in_the_file = [party.id for party in console.stations[station].parties]
    standing = (command.party for command in (await console.holders.state(station)).standing.in_force)
    return sorted({*in_the_file, *standing}.difference(NO_PARTIES))


router = Router(
    "/stations/{station:str}",
    route_handlers=[parties, set_limit, lift_limit, schedule, withdraw, set_reactive, lift_reactive],
    opt={"right": Right.COMMAND},
    tags=["Commands"],
)
