"""One station's cycle: read the devices, freeze the inputs, compute, write. It goes on without the bus."""

import asyncio
import contextlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from tiepoint.devices.inputs import InverterState
from tiepoint.devices.inverter import Inverter
from tiepoint.devices.line import Line
from tiepoint.devices.poller import Poller
from tiepoint.devices.pulses import KINDS, Pulser, Relay
from tiepoint.devices.regulator import Regulator, SetPoint
from tiepoint.devices.signals import signals_of
from tiepoint.runtime.host import Context, Service
from tiepoint.runtime.log import StationLog, Stored
from tiepoint_proto.device_model import DeviceModel
from tiepoint_proto.events import (
    Custody,
    CustodyChanged,
    DeviceChanged,
    LocalModeChanged,
    Moment,
    Sampled,
    TargetDecided,
    TargetWritten,
    Write,
)
from tiepoint_proto.station import Device, Station
from tiepoint_proto.values import Endpoint
from tiepoint_proto.vocabulary import Output, Signal, Target

_QUICK_POLL_S, _QUICK_FOR_S = 0.25, 5.0
"""After a decision the plant is read more often, for the regulator and for the record."""
_WAIT_FOR_READINGS_S = 0.5
_WAIT_FOR_CUSTODY_S = 0.02


class Lines:
    """One connection per endpoint, whichever stations use it."""

    def __init__(self) -> None:
        self._lines: dict[Endpoint, Line] = {}
        self._users: dict[Endpoint, int] = {}

    @contextlib.contextmanager
    def using(self, endpoint: Endpoint) -> Iterator[Line]:
        if endpoint not in self._lines:
            self._lines[endpoint], self._users[endpoint] = Line(endpoint), 0
        self._users[endpoint] += 1
        try:
            yield self._lines[endpoint]
        finally:
            self._users[endpoint] -= 1
            if not self._users[endpoint]:
                self._lines.pop(endpoint).close()


def service(context: Context) -> Service:
    lines = Lines()

    async def serve(station: Station, log: StationLog) -> None:
        with ExitStack() as stack:
            used = {device.id: stack.enter_context(lines.using(device.address)) for device in station.devices}
            await Site(station, log, used).run()

    return Service(serve, (TargetDecided, *(requested for requested, _ in KINDS.values())))


class Site:
    def __init__(self, station: Station, log: StationLog, lines: dict[str, Line]) -> None:
        self._station, self._log = station, log
        self._devices = {device.id: self._poller(device, lines[device.id]) for device in station.devices}
        self._inverters = {name: each for name, each in self._devices.items() if isinstance(each, Inverter)}
        self._regulator = Regulator(station)
        self._target: Target | None = None
        self._decided = asyncio.Event()
        self._quick_until = 0.0
        self._sampled: dict[str, Moment] = {}
        self._problems: dict[str, str | None] = {}
        self._local: bool | None = None
        self._custody: dict[str, Custody] = {}
        self._custody_stored: asyncio.Future[int] | None = None

    def _poller(self, device: Device, line: Line) -> Poller:
        model = None if device.model == "sunspec" else DeviceModel()
        if device.role == "inverter":
            return Inverter(device, model, line, self._log.logger.warning, self._record_custody)
        return Poller(device, model, line, self._log.logger.warning)

    async def run(self) -> None:
        log = self._log
        async with asyncio.TaskGroup() as tasks:
            for output in Output:
                wired = self._station.wired(output)
                relay = Relay(self._devices[wired[0].id].unit, wired[1]) if wired else None
                tasks.create_task(Pulser(output, relay, self._station, log).run())
            async with log.follow(TargetDecided) as feed:
                await self._recall()
                for device in self._devices.values():
                    tasks.create_task(device.run())
                tasks.create_task(self._cycle())
                latest = await feed.latest(TargetDecided)
                decisions, recording = [latest] if latest else [], None
                while True:
                    if decisions and decisions[-1].event.target != self._target:
                        self._target = decisions[-1].event.target
                        self._quick_until = log.clock.now().mono + _QUICK_FOR_S
                        self._decided.set()
                        if recording:
                            recording.cancel()
                        if set_points := self._regulate():
                            recording = tasks.create_task(self._record_writes(decisions[-1], set_points))
                    decisions = await feed.take()

    async def _recall(self) -> None:
        if custody := await self._log.latest(CustodyChanged):
            self._custody = custody.event.inverters
            for name, inverter in self._inverters.items():
                inverter.custody = self._custody.get(name, Custody())
        local = await self._log.latest(LocalModeChanged)
        self._local = bool(local and local.event.local)
        if self._local and not self._station.wired(Signal.LOCAL_MODE):
            self._note_local_mode(False)

    async def _cycle(self) -> None:
        clock, every_s = self._log.clock, self._station.plant.poll_every
        while True:
            started = clock.now().mono
            period_s = min(every_s, _QUICK_POLL_S) if started < self._quick_until else every_s
            self._decided.clear()
            for device in self._devices.values():
                device.ask()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(period_s, _WAIT_FOR_READINGS_S)):
                    for device in self._devices.values():
                        await device.idle.wait()
            self._sample()
            self._regulate()
            self._post_custody()
            self._log.ready = all(device.tried for device in self._devices.values())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(started + period_s - clock.now().mono):
                    await self._decided.wait()
                await asyncio.sleep(min(period_s, _QUICK_POLL_S) / 2)

    def _sample(self) -> None:
        plant, now = self._station.plant, self._log.clock.now()
        signals: dict[Signal, float] = {}
        for name, device in self._devices.items():
            if device.read_at and device.read_at is not self._sampled.get(name):
                self._sampled[name] = device.read_at
                signals |= signals_of(device.device, device.readings, plant, device.complain)
                # The sample is evidence for when the meter was read, not for when the slowest inverter was.
                now = device.read_at if device.device.role == "meter" else now
            if device.tried:
                self._note_problem(name, device)
        states = self._states()
        if all(inverter.tried for inverter in self._inverters.values()):
            self._regulator.observe(states, signals, now.mono)
        if all(device.tried for device in self._devices.values()):
            signals[Signal.DEVICE_UNREACHABLE] = float(any(device.problem for device in self._devices.values()))
            working_kw = sum(states[name].rated_kw for name, each in self._inverters.items() if each.in_service)
            signals[Signal.CAPACITY_PERCENT] = round(min(100.0, 100 * working_kw / plant.max_power_kw))
        if Signal.LOCAL_MODE in signals:
            self._note_local_mode(bool(signals[Signal.LOCAL_MODE]))
        if signals:
            self._log.post(Sampled(signals), moment=now)

    def _note_problem(self, name: str, device: Poller) -> None:
        problem = device.problem
        if isinstance(device, Inverter) and not problem:
            disobeys = name in self._regulator.active.disobedient
            problem = device.write_problem or ("it accepts its limit and stays above it" if disobeys else None)
        if name not in self._problems or problem != self._problems[name]:
            if problem or self._problems.get(name):
                self._log.logger.warning("device %s: %s", name, problem or "in order again")
            self._problems[name] = problem
            self._log.post(DeviceChanged(name, problem))

    def _note_local_mode(self, local: bool) -> None:
        if local != self._local:
            self._local = local
            self._log.post(LocalModeChanged(local))

    def _states(self) -> dict[str, InverterState]:
        """An inverter that has never answered is taken to be as large as it could plausibly be."""
        known = [inverter.rated_kw for inverter in self._inverters.values() if inverter.rated_kw]
        unknown = len(self._inverters) - len(known)
        assumed_kw = max([(self._station.plant.max_power_kw - sum(known)) / (unknown or 1), *known])
        return {name: inverter.state(assumed_kw) for name, inverter in self._inverters.items()}

    def _regulate(self) -> dict[str, SetPoint]:
        """Nothing is written before the target is known and every inverter has been tried."""
        if self._target is None or not all(inverter.tried for inverter in self._inverters.values()):
            return {}
        set_points = self._regulator.set_points(self._target, self._states(), self._log.clock.now().mono)
        for name, set_point in set_points.items():
            self._inverters[name].want(set_point)
        return set_points

    async def _record_writes(self, decision: Stored[Any], set_points: dict[str, SetPoint]) -> None:
        """Cancelled by the next decision, it records how far it got."""
        writes = []
        try:
            for name, inverter in self._inverters.items():
                await inverter.applied.wait()
                after_s = max(0.0, round(inverter.applied_at.seconds_since(decision.envelope), 4))
                limit_kw, q_kvar = (None if value is None else round(value, 3) for value in set_points[name])
                writes.append(Write(name, after_s, limit_kw, q_kvar, inverter.problem or inverter.write_problem))
        finally:
            if writes:
                self._log.post(TargetWritten(tuple(writes)), decision.envelope.id)

    async def _record_custody(self) -> None:
        """Waits a moment for the bus, but a limit never waits for long."""
        await asyncio.sleep(0)  # The other inverters of this cycle get into the same event.
        self._post_custody()
        if self._custody_stored and self._log.bus.connected:
            await asyncio.wait([self._custody_stored], timeout=_WAIT_FOR_CUSTODY_S)

    def _post_custody(self) -> None:
        custody = {name: each.custody for name, each in self._inverters.items() if each.custody != Custody()}
        if custody != self._custody:
            self._custody = custody
            self._custody_stored = self._log.post(CustodyChanged(custody)).stored
