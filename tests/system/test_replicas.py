import asyncio
import contextlib
import itertools
import json
import signal

import pytest

from tests.iec104 import until
from tests.stations import TOKEN
from tests.system.spares import Spares
from tests.system.stack import Up, command, json_of, station_files
from tiepoint.masters.third_party import ThirdParty
from tiepoint.runtime.fleet.heartbeats import SERVICES, Heartbeat
from tiepoint.runtime.replicas import saved_state
from tiepoint.runtime.replicas.leases import should_hold
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.values import HostPort

NAMES = {"plant-0", "plant-1"}


def seed_that_takes(stations, other_seed):
    """So that the test, and not chance, says which stations fall to the spare."""
    other = Heartbeat(service="", replica="", seed=other_seed)
    tried = (Heartbeat(service="", replica="", seed=str(number)) for number in itertools.count())
    return next(me.seed for me in tried if {name for name in NAMES if should_hold(name, me, [other])} == stations)


@pytest.fixture
async def fleet(tmp_path):
    """Two stations under a limit of 1,000 kW. `spares(...)` starts replicas that hold plant-0."""
    stations = station_files(tmp_path / "stations", 2)
    async with contextlib.AsyncExitStack() as stack:
        sites = [await stack.enter_async_context(SimulatedSite(each).running()) for each in stations]
        up = await stack.enter_async_context(Up(tmp_path / "stations", tmp_path / "data"))

        async def spares(*services):
            for name in services:
                own = {"plant-0"}
                await until(lambda name=name: (up.data / "state" / f"{name}-1" / "replica-1.json").exists())
                seed = seed_that_takes(own, saved_state.recall(up.data / "state" / f"{name}-1").seed)
                with saved_state.own_folder(tmp_path / "spares", name) as folder:
                    saved_state.keep(folder, saved_state.SavedState(seed=seed))
            started = await (await stack.enter_async_context(Spares(up))).start(*services)
            for name in services:
                await until(lambda name=name: shared_out(started, name))
            return started

        for station, site in zip(stations, sites, strict=True):
            await command(station, 1000)
            await until(lambda site=site: site.plant.p_kw < 1000)
            site.history.clear()
        yield up, stations, sites, spares


async def shared_out(spares, service):
    shares = sorted(sorted(share - {"*"}) for share in (await spares.shares(service)).values())
    return shares == [["plant-0"], ["plant-1"]]


async def is_clean(up, station, *limits_kw):
    audit = await json_of("audit", station.id, "--data", up.data)
    assert (audit["chain"]["damage"], audit["replay"]["divergences"], audit["breaches"]) == ([], 0, [])
    return [each["value"] for each in audit["commands"] if each["outcome"] != "refused"] == [*limits_kw]


@pytest.mark.slow(40)
async def test_replicas_share_the_stations_and_take_over_from_those_that_are_killed(fleet):
    up, stations, sites, start = fleet
    spares = await start(*SERVICES)
    assert (await json_of("replicas", "--data", up.data))["problems"] == []
    consoles = spares.http, HostPort.parse(up.running["http"])
    for kw, console in zip((900, 800), consoles, strict=True):  # Each holds one station, and hands on the other's.
        for station, site in zip(stations, sites, strict=True):
            assert await ThirdParty(console, station.id, "trader", TOKEN).limit(kw=kw) < 300
            await until(lambda site=site, kw=kw: site.plant.p_kw < kw)

    for child in spares.children.values():
        child.process.kill()
    await command(stations[0], 500)
    assert await ThirdParty(consoles[1], "plant-0", "trader", TOKEN).limit(kw=400) < 300
    await until(lambda: sites[0].plant.p_kw < 400)
    for name in SERVICES:

        async def alone(name=name):
            return [*(await spares.shares(name)).values()] == [{*NAMES, "*"} if name == "audit" else NAMES]

        await until(alone)
    assert max(p_kw for site in sites for _, p_kw in site.history) <= 1000
    assert await is_clean(up, stations[0], 1000, 900, 800, 500, 400)
    assert await is_clean(up, stations[1], 1000, 900, 800)
    assert "plant-1: starting over" not in up.output.read_text()


async def test_replicas_that_are_frozen_past_their_lease_and_thawed_command_nothing_stale(fleet):
    up, (station, _), (site, _), start = fleet
    spares = await start("arbiter", "devices", "audit")
    await command(station, 900)
    await until(lambda: 870 < site.plant.p_kw < 900)
    for child in spares.children.values():
        child.process.send_signal(signal.SIGSTOP)
    try:
        await command(station, 300)
        await until(lambda: 270 < site.plant.p_kw < 300)
        thawed_at = asyncio.get_running_loop().time()
    finally:
        for child in spares.children.values():
            child.process.send_signal(signal.SIGCONT)
    for name in spares.children:
        await until(lambda name=name: shared_out(spares, name))
    await command(station, 200)
    await until(lambda: 170 < site.plant.p_kw < 200)
    assert max(p_kw for at, p_kw in site.history if at > thawed_at) <= 300
    assert await is_clean(up, station, 1000, 900, 300, 200)
    assert "outside" not in json.dumps((await json_of("audit", station.id, "--data", up.data))["limits"])
