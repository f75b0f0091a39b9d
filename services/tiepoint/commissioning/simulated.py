"""A station file's plant, simulated on loopback behind a whole stack, for a rehearsal away from the site."""

import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from msgspec.structs import replace

from tiepoint.commissioning.manual_actions import SimulatedActions
from tiepoint.runtime.bus import calls
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.log.command_intake import STORE_WITHIN_S
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator.site import SimulatedSite
from tiepoint.stack.data_folder import DataFolder
from tiepoint.stack.record import prepare
from tiepoint.stack.supervisor import Stack
from tiepoint_proto.questions import HandIn, OrderByTelephone
from tiepoint_proto.station import Party, Router, Services, Station
from tiepoint_proto.values import Duration, Endpoint, HostPort
from tiepoint_proto.vocabulary import Role

PARTY = "rehearsal-party"
_ROUTER, _CYCLE = Router(first_reset_after=Duration(12), off_for=Duration(1)), Duration(10)
_MEAN = Duration(5)


class Simulation:
    """A simulated copy of a station: its settings, but none of its addresses, and short timers and means.

    Its storage takes an aggregator's duties, which is how a step has it charge.
    """

    def __init__(self, station: Station) -> None:
        moved = {
            address: Endpoint.parse(f"{'rtu+tcp' if address.scheme == 'rtu' else address.scheme}://{_loopback()}")
            for address in {device.address for device in station.devices}
        }
        party = Party(id=PARTY, role=Role.AGGREGATOR)
        points = tuple(replace(point, mean=point.mean and _MEAN) for point in station.profile.points)
        self.station = replace(
            station,
            profile=replace(station.profile, points=points),
            operator=replace(station.operator, listen=_loopback(), allow=(), tls=None, serial=None, goose=None),
            reporting=replace(station.reporting, cycle=station.reporting.cycle and _CYCLE),
            router=_ROUTER,
            services=station.services or (Services() if station.storage_kw else None),
            devices=tuple(replace(device, address=moved[device.address]) for device in station.devices),
            parties=(*(replace(each, modbus=None) for each in station.parties), party),
        )
        self.site = SimulatedSite(self.station)
        self._nats_url = ""
        self.engineer = SimulatedActions(self.site, PARTY, self._ask_the_console)

    @contextlib.asynccontextmanager
    async def running(self, file: Path, folder: Path) -> AsyncIterator[None]:
        quiet = {"TIEPOINT_LOG_LEVEL": "warning"}
        stack = Stack(file, {file: self.station}, DataFolder(folder / "data"), _loopback(), prepare, quiet)
        async with self.site.running(), stack.running():
            self._nats_url = stack.nats_url
            yield

    async def _ask_the_console(self, request: HandIn | OrderByTelephone) -> None:
        async with Bus(self._nats_url, "commission").reached() as bus:
            await calls.ask(bus, "console", self.station.id, request, STORE_WITHIN_S + 1)


def _loopback() -> HostPort:
    return HostPort("127.0.0.1", free_port())
