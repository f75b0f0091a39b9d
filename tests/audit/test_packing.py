"""Blocks in a database. `make test-timescale` runs those of the retention on TimescaleDB too."""

import json
import random
from datetime import UTC, datetime, timedelta

import asyncpg
import pytest
from msgspec.structs import replace

from tests.audit.story import KEY, PUBLIC, START, Story, a_good_day
from tests.audit.test_stored import after, audit, through_a_file
from tiepoint.audit.evidence import block, series
from tiepoint.audit.evidence.chain import genesis
from tiepoint.audit.evidence.checkpoints import Key
from tiepoint.audit.evidence.excerpt import Question, spelt_out
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.examine import examine
from tiepoint.audit.store import database, packed, packing, sealer, stored
from tiepoint_proto import events
from tiepoint_proto.events import Lane
from tiepoint_proto.vocabulary import Signal

LATER = START + timedelta(hours=1)
EVERYTHING = "SELECT * FROM tiepoint.readings('demo', '-infinity', 'infinity') ORDER BY n, signal"
MINUTES = "SELECT minute, min_kw, round(mean_kw::numeric, 6), max_kw, samples FROM tiepoint.power_by_minute ORDER BY 1"


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(packing, "SAMPLES_IN_A_BLOCK", 500)


async def pack(db, now=LATER, key=KEY):
    stretches = 0
    while await packing.pack_what_is_due(db, key, "demo", now):
        stretches += 1
    return stretches


async def count(db, table):
    return await db.fetchval(f"SELECT count(*) FROM tiepoint.{table}")


async def test_a_period_of_blocks_and_rows_is_audited_and_exported_as_before(db, tmp_path):
    await a_good_day().store(db)
    whole, minutes = await through_a_file(db, tmp_path / "rows"), await db.fetch(MINUTES)
    periods = [(after(1200), after(1400)), (after(650), None), (None, after(750)), (after(1850), after(1990))]
    parts = [await audit(db, *period) for period in periods]
    assert (await pack(db), await count(db, "samples") < 500, await count(db, "checkpoints") < 10) == (4, True, True)
    assert await audit(db) == await through_a_file(db, tmp_path / "blocks") == whole
    assert (tmp_path / "blocks").read_bytes() == (tmp_path / "rows").read_bytes()
    assert await db.fetch(MINUTES) == minutes
    for period, before in zip(periods, parts, strict=True):
        found = await audit(db, *period)
        assert (found.verdict, found.start, found.end) == ("pass", before.start, before.end)
        assert (found.commands, found.limits, found.meter_samples) == (
            before.commands,
            before.limits,
            before.meter_samples,
        )


async def test_sql_gives_the_same_readings_from_blocks_as_from_rows(db):
    story, chance = Story(), random.Random(1)
    for _ in range(600):
        story.wait(round(chance.uniform(0.9, 1.1), 6))
        signals = {Signal.ACTIVE_POWER: round(chance.gauss(0, 900), 4), Signal.BREAKER_CLOSED: 1}
        others = chance.choice(({}, {"input:a b": -0.0}, {"active_power:pv": 1 / 3}))
        story.post(events.Sampled(signals, others))
    await story.store(db)
    before = await db.fetch(EVERYTHING)
    assert (await pack(db, LATER + timedelta(days=2)), await count(db, "samples")) == (1, 0)
    assert await db.fetch(EVERYTHING) == before
    one = await db.fetch(
        "SELECT * FROM tiepoint.readings('demo', $1, $2, 'active_power') ORDER BY n", after(10), after(20)
    )
    assert (
        one == [row for row in before if row["signal"] == "active_power" and after(10) <= row["at"] < after(20)] != []
    )


async def test_shrinking_gives_back_the_room_of_the_packed_rows(db):
    await a_good_day().pack(db)
    assert (await database.shrink(db) > 2000 * 400, (await audit(db)).verdict) == (True, "pass")


async def test_recent_samples_stay_rows_and_a_station_that_has_stopped_is_packed_to_its_end(db):
    await a_good_day().store(db)
    assert await pack(db, after(1000)) == 0
    await pack(db, LATER + timedelta(days=2))
    assert (await count(db, "samples"), (await audit(db)).verdict) == (0, "pass")


async def test_an_audit_that_is_reading_while_its_rows_are_packed_misses_none(db):
    story = a_good_day()
    chain = list(story.chains[Lane.SAMPLES])
    await story.store(db)
    excerpt, read = await stored.excerpt_for(db, Question("demo")), []
    async for rows in spelt_out(excerpt, Lane.SAMPLES):
        read += rows
        await pack(db)
    assert read == chain
    assert (await examine(Reading(excerpt, Question("demo"), [PUBLIC]))).audit.verdict == "pass"


async def test_damaged_rows_are_not_packed_and_those_after_them_are(db):
    await a_good_day().store(db)
    await db.execute("UPDATE tiepoint.samples SET body = replace(body, '1800', '1700') WHERE n = 7")
    assert (await pack(db), await db.fetchval("SELECT min(n) FROM tiepoint.samples")) == (3, 1)
    assert (await audit(db)).chain.damage == ["sample 7 was changed"]


async def test_a_block_that_the_database_refuses_holds_up_no_other(db, monkeypatch):
    await a_good_day().store(db)
    packs = block.pack
    monkeypatch.setattr(block, "pack", lambda *of: replace(packs(*of), boots=[]) if of[2][0][0] == 1 else packs(*of))
    assert (await pack(db), await db.fetchval("SELECT min(n) FROM tiepoint.samples")) == (3, 1)


async def test_what_another_key_signed_is_packed_without_a_seal(db):
    await a_good_day().store(db)
    await pack(db, key=Key.generate())
    assert await db.fetchval("SELECT array_agg(DISTINCT seal) FROM tiepoint.blocks") == [b""]
    assert (await audit(db)).verdict == "pass"


async def test_a_week_between_two_checkpoints_makes_many_blocks(db):
    story = Story()
    for _ in range(1700):
        story.wait(1)
        story.post(events.Sampled({Signal.ACTIVE_POWER: 1800.0}))
    await story.store(db)
    assert (await pack(db), await count(db, "blocks"), (await audit(db)).verdict) == (1, 3, "pass")


async def test_a_sample_or_report_that_comes_again_is_recognised_in_its_block(db):
    story = Story(start=datetime.now(UTC))
    story.limit(1000)
    story.meter(1000, 5)
    recorded = [("demo", each.at, each.id) for each in (events.decode(row[1]) for row in story.chains[Lane.SAMPLES])]
    await story.pack(db)
    for station, at, name in recorded:
        others = [(station, at, "another"), ("other", at, name)]
        assert await packed.among_the_packed(db, [(station, at, name), *others]) == {(station, at, name)}


def with_column(found, field, change):
    index = found.fields.index(field)
    found.series[index] = series.pack(change(series.unpack(found.series[index])))
    return found


@pytest.mark.parametrize(
    "forge",
    [
        *(
            lambda found, field=field: with_column(found, field, lambda numbers: numbers + 1)
            for field in ("n", "at", "mono", "station_at", "id 0", "id 2", "signals int active_power")
        ),
        lambda found: replace(found, layouts=found.layouts[:-1], fields=found.fields[:-1], series=found.series[:-1]),
        lambda found: replace(found, boots=["another"]),
        lambda found: replace(found, hash_before=bytes(32)),
        lambda found: replace(found, last_n=found.last_n + 1),
    ],
)
async def test_the_writer_cannot_replace_samples_by_a_block_that_says_something_else(db, writer, forge):
    story = Story()
    story.meter(1800, 20)
    forged = forge(block.pack("demo", genesis("demo", Lane.SAMPLES).hash, story.chains[Lane.SAMPLES]))
    await story.store(db)
    await db.execute(f"SET ROLE {writer}")
    with pytest.raises(asyncpg.DataError, match="the block does not"):
        await packing.put(db, forged)
    assert await count(db, "samples") == 20


async def test_a_block_without_columns_keeps_every_sample_whole(db, writer):
    story = Story()
    story.meter(1800, 20)
    await story.store(db)
    await db.execute(f"SET ROLE {writer}")
    await packing.put(db, block.Block("demo", 1, 20, genesis("demo", Lane.SAMPLES).hash, b"", [], [], [], [], [], []))
    assert (await count(db, "samples"), (await audit(db)).meter_samples) == (0, 20)


def old_and_new():
    """A day that was 100 days ago, and ten minutes of yesterday."""
    story = a_good_day(start=datetime.now(UTC) - timedelta(days=100))
    story.sign()
    story.wait(99 * 86400)
    story.meter(1800, 600)
    return story


async def test_the_retention_removes_old_blocks_and_their_minutes_stay(db, writer):
    await old_and_new().store(db)
    await database.keep_samples(db, timedelta(days=30))
    await db.execute(f"SET ROLE {writer}")
    minutes = await db.fetch(MINUTES)
    await pack(db, datetime.now(UTC) - timedelta(days=50))
    await sealer.remove_old_samples(db, KEY)
    assert (await count(db, "blocks"), await count(db, "samples"), await db.fetch(MINUTES)) == (0, 600, minutes)
    assert await pack(db, datetime.now(UTC)) == 1
    found = await audit(db)
    assert (found.chain.damage, found.chain.samples_removed, found.meter_samples) == ([], True, 600)


@pytest.mark.parametrize("is_packed", [False, True])
async def test_one_sample_dated_2000_halts_no_retention_and_widens_no_audit(db, is_packed):
    story = old_and_new()
    yesterday, story.wall = story.wall, datetime(2000, 1, 1, tzinfo=UTC)
    story.post(events.Sampled({Signal.ACTIVE_POWER: 1800}))
    story.wall = yesterday
    story.meter(1800, 600)
    await story.store(db)
    if is_packed:
        await pack(db, datetime.now(UTC))
    start = yesterday - timedelta(days=99, minutes=25)
    assert (await stored.excerpt_for(db, Question("demo", start, start + timedelta(minutes=1)))).size < 1300
    await database.keep_samples(db, timedelta(days=30))
    await sealer.remove_old_samples(db, KEY)
    long_ago = (
        "SELECT count(*) FROM tiepoint.readings('demo', '2001-01-01', now() - interval '30 days', 'active_power')"
    )
    assert await db.fetchval(long_ago) < 500  # The block that holds yesterday's first samples stays.
    assert json.loads(await db.fetchval("SELECT body FROM tiepoint.checkpoints ORDER BY number DESC"))[
        "samples_removed"
    ]
