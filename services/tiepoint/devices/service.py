"""One station's cycle: read the devices, freeze the inputs, compute, write. It goes on without the bus."""

import asyncio
import contextlib
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, replace

from tiepoint.devices.assets import of_the_assets
from tiepoint.devices.control.regulator import Regulator, SetPoint
from tiepoint.devices.equipment.field import Field
from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.equipment.load import Load
from tiepoint.devices.equipment.poller import Poller
from tiepoint.devices.equipment.pulses import KINDS, Pulser, Relay
from tiepoint.devices.own_writes import Custodian
from tiepoint.devices.poll_gate import Turnstile
from tiepoint.devices.process_image import InverterState
from tiepoint.devices.sampler import Sampler
from tiepoint.runtime import observe
from tiepoint.runtime.calls import answering
from tiepoint.runtime.claims import OwnClaims
from tiepoint.runtime.log import Kinds, StationLog, Stored
from tiepoint.runtime.service import Context, Service
from tiepoint.runtime.spool import Spool
from tiepoint_proto.events import DeviceChanged, LocalModeChanged, TargetDecided, TargetWritten, Write
from tiepoint_proto.questions import DeviceReading, Devices
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import OUTSIDE, Command, Control, Output, Signal, Target

_QUICK_POLL_S, _QUICK_FOR_S = 0.25, 5.0
"""After a decision the plant is read more often, for the regulator and for the record."""
_BUSY_S = 0.01
"""After a longer wait at the turnstile there is no such extra poll: it would hold up other stations' writes."""
_FINDING = "is still finding its devices"
_WAIT_FOR_READINGS_S = 0.5


def service(context: Context) -> Service:
    field, turnstile = Field(), Turnstile()
    spool = Spool(context.bus, context.state, context.spool_mb * 1e6)

    async def serve(station: Station, log: StationLog) -> None:
        with field.devices(station, log.logger.warning, log.may_act) as devices:
            await Controller(station, log, devices, spool, turnstile).run()

    follows: Kinds = (TargetDecided, *(requested for requested, _ in KINDS.values()))
    return Service(
        serve, follows, spool.run, can_serve=_has_its_ports, depends_on=lambda each: replace(each, parties=())
    )


def _has_its_ports(station: Station) -> bool:
    return all(Path(each.address.serial[0]).exists() for each in station.devices if each.address.scheme == "rtu")


class Controller:
    def __init__(
        self, station: Station, log: StationLog, devices: dict[str, Poller], spool: Spool, turnstile: Turnstile
    ) -> None:
        self._turnstile = turnstile
        self._station, self._log, self._devices, self._spool = station, log, devices, spool
        self._loads = {name: each for name, each in devices.items() if isinstance(each, Load)}
        self._inverters = {name: each for name, each in self._devices.items() if isinstance(each, Inverter)}
        self._custodian = Custodian(log, spool, self._inverters)
        self._regulator = Regulator(station)
        self._outside = OwnClaims(log, OUTSIDE)
        self._target: Target | None = None
        self._regulating = False
        self._decided = asyncio.Event()
        self._quick_until = 0.0
        self._sampler = Sampler(station, devices)
        self._problems: dict[str, str | None] = {}
        self._local: bool | None = None

    async def run(self) -> None:
        log = self._log
        async with asyncio.TaskGroup() as tasks:
            for output in Output:
                wired = self._station.wired(output)
                relay = Relay(self._devices[wired[0].id].unit, wired[1]) if wired else None
                tasks.create_task(Pulser(output, relay, self._station, log).run())
            async with log.follow(TargetDecided) as feed, answering(log.bus, "devices", log.station, self._readings):
                await self._recall()
                for device in self._devices.values():
                    tasks.create_task(device.run())
                tasks.create_task(self._cycle())
                latest = await feed.latest(TargetDecided)
                decisions, recording = [latest] if latest else [], None
                while True:
                    if decisions:
                        self._outside.decided(decisions[-1].event)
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
        await self._custodian.recall()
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
            self._custodian.post()
            self._claim_for_outside()
            self._log.ready = all(device.tried for device in self._devices.values())
            if not self._log.ready or self._log.problem == _FINDING:
                self._log.problem = None if self._log.ready else _FINDING
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(started + period_s - clock.now().mono):
                    await self._decided.wait()
                await asyncio.sleep(min(period_s, _QUICK_POLL_S) / 2)
            is_busy = await self._turnstile.pass_through() > _BUSY_S
            if is_busy and (early_s := started + min(every_s, 1) - clock.now().mono) > 0:
                await asyncio.sleep(early_s)
                await self._turnstile.pass_through()

    def _sample(self) -> None:
        self._note_problems()
        states = self._states()
        sample, metered_at = self._sampler.take(states, self._regulator.signals)
        now = metered_at or self._log.clock.now()
        self._regulator.observe(states, sample.signals, now.mono)
        if self._station.services:
            found = of_the_assets(self._station, self._devices, states, self._log.clock.now().mono)
            sample = replace(sample, others=sample.others | found | self._regulator.of_the_market)
        if Signal.LOCAL_MODE in sample.signals:
            self._note_local_mode(bool(sample.signals[Signal.LOCAL_MODE]))
        if sample.signals or sample.others:
            self._spool.put(self._log.wrap(sample, moment=now))

    def _note_problems(self) -> None:
        before = self._problems
        self._problems = now = {name: self._problem_of(each) for name, each in self._devices.items() if each.tried}
        changed = [name for name, problem in now.items() if before.get(name, "") != problem]
        for name in changed:
            if now[name] or before.get(name):
                self._log.logger.warning("device %s: %s", name, now[name] or "in order again")
            problems = {each: problem for each, problem in now.items() if problem} if name == changed[-1] else None
            self._log.post(DeviceChanged(name, now[name], problems))

    def _problem_of(self, device: Poller) -> str | None:
        if device.problem or not isinstance(device, Inverter):
            return device.problem
        disobeys = device.device.id in self._regulator.active.disobedient
        return device.write_problem or ("it accepts its limit and stays above it" if disobeys else None)

    async def _readings(self, _: str, __: Devices) -> list[DeviceReading]:
        found, states = [], self._states()
        for name, each in self._devices.items():
            age_s = round(self._log.clock.age_s(each.read_at), 1) if each.read_at else None
            found.append(reading := DeviceReading(name, each.device.role, self._problems.get(name), age_s))
            if isinstance(each, Inverter):
                reading.rated_kw, reading.power_kw, reading.limit_kw = (
                    each.rated_kw,
                    states[name].p_kw,
                    states[name].cap_kw,
                )
        return found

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
        """Nothing is written before every inverter has been tried, unless the meter is over the limit meanwhile."""
        regulator, target, states, now = self._regulator, self._target, self._states(), self._log.clock.now().mono
        self._regulating |= bool(target and (self._all_tried or regulator.is_over(target)))
        if target is None or not self._regulating:
            return {}
        for name in target.shed:
            if name in self._loads and self._loads[name].is_shed:
                regulator.shedding.found_shed(name)
        set_points = regulator.set_points(target, states, now)
        for name in regulator.doubted(states, now):
            self._inverters[name].doubt()
        for name, load in self._loads.items():
            if load.tried:
                load.want(name in regulator.shedding.shed)
        for name, set_point in set_points.items():
            self._inverters[name].want(set_point)
        return set_points

    @property
    def _all_tried(self) -> bool:
        return all(inverter.tried for inverter in self._inverters.values())

    def _claim_for_outside(self) -> None:
        """The most that the plant can make under the limits that others have put into its inverters."""
        if self._target and self._all_tried:
            most_kw = None
            if any(inverter.custody.outside is not None for inverter in self._inverters.values()):
                states = self._states().values()
                most_kw = round(
                    sum(each.rated_kw if each.outside_kw is None else each.outside_kw for each in states), 1
                )
            self._outside.hold(Command(OUTSIDE, Control.LIMIT_KW, most_kw))

    async def _record_writes(self, decision: Stored[Any], set_points: dict[str, SetPoint]) -> None:
        """Cancelled by the next decision, it records how far it got."""
        writes = []
        try:
            for name, inverter in self._inverters.items():
                await inverter.applied.wait()
                after_s = max(0.0, round(inverter.applied_at.seconds_since(decision.envelope), 4))
                limit_kw, q_kvar = (None if value is None else round(value, 3) for value in set_points[name][:2])
                writes.append(Write(name, after_s, limit_kw, q_kvar, inverter.problem or inverter.write_problem))
                observe.measure("target.write", after_s, station=self._station.id)
                observe.stage("device_written", decision.envelope.id, inverter.applied_at.at, **asdict(writes[-1]))
        finally:
            if writes:
                self._log.post(TargetWritten(tuple(writes)), decision.envelope.id)
