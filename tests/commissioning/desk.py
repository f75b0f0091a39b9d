"""A rehearsal on simulated time: the real services and gateway, a simulated plant, and a master in memory."""

import asyncio
import contextlib
import tempfile
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from tiepoint.arbiter import service as arbiter
from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.examine import examine
from tiepoint.commissioning.manual_actions import SimulatedActions
from tiepoint.commissioning.master_session import MasterSession
from tiepoint.commissioning.procedure import load_procedure
from tiepoint.commissioning.rehearsal import Allowed, Rehearsal
from tiepoint.commissioning.simulated import PARTY, Simulation
from tiepoint.console.held_station import HeldStation
from tiepoint.devices import service as devices
from tiepoint.gateway.outstation import FOLLOWS, Outstation
from tiepoint.runtime.fleet.live_states import LiveStates
from tiepoint.runtime.service import Service
from tiepoint.simulator.scenarios import virtual_time
from tiepoint.simulator.scenarios.memory_bus import MemoryServer
from tiepoint.simulator.scenarios.memory_masters import ImageMaster, Memory104Master
from tiepoint.simulator.scenarios.memory_modbus import Network
from tiepoint.simulator.scenarios.services import Process, kill
from tiepoint.simulator.scenarios.station.recorder import MemoryRecord
from tiepoint.telemetry import service as telemetry
from tiepoint.watchdog import service as watchdog
from tiepoint_proto.events import LinkChanged

FRAME_S, STARTS_WITHIN_S = 0.5, 6


class Desk:
    """What `commission --simulate` starts, in one process. A station on 101 is reached over 104."""

    def __init__(self, station):
        if station.operator.protocol == "iec101":
            station = replace(station, operator=replace(station.operator, protocol="iec104"))
        simulation = Simulation(station)
        self.site, self.server = simulation.site, MemoryServer()
        self.declared = self.station = simulation.station
        """What the master goes by, and what the services run. A fault can make them differ."""
        self.engineer = SimulatedActions(self.site, PARTY, lambda request: self.console.carry_out(request))
        self.listeners, self.undo = [], contextlib.ExitStack()
        """Those who are told of each finding, and what a fault has patched."""
        self.services = {
            "arbiter": arbiter.service,
            "telemetry": telemetry.service,
            "devices": devices.service,
            "gateway": lambda _: Service(self._gateway, FOLLOWS),
            "console": lambda _: Service(self._console),
            "watchdog": lambda _: Service(self._router_watch, (LinkChanged,)),
        }

    async def start(self, state):
        network = Network(self.site.endpoints, lambda *_: None)
        virtual_time.running_loop().connector = network.connect
        self.site.plant.settle()
        self._time = asyncio.create_task(self._pass_time())
        self.processes = {
            name: Process(
                name, service, self.station, self.server, *((state, network) if name == "devices" else [None])
            )
            for name, service in self.services.items()
        }
        for process in self.processes.values():
            process.start()
        await asyncio.sleep(STARTS_WITHIN_S)
        self.master = (ImageMaster if self.station.operator.protocol == "iec61850" else Memory104Master)(
            self.outstation
        )

    async def audit(self):
        record = MemoryRecord(self.station.id, self.server)
        await record.catch_up()
        return (await examine(Reading(record, Question(self.station.id)))).audit

    async def _pass_time(self):
        while True:
            await asyncio.sleep(FRAME_S)
            self.site.step(FRAME_S)

    async def _gateway(self, station, log):
        self.outstation = Outstation(station, log)
        await self.outstation.run()

    async def _console(self, station, log):
        self.console = HeldStation(station, log, LiveStates(log.bus, ()))
        await self.console.open()
        await self.console.intake.undecided.forget_the_decided()

    async def _router_watch(self, station, log):
        """The rest of the watchdog would miss the other services' heartbeats."""
        await (watchdog._watch_link(station, log) if station.wired("router_power_off") else asyncio.Future())


class Rehearsed(NamedTuple):
    rehearsal: Rehearsal
    audit: object

    @property
    def not_passed(self):
        return {
            each.step.id: f"{each.result}: {each.reason}" for each in self.rehearsal.outcomes if each.result != "pass"
        }


def rehearse(desk, *only, audit_after_s=None):
    def tell(news):
        for listener in desk.listeners:
            listener(news)

    async def run(state):
        await desk.start(state)
        steps = [step for step in load_procedure(desk.declared).steps if not only or step.id in only]
        rehearsal = Rehearsal(MasterSession(desk.declared, desk.master, {}), desk.engineer, steps)
        await rehearsal.run(Allowed(changes=True, breaker=True, long=True), tell)
        await asyncio.sleep(audit_after_s or 0)
        await kill(*desk.processes.values())
        return Rehearsed(rehearsal, audit_after_s and await desk.audit())

    with tempfile.TemporaryDirectory() as state, desk.undo:
        return virtual_time.run(run(Path(state)))
