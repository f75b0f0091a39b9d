"""Services as tasks on the test's own loop, with real NATS, real Modbus and real sockets between them."""

import asyncio
import contextlib
import importlib
import secrets
from collections import deque
from pathlib import Path

import httpx

from tests.iec104 import Master, until
from tests.stations import TOKEN, make_station
from tiepoint.masters import master_for
from tiepoint.masters.point_list import PointList
from tiepoint.masters.third_party import ThirdParty
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet import access
from tiepoint.runtime.fleet.access import TokenMade, digest
from tiepoint.runtime.fleet.heartbeats import EVERY_SERVICE, Membership
from tiepoint.runtime.fleet.settings import History
from tiepoint.runtime.log.station_log import StationLogs
from tiepoint.runtime.replicas.replica import Replica
from tiepoint.runtime.service import Context
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator.faults import fault
from tiepoint.simulator.site import SimulatedSite
from tiepoint.stack.embedded import url_of_service
from tiepoint_proto.events import ARBITER_INPUTS, TargetDecided
from tiepoint_proto.values import HostPort

CONTROL = ("gateway", "arbiter", "devices", "telemetry")


class Operator:
    def __init__(self, master, station):
        self.master, self.points = master, PointList(station)

    async def sets(self, key, value):
        point = self.points.by_key[key]
        return await self.master.command(point.ioa, self.points.count(point, value))

    def sees(self, key):
        point = self.points.by_key[key]
        told = self.master.latest.get(point.ioa)
        return self.points.value(point, told.count) if told and told.valid else None

    async def is_told(self, key, value, within=1e-6):
        await until(lambda: self.sees(key) is not None and abs(self.sees(key) - value) <= within)

    async def reads(self, key, value, within=1e-6):
        async def holds():
            return (
                await self.master.interrogate() and self.sees(key) is not None and abs(self.sees(key) - value) <= within
            )

        await until(holds)


class Rig(contextlib.AsyncExitStack):
    def __init__(self, nats):
        super().__init__()
        self.nats, self.db_url, self.site, self.log = nats, None, None, None
        self.http = HostPort("127.0.0.1", free_port())
        self.tasks, self.context = {}, {}

    async def start(self, *services, prepare=None, **changes):
        """`prepare` gets the simulated site before anything runs; `changes` are to the station."""
        self.station = make_station(**{"plant": {"poll_every": "200ms"}, "reporting": {"filter": "300ms"}} | changes)
        self.trader = ThirdParty(self.http, self.station.id, "trader", TOKEN)
        self.site = SimulatedSite(self.station)
        for inverter in self.site.plant.inverters:
            inverter.lag_s = 0.15
        if prepare:
            prepare(self.site)
        await self.enter_async_context(self.site.running())
        await self.join()
        await self.run(*(services or CONTROL))
        return self

    async def join(self):
        """Puts the test itself on the bus."""
        self.station = getattr(self, "station", None) or make_station()
        self.bus = await self.enter_async_context(Bus(self.nats.url, "test").running())
        logs = StationLogs(self.bus, ARBITER_INPUTS)
        self.callback(asyncio.create_task(logs.run()).cancel)
        self.log = logs.open(self.station.id)
        self.push_async_callback(self.log.close)
        self.push_async_callback(lambda: self.stop(*self.tasks))
        return self.log

    async def run(self, *services, wait=True):
        membership = Membership()
        await membership.listen(self.bus)
        await self.apply(self.station)
        for name in services:
            context = Context(Bus(url_of_service(self.nats.url, name), name), self.http, self.db_url, **self.context)
            service = importlib.import_module(f"tiepoint.{name}.service").service(context)
            self.tasks[name] = asyncio.create_task(Replica(name, service, context).run())
        if wait:
            await until(
                lambda: all(self._running(name) and membership.ever_heard(name, self.station.id) for name in services)
            )

    async def apply(self, *stations):
        history = await History.read(self.bus)
        await history.add(self.bus, history.applying({Path(each.id): each for each in stations}, prune=False), "apply")

    def _running(self, name):
        assert name in EVERY_SERVICE
        return self.tasks[name].result() if self.tasks[name].done() else True

    async def stop(self, *services):
        tasks = [self.tasks.pop(name) for name in services]
        for task in tasks:
            task.cancel()
        for outcome in await asyncio.gather(*tasks, return_exceptions=True):
            assert isinstance(outcome, asyncio.CancelledError), outcome

    async def master(self, **options):
        master = await Master.connect(self.station, **options)
        self.callback(master.close)
        return master

    async def operator(self, connect=None):
        """A master on someone else's stack, which takes and gives points by their keys, in our units."""
        return Operator(await self.enter_async_context(master_for(self.station, connect).connected()), self.station)

    async def client(self, name, role, *stations, party=None):
        """For the API, with a new token. It returns once the console knows that."""
        token = secrets.token_urlsafe()
        made = TokenMade(
            by="test", name=name, sha256=digest(token), role=role, stations=stations or ("*",), party=party
        )
        await access.post(self.bus, made)
        client = httpx.AsyncClient(
            base_url=f"http://{self.http}/api/v1",
            headers={"Authorization": f"Bearer {token}"},
            timeout=30,
            verify=False,
        )
        self.push_async_callback(client.aclose)

        async def is_known():
            return (await client.get("/stations")).is_success

        await until(is_known)
        client.token = token
        return client

    async def events(self, *kinds):
        return [stored.event for stored in await self.log.since(kinds, 0)]

    async def target(self):
        return (await until(lambda: self.log.latest(TargetDecided))).event.target

    async def settles_at(self, kw, below_kw=30):
        """At rest at most `below_kw` under `kw`, and not above it."""
        history = self.site.history
        await until(
            lambda: len(history) > 10 and all(kw - below_kw <= history[-n][1] <= kw + 0.5 for n in range(1, 11))
        )

    async def holds_kvar(self, kvar, within):
        seen = deque(maxlen=40)
        await until(lambda: seen.append(abs(self.site.plant.q_kvar - kvar) <= within) or sum(seen) == seen.maxlen)

    def peak_kw(self, since):
        return max(p_kw for at, p_kw in self.site.history if at >= since)

    def inject(self, text):
        fault(self.site, text).inject()

    @property
    def cabinet(self):
        return self.site.devices["cabinet"]
