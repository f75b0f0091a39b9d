"""Command latency, the gateway's memory and the recording rate, each beside its baseline."""

import asyncio
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median, quantiles

import nats

from tests.audit.story import START, Story
from tests.benchmarks.audit import SIGNALS
from tests.benchmarks.bars import Bars
from tests.benchmarks.fleet import usage, write_stations
from tests.iec104 import Master, i_frame, set_point, until
from tests.system.stack import Up
from tiepoint.audit.store import database
from tiepoint.audit.store.recorder import Recorder
from tiepoint.runtime.bus.consumer import Message
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.events import Lane

COMMANDS, PAUSE_S = 300, 0.15


def c104_gives(what):
    return float(
        subprocess.run(
            [sys.executable, "-m", "tests.benchmarks.c104_peer", what], capture_output=True, check=True, timeout=90
        ).stdout
    )


class Stamped(list):
    """Notes when the master's first confirmation of a set-point arrives."""

    confirmed_at = None

    def __iadd__(self, objects):
        if any((each.type, each.cause) == (49, 7) for each in objects):
            self.confirmed_at = time.monotonic()
        return super().__iadd__(objects)


async def latency(scratch, bars):
    """Each command lowers the limit. Baseline and command take turns, after the same pause, on the same server."""
    (station,) = write_stations(scratch / "one", 1)
    publishes, confirmations, writes = [], [], []
    async with SimulatedSite(station).running() as site, Up(scratch / "one", scratch / "one-data") as up:
        client, master = await nats.connect(up.running["nats_url"]), await Master.connect(station)
        master.objects, stream = Stamped(), client.jetstream()
        await stream.add_stream(name="BASELINE", subjects=["baseline"])
        for count in range(COMMANDS):
            await asyncio.sleep(PAUSE_S)
            began = time.monotonic()
            await stream.publish("baseline", b"x" * 400)
            publishes.append(time.monotonic() - began)
            await asyncio.sleep(PAUSE_S)
            began = time.monotonic()
            master.writer.write(i_frame(master.sent, master.acknowledged, set_point(301, 1700 - 5 * count)))
            master.sent += 1

            def first_write(began=began):
                return min(
                    (at for each in site.inverters.values() for at, _, _ in each.writes[-4:] if at > began),
                    default=None,
                )

            writes.append(await until(first_write) - began)
            await until(lambda began=began: (master.objects.confirmed_at or 0) > began)
            confirmations.append(master.objects.confirmed_at - began)
        master.close()
        await client.close()
        await recording(up.running["db_url"], bars)
    publish_s, c104_s, tail_s = median(publishes), c104_gives("round-trip"), quantiles(writes, n=100)[98]
    bars.note("One fsynced publish; a bare c104 round trip", f"{1000 * publish_s:.2f}; {1000 * c104_s:.2f} ms")
    bars.note("The publish's own 99th percentile", f"{1000 * quantiles(publishes, n=100)[98]:.2f} ms")
    bars.note("Command to confirmation, median", f"{1000 * median(confirmations):.2f} ms")
    bars.at_most("  against a publish and that round trip", median(confirmations) / (publish_s + c104_s), 2, "x")
    bars.note(
        "Command to first Modbus write: median; 99th percentile", f"{1000 * median(writes):.2f}; {1000 * tail_s:.2f} ms"
    )
    bars.at_most("  the median against two publishes", median(writes) / (2 * publish_s), 4, "x")
    bars.at_most("  the 99th percentile against two publishes", tail_s / (2 * publish_s), 15, "x")


async def recording(url, bars):
    story = Story(id="recorded")
    story.meter(1000, 100_000, **SIGNALS)
    messages = [Message(n, START, "tiepoint.recorded.sampled", body) for n, body, _ in story.chains[Lane.SAMPLES]]
    rows = [
        ("copied", n, START, f"{n:032}", "sampled", body.decode(), digest, 1000)
        for n, body, digest in story.chains[Lane.SAMPLES]
    ]
    async with database.connect(url) as db:
        await (recorder := Recorder(db, Lane.SAMPLES, "benchmark", {})).open()
        copy_s = record_s = 0
        for first in range(0, len(rows), 500):
            began = time.perf_counter()
            await db.copy_records_to_table("samples", schema_name="tiepoint", records=rows[first : first + 500])
            copied = time.perf_counter()
            await recorder.store(messages[first : first + 500])
            copy_s, record_s = copy_s + copied - began, record_s + time.perf_counter() - copied
    bars.note("Events a second: bare COPY; the recorder", f"{len(rows) / copy_s:.0f}; {len(rows) / record_s:.0f}")
    bars.at_most("  the recorder's time against COPY's", record_s / copy_s, 4, "x")


async def gateway_memory(scratch, bars):
    resident = {}
    for count in (1, 200):
        write_stations(scratch / f"stations-{count}", count)
        async with Up(scratch / f"stations-{count}", scratch / f"data-{count}") as up:
            await asyncio.sleep(3)
            resident[count] = usage((await up.pids())["gateway"])[1]
    ours, theirs = (resident[200] - resident[1]) / 199, c104_gives("memory")
    bars.note("MB for each further station, at 200: the gateway; c104 servers", f"{ours:.3f}; {theirs:.3f}")
    bars.at_most("  the gateway against c104", ours / theirs, 0.1, "x")


async def main(scratch):
    bars = Bars("Speed")
    await latency(scratch, bars)
    await gateway_memory(scratch, bars)
    return bars.missed


if __name__ == "__main__":
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(asyncio.run(main(Path(scratch))))
