"""Each process says every second which stations it serves, and what troubles it."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable

import msgspec

from tiepoint.runtime.bus import Bus
from tiepoint.runtime.log import StationLog
from tiepoint_proto.subjects import HEARTBEATS

SERVICES = ("gateway", "arbiter", "devices", "telemetry", "watchdog", "audit", "console")
SILENT_AFTER_S = 5.0
_EVERY_S = 1.0
_WHILE_STARTING_S = 0.1


class Heartbeat(msgspec.Struct, frozen=True):
    service: str
    ready: list[str]
    problems: dict[str, str]
    stalled_s: float = 0


async def beat(bus: Bus, service: str, logs: Iterable[StationLog]) -> None:
    while True:
        heartbeat = Heartbeat(
            service,
            ready=[log.station for log in logs if log.ready],
            problems={log.station: log.problem for log in logs if log.problem},
            stalled_s=bus.stalled_s,
        )
        await bus.tell(HEARTBEATS, msgspec.json.encode(heartbeat))
        await asyncio.sleep(_EVERY_S if all(log.ready for log in logs) else _WHILE_STARTING_S)


class Roll:
    """Who has been heard from."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._heard: dict[tuple[str, str], float] = {}
        self._problems: dict[tuple[str, str], str | None] = {}
        self._stalled: dict[str, tuple[float, float]] = {}

    async def listen(self, bus: Bus) -> None:
        await bus.listen(HEARTBEATS, self._hear)

    def note(self, heartbeat: Heartbeat) -> None:
        now = self._clock()
        self._stalled[heartbeat.service] = heartbeat.stalled_s, now
        for station in heartbeat.ready:
            self._heard[heartbeat.service, station] = now
        for station in {*heartbeat.ready, *heartbeat.problems}:
            self._problems[heartbeat.service, station] = heartbeat.problems.get(station)

    @property
    def stalled_s(self) -> float:
        """The longest that any service which is still heard has waited for the bus to store an event."""
        now = self._clock()
        return max((for_s for for_s, at in self._stalled.values() if now - at < SILENT_AFTER_S), default=0)

    def ever_heard(self, service: str, station: str) -> bool:
        return (service, station) in self._heard

    def problem(self, service: str, station: str) -> str | None:
        silent = self._clock() - self._heard.get((service, station), float("-inf")) > SILENT_AFTER_S
        return self._problems.get((service, station)) or ("is not running" if silent else None)

    def _hear(self, body: bytes) -> None:
        with contextlib.suppress(msgspec.DecodeError):
            self.note(msgspec.json.decode(body, type=Heartbeat))
