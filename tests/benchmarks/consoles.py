"""What consoles cost at 1,000 stations that send a sample a second, and how they answer while one is killed.

The stations are only their samples: no other service runs. The cost is given beside that of a bare reader of the same
samples in the same run, which receives them in batches and decodes none.
"""

import asyncio
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import uvloop

from tests.conftest import data_folder
from tests.console.test_sharing import shares_of, start_a_console, stations_named
from tests.rig import Rig
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.children import Child
from tiepoint.runtime.fleet import access
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint.stack import embedded
from tiepoint_proto.events import Lane, LinkChanged, Sampled
from tiepoint_proto.subjects import ANY, subject
from tiepoint_proto.vocabulary import METERED, Signal

STATIONS = [f"plant-{number}" for number in range(1000)]
MEASURED_S = 10
SAMPLE = Sampled(dict.fromkeys((*METERED, Signal.AVAILABLE_POWER, Signal.BREAKER_CLOSED), 1.0))


def cpu_s(child):
    threads = Path(f"/proc/{child.process.pid}/task").glob("*/schedstat")
    return sum(int(each.read_text().split()[0]) for each in threads) / 1e9


async def keep_sampling(logs):
    while True:
        began = time.monotonic()
        for index, log in enumerate(logs):
            log.post(SAMPLE)
            if index % 10 == 9:
                await asyncio.sleep(began + (index + 1) / len(logs) - time.monotonic())


async def read_barely(url):
    async with Bus(url, "bare").reached() as bus:
        async for _ in bus.tail(Lane.SAMPLES, [subject(ANY, Sampled)], await bus.head(Lane.SAMPLES), 0.25):
            pass


async def list_ms(client):
    began = time.monotonic()
    fleet = (await client.get("/stations", params={"limit": 1000})).raise_for_status().json()
    assert sum(bool(each["power"]) for each in fleet["items"]) == len(STATIONS)
    return 1000 * (time.monotonic() - began)


async def measure(rig, folder):
    await rig.join()
    await rig.apply(*stations_named(STATIONS))
    made = access.TokenMade(by="benchmark", name="Vi", sha256=access.digest("vi"), role="viewer", stations=(ANY,))
    await access.post(rig.bus, made)
    logs = [unfenced_log(rig.bus, name) for name in STATIONS]
    for log in logs:
        await log.post(LinkChanged(True, "benchmark")).stored
    rig.callback(asyncio.create_task(keep_sampling(logs)).cancel)
    environment = {"BARE_READER_OF": rig.nats.url, "PYTHONPATH": str(Path(__file__).parents[2])}
    bare = Child("bare", [sys.executable, "-m", "tests.benchmarks.consoles"], environment)
    bare.start()
    rig.push_async_callback(bare.stop)
    consoles = []
    for count in 1, 3:
        consoles += [start_a_console(rig, "vi", folder) for _ in range(count - len(consoles))]
        await shares_of(rig.bus, count, STATIONS)
        await asyncio.sleep(5)
        children, client = [bare, *(child for child, _ in consoles)], consoles[0][1]
        before, first = list(map(cpu_s, children)), await rig.bus.head(Lane.SAMPLES)
        await asyncio.sleep(MEASURED_S)
        samples = await rig.bus.head(Lane.SAMPLES) - first
        bare_us, *each_us = (1e6 * (cpu_s(child) - was) / samples for child, was in zip(children, before, strict=True))
        listed_ms = statistics.median([await list_ms(client) for _ in range(9)])
        print(
            f"{count} consoles, {samples} samples: {' + '.join(f'{us:.0f}' for us in each_us)} us of CPU a sample, "
            f"{sum(each_us) / bare_us:.1f} times the bare reader's {bare_us:.0f}; the list in {listed_ms:.0f} ms",
            flush=True,
        )
    consoles[-1][0].process.kill()
    taken_over, times_ms = asyncio.create_task(shares_of(rig.bus, 2, STATIONS)), []
    while not taken_over.done():
        times_ms.append(await list_ms(client))
        await asyncio.sleep(0.2)
    await taken_over
    print(f"One killed: {len(times_ms)} whole lists until it was replaced, the slowest in {max(times_ms):.0f} ms")


async def main():
    with tempfile.TemporaryDirectory() as scratch:
        server = embedded.nats_server(data_folder(Path(scratch)))
        await server.start()
        try:
            async with Rig(server) as rig:
                await measure(rig, Path(scratch))
        finally:
            await server.child.stop()


if __name__ == "__main__":
    url = os.environ.get("BARE_READER_OF")
    uvloop.run(read_barely(url) if url else main())
