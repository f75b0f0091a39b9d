"""Acts out one world with the real arbiter, devices service and telemetry, and audits what was recorded of it.

Each command is turned into its point's count and back by the gateway's own conversion, and handed in as the gateway
does. The protocols themselves are left to the other scenarios and tests.
"""

import asyncio
import random
import tempfile
from pathlib import Path
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from tiepoint.arbiter import service as arbiter
from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.examine import examine
from tiepoint.audit.findings import Audit
from tiepoint.devices import service as devices
from tiepoint.gateway.counts import command_for
from tiepoint.masters.point_list import PointList
from tiepoint.runtime import clock
from tiepoint.runtime.log.command_intake import CommandIntake
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint.simulator.devices.modbus_server import ModbusEndpoint
from tiepoint.simulator.physics import Sky
from tiepoint.simulator.scenarios import virtual_time
from tiepoint.simulator.scenarios.grid_codes.plant import ACT_S, BATTERY, DEADLINE_S, SECOND_SOURCE, Act, World
from tiepoint.simulator.scenarios.memory_bus import MemoryBus, MemoryServer
from tiepoint.simulator.scenarios.memory_modbus import Network
from tiepoint.simulator.scenarios.run import FRAME_S, logged_errors
from tiepoint.simulator.scenarios.services import Process, kill
from tiepoint.simulator.scenarios.station.recorder import MemoryRecord
from tiepoint.simulator.site import SimulatedSite
from tiepoint.telemetry import service as telemetry
from tiepoint_proto.events import (
    CommandReceived,
    CommandTerminated,
    Event,
    MeasurementsReported,
    StatusReported,
    Values,
    decode,
)
from tiepoint_proto.station import Station
from tiepoint_proto.values import Duration

E = TypeVar("E", bound=Event)

_STARTS_WITHIN_S = 15.0
_NEVER_S = 1e9


class Frame(NamedTuple):
    """The plant at one instant."""

    at_s: float
    p_kw: float
    q_kvar: float


class Run(NamedTuple):
    """A world that has been acted out."""

    world: World
    frames: list[list[Frame]]
    """Of each act."""
    told: list[Values]
    """The points as telemetry had last reported them, at the end of each act."""
    failures: list[str]
    """Of the commands whose termination was negative."""
    audit: Audit
    errors: list[str]


def run(world: World, station: Station | None = None) -> Run:
    """`station` takes the place of the world's own settings."""
    with tempfile.TemporaryDirectory() as state, logged_errors() as errors:
        return virtual_time.run(_Stage(world, station or world.station(), Path(state)).act_out(errors))


class _Stage:
    """The simulated site, and Tiepoint beside it."""

    def __init__(self, world: World, station: Station, state: Path) -> None:
        operator = replace(station.operator, deadline=Duration(DEADLINE_S))
        profile = replace(station.profile, reactive_deadline=Duration(DEADLINE_S))
        self._world, self._state = world, state
        self._station = replace(station, operator=operator, profile=profile)
        self._server, self._points = MemoryServer(), PointList(station)

    async def act_out(self, errors: list[str]) -> Run:
        station, site = self._station, self._site()
        network = Network([each for each in site.endpoints if isinstance(each, ModbusEndpoint)], lambda *_: None)
        virtual_time.running_loop().connector = network.connect
        processes = (
            Process("arbiter", arbiter.service, station, self._server, None),
            Process("telemetry", telemetry.service, station, self._server, None),
            Process("devices", devices.service, station, self._server, self._state, network),
        )
        for process in processes:
            process.start()
        record = MemoryRecord(station.id, self._server)
        intake = CommandIntake(unfenced_log(MemoryBus(self._server, "gateway"), station.id), CommandReceived)
        await intake.open()
        await _pass_time(site, _STARTS_WITHIN_S)
        frames, told = [], []
        for act in self._world.acts:
            if not (self._world.obeys or act.sets_the_scene):
                _stop_obeying(site)
            await self._begin(act, site, intake)
            frames.append(await _pass_time(site, ACT_S))
            told.append(_last_reported(self._server))
        await record.catch_up()
        await kill(*processes)
        audit = (await examine(Reading(record, Question(station.id)))).audit
        ended = _stored(self._server, CommandTerminated)
        return Run(self._world, frames, told, [each.failure for each in ended if each.failure], audit, errors)

    def _site(self) -> SimulatedSite:
        plant = self._world.plant
        site = SimulatedSite(self._station, FRAME_S, plant.units)
        site.plant.losses, site.plant.chance = plant.losses, random.Random(self._world.seed)
        site.plant.load_kw += plant.load_kw
        skies: dict[str, Sky] = {BATTERY: lambda _: 0, SECOND_SOURCE: lambda _: 1}
        for name, unit in site.units.items():
            unit.lag_s, unit.sky = plant.lag_s, skies.get(name, lambda _: plant.sky)
        site.plant.settle()
        return site

    async def _begin(self, act: Act, site: SimulatedSite, intake: CommandIntake) -> None:
        site.plant.frequency_hz = act.hz
        site.plant.voltage_kv = self._station.plant.nominal_voltage_kv * act.voltage_percent / 100
        if act.load_kw is not None:
            site.plant.load_kw = act.load_kw
        for key, value in act.commands.items():
            point = self._points.by_key[key]
            await intake.submit(command_for(point, self._points.count(point, value), self._station.operator))
        for command in act.besides:
            await intake.submit(command)


def _stop_obeying(site: SimulatedSite) -> None:
    for unit in site.plant.inverters:
        unit.dead_time_s = _NEVER_S
    for device in site.devices.values():
        device.quirks.welded_contactor = True


async def _pass_time(site: SimulatedSite, seconds: float) -> list[Frame]:
    frames = []
    for _ in range(round(seconds / FRAME_S)):
        await asyncio.sleep(FRAME_S)
        site.step(FRAME_S)
        frames.append(Frame(clock.monotonic(), site.plant.p_kw, site.plant.q_kvar))
    return frames


def _stored(server: MemoryServer, kind: type[E]) -> list[E]:
    return [decode(each.body).event for each in server.streams[kind.lane] if each.subject.endswith(f".{kind.kind()}")]


def _last_reported(server: MemoryServer) -> Values:
    values: Values = {}
    for measurements in _stored(server, MeasurementsReported):
        values |= measurements.values
    for statuses in _stored(server, StatusReported):
        values |= statuses.statuses
    return values
