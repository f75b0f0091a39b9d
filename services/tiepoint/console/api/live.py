"""The routes that show the fleet, a station and the alarms as they are now."""

from typing import Annotated, TypeVar

import msgspec
from litestar import Router, get, post
from litestar.params import FromPath, JSONBody, QueryParameter
from msgspec import Meta, Struct
from msgspec.structs import replace

from tiepoint.console import views
from tiepoint.console.api.guard import ApiRequest, console_of
from tiepoint.console.api.paging import Limit, Offset, Page, page
from tiepoint.console.grants import Right
from tiepoint.console.sites import SiteView
from tiepoint.runtime.bus import calls
from tiepoint.runtime.fleet.live_states import ChartPoint
from tiepoint_proto.events import Alarm
from tiepoint_proto.questions import (
    Acknowledge,
    DeviceReading,
    Devices,
    Frame,
    Points,
    PointValue,
    Question,
    ShowChart,
    ShowDetail,
    Traffic,
)
from tiepoint_proto.subjects import ANY

T = TypeVar("T")

_ANSWER_WITHIN_S = 2
Search = Annotated[
    str, QueryParameter(max_length=200, description="Words in the id, the site, the holder or an alarm.")
]


class Fleet(Page[views.Summary]):
    """A page of stations, with totals."""

    power_kw: float
    """The sum of the fresh readings of all stations that match, as are the two counts."""
    limited: int
    alarmed: int
    sites: list[SiteView]
    """At a centre, for a viewer or an administrator of all stations."""


class StationAlarm(Struct):
    """An alarm, and the station that has it."""

    station: str
    alarm: Alarm
    site: str | None = None
    """An alarm of a site is acknowledged there."""


class Alarms(Page[StationAlarm]):
    """A page of the alarms of all stations."""

    unacknowledged: int


class Acknowledgement(Struct, forbid_unknown_fields=True):
    """The alarms that are to be acknowledged."""

    ids: Annotated[list[str], Meta(min_length=1)]


class PowerPoint(Struct):
    """One second of the chart of power against its limit."""

    t: float
    """Seconds since 1970."""
    power_kw: float
    limit_kw: float | None


@get("/stations", summary="The fleet, problems first")
async def fleet(request: ApiRequest, search: Search = "", offset: Offset = 0, limit: Limit = 100) -> Fleet:
    grant, found = request.user, []
    for row in await _rows(request):
        summary = views.as_seen_by(grant.party_at(row.summary.id), row.summary)
        names = filter(None, (summary.id, summary.site, summary.set_by, summary.limit_name))
        text = " ".join((*names, *(alarm.text for alarm in row.alarms))).lower()
        if all(word in text for word in search.lower().split()):
            found.append(summary)
    sees_every_site = grant.covers_at_a_site(ANY)
    return Fleet(
        page(sorted(found, key=views.problems_first), offset, limit).items,
        total=len(found),
        power_kw=round(sum(each.power.value for each in found if each.power and not each.power.stale), 1),
        limited=sum(each.limit_kw is not None for each in found),
        alarmed=sum(bool(each.alarms) for each in found),
        sites=[site.view() for site in console_of(request).sites.all if sees_every_site],
    )


@get("/alarms", summary="The alarms, the most urgent first")
async def alarms(request: ApiRequest, offset: Offset = 0, limit: Limit = 100) -> Alarms:
    rows = await _rows(request)
    found = [StationAlarm(row.summary.id, alarm, row.summary.site) for row in rows for alarm in row.alarms]
    found.sort(key=lambda each: (views.urgency(each.alarm), each.station))
    return Alarms(page(found, offset, limit).items, len(found), sum(not each.alarm.acknowledged_by for each in found))


@post(
    "/stations/{station:str}/acknowledgements", summary="Acknowledge alarms", status_code=204, right=Right.ACKNOWLEDGE
)
async def acknowledge(request: ApiRequest, station: FromPath[str], data: JSONBody[Acknowledgement]) -> None:
    await console_of(request).routing.submit(station, Acknowledge(tuple(data.ids), request.user.name))


@get("/stations/{station:str}", summary="One station")
async def one_station(request: ApiRequest, station: FromPath[str]) -> views.Detail:
    console = console_of(request)
    if site := console.site_of(station):
        return replace(await site.ask(station, ShowDetail(), views.Detail), site=site.name)
    settings = console.stations[station]
    return views.detail(settings, await console.holders.state(station), request.user.party_at(station))


@get("/stations/{station:str}/power", summary="Power and limit in the last ten minutes")
async def power(request: ApiRequest, station: FromPath[str]) -> list[PowerPoint]:
    """A point a second, since the console that holds the station took it."""
    console = console_of(request)
    if site := console.site_of(station):
        chart = await site.ask(station, ShowChart(), list[ChartPoint])
    else:
        chart = await console.holders.chart(station)
    return [PowerPoint(*point) for point in chart]


@get("/stations/{station:str}/devices", summary="The devices, those with a problem first")
async def devices(
    request: ApiRequest, station: FromPath[str], offset: Offset = 0, limit: Limit = 100
) -> Page[DeviceReading]:
    found = await _ask(request, "devices", station, Devices(), list[DeviceReading])
    return page(sorted(found, key=lambda each: not each.problem), offset, limit)


@get("/stations/{station:str}/points", summary="The points as the operator sees them", right=Right.RECORD)
async def points(
    request: ApiRequest, station: FromPath[str], offset: Offset = 0, limit: Limit = 1000
) -> Page[PointValue]:
    return page(await _ask(request, "gateway", station, Points(), list[PointValue]), offset, limit)


@get("/stations/{station:str}/traffic", summary="The link's last 200 frames, the newest first", right=Right.RECORD)
async def traffic(request: ApiRequest, station: FromPath[str], offset: Offset = 0, limit: Limit = 200) -> Page[Frame]:
    return page(await _ask(request, "gateway", station, Traffic(), list[Frame]), offset, limit)


async def _rows(request: ApiRequest) -> list[views.Row]:
    """Of all stations that the token reaches, here and at the sites."""
    console, grant = console_of(request), request.user
    rows = await console.holders.rows(console.stations_of(grant))
    at_sites = (row for row in console.sites.rows() if row.summary.id not in console.stations)
    return rows + [row for row in at_sites if grant.covers_at_a_site(row.summary.id)]


async def _ask(request: ApiRequest, service: str, station: str, question: Question, answer: type[T]) -> T:
    console = console_of(request)
    if site := console.site_of(station):
        return await site.ask(station, question, answer)
    return msgspec.json.decode(await calls.ask(console.bus, service, station, question, _ANSWER_WITHIN_S), type=answer)


router = Router(
    "/",
    route_handlers=[fleet, alarms, acknowledge, one_station, power, devices, points, traffic],
    opt={"right": Right.WATCH},
    tags=["Live"],
)
