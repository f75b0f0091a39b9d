"""Audits a generated station-month of one sample a second, in the embedded PostgreSQL. It needs 3 GB of disk."""

import asyncio
import contextlib
import math
import multiprocessing
import re
import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path
from statistics import median

from tests.audit.story import PUBLIC, START, Story
from tests.benchmarks.bars import Bars
from tests.conftest import data_folder
from tiepoint.audit.evidence.excerpt import BATCH, Question
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.examine import examine
from tiepoint.audit.store import database, stored
from tiepoint.cli.output import progress_bar
from tiepoint.stack import embedded, record
from tiepoint_proto import events

SIGNALS = {
    **{f"current_{phase}": 28.87 for phase in (1, 2, 3)},
    **{f"voltage_{phases}": 20.04 for phases in (12, 23, 31)},
    "frequency": 50.01,
    "breaker_closed": 1,
    "breaker_open": 0,
    "local_mode": 0,
    "capacity_percent": 100,
}
# Hour of the day, party and limit.
DAY = {10: ("operator", 1200), 11: ("trader", 600), 13: ("trader", None), 15: ("operator", None)}


async def generate(url, days):
    story = Story(start=START - timedelta(hours=10))
    async with database.connect(url) as db:
        await database.migrate(db)
        with progress_bar(f"Generating {days} days", 24 * days) as progress:
            for hour in range(24 * days):
                if hour % 24 in DAY:
                    story.limit(*reversed(DAY[hour % 24]))
                most = (story.arbiter.target.limit_kw or 2000) - 5

                def sun(second, hour=hour % 24, most=most):
                    return round(min(most, max(0, 1900 * math.sin(math.pi * (hour + second / 3600 - 6) / 12))), 1)

                story.meter(sun, 3600, **SIGNALS)
                await story.store(db)
                progress(hour)
        await db.execute("VACUUM ANALYZE")


async def only_read(url):
    async with database.connect(url) as db:
        for table in ("events", "samples"):
            for first in range(0, await db.fetchval(f"SELECT max(n) FROM tiepoint.{table}"), BATCH):
                query = f"SELECT body FROM tiepoint.{table} WHERE station = 'demo' AND n > $1 AND n <= $2"
                for (body,) in await db.fetch(query, first, first + BATCH):
                    events.decode(body)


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
        await generate(short := month.replace("/postgres?", "/short?"), 3)
        await generate(month, 30)
        read_s, _ = alone(only_read, month)
        audit_s, month_mb = alone(audit, month)
        read_s = min(read_s, alone(only_read, month)[0])
        _, short_mb = alone(audit, short)
        hour = START + timedelta(days=1, minutes=30), START + timedelta(days=1, minutes=90)
        in_short, in_month = map(
            median, zip(*[[await audit(url, *hour) for url in (short, month)] for _ in range(15)], strict=True)
        )
    finally:
        await server.child.stop(30)
    bars.note("Reading and decoding the rows; auditing them", f"{read_s:.1f} s; {audit_s:.1f} s")
    bars.at_most("Audit against reading and decoding", audit_s / read_s, 3, "x")
    bars.note("Peak memory for 3 days; for 30", f"{short_mb:.1f}; {month_mb:.1f} MB")
    bars.at_most("Memory for 30 days against 3, to within the allocator's 2 %", month_mb / short_mb, 1.02, "x")
    bars.note("One hour with 3 days stored; with 30", f"{1000 * in_short:.0f}; {1000 * in_month:.0f} ms")
    bars.at_most("One hour with 30 days stored against 3, to within 10 % of noise", in_month / in_short, 1.1, "x")
    return bars.missed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(asyncio.run(main(Path(scratch))))
