"""The record in a database. `make test-timescale` runs these on TimescaleDB too."""

from datetime import UTC, datetime, timedelta

import asyncpg
import pytest

from tests.audit.story import KEY, PUBLIC, START, Story, a_good_day
from tests.audit.test_recorder import message, recorder_on
from tiepoint.audit import history
from tiepoint.audit.evidence import file as evidence
from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.examine import examine
from tiepoint.audit.export import prepare_export
from tiepoint.audit.store import database, sealer, stored
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.vocabulary import Command, Control


async def audit(db, start=None, end=None):
    question = Question("demo", start, end)
    return (await examine(Reading(await stored.excerpt_for(db, question), question, [PUBLIC]))).audit


async def through_a_file(db, path, start=None, end=None):
    question = Question("demo", start, end)
    excerpt = await stored.excerpt_for(db, question, must_be_signed=True)
    with path.open("wb") as file:
        await evidence.write(file, excerpt, evidence.Header.of(excerpt, question, "pass"), compressed=False)
    return (await examine(Reading(evidence.EvidenceFile(path), question, [PUBLIC]))).audit


def after(seconds):
    return START + timedelta(seconds=seconds)


async def test_the_database_gives_the_findings_of_the_story_itself(db):
    await a_good_day().store(db)
    await a_good_day(id="other").store(db)
    found, expected = await audit(db), await a_good_day().audit()
    expected.chain.pinned, expected.caveats = True, []
    assert found == expected


async def test_a_period_starts_from_the_state_at_a_checkpoint_and_reads_little_else(db, tmp_path):
    await a_good_day().store(db)
    found = await audit(db, after(1200), after(1400))
    assert (found.verdict, found.start, found.end, found.meter_samples) == ("pass", after(1200), after(1400), 200)
    assert [(each.set_by, round(each.seconds)) for each in found.limits] == [("trader", 100), ("operator", 100)]
    assert ([each.asked for each in found.commands], found.link.availability_percent) == (["lift the limit"], 100)
    assert found.chain.rows < 750
    assert await through_a_file(db, tmp_path / "evidence", after(1200), after(1400)) == found


async def test_a_limit_set_long_before_the_period_binds_in_it_and_other_periods_stay_clean(db):
    story = Story()
    story.limit(1000)
    story.meter(lambda second: 1500 if second == 3000 else 1000, 4000)
    await story.store(db)
    verdicts = [
        (await audit(db, after(start), after(end))).verdict for start, end in ((2000, 2990), (2990, 3010), (3010, 3900))
    ]
    assert verdicts == ["pass", "fail", "pass"]


async def test_a_period_does_not_open_between_a_command_and_its_decision(db):
    story, limit = Story(), Command("trader", Control.LIMIT_KW, 400)
    confirmed = story.post(command := events.CommandConfirmed(limit, story.now))
    story.meter(400, 900)
    story.arbiter = story.arbiter.after(command)
    story.post(events.TargetDecided(story.arbiter.target, story.arbiter.standing, 0), confirmed)
    story.meter(400, 60)
    await story.store(db)
    found = await audit(db, after(800))
    assert ([each.limit_kw for each in found.limits], found.replay.divergences) == ([400], 0)


@pytest.mark.parametrize("period", [(-7200, -3600), (9000, 9900)])
async def test_an_empty_period_and_an_unknown_station_are_said_plainly(db, period):
    await a_good_day().store(db)
    with pytest.raises(BadInputError, match="nothing is recorded for demo from 2026-06-01"):
        await audit(db, *map(after, period))
    with pytest.raises(BadInputError, match=r"unknown station 'dem0'; did you mean demo\?"):
        await stored.station_named(db, "dem0")


@pytest.mark.parametrize(
    ("tampering", "found"),
    [
        ("UPDATE tiepoint.events SET body = replace(body, '400', '900') WHERE n = 9", "event 9 was changed"),
        ("DELETE FROM tiepoint.samples WHERE n = 7", "sample 7 is missing or out of place: 8 stands there"),
        ("DELETE FROM tiepoint.events WHERE n > 18", "event 19 is missing or out of place: 22 stands there"),
        ("DELETE FROM tiepoint.checkpoints WHERE number = 5", "checkpoint 5 is missing or out of place"),
        (
            "UPDATE tiepoint.checkpoints SET signature = '' WHERE number = 34",
            "checkpoint 34 does not match its signature",
        ),
    ],
)
async def test_tampering_in_the_database_is_found_and_signing_again_does_not_hide_it(db, tampering, found):
    await a_good_day().store(db)
    await db.execute(tampering)
    await (await recorder_on(db)).store([message(1, station="demo")])
    await sealer.seal_all(db, KEY)
    result = await audit(db)
    assert (result.verdict, result.chain.damage) == ("unproven", [found])


async def test_an_export_before_the_first_checkpoint_says_to_wait(db):
    await (await recorder_on(db)).store([message(1)])
    with pytest.raises(BadInputError, match="nothing of s is signed yet"):
        await prepare_export(db, Question("s"), None, print)


async def test_what_the_recorder_stores_is_signed_once_and_waits_for_its_decision(db):
    await (await recorder_on(db)).store([message(1), message(2, event=events.LocalModeChanged(True))])
    for _ in range(2):
        await sealer.seal_all(db, KEY)
    checkpoint, _ = await stored.latest_checkpoint(db, "s")
    assert (checkpoint.number, checkpoint.events.n, checkpoint.key, bool(checkpoint.undecided)) == (1, 2, PUBLIC, True)
    assert {name: mark.n for name, mark in checkpoint.context.items()} == {"link_changed": 1, "local_mode_changed": 2}


async def test_the_writer_can_append_and_do_nothing_else(db, writer):
    await db.execute(f"SET ROLE {writer}")
    assert await database.migrate(db) == []
    await (await recorder_on(db)).store([message(1)])
    await sealer.seal_all(db, KEY)
    for table in ("events", "samples", "checkpoints", "blocks", "packed_checkpoints", "minutes"):
        for statement in ("UPDATE {} SET station = ''", "DELETE FROM {}", "TRUNCATE {}", "DROP TABLE {} CASCADE"):
            with pytest.raises(asyncpg.InsufficientPrivilegeError):
                await db.execute(statement.format(f"tiepoint.{table}"))
    with pytest.raises(asyncpg.InsufficientPrivilegeError):
        await database.keep_samples(db, timedelta(days=30))
    assert await db.fetchval("SELECT count(*) FROM tiepoint.events") == 1


async def test_the_retention_removes_old_samples_only_and_leaves_the_chain_verifiable(db, writer, tmp_path):
    long_ago = datetime.now(UTC) - timedelta(days=100)
    story = a_good_day(start=long_ago)
    story.sign()
    story.wait(99 * 86400)
    recently = story.wall
    story.meter(1800, 10)
    story.limit(700)
    story.meter(700, 600)
    await story.store(db)
    await database.keep_samples(db, timedelta(days=30))
    await db.execute(f"SET ROLE {writer}")
    await sealer.remove_old_samples(db, KEY)

    assert await db.fetchval("SELECT count(*) FROM tiepoint.samples") == 680
    assert await db.fetchval("SELECT count(*) FROM tiepoint.events WHERE kind = 'command_confirmed'") == 5
    whole = await audit(db)
    assert (whole.verdict, whole.chain.damage, whole.chain.samples_removed) == ("unproven", [], True)
    assert [each.outcome for each in whole.commands] == ["unproven"] * 4 + ["met"]
    assert await through_a_file(db, tmp_path / "evidence") == whole
    assert (await audit(db, recently)).verdict == "pass"
    old = await audit(db, long_ago, long_ago + timedelta(minutes=20))
    assert (old.verdict, old.chain.damage, len(old.commands)) == ("unproven", [], 2)


async def test_long_charts_come_from_minutes(db):
    await a_good_day().store(db)
    rows = await stored.power(db, Question("demo", after(900), after(1200)), timedelta(minutes=5))
    assert rows == [(after(900), 395, 395, 395)]


async def test_the_state_at_a_decision_has_it_though_a_later_event_was_stored_first():
    story = Story()
    story.meter(1800, 5)
    story.arbiter = story.arbiter.after(events.CommandConfirmed(Command("operator", Control.LIMIT_KW, 500), story.now))
    story.wait(0.01)
    story.post(events.LinkChanged(False, "closed"))
    story.wait(-0.005)
    story.post(events.TargetDecided(story.arbiter.target, story.arbiter.standing, 1))
    start, end = history.around(story.wall)
    state = await history.state_at(story.reading(start=start, end=end), story.wall)
    assert (state.target.limit_kw, state.link_up) == (500, True)


async def test_the_forecaster_gets_the_mean_of_each_quarter_of_an_hour(db):
    story = Story()
    story.meter(lambda second: 100 if second < 900 else 400, 1000)
    await story.store(db)
    assert await stored.power_by_quarter(db, "demo") == [(START, 100), (after(900), 400)]
