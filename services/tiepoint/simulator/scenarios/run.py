"""Acts one world out, and keeps the truth and the record for the oracle."""

import asyncio
import contextlib
import logging
import random
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from tiepoint.arbiter import service as arbiter
from tiepoint.devices import service as devices
from tiepoint.runtime import clock
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint.simulator.devices.modbus_server import ModbusEndpoint
from tiepoint.simulator.faults import fault
from tiepoint.simulator.scenarios import virtual_time
from tiepoint.simulator.scenarios.memory_bus import MemoryBus, MemoryServer
from tiepoint.simulator.scenarios.memory_modbus import Network
from tiepoint.simulator.scenarios.services import Process, kill
from tiepoint.simulator.scenarios.truth import Truth
from tiepoint.simulator.scenarios.world import PARTIES, Step, World
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto import events
from tiepoint_proto.events import CommandConfirmed, Envelope
from tiepoint_proto.vocabulary import Command, Control

FRAME_S = 0.5


class Run(NamedTuple):
    """A world that has been acted out."""

    world: World
    truth: Truth
    record: list[Envelope[Any]]
    """What Tiepoint stored, but for its samples."""
    errors: list[str]
    """What it logged as such. A service that fails starts over, and would otherwise hide that."""


def run(world: World) -> Run:
    with contextlib.ExitStack() as stack:
        restarts = any(step.who == "tiepoint" for step in world.script)
        state = Path(stack.enter_context(tempfile.TemporaryDirectory())) if restarts else None
        errors = stack.enter_context(logged_errors())
        return Run(world, *virtual_time.run(_act_out(world, state)), errors)


async def _act_out(world: World, state: Path | None) -> tuple[Truth, list[Envelope[Any]]]:
    stage = _Stage(world, state)
    for step in world.script:
        if not step.at_s:
            await stage.perform(step)
    stage.site.plant.settle()
    stage.start()
    async with asyncio.TaskGroup() as tasks:
        for step in world.script:
            if step.at_s:
                tasks.create_task(stage.perform(step))
        for _ in range(round(world.seconds / FRAME_S)):
            await asyncio.sleep(FRAME_S)
            stage.truth.step(FRAME_S)
    await kill(*stage.processes)
    stored = [message for stream in stage.server.streams.values() for message in stream]
    record = [events.decode(each.body) for each in stored if not each.subject.endswith(events.Sampled.kind())]
    return stage.truth, sorted(record, key=lambda envelope: envelope.mono)


class _Stage:
    """The simulated site, and Tiepoint beside it."""

    def __init__(self, world: World, state: Path | None) -> None:
        station = world.station()
        self.site = SimulatedSite(station, FRAME_S, {name: unit.rated_kw for name, unit in world.inverters.items()})
        self.site.plant.losses, self.site.plant.chance = world.losses, random.Random(world.seed)
        self.truth, self.server = Truth(self.site), MemoryServer()
        network = Network([each for each in self.site.endpoints if isinstance(each, ModbusEndpoint)], self.truth.served)
        virtual_time.running_loop().connector = network.connect
        self.processes = (
            Process("arbiter", arbiter.service, station, self.server, None),
            Process("devices", devices.service, station, self.server, state, network),
        )
        self._gateway = unfenced_log(MemoryBus(self.server, "gateway"), station.id)

    def start(self) -> None:
        for process in self.processes:
            process.start()

    async def perform(self, step: Step) -> None:
        await asyncio.sleep(step.at_s - clock.monotonic())
        if step.who == "tiepoint":
            await kill(*self.processes)
            await asyncio.sleep(step.amount)
            self.start()
        elif step.who == "bus":
            self.server.stall()
            await asyncio.sleep(step.amount)
            self.server.resume()
        elif step.who in PARTIES:
            for control, value in _settings(step):
                self._gateway.post(CommandConfirmed(Command(step.who, control, value), clock.now()))
        else:
            if step.what in ("outside-limit", "restart"):
                is_a_limit = step.what == "outside-limit" and step.amount < 100
                self.truth.changed_by_another(step.who, step.amount if is_a_limit else None)
            fault(self.site, f"{step.who}:{step.what}={step.amount}").inject()


def _settings(step: Step) -> list[tuple[Control, float | None]]:
    settings: dict[str, list[tuple[Control, float | None]]] = {
        "limit": [(Control.LIMIT_KW, step.amount)],
        "lift": [(Control.LIMIT_KW, None)],
        "cut": [(Control.FULL_CUT, step.amount or None)],
        "storage": [(Control.STORAGE_KW, step.amount)],
        "q": [(Control.Q_KVAR, step.amount), (Control.REACTIVE_MODE, 1), (Control.Q_ON, 1)],
    }
    return settings[step.what]


class _Errors(logging.Handler):
    """Keeps errors, and drops the warnings that faulty devices are meant to cause."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(self.format(record))


@contextlib.contextmanager
def logged_errors() -> Iterator[list[str]]:
    errors = _Errors()
    logging.getLogger().addHandler(errors)
    try:
        yield errors.texts
    finally:
        logging.getLogger().removeHandler(errors)
