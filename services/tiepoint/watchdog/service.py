"""Asks for a router reset when the link stays down, and says which services are in trouble."""

import asyncio

from tiepoint.runtime.heartbeats import SERVICES, Roll
from tiepoint.runtime.host import Context, Service
from tiepoint.runtime.log import StationLog
from tiepoint.watchdog.rules import Outage, after_link_change
from tiepoint_proto.events import HealthChanged, LinkChanged, RouterResetRequested
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Output

_STARTING_S = 15.0
"""How long a service that has never been heard from may take to appear."""


def service(context: Context) -> Service:
    async def serve(station: Station, log: StationLog) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_watch_services(context.roll, log))
            if station.wired(Output.ROUTER_POWER_OFF):
                tasks.create_task(_watch_link(station, log))

    return Service(serve, (LinkChanged,), lambda: context.roll.listen(context.bus))


async def _watch_link(station: Station, log: StationLog) -> None:
    async with log.follow(LinkChanged) as feed:
        link, reset = await feed.latest(LinkChanged), await log.latest(RouterResetRequested)
        outage = after_link_change(None, link.event.up, link.envelope) if link else Outage(log.clock.now())
        if outage and reset and (link is None or reset.seq > link.seq):
            outage = outage.after_reset(reset.envelope)
        fence = reset.seq if reset else 0
        while True:
            for change in await feed.take(outage.reset_due_in_s(station.router, log.clock.now()) if outage else None):
                outage = after_link_change(outage, change.event.up, change.envelope)
            now = log.clock.now()
            if outage and outage.reset_due_in_s(station.router, now) <= 0:
                requested = RouterResetRequested(round(now.seconds_since(outage.since), 3))
                fence = await log.post(requested, moment=now, after=fence).stored
                outage = outage.after_reset(now)


async def _watch_services(roll: Roll, log: StationLog) -> None:
    last = await log.latest(HealthChanged)
    told, started = last.event.problems if last else None, log.clock.now()
    while True:
        starting = log.clock.age_s(started) < _STARTING_S
        problems = {
            name: problem
            for name in SERVICES
            if (problem := roll.problem(name, log.station)) and (roll.ever_heard(name, log.station) or not starting)
        }
        if not log.bus.connected:
            problems = {"bus": "does not answer"}
        if problems != told:
            for name, problem in problems.items():
                log.logger.warning("%s %s", name, problem)
            told = problems
            await log.post(HealthChanged(problems)).stored
        log.ready = True
        await asyncio.sleep(0.5)
