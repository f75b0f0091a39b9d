"""Several consoles, each a process of its own."""

import asyncio
import sys

import httpx
import pytest

from tests.console.test_api import shows
from tests.iec104 import until
from tests.stations import make_station
from tiepoint.runtime.children import Child
from tiepoint.runtime.fleet import heartbeats
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint.runtime.sockets import free_port
from tiepoint.stack.embedded import url_of_service
from tiepoint_proto.events import Lane, LinkChanged, Sampled
from tiepoint_proto.subjects import STREAMS, station_of
from tiepoint_proto.vocabulary import Signal

POWER_KW = {f"plant-{number}": 100 + number for number in range(30)}


def stations_named(names):
    """No gateway runs, so their ports need only differ."""
    return [make_station(id=name, operator={"listen": f"127.0.0.1:{2000 + n}"}) for n, name in enumerate(names)]


def start_a_console(rig, token, folder):
    port = free_port()
    command = [sys.executable, "-m", "tiepoint", "run", "console", "--http", f"127.0.0.1:{port}"]
    environment = {"TIEPOINT_NATS": url_of_service(rig.nats.url, "console")}
    child = Child("console", command, environment, folder / f"console-{port}.log")
    child.start()
    rig.push_async_callback(child.stop)
    headers = {"Authorization": f"Bearer {token}"}
    client = httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}/api/v1", headers=headers, timeout=30)
    rig.push_async_callback(client.aclose)
    return child, client


async def shares_of(bus, replicas, stations):
    """Once that many replicas hold each station once."""

    async def settled():
        leases = await heartbeats.leases(bus, "console")
        shares = [each.ready for each in leases if each.ready and each.steady]
        held = sorted(station for share in shares for station in share)
        return len(shares) == len(leases) == replicas and held == sorted(stations) and set(shares)

    return await until(settled, 90)


async def sent_samples_of(bus):
    """The stations of each consumer that is being read."""
    listed = (await bus.api(f"CONSUMER.LIST.{STREAMS[Lane.SAMPLES]}", {}))["consumers"]
    subjects = (each["config"].get("filter_subjects", ()) for each in listed)
    return {frozenset(station_of(each) for each in some if each.endswith(".sampled")) for some in subjects}


def powers(fleet):
    return {each["id"]: each["power"] and each["power"]["value"] for each in fleet["items"]}


@pytest.mark.slow(25)
async def test_each_console_follows_its_share_and_shows_every_station_also_while_another_is_dead(rig, tmp_path):
    rig.station, *others = stations_named(POWER_KW)
    await rig.join()
    await rig.apply(*others)
    await rig.run("arbiter", "console")
    ada = await rig.client("Ada", "administrator")
    (victim, at_victim), (_, other) = (start_a_console(rig, ada.token, tmp_path) for _ in range(2))
    logs, contacts = [unfenced_log(rig.bus, name) for name in POWER_KW], {}

    async def keep_sampling():
        while True:
            for log in logs:
                await log.tell(Sampled({Signal.ACTIVE_POWER: POWER_KW[log.station], **contacts}))
            await asyncio.sleep(0.5)

    rig.callback(asyncio.create_task(keep_sampling()).cancel)
    for log in logs:
        await log.post(LinkChanged(True, "master")).stored

    async def each_is_sent_only_its_share():
        return await shares_of(rig.bus, 3, POWER_KW) <= await sent_samples_of(rig.bus)

    await until(each_is_sent_only_its_share, 90)
    for name in POWER_KW:
        assert (await ada.put(f"/stations/{name}/limits/trader", json={"kw": 900})).is_success
    for client in ada, other, at_victim:
        await shows(client, "/stations", lambda fleet: fleet["limited"] == 30 and powers(fleet) == POWER_KW)
        for name, kw in POWER_KW.items():
            assert (await client.get(f"/stations/{name}")).json()["claims"][0]["kw"] == 900
            assert (await shows(client, f"/stations/{name}/power", len))[-1]["power_kw"] == kw

    async with other.stream("GET", "/events") as stream:
        victim.process.kill()
        taken_over = asyncio.create_task(shares_of(rig.bus, 2, POWER_KW))
        while not taken_over.done():
            fleet = (await other.get("/stations")).json()
            assert powers(fleet) == POWER_KW
            assert {(each["link"], each["limit_kw"]) for each in fleet["items"]} == {("up", 900)}
            await asyncio.sleep(0.1)
        await taken_over
        contacts[Signal.BREAKER_OPEN] = 1
        alarmed = set()
        async with asyncio.timeout(60):
            async for line in stream.aiter_lines():
                alarmed.update(name for name in POWER_KW if f'"{name}"' in line and "breaker is not closed" in line)
                if len(alarmed) == len(POWER_KW):
                    break
    await shows(ada, "/alarms", lambda found: {each["station"] for each in found["items"]} == set(POWER_KW))


async def test_a_station_that_no_console_can_serve_is_still_shown(rig):
    taken = await asyncio.start_server(lambda *_: None, "127.0.0.1", 0)
    rig.callback(taken.close)
    listen = f"127.0.0.1:{taken.sockets[0].getsockname()[1]}"
    await rig.start("console")
    party = {"id": "trader", "role": "aggregator", "modbus": {"listen": listen, "allow": ["127.0.0.1"]}}
    await rig.apply(make_station(id="blocked", party=[party]))
    await unfenced_log(rig.bus, "blocked").post(Sampled({Signal.ACTIVE_POWER: 70})).stored
    vi = await rig.client("Vi", "viewer")
    await shows(vi, "/stations", lambda fleet: powers(fleet) == {"demo": None, "blocked": 70})
    await shows(vi, "/stations/blocked", lambda station: station["power"]["value"] == 70)
