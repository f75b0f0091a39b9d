import asyncio
import contextlib

import pytest

from tests.iec104 import until
from tiepoint.console import event_streams
from tiepoint.console.event_streams import MOST_FOR_A_TOKEN, EventStreams
from tiepoint_proto.events import Lane, LocalModeChanged


async def consumers(rig):
    return (await rig.bus.info(Lane.LOG))["state"]["consumer_count"]


async def open_stream(client, **headers):
    return await client.send(client.build_request("GET", "/events", headers=headers), stream=True)


async def test_streams_are_bounded_for_a_token_and_in_all_even_if_they_are_opened_at_once(rig, monkeypatch):
    monkeypatch.setattr(event_streams, "MOST_IN_ALL", MOST_FOR_A_TOKEN + 2)
    await rig.start("console")
    vi, bo = await rig.client("Vi", "viewer"), await rig.client("Bo", "viewer")
    for client, admitted, reason in (vi, MOST_FOR_A_TOKEN, "a token can have 8"), (bo, 2, "this console has 10"):
        answers = await asyncio.gather(*(open_stream(client) for _ in range(30)))
        assert sorted(each.status_code for each in answers) == [200] * admitted + [429] * (30 - admitted)
        assert reason in (await next(each for each in answers if each.is_error).aread()).decode()
    await next(each for each in answers if each.is_success).aclose()

    async def has_room():
        async with bo.stream("GET", "/events") as answer:
            return answer.is_success

    await until(has_room)


async def test_opening_and_dropping_streams_takes_no_more_consumers_and_keeps_no_place(rig):
    await rig.start("console")
    vi = await rig.client("Vi", "viewer")
    before = await consumers(rig)
    request = f"GET /api/v1/events HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {vi.token}\r\n\r\n".encode()
    for _ in range(50):
        await (await open_stream(vi, **{"Last-Event-ID": "0"})).aclose()
        _, writer = await asyncio.open_connection(rig.http.host, rig.http.port)
        writer.write(request)
        writer.close()
    assert await consumers(rig) <= before + 3, "one for the streams, and two as the station is taken"

    async def every_place_is_free():
        async with contextlib.AsyncExitStack() as stack:
            answers = [await stack.enter_async_context(vi.stream("GET", "/events")) for _ in range(MOST_FOR_A_TOKEN)]
            return all(each.is_success for each in answers)

    await until(every_place_is_free)


@pytest.mark.parametrize("station", ["demo", "*"])
async def test_a_reader_that_falls_behind_the_buffer_misses_and_repeats_nothing(rig, monkeypatch, station):
    monkeypatch.setattr(event_streams, "_BUFFERED", 4)
    monkeypatch.setattr(event_streams, "_CAUGHT_UP_AT_ONCE", 3)
    log, streams = await rig.join(), EventStreams(rig.bus)
    rig.callback(asyncio.create_task(streams.run()).cancel)
    posted, read = [], []

    async def post(count):
        posted.extend([await log.post(LocalModeChanged(True)).stored for _ in range(count)])

    await post(7)
    streams.admit("token")
    async with asyncio.timeout(30):
        async for batch in streams.read(station, 0):
            read += [each.seq for each in batch]
            if len(read) >= len(posted):
                if len(posted) > 30:
                    break
                await post(11)
    assert read == posted
