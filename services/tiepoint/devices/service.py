"""One station's cycle: read the devices, freeze the inputs, compute, write. It goes on without the bus."""

import asyncio
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, replace

from tiepoint.devices.after_a_loss import AfterALoss
from tiepoint.devices.answers import Answers
from tiepoint.devices.assets import assets_to_sample, of_the_assets
from tiepoint.devices.control.regulator import Regulator
from tiepoint.devices.cut_off import CutOff
from tiepoint.devices.equipment.field import Field
from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.equipment.load import Load
from tiepoint.devices.equipment.poller import Poller
from tiepoint.devices.equipment.pulses import KINDS, Pulser, Relay
from tiepoint.devices.found_limits import FoundLimits
from tiepoint.devices.own_writes import OwnWrites
from tiepoint.devices.poll_gate import PollGate
from tiepoint.devices.problems import Problems
from tiepoint.devices.process_image import SetPoint, States
from tiepoint.devices.ripple_control import RippleControl
from tiepoint.devices.sampler import Sampler, without
from tiepoint.runtime import clock, observe
from tiepoint.runtime.bus.calls import answering
from tiepoint.runtime.flag import Flag
from tiepoint.runtime.log.spool import Spool
from tiepoint.runtime.log.station_log import Feed, Kinds, StationLog, Stored
from tiepoint.runtime.service import Context, Service
from tiepoint_proto.events import LocalModeChanged, TargetDecided, TargetWritten, Write, WritesHandedOver
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Output, Signal, Target

_QUICK_POLL_S, _QUICK_FOR_S = 0.25, 5.0
"""After a decision the plant is read more often, for the regulator and for the record."""
_BUSY_S = 0.01
"""After a longer wait at the gate there is no such extra poll: it would hold up other stations' writes."""
_GIVES_WAY, _CAUGHT_UP = 0.5, 0.25
"""Shares of a period: how long a poll waits for other stations' commands, and how much of a delay the next makes up."""
_FINDING = "is still finding its devices"
_WAIT_FOR_READINGS_S = 0.5


def service(context: Context) -> Service:
    field, gate = Field(), PollGate()
    spool = Spool(context.bus, context.state, context.spool_mb * 1e6)

    async def serve(station: Station, log: StationLog) -> None:
        with field.devices(station, log.logger.warning, log.may_act) as devices:
            await Controller(station, log, devices, spool, gate).run()

    follows: Kinds = (TargetDecided, WritesHandedOver, *(requested for requested, _ in KINDS.values()))
    return Service(
        serve, follows, spool.run, can_serve=_has_its_ports, depends_on=lambda each: replace(each, parties=())
    )


def _has_its_ports(station: Station) -> bool:
    return all(Path(each.address.serial[0]).exists() for each in station.devices if each.address.scheme == "rtu")


class Controller:
    """Runs one station: a task for each device, one for the cycle, and itself for the arbiter's decisions."""

    def __init__(
        self, station: Station, log: StationLog, devices: dict[str, Poller], spool: Spool, gate: PollGate
    ) -> None:
        self._station, self._log, self._devices, self._spool, self._gate = station, log, devices, spool, gate
        self._loads = {name: each for name, each in devices.items() if isinstance(each, Load)}
        self._inverters = {name: each for name, each in devices.items() if isinstance(each, Inverter)}
        self._regulator = Regulator(station)
        self._sampler, self._assets = Sampler(station, devices), assets_to_sample(station)
        self._own_writes = OwnWrites(log, self._inverters)
        self._after_a_loss = AfterALoss(log, self._inverters)
        self._cut_off = CutOff(log, self._inverters)
        self._found_limits = FoundLimits(station, log, self._inverters)
        self._ripple_control = RippleControl(station, log, devices)
        self._problems = Problems(log, devices, self._regulator)
        self._pulsers: list[Pulser] = []
        self._target: Target | None = None
        self._regulating = False
        self._decided = Flag()
        self._quick_until = 0.0
        self._local: bool | None = None

    async def run(self) -> None:
        try:
            await self._run()
        finally:
            if self._log.overtaken.is_set():
                await self._cut_off.hand_over()

    async def _run(self) -> None:
        log = self._log
        answers = Answers(log, self._devices, self._regulator, self._problems, self._states)
        async with asyncio.TaskGroup() as tasks:
            for output in Output:
                wired = self._station.wired(output)
                relay = Relay(self._devices[wired[0].id].unit, wired[1]) if wired else None
                self._pulsers.append(pulser := Pulser(output, relay, self._station, log))
                tasks.create_task(pulser.run())
            async with log.follow(TargetDecided, WritesHandedOver) as feed:
                await self._recall()
                for device in self._devices.values():
                    tasks.create_task(device.run())
                tasks.create_task(self._cycle())
                async with answering(log.bus, "devices", log.station, answers.answer):
                    decision, recording = await feed.latest(TargetDecided), None
                    while True:
                        if self._take_up(decision):
                            if recording:
                                recording.cancel()
                            if (set_points := self._regulate(self._states())) and decision:
                                recording = tasks.create_task(self._record_writes(decision, set_points))
                        decision = await self._next_decision(feed)

    async def _next_decision(self, feed: Feed) -> Stored[TargetDecided]:
        """The last of those that have arrived together."""
        decision = None
        while decision is None:
            for stored in await feed.take():
                if isinstance(stored.event, WritesHandedOver):
                    self._cut_off.take_over(stored.event)
                else:
                    decision = stored
        return decision

    def _take_up(self, decision: Stored[TargetDecided] | None) -> bool:
        """Returns whether the target is a new one."""
        if decision:
            self._found_limits.decided(decision.event)
            self._ripple_control.decided(decision.event)
        if (target := self._after_a_loss.target(decision)) == self._target:
            return False
        self._target = target
        self._quick_until = self._log.clock.now().mono + _QUICK_FOR_S
        self._decided.set()
        self._gate.decided()
        return True

    async def _recall(self) -> None:
        await self._own_writes.recall()
        await self._after_a_loss.recall(self._own_writes)
        await self._problems.recall()
        local = await self._log.latest(LocalModeChanged)
        self._local = bool(local and local.event.local)
        if self._local and not self._station.wired(Signal.LOCAL_MODE):
            self._note_local_mode(False)

    async def _cycle(self) -> None:
        every_s = self._station.plant.poll_every
        due_at = clock.monotonic()
        while True:
            started = clock.monotonic()
            period_s = min(every_s, _QUICK_POLL_S) if started < self._quick_until else every_s
            self._decided.clear()
            await self._poll(min(period_s, _WAIT_FOR_READINGS_S))
            states = self._states()
            self._sample(states)
            self._regulate(states)
            self._report(states)
            due_at = await self._until_the_next_poll(max(due_at, started - _CAUGHT_UP * period_s), period_s)
            self._gate.polled(clock.monotonic() - started, every_s)

    async def _until_the_next_poll(self, last_due_at: float, period_s: float) -> float:
        """Returns when it was due. The period counts from that, so that short waits do not add up."""
        due_at, usual_s = last_due_at + period_s, min(self._station.plant.poll_every, 1)
        if await self._decided.wait(due_at - clock.monotonic()):
            await asyncio.sleep(min(period_s, _QUICK_POLL_S) / 2)
            due_at = clock.monotonic()
        is_busy = await self._gate.pass_through(_GIVES_WAY * usual_s) > _BUSY_S
        if is_busy and (early_s := last_due_at + usual_s - clock.monotonic()) > 0:
            await asyncio.sleep(early_s)
            due_at = clock.monotonic()
            await self._gate.pass_through(_GIVES_WAY * usual_s)
        return due_at

    async def _poll(self, within_s: float) -> None:
        """A device that is slower goes on by itself, and its reading counts in a later cycle."""
        for device in self._devices.values():
            device.ask()
        until = clock.monotonic() + within_s
        for device in self._devices.values():
            if not await device.idle.wait(until - clock.monotonic()):
                return

    def _states(self) -> States:
        """An inverter that has never answered is taken to be as large as it could plausibly be."""
        known = [each.machine.rated_kw for each in self._inverters.values() if each.machine.rated_kw]
        unknown = len(self._inverters) - len(known)
        assumed_kw = max([(self._station.plant.max_power_kw - sum(known)) / (unknown or 1), *known])
        return {name: inverter.machine.state(assumed_kw) for name, inverter in self._inverters.items()}

    def _sample(self, states: States) -> None:
        regulator = self._regulator
        sample, metered_at = self._sampler.take(states, regulator.signals)
        now = metered_at or self._log.clock.now()
        regulator.observe(states, sample.signals, now.mono)
        if regulator.distrusted:
            sample = without(sample, regulator.distrusted)
        if self._assets:
            found = of_the_assets(self._station, self._assets, self._devices, states, self._log.clock.now().mono)
            found |= regulator.of_the_market if self._station.services else {}
            sample = replace(sample, others=sample.others | found)
        if contacts := self._ripple_control.read():
            sample = replace(sample, others=sample.others | contacts)
        for pulser in self._pulsers:
            pulser.observe(sample.signals)
        if Signal.LOCAL_MODE in sample.signals:
            self._note_local_mode(bool(sample.signals[Signal.LOCAL_MODE]))
        if sample.signals or sample.others:
            self._spool.put(self._log.wrap(sample, moment=now))

    def _note_local_mode(self, local: bool) -> None:
        if local != self._local:
            self._local = local
            self._log.post(LocalModeChanged(local))

    def _regulate(self, states: States) -> dict[str, SetPoint]:
        """Nothing is written before every inverter has been tried, unless the meter is over the limit meanwhile."""
        regulator, target, now = self._regulator, self._target, self._log.clock.now().mono
        regulator.holds_the_maximum = self._found_limits.can_exceed_the_maximum(regulator.meter_kw)
        self._regulating |= bool(target and (self._all_tried or regulator.is_over(target)))
        if target is None or not self._regulating:
            return {}
        for name in target.shed:
            if name in self._loads and self._loads[name].is_shed:
                regulator.shedding.found_shed(name)
        set_points = regulator.set_points(target, states, now)
        for name in regulator.to_rewrite(now):
            self._inverters[name].machine.rewrite_the_limit(now)
        for name, load in self._loads.items():
            if load.tried:
                load.want(name in regulator.shedding.shed)
        for name, set_point in set_points.items():
            self._inverters[name].want(set_point)
        for name, unit in regulator.model.generators.items():
            self._inverters[name].machine.gain = unit.curve.gain_to_store
        return set_points

    def _report(self, states: States) -> None:
        log = self._log
        self._problems.report()
        self._after_a_loss.look_after()
        self._cut_off.observe(log.clock.now().mono)
        self._own_writes.note_once_stored()
        self._own_writes.post()
        if self._target and self._all_tried:
            self._found_limits.claim(states, holds_the_maximum=self._regulator.holds_the_maximum)
        log.ready = all(device.tried for device in self._devices.values())
        if not log.ready or log.problem == _FINDING:
            log.problem = None if log.ready else _FINDING

    @property
    def _all_tried(self) -> bool:
        return all(inverter.tried for inverter in self._inverters.values())

    async def _record_writes(self, decision: Stored[Any], set_points: dict[str, SetPoint]) -> None:
        """Cancelled by the next decision, it records how far it got."""
        writes = []
        try:
            for name, inverter in self._inverters.items():
                await inverter.applied.wait()
                after_s = max(0.0, round(inverter.applied_at.seconds_since(decision.envelope), 4))
                limit_kw, q_kvar = (None if value is None else round(value, 3) for value in set_points[name][:2])
                error = inverter.problem or inverter.machine.write_problem
                writes.append(Write(name, after_s, limit_kw, q_kvar, error))
                observe.measure("target.write", after_s, station=self._station.id)
                observe.stage("device_written", decision.envelope.id, inverter.applied_at.at, **asdict(writes[-1]))
        finally:
            if writes:
                self._log.post(TargetWritten(tuple(writes)), decision.envelope.id)
