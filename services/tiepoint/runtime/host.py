"""Runs one service for many stations on one loop. A fault in one station's work restarts only that work."""

import asyncio
import contextlib
import logging
import signal
import sys
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tiepoint.runtime.bus import Bus, FencedError
from tiepoint.runtime.heartbeats import Roll, beat
from tiepoint.runtime.log import Kinds, StationLog, Switchboard
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import Station
from tiepoint_proto.values import HostPort

_RESTART_AFTER_S = 1.0


@dataclass(frozen=True)
class Context:
    """What a process gives its service."""

    bus: Bus
    http: HostPort
    db_url: str | None
    signing_key: Path | None = None
    roll: Roll = field(default_factory=Roll)


@dataclass(frozen=True)
class Service:
    serve: Callable[[Station, StationLog], Awaitable[None]]
    """The work for one station. It runs until it is cancelled."""
    follows: Kinds = ()
    shared: Callable[[], Coroutine[Any, Any, None]] | None = None
    """Work that is done once for the process."""


async def host(name: str, service: Service, stations: list[Station], bus: Bus) -> None:
    switchboard = Switchboard(bus, service.follows)
    async with bus.running(), asyncio.TaskGroup() as tasks:
        tasks.create_task(switchboard.run())
        for station in stations:
            tasks.create_task(_keep_serving(service, station, switchboard.open(station.id)))
        tasks.create_task(beat(bus, name, switchboard.logs.values()))
        if service.shared:
            tasks.create_task(service.shared())


async def _keep_serving(service: Service, station: Station, log: StationLog) -> None:
    try:
        while True:
            try:
                await service.serve(station, log)
            except Exception as failure:
                cause = next(_leaves(failure))
                if isinstance(cause, BadInputError):
                    raise cause from None
                log.logger.error("starting over: %s", cause, exc_info=not isinstance(cause, FencedError))
            log.ready = False
            await asyncio.sleep(_RESTART_AFTER_S)
    finally:
        await log.close()


def run_until_stopped(work: Coroutine[Any, Any, None]) -> bool:
    """Cancels `work` on SIGTERM or SIGINT. True if it ended by itself."""

    async def main() -> bool:
        task = asyncio.create_task(work)
        for stop in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(stop, lambda: task.cancelling() or task.cancel())
        with contextlib.suppress(asyncio.CancelledError):
            await task
        return not task.cancelled()

    try:
        return asyncio.run(main())
    except ExceptionGroup as failure:
        raise next(_leaves(failure)) from None


def start_logging(process: str) -> None:
    formatter = logging.Formatter(f"%(asctime)s.%(msecs)03dZ %(levelname)s {process} %(name)s: %(message)s", "%FT%T")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


def _leaves(failure: BaseException) -> Iterator[BaseException]:
    if isinstance(failure, BaseExceptionGroup):
        for inner in failure.exceptions:
            yield from _leaves(inner)
    else:
        yield failure
