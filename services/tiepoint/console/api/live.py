"""The routes that show the fleet, a station and the alarms as they are now."""

import math
from typing import Annotated

import msgspec
from litestar import Router, get, post
from litestar.exceptions import ServiceUnavailableException
from litestar.params import FromPath, JSONBody, QueryParameter
from msgspec import Meta, Struct

from tiepoint.console import views
from tiepoint.console.api.guard import ApiRequest, Console, console_of
from tiepoint.console.api.paging import Limit, Offset, Page, page
from tiepoint.console.grants import Right
from tiepoint.runtime.bus import calls
from tiepoint_proto.events import Alarm
from tiepoint_proto.questions import Acknowledge, DeviceReading, Devices, Frame, Points, PointValue, Traffic

_ANSWER_WITHIN_S = 2
Search = Annotated[str, QueryParameter(max_length=200, description="Words in the id, the holder or an alarm.")]


class Fleet(Page[views.Summary]):
    """A page of stations, with totals."""

    power_kw: float
    """The sum of the fresh readings of all stations that match, as are the two counts."""
    limited: int
    alarmed: int


class StationAlarm(Struct):
    """An alarm, and the station that has it."""

    station: str
    alarm: Alarm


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
    console, grant, found = _current(request), request.user, []
    for station in console.stations_of(grant):
        state = console.live_states.state(station.id)
        summary = views.summary(station, state, grant.party_at(station.id))
        alarm_texts = [alarm.text for alarm in state.alarms]
        text = " ".join((station.id, summary.set_by or "", summary.limit_name or "", *alarm_texts)).lower()
        if all(word in text for word in search.lower().split()):
            found.append(summary)
    return Fleet(
        page(sorted(found, key=views.problems_first), offset, limit).items,
        total=len(found),
        power_kw=round(sum(each.power.value for each in found if each.power and not each.power.stale), 1),
        limited=sum(each.limit_kw is not None for each in found),
        alarmed=sum(bool(each.alarms) for each in found),
    )


@get("/alarms", summary="The alarms, the most urgent first")
async def alarms(request: ApiRequest, offset: Offset = 0, limit: Limit = 100) -> Alarms:
    console = _current(request)
    states = (console.live_states.state(station.id) for station in console.stations_of(request.user))
    found = [StationAlarm(state.station, alarm) for state in states for alarm in state.alarms]
    found.sort(key=lambda each: views.urgency(each.alarm))
    return Alarms(page(found, offset, limit).items, len(found), sum(not each.alarm.acknowledged_by for each in found))


@post(
    "/stations/{station:str}/acknowledgements", summary="Acknowledge alarms", status_code=204, right=Right.ACKNOWLEDGE
)
async def acknowledge(request: ApiRequest, station: FromPath[str], data: JSONBody[Acknowledgement]) -> None:
    await console_of(request).routing.submit(station, Acknowledge(tuple(data.ids), request.user.name))


@get("/stations/{station:str}", summary="One station")
async def one_station(request: ApiRequest, station: FromPath[str]) -> views.Detail:
    console = _current(request)
    return views.detail(console.stations[station], console.live_states.state(station), request.user.party_at(station))


@get("/stations/{station:str}/power", summary="Power and limit in the last ten minutes")
async def power(request: ApiRequest, station: FromPath[str]) -> list[PowerPoint]:
    """A point a second, since this console started."""
    chart = _current(request).live_states.chart(station)
    return [PowerPoint(t, power_kw, None if math.isnan(limit_kw) else limit_kw) for t, power_kw, limit_kw in chart]


@get("/stations/{station:str}/devices", summary="The devices, those with a problem first")
async def devices(
    request: ApiRequest, station: FromPath[str], offset: Offset = 0, limit: Limit = 100
) -> Page[DeviceReading]:
    answer = await calls.ask(console_of(request).bus, "devices", station, Devices(), _ANSWER_WITHIN_S)
    found = msgspec.json.decode(answer, type=list[DeviceReading])
    return page(sorted(found, key=lambda each: not each.problem), offset, limit)


@get("/stations/{station:str}/points", summary="The points as the operator sees them", right=Right.RECORD)
async def points(
    request: ApiRequest, station: FromPath[str], offset: Offset = 0, limit: Limit = 1000
) -> Page[PointValue]:
    answer = await calls.ask(console_of(request).bus, "gateway", station, Points(), _ANSWER_WITHIN_S)
    return page(msgspec.json.decode(answer, type=list[PointValue]), offset, limit)


@get("/stations/{station:str}/traffic", summary="The link's last 200 frames, the newest first", right=Right.RECORD)
async def traffic(request: ApiRequest, station: FromPath[str], offset: Offset = 0, limit: Limit = 200) -> Page[Frame]:
    answer = await calls.ask(console_of(request).bus, "gateway", station, Traffic(), _ANSWER_WITHIN_S)
    return page(msgspec.json.decode(answer, type=list[Frame]), offset, limit)


def _current(request: ApiRequest) -> Console:
    if not console_of(request).live_states.is_current:
        raise ServiceUnavailableException("the bus does not answer, so the stations' state is not known")
    return console_of(request)


router = Router(
    "/",
    route_handlers=[fleet, alarms, acknowledge, one_station, power, devices, points, traffic],
    opt={"right": Right.WATCH},
    tags=["Live"],
)
