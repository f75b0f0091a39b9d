"""Acts out one station's world, and audits what was recorded of it."""

import asyncio
import contextvars
import random
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from tiepoint.arbiter import service as arbiter
from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.examine import examine
from tiepoint.audit.findings import Audit
from tiepoint.devices import service as devices
from tiepoint.gateway.outstation import FOLLOWS, Outstation
from tiepoint.runtime import clock
from tiepoint.runtime.log.command_intake import CommandIntake
from tiepoint.runtime.log.station_log import StationLog
from tiepoint.runtime.service import Context, Service
from tiepoint.simulator.devices.mapped import MappedDevice
from tiepoint.simulator.devices.modbus_server import ModbusEndpoint
from tiepoint.simulator.faults import fault
from tiepoint.simulator.scenarios import virtual_time
from tiepoint.simulator.scenarios.memory_bus import MemoryServer
from tiepoint.simulator.scenarios.memory_modbus import Network
from tiepoint.simulator.scenarios.run import FRAME_S, logged_errors
from tiepoint.simulator.scenarios.services import Process, kill
from tiepoint.simulator.scenarios.station.generator import DEADLINE_S
from tiepoint.simulator.scenarios.station.parties import Parties, Sent
from tiepoint.simulator.scenarios.station.recorder import MemoryRecord
from tiepoint.simulator.scenarios.world import Step, World
from tiepoint.simulator.site import SimulatedSite
from tiepoint.telemetry import service as telemetry
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Lane, RequestReceived
from tiepoint_proto.station import Station
from tiepoint_proto.values import Duration
from tiepoint_proto.vocabulary import Output

_SUCCESSOR_AFTER_S, _BACK_AFTER_A_LOSS_S = 5.0, 2.0
_CABINET = {
    "id": "cabinet",
    "role": "io",
    "signals": {"breaker_closed": {"discrete": 0}, "breaker_open": {"discrete": 1}, "trip_breaker": {"coil": 0}},
}
_network: contextvars.ContextVar[Network] = contextvars.ContextVar("network")
"""That of the replica whose task is connecting."""


class Frame(NamedTuple):
    """The plant at one instant."""

    at_s: float
    p_kw: float
    q_kvar: float
    hz: float
    is_connected: bool


class Run(NamedTuple):
    """A world that has been acted out."""

    world: World
    frames: list[Frame]
    sent: list[Sent]
    pulses: list[float]
    log: list[Envelope[Any]]
    audit: Audit
    errors: list[str]


def run(world: World) -> Run:
    with tempfile.TemporaryDirectory() as state, logged_errors() as errors:
        return virtual_time.run(_act_out(world, Path(state), errors))


async def _act_out(world: World, state: Path, errors: list[str]) -> Run:
    stage, frames = _Stage(world, state), []
    plant, cabinet = stage.site.plant, stage.site.devices["cabinet"]
    for step in world.script:
        if not step.at_s:
            await stage.perform(step)
    plant.settle()
    for name in stage.processes:
        stage.start(name)
    async with asyncio.TaskGroup() as tasks:
        acting = [tasks.create_task(stage.perform(step)) for step in world.script if step.at_s]
        acting += [tasks.create_task(stage.parties.run()), tasks.create_task(stage.keep_recording())]
        for _ in range(round(world.seconds / FRAME_S)):
            await asyncio.sleep(FRAME_S)
            stage.site.step(FRAME_S)
            frames.append(Frame(clock.monotonic(), plant.p_kw, plant.q_kvar, plant.frequency_hz, plant.connected))
        for task in acting:
            task.cancel()
    await stage.record.catch_up()
    await kill(*stage.every_process)
    audit = (await examine(Reading(stage.record, Question(stage.station.id)))).audit
    assert isinstance(cabinet, MappedDevice)
    pulses = cabinet.pulses[Output.TRIP_BREAKER]
    return Run(world, frames, stage.parties.sent, pulses, stage.record.log, audit, errors)


class _Stage:
    """The simulated site, the parties, and Tiepoint between them. Faults may overlap."""

    def __init__(self, world: World, state: Path) -> None:
        station = world.station(_CABINET)
        operator = replace(station.operator, deadline=Duration(DEADLINE_S))
        profile = replace(station.profile, reactive_deadline=Duration(DEADLINE_S))
        self.station, self._state = replace(station, operator=operator, profile=profile), state
        self.site = SimulatedSite(station, FRAME_S, {name: unit.rated_kw for name, unit in world.inverters.items()})
        self.site.plant.losses, self.site.plant.chance = world.losses, random.Random(world.seed)
        self._server = MemoryServer()
        self.record = MemoryRecord(station.id, self._server)
        self.parties = Parties()
        virtual_time.running_loop().connector = lambda factory, port: _network.get().connect(factory, port)
        self.every_process: list[Process] = []
        services = {"gateway": self._gateway, "arbiter": arbiter.service, "telemetry": telemetry.service}
        services["console"] = self._console
        self.processes = {name: self._process(name, service) for name, service in services.items()}
        self.processes["devices"] = self._process("devices", devices.service)
        self._down, self._cut_off = Counter[str](), Counter[Process]()
        self._stalls = 0

    def start(self, name: str) -> None:
        process = self.processes[name]
        if process.network:
            _network.set(process.network)
        process.start()
        if self._cut_off[process]:
            process.bus.cut()

    async def keep_recording(self) -> None:
        while True:
            await asyncio.sleep(FRAME_S / 2)
            if not self._down["audit"]:
                await self.record.catch_up()

    async def perform(self, step: Step) -> None:
        await asyncio.sleep(step.at_s - clock.monotonic())
        match step.who, step.what:
            case "operator" | "trader", _:
                await self.parties.command(step)
            case name, "restart":
                await self._restart([name], step.amount)
            case name, "partition":
                await self._partition(self.processes[name], step.amount)
            case _, "replaced":
                await self._replace_the_devices_service(step.amount)
            case _, "stall":
                await self._stall(step.amount)
            case _, "loses":
                await self._restart([*self.processes, "audit"], _BACK_AFTER_A_LOSS_S, lambda: self._lose(step.amount))
            case _, "clock-step":
                virtual_time.running_loop().stepped_s += step.amount
            case "link", _:
                self.parties.link_is_down_until = step.at_s + step.amount
                self.parties.hang_up()
            case "grid", _:
                self.site.plant.frequency_hz = step.amount
            case _, "gives-no-q":
                for inverter in self.site.plant.inverters:
                    inverter.gives_no_q = True
            case _:
                fault(self.site, f"{step.who}:{step.what}={step.amount}").inject()

    def _process(self, name: str, service: Callable[[Context], Service]) -> Process:
        endpoints = [each for each in self.site.endpoints if isinstance(each, ModbusEndpoint)]
        network = Network(endpoints, lambda *_: None) if name == "devices" else None
        replica = f"{name}-{len(self.every_process)}"
        self.every_process.append(Process(name, service, self.station, self._server, self._state / replica, network))
        self.every_process[-1].replica = replica
        return self.every_process[-1]

    def _gateway(self, _: Context) -> Service:
        async def serve(station: Station, log: StationLog) -> None:
            self.parties.outstation = outstation = Outstation(station, log)
            await outstation.run()

        return Service(serve, FOLLOWS)

    def _console(self, _: Context) -> Service:
        """Only its intake of commands."""

        async def serve(station: Station, log: StationLog) -> None:
            intake = CommandIntake(log, RequestReceived)
            await intake.open()
            self.parties.intake = intake
            await intake.undecided.forget_the_decided()

        return Service(serve)

    async def _restart(self, names: list[str], seconds: float, meanwhile: Callable[[], None] = lambda: None) -> None:
        self._down.update(names)
        if "gateway" in names:
            self.parties.lose_the_gateway()
        if "console" in names:
            self.parties.lose_the_console()
        everything = self.every_process if len(names) > 1 else [self.processes[n] for n in names if n != "audit"]
        await kill(*everything)
        meanwhile()
        await asyncio.sleep(seconds)
        self._down.subtract(names)
        for name in names:
            if name != "audit" and not self._down[name]:
                self.start(name)

    async def _partition(self, process: Process, seconds: float) -> None:
        self._cut_off[process] += 1
        process.bus.cut()
        await asyncio.sleep(seconds)
        self._cut_off[process] -= 1
        if not self._cut_off[process] and process.is_running:
            process.bus.mend()

    async def _replace_the_devices_service(self, seconds: float) -> None:
        process = self.processes["devices"]
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._partition(process, seconds))
            await asyncio.sleep(_SUCCESSOR_AFTER_S)
            if self.processes["devices"] is process and process.is_running and not self._down["devices"]:
                self.processes["devices"] = self._process("devices", devices.service)
                self.start("devices")

    async def _stall(self, seconds: float) -> None:
        self._stalls += 1
        self._server.stall()
        await asyncio.sleep(seconds)
        self._stalls -= 1
        if not self._stalls:
            self._server.resume()

    def _lose(self, seconds: float) -> None:
        now, stream = clock.monotonic(), [events.decode(each.body) for each in self._server.streams[Lane.LOG]]
        kept = next((n for n, each in enumerate(stream) if each.mono > now - seconds), len(stream))
        self._server.lose_the_end(kept)
        self.record.log_is_cut(kept)
