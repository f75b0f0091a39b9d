"""Commands a fleet while its processes are killed and frozen, then checks from the master's and the plant's side.

    python -m tests.system.campaign [FAULTS [SEED [REPLICAS]]]

The seed fixes the faults and the commands. Where each fault falls among them is left to chance.
"""

import asyncio
import contextlib
import json
import logging
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

from tests.iec104 import Master, double, set_point, until
from tests.stations import TOKEN
from tests.system.spares import Spares
from tests.system.stack import Up, alive, station_files, tiepoint
from tiepoint.audit.store import database
from tiepoint.masters.third_party import ThirdParty
from tiepoint.runtime.fleet.heartbeats import SERVICES
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto import events
from tiepoint_proto.values import HostPort
from tiepoint_proto.vocabulary import OPERATOR, Control

CEILING_KW = 1500
"""Every limit is below this, so the plant must never be seen above it."""
# One of 7 s outlasts a lease, and one of 12 s the 10 s in which a command must be stored.
FREEZES_S = (0.5, 2, 3, 7, 12)
REPEAT_S = 4
ROUTER = f'[router]\nfirst_reset_after = "1s"\nrepeat_every = "{REPEAT_S}s"\noff_for = "500ms"\n'


class Plant:
    """One station's simulated plant, its operator and its trader, and what each of them saw."""

    def __init__(self, station, seed):
        self.station, self.site, self._chance = station, SimulatedSite(station), random.Random(seed)
        self._values = iter(self._chance.sample(range(100, CEILING_KW), CEILING_KW - 100) * 20)
        self.answers = []
        """Party, control, value, and True, False or None for no answer."""
        self.master, self.trader, self.peak_kw = None, None, 0

    async def operator(self, control, value):
        answer = None
        with contextlib.suppress(OSError, AssertionError):
            if self.master is None or self.master.closed:
                self.master = await Master.connect(self.station)
            self.answers.append(entry := [OPERATOR, control, value, None])
            request = double(201, 1) if control is Control.OPEN_BREAKER else set_point(301, value)
            asking = asyncio.create_task(self.master.request(request))
            try:
                await until(lambda: asking.done() or self.master.closed, 60)
                answer = entry[3] = asking.result() if asking.done() else None
            finally:
                asking.cancel()
        return answer

    async def party(self, value):
        self.answers.append(entry := ["trader", Control.LIMIT_KW, value, None])
        with contextlib.suppress(OSError):
            entry[3] = await self.trader.limit(kw=value) < 300
        return entry[3]

    async def keep_commanding(self, stop):
        while not stop.is_set():
            await asyncio.sleep(self._chance.uniform(0.1, 1.5))
            draw = self._chance.random()
            if draw < 0.1:
                await self.operator(Control.OPEN_BREAKER, 1)
            elif draw < 0.2 and self.master:
                self.master.close()  # For long enough to have the router reset.
                await asyncio.sleep(self._chance.uniform(1, 3))
            elif draw < 0.7:
                await self.operator(Control.LIMIT_KW, next(self._values))
            else:
                await self.party(next(self._values))

    async def keep_watching(self):
        while True:
            pulses = self.site.devices["cabinet"].pulses["trip_breaker"]
            self.site.plant.connected |= bool(pulses) and time.monotonic() - pulses[-1] > 3  # Someone closes it again.
            self.peak_kw = max(self.peak_kw, self.site.plant.p_kw)
            await asyncio.sleep(0.05)

    def pulses(self):
        return {output: len(times) for output, times in self.site.devices["cabinet"].pulses.items()}

    def complaints(self, record, earlier_pulses):
        """While the link is down the router is still being reset, so pulses are counted before and after the record."""
        confirmed = [each.event.command for each in record if isinstance(each.event, events.CommandConfirmed)]
        stored = Counter((each.party, each.control, each.value) for each in confirmed)
        told = Counter(tuple(entry) for entry in self.answers)
        for command in {*stored, *(entry[:3] for entry in told)}:
            yes, unanswered = told[*command, True], told[*command, None]
            if not yes <= stored[command] <= yes + unanswered:
                yield f"{command} got {yes} confirmations and {unanswered} silences, but is stored {stored[command]}"
        decided = [each.event for each in record if isinstance(each.event, events.TargetDecided)]
        last = {each.party: each for each in confirmed if each.control is Control.LIMIT_KW}
        if set(decided[-1].standing.in_force) != set(last.values()):
            yield f"{decided[-1].standing.in_force} stands, not {last}"
        for output, kind in ("trip_breaker", events.TripPulsed), ("router_power_off", events.RouterPulsed):
            stages = [each.event for each in record if isinstance(each.event, kind)]
            started = [each.request for each in stages if each.stage == "started"]
            pulses, done = self.pulses()[output], sum(each.stage == "done" for each in stages)
            if len(set(started)) < len(started) or pulses < done or earlier_pulses[output] > len(started):
                yield f"{pulses} pulses of {output} for {len(set(started))} started and {done} done"
        link = [each for each in record if isinstance(each.event, events.LinkChanged | events.RouterResetRequested)]
        for before, after in pairwise(link):
            both = {type(before.event), type(after.event)} == {events.RouterResetRequested}
            if both and after.seconds_since(before) < REPEAT_S - 0.01:
                yield f"the router was reset again after {after.seconds_since(before):.1f} s"
        trips = [each.event for each in record if isinstance(each.event, events.TripPulsed)]
        if sum(each.stage != "started" for each in trips) != stored[OPERATOR, Control.OPEN_BREAKER, 1]:
            yield "a breaker command has no outcome, or two"
        if self.peak_kw > CEILING_KW:
            yield f"the plant reached {self.peak_kw:.0f} kW"


async def inject(up, spares, chance):
    name = chance.choice(sorted(each["name"] for each in up.running["processes"]))
    spare = chance.random() < 0.5 and spares.children.get(name)
    freeze_s = chance.choice(FREEZES_S) if chance.random() < 0.3 else None

    def pid():
        if spare:
            return spare.process.pid
        return next(each["pid"] for each in up.running["processes"] if each["name"] == name)

    await until(lambda: alive(pid()), 60)
    victim = pid()
    with contextlib.suppress(ProcessLookupError):
        os.kill(victim, signal.SIGSTOP if freeze_s else signal.SIGKILL)
        if freeze_s:
            try:
                await asyncio.sleep(freeze_s)
            finally:
                os.kill(victim, signal.SIGCONT)
    await asyncio.sleep(chance.uniform(0.2, 3))
    return f"{'froze' if freeze_s else 'killed'} {name}"


async def campaign(folder, faults, seed, replicas=2, stations=3):
    """Returns the complaints, and a tally of what was done."""
    chance, files = random.Random(seed), folder / "stations"
    plants = [Plant(station, seed + number) for number, station in enumerate(station_files(files, stations, ROUTER))]
    complaints, tally, stop = [], Counter(), asyncio.Event()
    async with contextlib.AsyncExitStack() as stack:
        for plant in plants:
            await stack.enter_async_context(plant.site.running())
        up = await stack.enter_async_context(Up(files, folder / "data"))
        spares = await (await stack.enter_async_context(Spares(up))).start(*SERVICES * (replicas > 1))
        # Later than a lease runs out, so that the other replica takes over, and then hands back.
        stack.callback(asyncio.create_task(spares.keep_restarting(after_s=7)).cancel)
        for plant in plants:
            plant.trader = ThirdParty(HostPort.parse(up.running["http"]), plant.station.id, "trader", TOKEN)
            await settle(plant, CEILING_KW - 50)
            stack.callback(asyncio.create_task(plant.keep_watching()).cancel)
        commanding = [asyncio.create_task(plant.keep_commanding(stop)) for plant in plants]
        for _ in range(faults):
            tally[await inject(up, spares, chance)] += 1
        stop.set()
        await asyncio.gather(*commanding)
        await asyncio.gather(*(settle(plant, 50) for plant in plants))
        for plant in plants:
            earlier_pulses = plant.pulses()
            audit = json.loads(
                (await asyncio.to_thread(tiepoint, "audit", plant.station.id, "--data", up.data, "--json")).stdout
            )
            async with database.connect(up.running["db_url"]) as db:
                rows = await db.fetch(
                    "SELECT body FROM tiepoint.events WHERE station = $1 ORDER BY n", plant.station.id
                )
            found = [
                *plant.complaints([events.decode(row[0]) for row in rows], earlier_pulses),
                *audit["chain"]["damage"],
            ]
            found += [*audit["replay"]["details"], *audit["disagreements"], *audit["breaches"]]
            found += [
                each for each in audit["commands"] if each["outcome"] == "missed" and each["control"] != "open_breaker"
            ]
            complaints += [f"{plant.station.id}: {each}" for each in found]
            tally.update({True: "confirmed", False: "refused", None: "unanswered"}[entry[3]] for entry in plant.answers)
            tally.update(f"{each['control']} audited as {each['outcome']}" for each in audit["commands"])
            tally.update({f"pulses of {name}": count for name, count in plant.pulses().items()})
        for plant in plants:
            plant.master.close()
    return complaints, tally


async def settle(plant, kw):
    """Commands until both are confirmed, and waits for the plant."""
    await until(lambda: plant.operator(Control.LIMIT_KW, kw), 90)
    await until(lambda: plant.party(kw + 1), 90)
    await until(lambda: kw - 30 <= plant.site.plant.p_kw <= kw, 90)
    await until(lambda: not plant.site.devices["cabinet"].is_on("router_power_off"), 90)


if __name__ == "__main__":
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    faults, seed, replicas = (*map(int, sys.argv[1:]), *(200, 1, 2)[len(sys.argv) - 1 :])
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        complaints, tally = asyncio.run(campaign(Path(scratch), faults, seed, replicas))
        if complaints:
            print("The logs and the record are in", shutil.copytree(scratch, f"{scratch}-kept"))
    print(f"{faults} faults with seed {seed} and {replicas} of each service, in {time.monotonic() - began:.0f} s")
    print(
        *(f"{count:6} {what}" for what, count in sorted(tally.items())), *complaints or ["Nothing was lost."], sep="\n"
    )
    sys.exit(bool(complaints))
