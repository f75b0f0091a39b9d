"""Serves third parties: HTTP for the whole fleet, and Modbus for each party that has it."""

import asyncio
import contextlib
from collections.abc import Iterator
from importlib.metadata import version
from itertools import product
from typing import Any

import uvicorn
from litestar import Litestar, Router
from litestar.datastructures import State
from litestar.openapi import OpenAPIConfig
from litestar.openapi.plugins import JsonRenderPlugin
from litestar.openapi.spec import Components, SecurityScheme

from tiepoint.console import routes
from tiepoint.console.desks import Desks
from tiepoint.console.trader_server import TraderServer
from tiepoint.runtime.commands import Desk
from tiepoint.runtime.log import StationLog, Stored
from tiepoint.runtime.service import Context, Service
from tiepoint.runtime.sockets import is_here, listening_socket
from tiepoint_proto.events import RequestReceived, Sampled, TargetDecided
from tiepoint_proto.station import Station

MAX_BODY_BYTES = 4096


def service(context: Context) -> Service:
    desks = Desks(context.bus)
    listener = listening_socket(context.http, "--http")

    async def serve(station: Station, log: StationLog) -> None:
        desk = Desk(log, RequestReceived)
        traders = [TraderServer(station, each.id, each.modbus, desk, log) for each in station.parties if each.modbus]
        follow = log.follow(TargetDecided, *[Sampled] * bool(traders))
        async with follow as feed, desks.holding(desk, log), asyncio.TaskGroup() as tasks:
            await desk.open()
            arrived: list[Stored[Any]] = [latest] if (latest := await feed.latest(TargetDecided)) else []
            for trader in traders:
                tasks.create_task(trader.run())
            log.ready = True
            while True:
                for stored, trader in product(arrived, traders):
                    trader.hear(stored.event, log.clock.age_s(stored.envelope))
                arrived = await feed.take()

    async def answer() -> None:
        app = application(context.stations, desks)
        config = uvicorn.Config(app, log_config=None, log_level="warning", lifespan="off", ws="none")
        config.load()
        config.ssl = context.https
        await context.settings_known.wait()  # Until then a good token would be answered with 401.
        await _Server(config).serve([listener])

    return Service(serve, (TargetDecided,), answer, can_serve=_has_its_addresses)


def _has_its_addresses(station: Station) -> bool:
    return all(is_here(party.modbus.listen) for party in station.parties if party.modbus)


def application(stations: dict[str, Station], desks: Desks) -> Litestar:
    description = OpenAPIConfig(
        title="Tiepoint",
        version=version("tiepoint"),
        path="/api/v1",
        render_plugins=[JsonRenderPlugin()],
        components=Components(security_schemes={"token": SecurityScheme(type="http", scheme="bearer")}),
        use_handler_docstrings=True,
    )
    return Litestar(
        [Router("/api/v1", route_handlers=[routes.router])],
        state=State({"stations": stations, "desks": desks}),
        openapi_config=description,
        request_max_body_size=MAX_BODY_BYTES,
        logging_config=None,
    )


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The process, not uvicorn, decides what a signal means."""
        yield
