"""Followers that have different stations of one stream, on a real bus."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from tests.audit.test_recorder import chained
from tests.iec104 import until
from tiepoint.audit.store import bus_retention, database, follower, upkeep
from tiepoint.audit.store.follower import Follower, Turns, catch_up
from tiepoint.runtime.bus import streams
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint_proto import events
from tiepoint_proto.events import Lane, LinkChanged


async def post(rig, stations):
    """One event for each letter. Returns their bodies."""
    bodies = []
    for station in stations:
        posted = unfenced_log(rig.bus, station).post(LinkChanged(True, ""))
        await posted.stored
        bodies.append(events.encode(posted.envelope))
    return bodies


async def cut_short(rig, keep):
    """The log loses its end, and uses those positions again."""
    kept = [await rig.bus.first_from(Lane.LOG, position) for position in range(1, keep + 1)]
    config = (await rig.bus.info(Lane.LOG))["config"]
    await rig.bus.api(f"STREAM.DELETE.{config['name']}", {})
    await rig.bus.api(f"STREAM.CREATE.{config['name']}", config)
    for message in kept:
        await rig.bus.store(message.subject, message.body, str(message.seq))


@pytest.mark.parametrize("backlog", [2, 2000])
async def test_a_follower_is_sent_only_its_stations_once_it_has_no_backlog(rig, db, monkeypatch, backlog):
    await rig.join()
    monkeypatch.setattr(follower, "_BACKLOG", backlog)
    before, own = await post(rig, "bababa"), Follower(Turns(db), rig.bus, Lane.LOG, {})
    following = asyncio.create_task(own.follow({"a"}, lambda _: None, are_all=False))
    rig.callback(following.cancel)

    async def filters():
        listed = await rig.bus.api("CONSUMER.LIST.TIEPOINT_LOG", {})
        return [each["config"].get("filter_subjects") for each in listed["consumers"]]

    async def is_filtered():
        return ["tiepoint.a.*"] in await filters()

    await until(is_filtered)
    after = await post(rig, "ba")
    await until(lambda: own.position == 8)
    following.cancel()
    assert (await chained(db, "a"), await chained(db, "b")) == ([*before[1::2], after[1]], [])


async def test_a_replica_trims_nothing_that_another_has_yet_to_store(rig, db):
    await rig.join()
    bodies, own = await post(rig, "ababa"), Follower(Turns(db), rig.bus, Lane.LOG, {})
    await own.catch_up({"a"})
    await bus_retention.trim(rig.bus, Lane.LOG, own.position, datetime.now(UTC) + timedelta(days=1), own.stations)
    assert (await rig.bus.info(Lane.LOG))["state"]["messages"] == 3
    await catch_up(db, rig.bus)
    assert (await chained(db, "a"), await chained(db, "b")) == (bodies[::2], bodies[1::2])


async def test_a_log_that_went_backwards_is_noticed_after_another_replica_has_gone_on(rig, db):
    await rig.join()
    before = await post(rig, "abbab")
    await catch_up(db, rig.bus)
    await cut_short(rig, keep=2)
    after = await post(rig, "bbaa")
    await catch_up(db, rig.bus, {"a"})
    await catch_up(db, rig.bus, {"b"})
    assert await chained(db, "a") == [before[0], before[3], *after[2:]]
    assert await chained(db, "b") == [before[1], before[2], before[4], *after[:2]]


async def test_it_goes_on_from_the_position_that_an_earlier_release_stored(rig, db):
    await rig.join()
    bodies = await post(rig, "abab")
    await rig.bus.api("STREAM.MSG.DELETE.TIEPOINT_LOG", {"seq": 2})  # Trimmed, so the position is taken on trust.
    stream = (await rig.bus.info(Lane.LOG))["config"]["metadata"][streams.STREAM_ID]
    await db.execute("INSERT INTO tiepoint.positions VALUES ($1, 2)", f"TIEPOINT_LOG/{stream}")
    await catch_up(db, rig.bus)
    assert (await chained(db, "a"), await chained(db, "b")) == ([bodies[2]], [bodies[3]])


async def test_upkeep_that_meets_a_lock_gives_way_and_recording_goes_on(rig, db, db_url, monkeypatch, caplog):
    monkeypatch.setattr(upkeep, "MINUTE_S", 0.05)
    await rig.join()
    rig.db_url = db_url
    async with database.connect(db_url) as reader, reader.transaction():
        await reader.execute("LOCK tiepoint.retention")
        await rig.run("audit")
        await until(lambda: "cannot remove old samples" in caplog.text)
        bodies = await post(rig, "a")
        assert await until(lambda: chained(db, "a")) == bodies
        await until(lambda: db.fetchval("SELECT count(*) FROM tiepoint.checkpoints"))
