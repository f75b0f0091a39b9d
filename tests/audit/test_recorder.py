import uuid
from datetime import UTC, datetime

import pytest

from tests.iec104 import until
from tiepoint.audit.evidence.chain import TABLES
from tiepoint.audit.evidence.checkpoints import origin
from tiepoint.audit.store import database
from tiepoint.audit.store.follower import catch_up
from tiepoint.audit.store.recorder import Recorder
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Envelope, Lane, LinkChanged, Sampled
from tiepoint_proto.vocabulary import Signal

NOW = datetime(2027, 1, 4, tzinfo=UTC)


def message(seq, body=None, event=None, station="s"):
    envelope = Envelope(
        NOW,
        "a",
        seq,
        v=1,
        id=uuid.uuid4().hex,
        station=station,
        station_at=NOW,
        event=event or LinkChanged(True, "'; --"),
    )
    return Message(seq, NOW, f"tiepoint.{station}.link_changed", body or events.encode(envelope))


async def recorder_on(db):
    recorder = Recorder(db, Lane.LOG, "stream", {})
    await recorder.open()
    return recorder


async def bodies(db):
    return [row["body"].encode() for row in await db.fetch("SELECT body FROM tiepoint.events ORDER BY n")]


async def chained(db, station, lane=Lane.LOG):
    """The bodies of the station's rows, which must be one unbroken chain."""
    rows = await db.fetch(f"SELECT n, hash, body FROM tiepoint.{TABLES[lane]} WHERE station = $1 ORDER BY n", station)
    head = origin(station).head(lane)
    for n, stated, body in rows:
        head = head.after(body.encode())
        assert head == (n, stated)
    return [row["body"].encode() for row in rows]


async def test_a_restarted_recorder_goes_on_from_its_position(db):
    first, second, before = message(1), message(2), await recorder_on(db)
    await before.store([first])
    await before.save_positions()
    recorder = await recorder_on(db)
    assert await recorder.positions(["s", "t"]) == {"s": 1}
    await recorder.store([second])
    assert await chained(db, "s") == [first.body, second.body]


async def test_of_two_recorders_only_one_stores_a_batch(db):
    one, other, batch = await recorder_on(db), await recorder_on(db), [message(1), message(2, b"noise")]
    await one.store(batch)
    assert await other.store(batch) == []
    assert (len(await bodies(db)), await db.fetchval("SELECT count(*) FROM tiepoint.set_aside")) == (1, 1)


async def test_a_recorder_that_was_replaced_does_not_fork_the_chain(db):
    """The second event is one that it never sees, as when a crash has cost the stream its end."""
    frozen, successor, story = await recorder_on(db), await recorder_on(db), [message(n) for n in (1, 2, 3, 4)]
    for recorder, event in zip((frozen, successor, frozen, successor), story, strict=True):
        await recorder.store([event])
    assert await chained(db, "s") == [each.body for each in story]


async def test_the_position_of_an_earlier_release_holds_for_every_station_and_its_recorder_is_stopped(db):
    await db.execute("INSERT INTO tiepoint.positions VALUES ('stream', 7)")
    await recorder_on(db)
    assert await (await recorder_on(db)).positions(["*", "s"]) == {"*": 7}
    its_next_move = "UPDATE tiepoint.positions SET seq = 8 WHERE stream = 'stream' AND seq = 7 RETURNING seq"
    assert await db.fetchval(its_next_move) is None


async def test_an_event_that_the_bus_holds_twice_is_stored_once(db):
    recorder, first, second = await recorder_on(db), message(1), message(3)
    await recorder.store([first])
    await recorder.store([first._replace(seq=2), second, second._replace(seq=4)])
    await recorder.save_positions()
    assert (await bodies(db), await recorder.positions(["s"])) == ([first.body, second.body], {"s": 4})


async def test_what_is_no_event_is_set_aside_and_the_rest_is_stored(db):
    good = message(2)
    assert await (await recorder_on(db)).store([message(1, b"\xff\0"), good]) == ["tiepoint.s.link_changed"]
    assert await bodies(db) == [good.body]
    assert await db.fetchval("SELECT body FROM tiepoint.set_aside") == b"\xff\0"


async def test_migrations_are_applied_once_and_a_newer_database_is_left_alone(db):
    assert await database.migrate(db) == []
    await db.execute("INSERT INTO tiepoint.migrations (name) VALUES ('9999_future')")
    with pytest.raises(BadInputError, match="newer Tiepoint"):
        await database.migrate(db)


async def test_every_event_is_stored_once_across_restarts_of_the_service(rig, db_url, tmp_path):
    log, rig.db_url, posted = await rig.join(), db_url, []
    rig.context["signing_key"] = tmp_path / "key.pem"
    for _ in range(3):
        await rig.run("audit")
        for kw in range(700):
            posted.append(log.post(Sampled({Signal.ACTIVE_POWER: kw})))
        posted.append(log.post(LinkChanged(False, "")))
        await until(lambda: all(each.stored.done() for each in posted))
        await rig.stop("audit")
    async with database.connect(db_url) as db:
        await catch_up(db, rig.bus)
        rows = await db.fetch("SELECT id FROM tiepoint.events UNION ALL SELECT id FROM tiepoint.samples")
    assert sorted(row["id"] for row in rows) == sorted(each.envelope.id for each in posted)
