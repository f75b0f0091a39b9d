"""The routes to a station's past, which the audit service answers, and the stream of events as they happen."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import Annotated, Literal

import msgspec
from litestar import Response, Router, get
from litestar.exceptions import (
    NotFoundException,
    ServiceUnavailableException,
    ValidationException,
)
from litestar.params import FromPath, HeaderParameter, QueryParameter
from litestar.response import Stream

from tiepoint.console import views
from tiepoint.console.api import sessions
from tiepoint.console.api.guard import ApiRequest, console_of, identify, require_station
from tiepoint.console.api.paging import Limit, Offset, Page
from tiepoint.console.grants import Right
from tiepoint.runtime.bus import calls
from tiepoint.runtime.fleet.access import Downloaded
from tiepoint_proto.questions import Happening, Period, Question, StateAt, Timeline
from tiepoint_proto.state import State
from tiepoint_proto.subjects import ANY, station_of
from tiepoint_proto.values import from_text

_ANSWER_WITHIN_S, _KEEP_ALIVE_S = 90, 15

From = Annotated[str, QueryParameter(name="from", description="ISO 8601, with a zone.")]
Time = Annotated[str, QueryParameter(description="ISO 8601, with a zone.")]


@get("/audit", summary="Replay and judge a period", media_type="application/json")
async def audit(request: ApiRequest, station: FromPath[str], start: From, to: Time) -> Response[bytes]:
    """`audit` is what `tiepoint audit --json` prints. `power` has times in seconds since 1970, each with the lowest
    and the highest kW. `waterfalls` has the bars of each command.
    """
    return Response(await _ask(request, station, Period("audit", *_period(start, to))))


@get("/state", summary="The state at an instant")
async def state_at(request: ApiRequest, station: FromPath[str], at: Time) -> views.Detail:
    found = msgspec.json.decode(await _ask(request, station, StateAt(_time(at, "at"))), type=State, dec_hook=from_text)
    if not found.settings:
        raise NotFoundException("the station had not started yet")
    return views.detail(found.settings, found)


@get("/events", summary="The events of a period, in words")
async def timeline(
    request: ApiRequest, station: FromPath[str], start: From, to: Time, offset: Offset = 0, limit: Limit = 100
) -> Page[Happening]:
    answer = await _ask(request, station, Timeline(*_period(start, to), offset, limit))
    return msgspec.json.decode(answer, type=Page[Happening])


@get("/report", summary="Download a period's report", media_type="text/html")
async def report(request: ApiRequest, station: FromPath[str], start: From, to: Time) -> Response[bytes]:
    return await _download(request, station, "report", "html", start, to)


@get("/evidence", summary="Download a period's evidence, for `tiepoint verify`", media_type="application/gzip")
async def evidence(request: ApiRequest, station: FromPath[str], start: From, to: Time) -> Response[bytes]:
    return await _download(request, station, "evidence", "gz", start, to)


@get("/events", summary="Events as they happen", media_type="text/event-stream")
async def stream(
    request: ApiRequest,
    only: Annotated[str | None, QueryParameter(name="station")] = None,
    after: Annotated[int | None, HeaderParameter(name="Last-Event-ID", ge=0, le=2**62)] = None,
) -> Stream:
    """Server-sent events: all of your stations' but the samples. Send the last `id` to go on from there."""
    console, key = console_of(request), request.user.token_sha256
    if only is not None:
        require_station(console, request.user, only)
        if site := console.site_of(only):
            raise NotFoundException(f"the events of station {only} are streamed by the console of site {site.name}")
    # The server gives each request a task, which ends with the response, even one whose body was never begun.
    task = asyncio.current_task()
    assert task
    console.streams.admit(key)
    task.add_done_callback(lambda _: console.streams.release(key))
    try:
        head = await asyncio.wait_for(console.bus.head(), 5)
    except TimeoutError:
        raise ServiceUnavailableException("the bus does not answer") from None

    async def lines() -> AsyncIterator[bytes]:
        sent_at = float("-inf")
        async for batch in console.streams.read(only or ANY, head if after is None else min(after, head)):
            if not (grant := identify(request)):
                return
            text = b"".join(
                b"id: %d\ndata: %s\n\n" % (each.seq, b" ".join(each.body.splitlines()))
                for each in batch
                if (station := console.stations.get(station_of(each.subject))) and grant.covers(station)
            )
            if text or time.monotonic() - sent_at > _KEEP_ALIVE_S:
                sent_at = time.monotonic()
                yield text or b":\n\n"

    return Stream(lines(), media_type="text/event-stream")


async def _download(
    request: ApiRequest, station: str, wanted: Literal["report", "evidence"], suffix: str, start: str, end: str
) -> Response[bytes]:
    period = Period(wanted, *_period(start, end))
    content = await _ask(request, station, period)
    name = f"{station}-{wanted}-{period.start:%Y%m%dT%H%M%SZ}-{period.end:%Y%m%dT%H%M%SZ}.{suffix}"
    await sessions.record(request, Downloaded(by=request.user.name, file=name))
    return Response(content, headers={"Content-Disposition": f'attachment; filename="{name}"'})


async def _ask(request: ApiRequest, station: str, question: Question) -> bytes:
    return await calls.ask(console_of(request).bus, "audit", station, question, _ANSWER_WITHIN_S)


def _period(start: str, end: str) -> tuple[datetime, datetime]:
    first, last = _time(start, "from"), _time(end, "to")
    if last <= first:
        raise ValidationException("to is not after from, so the period is empty")
    return first, last


def _time(text: str, name: str) -> datetime:
    with contextlib.suppress(ValueError):
        # A + that was not escaped in the URL arrives as a space.
        parsed = datetime.fromisoformat(text[:11] + text[11:].replace(" ", "+"))
        if parsed.tzinfo and 1970 <= parsed.year < 3000:
            return parsed.astimezone(UTC)
    raise ValidationException(f"{name}: write the time with its zone, like 2027-01-04T10:00:00Z")


router = Router(
    "/",
    route_handlers=[
        Router("/stations/{station:str}/record", route_handlers=[audit, state_at, timeline, report, evidence]),
        stream,
    ],
    opt={"right": Right.RECORD},
    tags=["Record"],
)
