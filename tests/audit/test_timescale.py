"""What only TimescaleDB has, and what takes two connections.

`make test-timescale` runs the first kind, and `make test` the second on plain PostgreSQL. Both together need a native
TimescaleDB in `TIEPOINT_TEST_DB`.
"""

import asyncio
import io
from datetime import UTC, datetime, timedelta

import asyncpg
import pytest

from tests.audit.story import KEY, Story, a_good_day
from tests.audit.test_packing import MINUTES, count, old_and_new
from tests.audit.test_stored import audit
from tiepoint.audit.store import database, packing, sealer, tables

CHUNKS = "SELECT show_chunks('tiepoint.{}')::text"
RELEASE_1 = ["0001_record", "timescale_0001_hypertables"]


async def needs_timescale(db):
    if not await db.fetchval("SELECT 1 FROM pg_extension WHERE extname = 'timescaledb'"):
        pytest.skip("needs TimescaleDB: `make test-timescale`")


@pytest.fixture
async def second(db, db_url):
    version = await db.fetchval("SELECT version()")
    if "wasm" in version or "emscripten" in version.lower():
        pytest.skip("needs a server that takes two connections")
    async with database.connect(db_url) as connection:
        yield connection


@pytest.fixture
async def owner(db_url):
    """On a database that has not been migrated."""
    async with database.connect(db_url) as connection:
        yield connection


class Kept(io.BytesIO):
    def close(self):
        self.seek(0)


async def pack_and_remove(db):
    while await packing.pack_what_is_due(db, KEY, "demo", datetime.now(UTC) + timedelta(days=2)):
        pass
    await sealer.remove_old_samples(db, KEY)


async def test_the_writer_cannot_drop_or_freeze_a_chunk(db, writer):
    await needs_timescale(db)
    await Story().store(db)
    chunk = await db.fetchval(CHUNKS.format("events"))
    await db.execute(f"SET ROLE {writer}")
    for schema in ("_timescaledb_functions", "_timescaledb_internal"):
        for function in ("drop_chunk", "freeze_chunk"):
            with pytest.raises((asyncpg.InsufficientPrivilegeError, asyncpg.UndefinedFunctionError)):
                await db.execute(f"SELECT {schema}.{function}('{chunk}')")
    with pytest.raises(asyncpg.InsufficientPrivilegeError):
        await db.execute("SELECT drop_chunks('tiepoint.events', older_than => now() + interval '9 years')")
    assert await count(db, "events") == 3


async def test_the_first_releases_compressed_chunks_are_packed_and_no_minute_is_lost(owner):
    await needs_timescale(db := owner)
    await database.migrate_to(db, RELEASE_1)
    story = a_good_day(start=datetime.now(UTC) - timedelta(days=100))
    story.sign()
    gone = story.signed[-1].read().samples
    story.wait(50 * 86400)
    story.meter(1800, 300)
    await story.store(db)
    await db.execute("CALL refresh_continuous_aggregate('tiepoint.power_by_minute', NULL, NULL)")
    await db.execute("GRANT SELECT ON tiepoint.power_by_minute TO PUBLIC")
    await sealer.seal(db, KEY, "demo", {}, removed=gone)
    await db.execute("SELECT drop_chunks('tiepoint.samples', older_than => interval '70 days')")
    assert await db.fetch("SELECT compress_chunk(chunk) FROM show_chunks('tiepoint.samples') AS chunk")
    minutes = await db.fetch(MINUTES)

    assert await database.migrate(db) == ["0002_blocks", "timescale_0002_minutes"]
    before = await audit(db, story.wall - timedelta(seconds=200))
    await pack_and_remove(db)
    assert (await count(db, "samples"), await db.fetch(CHUNKS.format("samples"))) == (0, [])
    assert await db.fetch(MINUTES) == minutes
    assert await db.fetchval("SELECT has_table_privilege('public', 'tiepoint.power_by_minute', 'SELECT')")
    after = await audit(db, story.wall - timedelta(seconds=200))
    assert (after.verdict, after.meter_samples, after.chain.damage) == ("pass", before.meter_samples, [])


async def test_a_backup_that_overlaps_packing_and_the_retention_restores_whole_with_its_minutes(
    db, second, monkeypatch
):
    monkeypatch.setattr(packing, "SAMPLES_IN_A_BLOCK", 2280)  # The old day's.
    await old_and_new().store(db)
    await database.keep_samples(db, timedelta(days=30))
    minutes, files, before = await db.fetch(MINUTES), {}, await audit(db)

    class Overtaken:
        """The backup's connection. All is packed and removed between its first table and its second."""

        def __getattr__(self, name):
            return getattr(second, name)

        async def copy_from_query(self, *query, **options):
            await second.copy_from_query(*query, **options)
            if len(files) == 1:
                await pack_and_remove(db)

    contents = await tables.save(Overtaken(), lambda name: files.setdefault(name, Kept()))
    assert (await audit(db)).chain.samples_removed
    later = await tables.save(second, lambda name: files.setdefault(f"later {name}", Kept()))
    for saved, prefix, samples in (contents, "", before.meter_samples), (later, "later ", 600):
        await db.execute("DROP SCHEMA tiepoint CASCADE")
        async with tables.loading(db, saved, lambda name, prefix=prefix: files[prefix + name]):
            pass
        restored = await audit(db)
        assert (restored.chain.damage, restored.meter_samples, await db.fetch(MINUTES)) == ([], samples, minutes)


async def test_a_long_reader_holds_up_neither_upkeep_nor_recording(db, second):
    story = old_and_new()
    await story.store(db)
    await database.keep_samples(db, timedelta(days=30))
    async with second.transaction(isolation="repeatable_read"):
        stored_at_first = await count(second, "samples")
        await asyncio.wait_for(pack_and_remove(db), 60)
        story.meter(1800, 10)
        await asyncio.wait_for(story.store(db), 60)
        assert (await count(second, "samples"), await count(db, "samples")) == (stored_at_first, 10)
