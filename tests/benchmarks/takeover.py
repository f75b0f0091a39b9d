"""From kill -9 of a service until a command is at the inverters again: restarted by `up`, and taken over by a spare."""

import asyncio
import contextlib
import logging
import os
import signal
import sys
import tempfile
import time
from itertools import count
from pathlib import Path

from tests.benchmarks.bars import Bars
from tests.iec104 import until
from tests.system.compose import Compose
from tests.system.spares import Spares
from tests.system.stack import Up, command, station_files
from tests.system.test_compose import admin_url
from tiepoint.runtime.bus.connection import Bus
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.events import Lane

STATIONS, ROUNDS, RESTART_BAR_S, TAKE_OVER_BAR_S = 12, 3, 10, 3
IN_THE_WAY = ("gateway", "arbiter", "devices")


def allowed_kw(site):
    return sum(each.rated_kw * (each.limit_percent or 100) / 100 for each in site.plant.inverters)


async def controlled_again_s(pid, stations, sites, kw):
    """The slowest station's. Each is commanded at once, and again until that is confirmed."""

    async def one(station, site):
        before_kw = allowed_kw(site)
        await command(station, kw)
        await until(lambda: allowed_kw(site) < min(before_kw - 30, kw * 1.05), 60)

    os.kill(pid, signal.SIGKILL)
    began = time.monotonic()
    await asyncio.gather(*map(one, stations, sites))
    return time.monotonic() - began


async def services(scratch, bars):
    stations, limits_kw = station_files(scratch / "stations", STATIONS), count(1700, -70)
    async with contextlib.AsyncExitStack() as stack:
        sites = [await stack.enter_async_context(SimulatedSite(each).running()) for each in stations]
        up = await stack.enter_async_context(Up(scratch / "stations", scratch / "data"))
        for name in (*IN_THE_WAY, "nats"):
            taken_s = []
            for _ in range(ROUNDS):
                await asyncio.sleep(4)
                taken_s.append(await controlled_again_s((await up.pids())[name], stations, sites, next(limits_kw)))
            bars.at_most(f"{name} killed and restarted, the slowest of {ROUNDS}", max(taken_s), RESTART_BAR_S, " s")
        spares = await (await stack.enter_async_context(Spares(up))).start(*IN_THE_WAY)
        for name, spare in spares.children.items():

            async def is_shared(name=name):
                shares = [*map(len, (await spares.shares(name)).values())]
                return len(shares) == 2 and all(shares) and sum(shares) == STATIONS

            taken_s = []
            for _ in range(ROUNDS):
                await until(is_shared)
                await asyncio.sleep(2)
                taken_s.append(await controlled_again_s(spare.process.pid, stations, sites, next(limits_kw)))
                await spare.wait()
                spare.start()
            bars.at_most(f"{name} killed and taken over, the slowest of {ROUNDS}", max(taken_s), TAKE_OVER_BAR_S, " s")


async def cluster(scratch, bars):
    async with Compose(scratch, "cluster") as compose:
        await compose.up(*(name for name in compose.services if name != "plant"))
        async with SimulatedSite(compose.station).running() as site, Bus(admin_url(compose), "test").reached() as bus:
            taken_s = []
            for kw in range(1500, 1000, -100):
                await asyncio.sleep(10)
                leader = compose.children[(await bus.info(Lane.LOG))["cluster"]["leader"]]
                taken_s.append(await controlled_again_s(leader.process.pid, [compose.station], [site], kw))
                await leader.wait()
                leader.start()
                await until(lambda leader=leader: compose.is_well(leader.name), 90)
    bars.note("A cluster's leader killed", ", ".join(f"{each:.1f}" for each in sorted(taken_s)) + " s")


async def main(scratch, parts):
    bars = Bars("Controlled again")
    for part in parts:
        await {"services": services, "cluster": cluster}[part](scratch, bars)
    return bars.missed


if __name__ == "__main__":
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(asyncio.run(main(Path(scratch), sys.argv[1:] or ["services", "cluster"])))
