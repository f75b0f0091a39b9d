"""The reference portfolio on the whole stack, through a short story."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import msgspec

from tiepoint.audit.findings import Audit
from tiepoint.masters import master_for
from tiepoint.masters.point_list import PointList
from tiepoint.runtime.bus import calls
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator.demo.reference_portfolio import write_reference
from tiepoint.simulator.demo.station import Story, StoryError
from tiepoint.simulator.site import SimulatedSite
from tiepoint.stack.data_folder import DataFolder
from tiepoint.stack.record import prepare
from tiepoint.stack.supervisor import Stack
from tiepoint_proto.market import Service
from tiepoint_proto.plans import PortfolioView
from tiepoint_proto.questions import ShowPortfolio
from tiepoint_proto.station_file import load_station_files
from tiepoint_proto.subjects import PORTFOLIO
from tiepoint_proto.values import HostPort
from tiepoint_proto.wording import duties_in_words

_WITHIN_S = 90


class PortfolioDemo(Story):
    """The demo of the aggregator: two stations, a fall of the frequency, a lost battery, and a limit."""

    def __init__(self, folder: Path, pause_s: float) -> None:
        super().__init__(pause_s)
        write_reference(folder, time.time(), staged=True)
        self.file, files = folder / "portfolio.toml", load_station_files(folder / "stations")
        http, environment = HostPort("127.0.0.1", free_port()), {"TIEPOINT_PORTFOLIO": str(self.file)}
        self.stack = Stack(folder / "stations", files, DataFolder(folder / "data"), http, prepare, environment)
        self._sites = {station.id: SimulatedSite(station) for station in files.values()}
        self.station = next(station for station in files.values() if station.id == "farm")
        self._sites["farm"].units["wind"].sky = lambda _: 0.6
        self._master = master_for(self.station)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._say("Starting a simulated wind farm with a battery, a PV plant with loads, and the services.")
        async with contextlib.AsyncExitStack() as stack:
            for site in self._sites.values():
                await stack.enter_async_context(site.running())
            await stack.enter_async_context(self.stack.running())
            await stack.enter_async_context(self._master.connected())
            self._bus = await stack.enter_async_context(Bus(self.stack.nats_url, "demo").reached())
            yield

    async def tell(self) -> None:
        farm, points = self._sites["farm"], PointList(self.station)
        await self._scene(
            "The aggregator plans 48 h over ten scenarios.", lambda view: view.resources[1].duties.fcr_up > 0, 12
        )
        before_kw, farm.plant.frequency_hz = farm.plant.p_kw, 49.9
        await self._scene("The frequency falls to 49.9 Hz.", lambda _: farm.plant.p_kw > before_kw + 100)
        farm.plant.frequency_hz, farm.devices["battery"].quirks.silent = 50, True
        await self._scene(
            "The battery's controller falls silent. Its reserves move.",
            lambda view: not view.resources[1].duties.kw(*Service),
        )
        farm.devices["battery"].quirks.silent = False
        await self._scene("It is back.", lambda view: not view.resources[1].problem, 12)
        point = points.by_key["limit_kw"]
        await self._master.command(point.ioa, points.count(point, 4000))
        await self._scene(
            "The grid operator limits the farm to 4,000 kW, which goes before any plan.",
            lambda view: farm.plant.p_kw <= 4000 and view.planned_because == "a limit has changed",
            6,
        )

    def _findings(self, audit: Audit) -> list[str]:
        return [
            f"{each.asset:<12}{each.service:<11}delivered for {each.delivered_s:.0f} of {each.scheduled_s:.0f} s"
            for each in audit.services
        ]

    async def _scene(self, line: str, has_happened: Callable[[PortfolioView], bool], stays_s: float = 0) -> None:
        self._say(line)
        began = time.monotonic()
        while not has_happened(view := await self._view()):
            if time.monotonic() - began > _WITHIN_S:
                raise StoryError(view.problem or f"nothing followed: {line}")
            await asyncio.sleep(0.2)
        print(f"{'':8}after {time.monotonic() - began:.1f} s:")
        await asyncio.sleep(min(self._pause_s, 2))
        for each in (await self._view()).resources:
            power = "" if each.power_kw is None else f"{each.power_kw:.0f} kW"
            duties = each.problem or duties_in_words("", each.duties).removeprefix(": ")
            print(f"{'':8}{each.id:<8}{power:>9}  {duties}", flush=True)
        await asyncio.sleep(max(self._pause_s, stays_s))

    async def _view(self) -> PortfolioView:
        answer = await calls.ask(self._bus, "aggregator", PORTFOLIO, ShowPortfolio(by="demo", party=None), 10)
        return msgspec.json.decode(answer, type=PortfolioView)
