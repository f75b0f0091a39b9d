"""Audits a generated station-month of one sample a second, in the embedded PostgreSQL. It also weighs the record."""

import asyncio
import contextlib
import math
import multiprocessing
import random
import re
import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path
from statistics import median

from tests.audit.story import KEY, PUBLIC, START, Story
from tests.benchmarks.bars import Bars
from tests.conftest import data_folder
from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.examine import examine
from tiepoint.audit.store import database, packing, stored
from tiepoint.cli.output import progress_bar
from tiepoint.stack import embedded, record
from tiepoint_proto import events
from tiepoint_proto.vocabulary import Control

# Hour of the day, party and limit.
DAY = {10: ("operator", 1200), 11: ("trader", 600), 13: ("trader", None), 15: ("operator", None)}
Q_AND_LFSM_O = (Control.Q_KVAR, -19), (Control.Q_ON, 1), (Control.REACTIVE_MODE, 1), (Control.LFSM_O_ON, 1)
REPORTS_EVERY = 180
POLLS = 30 * 86400
TABLES = """
    SELECT relname, pg_total_relation_size(oid) FROM pg_class
    WHERE relnamespace = 'tiepoint'::regnamespace AND relkind = 'r'
"""


def poll(story, chance, second_of_the_day):
    """Every measurement has noise down to its fourth decimal, as from a meter with floats, and the clocks jitter."""
    sky_kw = max(0, 1900 * math.sin(math.pi * (second_of_the_day / 3600 - 6) / 12))
    p_kw = min(sky_kw, (story.arbiter.target.limit_kw or 2000) - 8) + chance.gauss(0, 0.6)
    measured = {
        "active_power": p_kw,
        "reactive_power": chance.gauss(-0.02 * p_kw, 0.6),
        **{f"current_{phase}": abs(chance.gauss(p_kw / 34.6, 0.05)) for phase in (1, 2, 3)},
        **{f"voltage_{phases}": chance.gauss(20.04, 0.01) for phases in (12, 23, 31)},
        "frequency": chance.gauss(50, 0.01),
    }
    signals = {name: round(value, 4) for name, value in measured.items()}
    signals |= {"breaker_closed": 1.0, "breaker_open": 0.0, "local_mode": 0.0, "device_unreachable": 0.0}
    signals |= {"capacity_percent": 100.0, "gross_power": round(abs(1.01 * p_kw), 1)}
    story.wait(round(chance.gauss(0, 0.003), 6))
    story.wall += timedelta(microseconds=chance.randint(-3, 3))
    story.meter(signals.pop("active_power"), 1, **signals, available_power=round(abs(chance.gauss(sky_kw, 5)), 1))
    if second_of_the_day % REPORTS_EVERY == 0:
        values = {name: round(value, 4) for name, value in measured.items()}
        story.post(
            events.MeasurementsAcknowledged(values, story.now), story.post(events.MeasurementsReported(values, "cycle"))
        )


async def generate(url, days, commands=()):
    """Returns the seconds that packing took."""
    story, chance, packing_s = Story(start=START - timedelta(hours=10)), random.Random(1), 0
    story.post(events.StatusReported((), {"breaker_position": 2}))
    story.post(events.HealthChanged({}))
    for command in commands:
        story.command(*command)
    async with database.connect(url) as db:
        await database.migrate(db)
        with progress_bar(f"Generating {days} days", 24 * days) as progress:
            for hour in range(24 * days):
                if hour % 24 in DAY:
                    story.limit(*reversed(DAY[hour % 24]))
                for second in range(3600):
                    poll(story, chance, hour % 24 * 3600 + second)
                await story.store(db)
                began = time.perf_counter()
                await packing.pack_what_is_due(db, KEY, "demo", story.wall)
                packing_s += time.perf_counter() - began
                await db.execute("VACUUM tiepoint.samples, tiepoint.checkpoints")  # As the server does by itself.
                progress(hour)
        await db.execute("VACUUM ANALYZE")
    return packing_s


async def bytes_by_table(url):
    async with database.connect(url) as db:
        return dict(await db.fetch(TABLES))


async def only_read(url):
    """Every sample as an event, which is what an audit costs at the least if it has to look at each."""
    async with database.connect(url) as db:
        async for _ in Reading(await stored.excerpt_for(db, question := Question("demo")), question).batches():
            pass


async def audit(url, *period):
    question = Question("demo", *period)
    async with database.connect(url) as db:
        began = time.perf_counter()
        excerpt = await stored.excerpt_for(db, question)
        with progress_bar("Auditing", excerpt.size) if not period else contextlib.nullcontext() as progress:
            found = (await examine(Reading(excerpt, question, [PUBLIC], progress))).audit
    assert found.verdict == "pass", found.reasons
    return time.perf_counter() - began


def _measured(work, url):
    began = time.perf_counter()
    asyncio.run(work(url))
    peak_kb = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return time.perf_counter() - began, peak_kb / 1024


def alone(work, url):
    """Seconds and peak MB, in a new process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (work, url))


async def main(scratch):
    bars, data = Bars("Auditing a station-month of one sample a second"), data_folder(scratch)
    server = await embedded.postgres_server(data)
    await server.start()
    try:
        await record.prepare(data, month := server.url)
        async with database.connect(month) as db:
            await db.execute("CREATE DATABASE short")
            await db.execute("CREATE DATABASE with_q")
        await generate(with_q := month.replace("/postgres?", "/with_q?"), 3, Q_AND_LFSM_O)
        await generate(short := month.replace("/postgres?", "/short?"), 3)
        packing_s = await generate(month, 30)
        sizes, short_sizes = await bytes_by_table(month), await bytes_by_table(short)
        read_s, _ = alone(only_read, month)
        audit_s, month_mb = alone(audit, month)
        (short_s, short_mb), (with_q_s, _) = alone(audit, short), alone(audit, with_q)
        hour = START + timedelta(days=1, minutes=30), START + timedelta(days=1, minutes=90)
        in_short, in_month = map(
            median, zip(*[[await audit(url, *hour) for url in (short, month)] for _ in range(15)], strict=True)
        )
    finally:
        await server.child.stop(30)
    for table, size in sizes.items():
        if size / POLLS >= 0.1:
            bars.note(f"Bytes a poll in {table}, with its indexes", f"{size / POLLS:.1f}")
    bars.at_most("Bytes a poll in all, over the month", sum(sizes.values()) / POLLS, 60)
    bars.note("Bytes for each further poll", f"{(sum(sizes.values()) - sum(short_sizes.values())) / (0.9 * POLLS):.1f}")
    bars.note("Packing an hour", f"{packing_s / 720:.2f} s")
    bars.note("Reading each sample as an event", f"{read_s:.1f} s")
    bars.at_most("Auditing the month", audit_s, 5, " s")
    bars.note("Auditing 3 days; with a Q set-point and LFSM-O on", f"{short_s:.2f}; {with_q_s:.2f} s")
    bars.at_most("Audit against reading and decoding", audit_s / read_s, 3, "x")
    bars.note("Peak memory for 3 days; for 30", f"{short_mb:.1f}; {month_mb:.1f} MB")
    bars.at_most("Memory for 30 days against 3, to within the allocator's 2 %", month_mb / short_mb, 1.02, "x")
    bars.note("One hour with 3 days stored; with 30", f"{1000 * in_short:.0f}; {1000 * in_month:.0f} ms")
    bars.at_most("One hour with 30 days stored against 3, to within 10 % of noise", in_month / in_short, 1.1, "x")
    return bars.missed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(asyncio.run(main(Path(scratch))))
