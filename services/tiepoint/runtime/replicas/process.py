"""A process's frame: how it stops, and how it logs."""

import asyncio
import contextlib
import gc
import json
import logging
import os
import resource
import signal
import sys
from collections.abc import Coroutine
from datetime import UTC, datetime
from typing import Any

import uvloop

from tiepoint.runtime.replicas.station_runner import leaves
from tiepoint_proto.files.toml_file import choose

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""With Python's 700, a fleet's requests in flight outlive collections, and bring on full ones that stall the loop."""


def run_until_stopped(work: Coroutine[Any, Any, None]) -> bool:
    """Cancels `work` on SIGTERM, SIGINT, or SIGHUP outside nohup. True if it ended by itself."""

    async def main() -> bool:
        task = asyncio.create_task(work)
        stopping = asyncio.Event()

        def stop() -> None:
            """Once, so that a second signal does not cut the tidying up short."""
            if not stopping.is_set():
                stopping.set()
                task.cancel()

        signals = [signal.SIGTERM, signal.SIGINT]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signals.append(signal.SIGHUP)
        for number in signals:
            asyncio.get_running_loop().add_signal_handler(number, stop)
        with contextlib.suppress(asyncio.CancelledError):
            await task
        return not task.cancelled()

    # A station takes a socket or two in each service, and the usual soft limit is 1,024.
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        return uvloop.run(main())
    except ExceptionGroup as failure:
        raise next(leaves(failure)) from None


def start_logging(process: str) -> None:
    form = choose(os.environ.get("TIEPOINT_LOG_FORMAT") or "text", ("text", "json"), "TIEPOINT_LOG_FORMAT")
    level = choose(os.environ.get("TIEPOINT_LOG_LEVEL") or "info", ("info", "warning", "error"), "TIEPOINT_LOG_LEVEL")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(process, as_json=form == "json"))
    logging.basicConfig(level=level.upper(), handlers=[handler])
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    logging.getLogger("httpx").setLevel(logging.WARNING)  # It would log a webhook's whole URL.


class _Formatter(logging.Formatter):
    """The form of a log line: text, or one JSON object."""

    def __init__(self, process: str, *, as_json: bool) -> None:
        super().__init__()
        self._process, self._as_json = process, as_json

    def format(self, record: logging.LogRecord) -> str:
        at = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        station, message = getattr(record, "station", None), super().format(record)
        if not self._as_json:
            return f"{at} {record.levelname} {self._process} {station or record.name}: {message}"
        about = {"station": station} if station else {"logger": record.name}
        return json.dumps({"at": at, "level": record.levelname, "service": self._process, **about, "message": message})
