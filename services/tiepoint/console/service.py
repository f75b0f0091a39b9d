"""Serves people and third parties: HTTP for the whole fleet, and Modbus for each party that has it."""

import asyncio
import contextlib
import socket
from collections.abc import Iterator
from itertools import product
from typing import Any

import uvicorn

from tiepoint.console.access_record import record_access
from tiepoint.console.alarms.webhook import Webhook
from tiepoint.console.api.guard import Console
from tiepoint.console.app import application
from tiepoint.console.centre import AnswersToTheCentre
from tiepoint.console.event_streams import EventStreams
from tiepoint.console.held_station import HeldStation, Ticker
from tiepoint.console.holders import Holders
from tiepoint.console.routing import CommandRouting
from tiepoint.console.sites import Sites
from tiepoint.console.traders.server import TraderServer
from tiepoint.runtime.fleet.live_states import LiveStates
from tiepoint.runtime.log.station_log import StationLog, Stored
from tiepoint.runtime.service import Context, Service
from tiepoint.runtime.sockets import is_here, listening_socket
from tiepoint_proto.events import AlarmsChanged, Sampled, TargetDecided
from tiepoint_proto.station import Station


def service(context: Context) -> Service:
    bus, stations = context.bus, context.stations
    live_states, ticker = LiveStates(bus, ()), Ticker()
    holders = Holders(bus, stations, live_states)
    console = Console(bus, stations, CommandRouting(bus), holders, Sites(bus, context.sites), EventStreams(bus))
    webhook = Webhook(context.webhook) if context.webhook else None
    listener = listening_socket(context.http, "--http")

    async def serve(station: Station, log: StationLog) -> None:
        with live_states.following(station.id):
            await hold(station, log)

    async def hold(station: Station, log: StationLog) -> None:
        held = HeldStation(station, log, live_states)
        traders = [TraderServer(station, p.id, p.modbus, held.intake, log) for p in station.parties if p.modbus]
        for_traders = [Sampled] if traders else []
        async with log.follow(TargetDecided, *for_traders) as feed, asyncio.TaskGroup() as tasks:
            await held.open()
            latest = await feed.latest(TargetDecided)
            arrived: list[Stored[Any]] = [latest] if latest else []
            if webhook:
                tasks.create_task(webhook.notify(log))
            for trader in traders:
                tasks.create_task(trader.run())
            tasks.create_task(held.run(ticker))
            tasks.create_task(held.intake.undecided.forget_the_decided())
            tasks.create_task(record_access(console.access, log))
            async with console.routing.holding(station.id, held):
                log.ready = True
                while True:
                    for stored, trader in product(arrived, traders):
                        trader.hear(stored.event, log.clock.age_s(stored.envelope))
                    arrived = await feed.take()

    async def serve_http() -> None:
        config = uvicorn.Config(application(console), log_config=None, log_level="warning", lifespan="off", ws="none")
        config.load()
        config.ssl = context.https
        async with asyncio.TaskGroup() as tasks:
            for work in (live_states, ticker, console.sites, console.streams):
                tasks.create_task(work.run())
            tasks.create_task(console.access.follow(bus))
            tasks.create_task(holders.keep_answering())
            await context.settings_known.wait()  # Until then a good token would be answered with 401.
            if context.site:
                answers = AnswersToTheCentre(bus, stations, holders, console.routing, context.centre_parties)
                tasks.create_task(answers.run(context.site))
            await _Server(config).serve([listener])

    return Service(serve, (TargetDecided, AlarmsChanged), serve_http, can_serve=_has_its_addresses)


def _has_its_addresses(station: Station) -> bool:
    return all(is_here(party.modbus.listen) for party in station.parties if party.modbus)


class _Server(uvicorn.Server):
    """uvicorn's server, as one task among others."""

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The process, not uvicorn, decides what a signal means."""
        yield

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        """Cancelled, it does not wait for streams that never end."""
        try:
            await super().serve(sockets)
        finally:
            for server in getattr(self, "servers", ()):
                server.close()
            for connection in list(self.server_state.connections):
                connection.transport.abort()
