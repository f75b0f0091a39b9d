"""Many stations of four devices, polled each second, with the simulated plants on the same cores."""

import argparse
import asyncio
import contextlib
import gc
import logging
import os
import resource
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import uvloop

from tests.benchmarks.bare_plant import bare_site
from tests.benchmarks.bars import Bars
from tests.iec104 import Master, i_frame, set_point, until
from tests.stations import TOKEN
from tests.system.stack import Up
from tiepoint.simulator.demo.station import station_text
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.station_file import load_stations

WATCH_S = 30
FULLY_SIMULATED = 250


def usage(pid):
    """CPU seconds and resident MB."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), int(
        fields[21]
    ) * resource.getpagesize() / 2**20


def write_stations(folder, count, poll_s=1):
    """Each on an address of its own, so that no two can draw the same free port."""
    folder.mkdir()
    for number in range(count):
        text = station_text(TOKEN).replace('"demo"', f'"plant-{number}"')
        text = text.replace("[plant]", f'[plant]\npoll_every = "{poll_s:g}s"')
        (folder / f"{number}.toml").write_text(text.replace("127.0.0.1", f"127.1.{number // 250}.{number % 250 + 1}"))
    return load_stations(folder)


async def run(scratch, count, poll_s, bars):
    stations = write_stations(scratch / f"stations-{count}", count, poll_s)
    sites, polls = [(bare_site if count > FULLY_SIMULATED else SimulatedSite)(station) for station in stations], []
    for site in sites:
        meter, times = site.devices["meter"], []
        meter.refresh = lambda times=times, refresh=meter.refresh: (times.append(time.monotonic()), refresh())
        polls.append(times)
    async with contextlib.AsyncExitStack() as stack:
        for site in sites:
            await stack.enter_async_context(site.running())
        up = await stack.enter_async_context(Up(scratch / f"stations-{count}", scratch / f"data-{count}"))
        masters = await asyncio.gather(*map(Master.connect, stations))
        await asyncio.sleep(15)
        pids = {each["name"]: each["pid"] for each in up.running["processes"]} | {"plants": os.getpid()}
        before, began = {name: usage(pid)[0] for name, pid in pids.items()}, time.monotonic()
        await asyncio.sleep(WATCH_S)
        cores = {name: (usage(pid)[0] - before[name]) / WATCH_S for name, pid in pids.items()}
        memory = sum(usage(pid)[1] for name, pid in pids.items() if name != "plants")
        watched = [[began, *(at for at in times if at > began), time.monotonic()] for times in polls]
        missed = sum(later - earlier >= 2 * poll_s for times in watched for earlier, later in pairwise(times))
        began = time.monotonic()
        for master in masters:
            master.writer.write(i_frame(master.sent, master.acknowledged, set_point(302, 30)))
        await until(lambda: all(any(each.writes for each in site.inverters.values()) for site in sites), 120)
        first_s = (
            max(min(each.writes[0][0] for each in site.inverters.values() if each.writes) for site in sites) - began
        )
        await until(lambda: all(site.plant.p_kw <= 600 for site in sites), 120)
        met_s = time.monotonic() - began
        for master in masters:
            master.close()
    print("  cores:", ", ".join(f"{name} {share:.2f}" for name, share in cores.items()))
    bars.at_most(f"{count} stations: polls missed in {WATCH_S} s", missed, 0)
    if count <= FULLY_SIMULATED:
        bars.at_most(f"{count} stations curtailed at once: the last first write", first_s, 2, " s")
    else:
        bars.note(f"{count} stations curtailed at once: the last first write", f"{first_s:.2f} s")
    bars.note("  and all under their limit", f"{met_s:.1f} s")
    return (sum(cores.values()) - cores["plants"]) / count, memory / count


async def main(scratch, counts, poll_s):
    bars = Bars("A fleet")
    costs = [await run(scratch, count, poll_s, bars) for count in counts]
    for count, (cores, megabytes) in zip(counts, costs, strict=True):
        bars.note(f"For each of {count} stations: share of a core; memory", f"{100 * cores:.2f} %; {megabytes:.1f} MB")
    for index, what in enumerate(("CPU", "SavedState")):
        bars.at_most(f"{what} a station, {counts[-1]} against {counts[0]}", costs[-1][index] / costs[0][index], 1, "x")
    return bars.missed


if __name__ == "__main__":
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    gc.set_threshold(50_000)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[25, 250])
    parser.add_argument("--poll-s", type=float, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(uvloop.run(main(Path(scratch), arguments.counts, arguments.poll_s)))
