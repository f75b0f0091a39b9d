"""Serves the HTTP interface for all of the process's stations."""

import asyncio
import contextlib
from collections.abc import Iterator
from importlib.metadata import version

import uvicorn
from litestar import Litestar, Router
from litestar.datastructures import State
from litestar.openapi import OpenAPIConfig
from litestar.openapi.plugins import JsonRenderPlugin
from litestar.openapi.spec import Components, SecurityScheme

from tiepoint.console import limits
from tiepoint.console.limits import Served
from tiepoint.runtime.commands import Desk
from tiepoint.runtime.host import Context, Service
from tiepoint.runtime.log import StationLog
from tiepoint.runtime.sockets import listening_socket
from tiepoint_proto.events import RequestReceived
from tiepoint_proto.station import Station

MAX_BODY_BYTES = 4096


def service(context: Context) -> Service:
    served: dict[str, Served] = {}
    listener = listening_socket(context.http, "--http")

    async def serve(station: Station, log: StationLog) -> None:
        desk = Desk(log, RequestReceived)
        served[station.id] = Served(station, desk, log.clock)
        async with log.follow():
            await desk.open()
            log.ready = True
            await asyncio.Future()

    async def answer() -> None:
        config = uvicorn.Config(application(served), log_config=None, log_level="warning", lifespan="off", ws="none")
        await _Server(config).serve([listener])

    return Service(serve, shared=answer)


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
        [Router("/api/v1", route_handlers=[limits.router])],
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
