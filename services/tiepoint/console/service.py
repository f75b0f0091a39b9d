"""Serves third parties: HTTP for all of the process's stations, and Modbus for each party that has it."""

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
from tiepoint.console.routes import Served
from tiepoint.console.trader_server import TraderServer
from tiepoint.runtime.commands import Desk
from tiepoint.runtime.host import Context, Service
from tiepoint.runtime.log import StationLog, Stored
from tiepoint.runtime.sockets import listening_socket
from tiepoint_proto.events import RequestReceived, Sampled, TargetDecided
from tiepoint_proto.station import Station

MAX_BODY_BYTES = 4096


def service(context: Context) -> Service:
    served: dict[str, Served] = {}
    listener = listening_socket(context.http, "--http")

    async def serve(station: Station, log: StationLog) -> None:
        desk = Desk(log, RequestReceived)
        served[station.id] = Served(station, desk, log.clock)
        traders = [TraderServer(station, each.id, each.modbus, desk, log) for each in station.parties if each.modbus]
        async with log.follow(TargetDecided, *[Sampled] * bool(traders)) as feed, asyncio.TaskGroup() as tasks:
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
        config = uvicorn.Config(application(served), log_config=None, log_level="warning", lifespan="off", ws="none")
        await _Server(config).serve([listener])

    return Service(serve, (TargetDecided,), answer)


def application(served: dict[str, Served]) -> Litestar:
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
        state=State({"served": served}),
        openapi_config=description,
        request_max_body_size=MAX_BODY_BYTES,
        logging_config=None,
    )


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The process, not uvicorn, decides what a signal means."""
        yield
