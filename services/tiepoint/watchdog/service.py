"""Asks for a router reset when the link stays down, runs the station's rules and limits, and reports trouble."""

import asyncio
from typing import Any

from tiepoint.runtime.fleet.heartbeats import SERVICES, Membership
from tiepoint.runtime.log.own_claims import OwnClaims
from tiepoint.runtime.log.station_log import Feed, Kinds, StationLog, Stored
from tiepoint.runtime.service import Context, Service
from tiepoint.watchdog import disk
from tiepoint.watchdog.automation import Automation
from tiepoint.watchdog.router_reset import Outage, after_link_change
from tiepoint_proto.events import (
    HealthChanged,
    LinkChanged,
    RecordInterrupted,
    RouterResetRequested,
    Sampled,
    StationConfigured,
    TargetDecided,
)
from tiepoint_proto.standing_limits import claims_at
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import AUTOMATIC, Output, Signal

_RULES_EVERY_S = 0.5
_RECALLED: Kinds = (LinkChanged, TargetDecided, StationConfigured)
"""The settings come last, so that they are no older than the decision."""
_HISTORY_S = 5.0
_STARTING_S = 15.0
"""How long a service that has never been heard from may take to appear."""
_TELLS_OF_A_LOSS_S = 600.0
_LOSSES = {
    "restored": "was restored from a backup; have the grid operator and each party send their limits again",
    "log_lost": "has lost a part of its log; the last known limits hold, so check them",
}


def service(context: Context) -> Service:
    # At a site, a cut line to the central audit is no fault of the plant's.
    services = [name for name in SERVICES if not (name == "audit" and context.recorded_elsewhere)]
    forecast = disk.Forecast()

    async def shared() -> None:
        await context.membership.listen(context.bus)
        if context.state:
            await disk.watch(context.state, forecast)

    async def serve(station: Station, log: StationLog) -> None:
        async with log.follow(RecordInterrupted) as losses, asyncio.TaskGroup() as tasks:
            tasks.create_task(_watch_services(services, context.membership, forecast, log, losses))
            tasks.create_task(_run_rules(station, log))
            if station.wired(Output.ROUTER_POWER_OFF):
                tasks.create_task(_watch_link(station, log))

    return Service(serve, (*_RECALLED, RecordInterrupted), shared)


async def _watch_link(station: Station, log: StationLog) -> None:
    async with log.follow(LinkChanged) as feed:
        link, reset = await feed.latest(LinkChanged), await log.latest(RouterResetRequested)
        outage = after_link_change(None, link.event.up, link.envelope) if link else Outage(log.clock.now())
        if outage and reset and (link is None or reset.seq > link.seq):
            outage = outage.after_reset(reset.envelope)
        while True:
            wait_s = outage.reset_due_in_s(station.router, log.clock.now()) if outage else None
            for change in await feed.take(wait_s):
                link, outage = change, after_link_change(outage, change.event.up, change.envelope)
            if outage and outage.reset_due_in_s(station.router, log.clock.now()) <= 0:
                # After standing still, the timer runs out before the news that the link is back has been read.
                if (latest := await log.latest(LinkChanged)) and (link is None or latest.seq > link.seq):
                    continue
                now = log.clock.now()
                requested = RouterResetRequested(round(now.seconds_since(outage.since), 3))
                await log.post(requested, moment=now).stored
                outage = outage.after_reset(now)


async def _run_rules(station: Station, log: StationLog) -> None:
    """It runs without rules or limits too, to lift the claim of one that was taken out of the file.

    A standing limit is claimed without an end and lifted by a command, so it stays if this service dies. The limits
    are those of the settings in the log: ours may be older for a moment, and would lift one that was just added.
    """
    recorded = station
    automation, claims, started = Automation(station), OwnClaims(log, AUTOMATIC), log.clock.now()
    measured = [Sampled] if any(rule.signal is not Signal.LINK_DOWN for rule in station.rules) else []
    async with log.follow(*_RECALLED, *measured) as feed:
        link_up, link_changed = False, started
        arrived: list[Stored[Any] | None] = [await feed.latest(kind) for kind in _RECALLED]
        while True:
            for stored in filter(None, arrived):
                match stored.event:
                    case LinkChanged(up=up):
                        link_up, link_changed = up, stored.envelope
                    case TargetDecided() as decision:
                        claims.decided(decision)
                    case StationConfigured() as configured:
                        recorded = configured.station
                    case Sampled(signals=signals) if log.clock.age_s(stored.envelope) < _HISTORY_S:
                        automation.observe(signals, stored.envelope.seconds_since(started))
            now_s = log.clock.age_s(started)
            automation.observe({Signal.LINK_DOWN: not link_up}, now_s, since=link_changed.seconds_since(started))
            limits = claims_at(recorded, log.clock.time_at(log.clock.now()))
            for command in automation.commands(claims.standing.values(), limits):
                claims.hold(command)
            arrived = [*await feed.take(_RULES_EVERY_S if station.all_rules or recorded.limits else None)]


async def _watch_services(
    services: list[str], membership: Membership, forecast: disk.Forecast, log: StationLog, losses: Feed
) -> None:
    """A problem reaches the grid operator as a fault, and the console as an alarm. A warning only alarms."""
    last, loss = await log.latest(HealthChanged), await losses.latest(RecordInterrupted)
    told, started = last.event if last else None, log.clock.now()
    while True:
        starting = log.clock.age_s(started) < _STARTING_S
        problems = {}
        for name in services:
            problem = membership.problem(name, log.station)
            if problem and (membership.ever_heard(name, log.station) or not starting):
                problems[name] = problem
        if loss and log.clock.age_s(loss.envelope) < _TELLS_OF_A_LOSS_S:
            problems["bus"] = _LOSSES[loss.event.why]
        if not log.bus.connected:
            problems = {"bus": "does not answer"}
        health = HealthChanged(problems, forecast.warnings)
        if health != told:
            for name, problem in problems.items():
                log.logger.warning("%s %s", name, problem)
            for warning in health.warnings.values():
                log.logger.warning("%s", warning)
            told = health
            await log.post(health).stored
        log.ready = True
        for stored in await losses.take(0.5):
            loss = stored
