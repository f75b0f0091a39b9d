import asyncio
import json
import urllib.request
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from tests.iec104 import until
from tiepoint.runtime.bus.calls import RefusalError, ask
from tiepoint_proto.events import CommandExpired, RequestReceived, ScheduleChanged, Scheduled, StationConfigured
from tiepoint_proto.questions import HandIn, Schedule
from tiepoint_proto.vocabulary import OPERATOR, Command, Control


async def limit_is(rig, kw):
    async def decided():
        return (await rig.target()).limit_kw == kw

    return await until(decided)


async def test_a_party_sets_replaces_and_lifts_its_limit(rig):
    await rig.start("console", "arbiter")
    assert await rig.trader.limit(kw=400) == 200
    assert len(await rig.events(RequestReceived)) == 1, "success means stored"
    assert await limit_is(rig, 400)
    assert await rig.trader.limit(percent=50) == 200
    assert await limit_is(rig, 1000)
    assert await rig.trader.lift() == 204
    assert await limit_is(rig, None)


async def test_a_limit_with_an_end_lifts_itself_also_after_a_restart(rig):
    await rig.start("console")
    assert await rig.trader.limit(kw=400, until=(datetime.now(UTC) + timedelta(seconds=2)).isoformat()) == 200
    await rig.run("arbiter")
    (expired,) = await until(lambda: rig.events(CommandExpired))
    assert expired.command.value == 400
    assert await limit_is(rig, None)


async def test_bad_credentials_and_bad_values_store_nothing(rig):
    await rig.start("console")
    trader = rig.trader
    strangers = (
        {"token": "wrong"},
        {"token": ""},
        {"token": "wrong", "station": "x"},
        {"party": "owner"},
        {"station": "x"},
    )
    assert [await replace(trader, **each).limit(kw=1) for each in strangers] == [401, 401, 401, 403, 403]
    assert [await replace(trader, **each).lift() for each in strangers] == [401, 401, 401, 403, 403]
    bad = [
        *({}, {"kw": -1}, {"percent": 101}, {"kw": 1, "percent": 1}, {"kw": "5"}, {"kW": 5}, {"kw": float("nan")}),
        *({"kw": 1, "until": until} for until in ("2020-01-01T00:00:00Z", "2099-01-01T00:00:00", "soon")),
    ]
    assert [await trader.limit(**body) for body in bad] == [400] * len(bad)
    assert await trader.limit(kw=1, until="x" * 5000) == 413
    assert await rig.events(RequestReceived) == []


async def test_the_api_describes_itself_to_anyone(rig):
    await rig.start("console")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    described = json.loads(
        await asyncio.to_thread(lambda: direct.open(f"http://{rig.http}/api/v1/openapi.json").read())
    )
    assert set(described["paths"]["/api/v1/stations/{station}/limits/{party}"]) == {"put", "delete"}


async def test_token_hashes_stay_out_of_the_record(rig):
    await rig.start("arbiter")
    (configured,) = await rig.events(StationConfigured)
    assert [party.token_sha256 for party in configured.station.parties] == [None] * 3


async def test_a_service_that_hands_in_commands_cannot_pass_for_the_operator(rig):
    await rig.start("console")
    now = rig.log.clock.now()
    lift = Command(OPERATOR, Control.LIMIT_KW, 2000, slot="lift")
    for request in HandIn(lift, now, "aggregator"), Schedule(Scheduled(lift, now.at, "aggregator")):
        with pytest.raises(RefusalError, match="nobody else may command as operator"):
            await ask(rig.bus, "console", rig.station.id, request, 20)
    assert await rig.events(RequestReceived, ScheduleChanged) == []
