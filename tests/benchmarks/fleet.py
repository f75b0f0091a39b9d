"""Many stations of four devices, polled each second, with the simulated plants on the same cores."""

import argparse
import asyncio
import contextlib
import gc
import logging
import os
import re
import resource
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import uvloop

from tests.benchmarks.bare_plant import bare_site
from tests.benchmarks.bare_poller import cpu_s_a_poll
from tests.benchmarks.bars import Bars
from tests.iec104 import Master, i_frame, set_point, until
from tests.stations import TOKEN
from tests.system.stack import Up, alive
from tiepoint.simulator.demo.station import station_text
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.station_file import load_stations

WATCH_S, BARE_POLLER_S = 30, 10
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


class Fleet(contextlib.AsyncExitStack):
    """The plants, the stack and a master for each station."""

    def __init__(self, scratch, count, poll_s, bare):
        super().__init__()
        self.count, self.poll_s, self.refused = count, poll_s, 0
        self.files, self.data = scratch / f"stations-{count}", scratch / f"data-{count}"
        self.stations = write_stations(self.files, count, poll_s)
        self.sites = [(bare_site if bare else SimulatedSite)(station) for station in self.stations]
        self.polled_at = [note_polls(site.devices["meter"]) for site in self.sites]

    async def start_the_plants(self):
        for site in self.sites:
            await self.enter_async_context(site.running())

    async def start_the_stack(self):
        self.up = await self.enter_async_context(Up(self.files, self.data))
        self.masters = await asyncio.gather(*map(Master.connect, self.stations))
        for master in self.masters:
            self.callback(master.close)

    async def watch(self):
        """Each process's share of a core, the stack's MB, and for each station the times between its polls."""
        pids = {each["name"]: each["pid"] for each in self.up.running["processes"]} | {"plants": os.getpid()}
        before, began = {name: usage(pid)[0] for name, pid in pids.items()}, time.monotonic()
        await asyncio.sleep(WATCH_S)
        assert all(map(alive, pids.values())), f"a process has ended: {self.logged('ERROR|ended with|stopping it')}"
        cores = {name: (usage(pid)[0] - before[name]) / WATCH_S for name, pid in pids.items()}
        memory = sum(usage(pid)[1] for name, pid in pids.items() if name != "plants")
        watched = [[began, *(at for at in times if at > began), time.monotonic()] for times in self.polled_at]
        return cores, memory, [[later - earlier for earlier, later in pairwise(times)] for times in watched]

    async def curtail(self, numbers):
        """To 30 %. Returns the seconds until the last station's first write, and until all are under their limit.

        A command that the bus has not stored within 10 s is refused. Such a station is left out, and counted.
        """
        masters, began = {number: self.masters[number] for number in numbers}, time.monotonic()
        for master in masters.values():
            master.writer.write(i_frame(master.sent, master.acknowledged, set_point(302, 30)))
        await until(lambda: all(answer_in(master) or master.closed for master in masters.values()), 120)
        answers = {number: answer_in(master) for number, master in masters.items()}
        sites = [self.sites[number] for number, answer in answers.items() if answer and not answer.negative]
        self.refused += len(masters) - len(sites)
        await until(lambda: all(any(each.writes for each in site.inverters.values()) for site in sites), 120)
        first_at = max(min(each.writes[0][0] for each in site.inverters.values() if each.writes) for site in sites)
        await until(lambda: all(site.plant.p_kw <= 600 for site in sites), 120)
        return first_at - began, time.monotonic() - began

    def logged(self, pattern):
        return [line for line in self.up.output.read_text().splitlines() if re.search(pattern, line)]


def answer_in(master):
    return next((each for each in reversed(master.objects) if (each.ioa, each.cause) == (302, 7)), None)


def note_polls(meter):
    times, refresh = [], meter.refresh
    meter.refresh = lambda: (times.append(time.monotonic()), refresh())
    return times


async def at_capacity(fleet, gaps_s, bars):
    count = fleet.count
    missed = sum(gap_s >= 2 * fleet.poll_s for each in gaps_s for gap_s in each)
    bars.at_most(f"{count} stations: polls missed in {WATCH_S} s", missed, 0)
    first_s, met_s = await fleet.curtail(range(count))
    if count <= FULLY_SIMULATED:
        bars.at_most(f"{count} stations curtailed at once: the last first write", first_s, 1, " s")
    else:
        bars.note(f"{count} stations curtailed at once: the last first write", f"{first_s:.2f} s")
    bars.note("  and all under their limit", f"{met_s:.1f} s")


async def overloaded(fleet, gaps_s, bars):
    """The stack must poll more slowly, say so, and carry a command out as if it had the time."""
    bars.note("The longest that a station went without a poll", f"{max(map(max, gaps_s)):.1f} s")
    bars.at_most("Warnings lacking that polls are late", not fleet.logged("polls are late"), 0)
    first_s = [(await fleet.curtail([number]))[0] for number in range(0, fleet.count, -(-fleet.count // 5))]
    bars.at_most(f"One station curtailed: its first write, the slowest of {len(first_s)}", max(first_s), 2, " s")


async def run(scratch, count, arguments, bars):
    async with Fleet(scratch, count, arguments.poll_s, arguments.bare or count > FULLY_SIMULATED) as fleet:
        await fleet.start_the_plants()
        bare_s = await cpu_s_a_poll(fleet.stations, max(fleet.poll_s, 1), BARE_POLLER_S)
        await fleet.start_the_stack()
        await asyncio.sleep(15)
        cores, memory, gaps_s = await fleet.watch()
        stack_cores = sum(cores.values()) - cores["plants"]
        polls_a_second = sum(len(each) - 1 for each in gaps_s) / WATCH_S
        print("  cores:", ", ".join(f"{name} {share:.2f}" for name, share in cores.items()))
        bars.note(f"{count} stations: polls a second, of {count / fleet.poll_s:.0f}", f"{polls_a_second:.0f}")
        bars.note("  CPU for a poll by a bare pymodbus poller", f"{1000 * bare_s:.2f} ms")
        for who, share in ("devices", cores["devices"]), ("the whole stack", stack_cores):
            poll_s = share / polls_a_second
            bars.note(f"  by {who}, and its ratio to that", f"{1000 * poll_s:.2f} ms; {poll_s / bare_s:.1f}x")
        await (overloaded if arguments.overloaded else at_capacity)(fleet, gaps_s, bars)
        bars.at_most("Commands that were refused, or whose connection was closed", fleet.refused, 0)
        restarts = sum(each["restarts"] for each in fleet.up.running["processes"])
        restarts += len(fleet.logged("starting over|another replica holds it"))
        bars.at_most("Processes and stations that were restarted", restarts, 0)
    return stack_cores / count, memory / count


async def main(scratch, arguments):
    bars, counts = Bars("A fleet"), arguments.counts
    costs = [await run(scratch, count, arguments, bars) for count in counts]
    for count, (cores, megabytes) in zip(counts, costs, strict=True):
        bars.note(f"For each of {count} stations: share of a core; memory", f"{100 * cores:.2f} %; {megabytes:.1f} MB")
    for index, what in enumerate(("CPU", "Memory")):
        bars.at_most(f"{what} a station, {counts[-1]} against {counts[0]}", costs[-1][index] / costs[0][index], 1, "x")
    return bars.missed


if __name__ == "__main__":
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    gc.set_threshold(50_000)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[25, 250])
    parser.add_argument("--poll-s", type=float, default=1)
    parser.add_argument("--bare", action="store_true", help="answer from the bare responder at any size")
    parser.add_argument("--overloaded", action="store_true", help="expect more polls than the cores can do")
    parser.add_argument("--keep", type=Path, help="a new folder for the stack's data and log, which stays")
    arguments = parser.parse_args()
    if arguments.keep:
        arguments.keep.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(uvloop.run(main(arguments.keep or Path(scratch), arguments)))
