"""A fleet that is commanded and disturbed for half an hour. Memory, tasks and open files must stay flat."""

import asyncio
import contextlib
import os
import random
import signal
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import uvloop

from tests.benchmarks.bare_plant import bare_site
from tests.benchmarks.bars import Bars
from tests.benchmarks.fleet import usage, write_stations
from tests.iec104 import Master, set_point, until
from tests.stations import TOKEN
from tests.system.stack import Up
from tiepoint.masters.third_party import ThirdParty
from tiepoint.runtime.fleet.heartbeats import SERVICES
from tiepoint_proto.values import HostPort

STATIONS, LOOKS = 50, 60
COUNT_TASKS = """
import asyncio, os, pathlib, signal
def count(*_):
    pathlib.Path(__file__).with_name(f"{os.getpid()}.tasks").write_text(str(len(asyncio.all_tasks())))
signal.signal(signal.SIGUSR1, count)
"""
"""Each service imports it as `sitecustomize`."""


async def look(pid, scratch):
    """Resident MB, tasks and open files."""
    (answer := scratch / f"{pid}.tasks").write_text("")
    os.kill(pid, signal.SIGUSR1)
    return usage(pid)[1], int(await until(answer.read_text)), len(list(Path(f"/proc/{pid}/fd").iterdir()))


async def disturb(sites, stations, http):
    """Each second: a new connection with a command, a trader's limit, and a plant whose connection is cut."""
    chance = random.Random(1)
    masters = await asyncio.gather(*map(Master.connect, stations))
    while True:
        number = chance.randrange(len(stations))
        masters[number].close()
        masters[number] = await Master.connect(stations[number])
        assert await masters[number].request(set_point(302, chance.randrange(20, 100)))
        await ThirdParty(http, chance.choice(stations).id, "trader", TOKEN).limit(kw=chance.randrange(500, 2000))
        chance.choice(sites).endpoints[0].hang_up()
        await asyncio.sleep(1)


async def main(scratch, minutes):
    stations = write_stations(scratch / "stations", STATIONS)
    (scratch / "sitecustomize.py").write_text(COUNT_TASKS)
    async with contextlib.AsyncExitStack() as stack:
        sites = [await stack.enter_async_context(bare_site(station).running()) for station in stations]
        up = await stack.enter_async_context(Up(scratch / "stations", scratch / "data", PYTHONPATH=str(scratch)))
        pids, looks, began = await up.pids(), {name: [] for name in SERVICES}, time.monotonic()
        async with asyncio.TaskGroup() as tasks:
            disturbing = tasks.create_task(disturb(sites, stations, HostPort.parse(up.running["http"])))
            for number in range(1, LOOKS + 1):
                await asyncio.sleep(began + 60 * minutes * number / LOOKS - time.monotonic())
                for name in SERVICES:
                    looks[name].append(await look(pids[name], scratch))
            disturbing.cancel()
        assert await up.pids() == pids, "a process was restarted"
    bars, sixth = Bars(f"{STATIONS} stations for {minutes:g} minutes: the last sixth against the third"), LOOKS // 6
    for name, seen in looks.items():
        for what, series in zip(("MB", "tasks", "open files"), zip(*seen, strict=True), strict=True):
            early, late = median(series[2 * sixth : 3 * sixth]), median(series[-sixth:])
            bars.at_most(f"{name}: {early:.1f} to {late:.1f} {what}", late / early, 1.05, "x")
    return bars.missed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(uvloop.run(main(Path(scratch), float(sys.argv[1]) if sys.argv[1:] else 30)))
