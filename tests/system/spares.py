"""Further replicas beside those of a `tiepoint up`, each started as a container would start it."""

import asyncio
import contextlib

from tests.iec104 import until
from tests.system.stack import TIEPOINT
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.children import Child
from tiepoint.runtime.fleet.heartbeats import leases
from tiepoint.runtime.sockets import free_port
from tiepoint.stack.embedded import url_of_service
from tiepoint_proto.values import HostPort


class Spares(contextlib.AsyncExitStack):
    def __init__(self, up):
        super().__init__()
        self.up, self.children, self.http = up, {}, HostPort("127.0.0.1", free_port())

    async def start(self, *services):
        running, folder = self.up.running, self.up.data.with_name("spares")
        folder.mkdir(exist_ok=True)
        self.bus = await self.enter_async_context(Bus(running["nats_url"], "test").reached())
        for name in services:
            environment = {
                "TIEPOINT_NATS": url_of_service(running["nats_url"], name),
                "TIEPOINT_HTTP": str(self.http),
                "TIEPOINT_DB": running["db_url"],
                "TIEPOINT_SIGNING_KEY": str(self.up.data / "signing-key.pem"),
                "TIEPOINT_STATE": str(folder),
            }
            child = self.children[name] = Child(name, [TIEPOINT, "run", name], environment, folder / f"{name}.log")
            child.start()
            self.push_async_callback(child.stop)
        for name in services:
            await until(lambda name=name: self._are_two(name), 90)
        return self

    async def keep_restarting(self, after_s):
        while True:
            dead = [child for child in self.children.values() if not child.alive]
            await asyncio.sleep(after_s if dead else 0.1)
            for child in dead:
                child.start()

    async def shares(self, service):
        """The stations that each replica is ready for."""
        return {each.replica: set(each.ready) for each in await leases(self.bus, service)}

    async def _are_two(self, service):
        return sum(each.steady for each in await leases(self.bus, service)) == 2
