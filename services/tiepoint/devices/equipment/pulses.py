"""Pulses a relay at most once for each request, never late, and never leaves it on."""

import asyncio
import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tiepoint.devices.drivers.errors import DeviceError
from tiepoint.devices.drivers.schedule import Priority
from tiepoint.devices.drivers.unit import Unit
from tiepoint.runtime.log.station_log import StationLog, Stored
from tiepoint_proto.device_model import Register
from tiepoint_proto.events import Event, Pulsed, RouterPulsed, RouterResetRequested, TripPulsed, TripRequested
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Output, Signal, breaker_is_open

KINDS: dict[Output, tuple[type[Event], type[Pulsed]]] = {
    Output.TRIP_BREAKER: (TripRequested, TripPulsed),
    Output.ROUTER_POWER_OFF: (RouterResetRequested, RouterPulsed),
}
_TRIP_PULSE_S = 1.0
_RETRY_S, _READ_WITHIN_S = 0.25, 1.0


@dataclass(frozen=True)
class Relay:
    """One output of a device: a coil, a register, or a bit of one."""

    unit: Unit
    output: Register

    async def switch(self, on: bool) -> None:
        """Keeps trying. Writing an output's state twice is still one pulse."""
        while True:
            with contextlib.suppress(DeviceError):
                await self.unit.switch(self.output, Priority.RELAY, on=on)
                return
            await asyncio.sleep(_RETRY_S if on else 4 * _RETRY_S)


class Pulser:
    """The task that gives one output's pulses: the breaker's trip, or the router's reset."""

    def __init__(self, output: Output, relay: Relay | None, station: Station, log: StationLog) -> None:
        self._output, self._relay, self._log = output, relay, log
        self._requested, self._pulsed = KINDS[output]
        self._within_s = station.profile.breaker_deadline
        trip_s = (relay and relay.output.pulse) or _TRIP_PULSE_S
        self._length_s = trip_s if output is Output.TRIP_BREAKER else station.router.off_for
        self._resting: asyncio.Task[None] | None = None
        self._started = log.clock.now()
        self._breaker_is_open = False
        self._position_is_known = asyncio.Event()
        if not station.has_breaker_contacts:
            self._position_is_known.set()

    def observe(self, signals: Mapping[Signal, float]) -> None:
        if (is_open := breaker_is_open(signals)) is not None:
            self._breaker_is_open = is_open
            self._position_is_known.set()

    async def run(self) -> None:
        # Before anything else, and without the bus: a crash in mid-pulse must not leave the router without power.
        self._rest()
        try:
            async with self._log.follow(self._requested) as feed:
                last = await self._log.latest(self._pulsed)
                if last and last.event.stage == "started":
                    reason = "a restart interrupted it, and it is not repeated"
                    await self._record(self._pulsed(last.event.request, "failed", reason), last.envelope.cause)
                await feed.rewind(last.event.request if last else 0, self._requested)
                async for request in feed:
                    if failure := await self._pulse(request):
                        self._log.logger.error("%s failed: %s", self._output, failure)
                    stage: Any = "failed" if failure else "done"
                    await self._record(self._pulsed(request.seq, stage, failure), request.envelope.id)
        finally:
            if self._resting:
                await asyncio.wait([self._resting], timeout=1)
                self._resting.cancel()

    async def _pulse(self, request: Stored[Any]) -> str | None:
        asked = request.event.received if isinstance(request.event, TripRequested) else request.envelope

        def left_s() -> float:
            age_s = self._log.clock.age_s(asked)
            return self._within_s - age_s if age_s > -1 else 0  # From the future: another boot, and a wrong clock.

        late = f"it could not be carried out within {self._within_s:g} s"
        if self._relay is None or self._resting is None:
            return f"{self._output} is not wired to any device"
        if await self._may_have_been_carried_out(request.event):
            return None
        if (noted := self._log.local_copy.noted(self._log.station, self._pulsed)) and noted.seconds_since(asked) > 0:
            # Unless it only waited behind another request, whose pulse the log has.
            recorded = await self._log.since([self._pulsed], 0)
            if all(each.envelope.id != noted.id for each in recorded):
                return "it was pulsed before the bus lost a part of its log, and is not repeated"
        await asyncio.wait([self._resting], timeout=max(0, left_s()))
        if left_s() <= 0:
            return late
        await self._record(self._pulsed(request.seq, "started"), request.envelope.id)
        if left_s() <= 0:
            return late
        try:
            async with asyncio.timeout(left_s()):
                await self._relay.switch(on=True)
            await asyncio.sleep(self._length_s)
        except TimeoutError:
            self._relay.unit.hang_up("a relay command timed out")
            return late
        finally:
            self._rest()
        return None

    async def _may_have_been_carried_out(self, request: Event) -> bool:
        """A trip from before this start, with the breaker open. The log may have lost another replica's pulse."""
        if not isinstance(request, TripRequested) or request.received.seconds_since(self._started) > 0:
            return False
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_READ_WITHIN_S):
                await self._position_is_known.wait()
        return self._breaker_is_open

    def _rest(self) -> None:
        if self._relay:
            self._resting = asyncio.create_task(self._relay.switch(on=False))

    async def _record(self, event: Pulsed, cause: str | None) -> None:
        await (posted := self._log.post(event, cause)).stored
        if event.stage == "started":
            self._log.local_copy.note(posted.envelope)
