"""Subcommands that run the services."""

import asyncio
import contextlib
import importlib
import logging
import os
import re
import ssl
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Annotated
from urllib.parse import quote, urlsplit

import typer

from tiepoint.cli.options import Db, Nats, StationFiles
from tiepoint.cli.output import warn_about
from tiepoint.cli.parsing import site_name
from tiepoint.runtime.sockets import free_port
from tiepoint.stack.data_folder import DataFolder, Servers, Site
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import load_station_files
from tiepoint_proto.values import HostPort
from tiepoint_proto.vocabulary import NO_PARTIES, Role

_USUAL_HTTP = HostPort("127.0.0.1", 8480)

OwnData = Annotated[
    Path, typer.Option(metavar="DIR", envvar="TIEPOINT_DATA", help="The folder that the stack stores in.")
]
Http = Annotated[str | None, typer.Option(metavar="HOST:PORT", envvar="TIEPOINT_HTTP", help="Where the API listens.")]
SigningKey = Annotated[
    Path | None,
    typer.Option(metavar="FILE", envvar="TIEPOINT_SIGNING_KEY", help="The audit's key; made if it is not there."),
]
SiteName = Annotated[
    str | None, typer.Option(metavar="NAME", envvar="TIEPOINT_SITE", help="This is a site: a central audit records it.")
]
CentreParties = Annotated[
    list[str] | None,
    typer.Option(
        "--centre-party",
        metavar="PARTY",
        envvar="TIEPOINT_CENTRE_PARTIES",
        help="At a site: the centre's aggregator may hand in duties as this party. Repeatable.",
    ),
]
Certificate = Annotated[
    Path | None, typer.Option("--tls-certificate", metavar="PEM", envvar="TIEPOINT_TLS_CERTIFICATE", help="For HTTPS.")
]
Key = Annotated[Path | None, typer.Option("--tls-key", metavar="PEM", envvar="TIEPOINT_TLS_KEY", help="For HTTPS.")]
Webhook = Annotated[
    str | None,
    typer.Option(metavar="URL", envvar="TIEPOINT_WEBHOOK", help="Where alarms are posted, or a file with the URL."),
]
TimeStamper = Annotated[
    str | None,
    typer.Option(metavar="URL", envvar="TIEPOINT_TIME_STAMPER", help="An RFC 3161 authority, or a file with its URL."),
]
Portfolio = Annotated[
    Path | None, typer.Option(metavar="FILE", envvar="TIEPOINT_PORTFOLIO", help="What the aggregator is to run.")
]


def up(
    path: StationFiles,
    data: OwnData,
    http: Http = None,
    nats: Nats = None,
    db: Db = None,
    certificate: Certificate = None,
    key: Key = None,
    webhook: Webhook = None,
    time_stamper: TimeStamper = None,
    portfolio: Portfolio = None,
    site: SiteName = None,
    hub: Annotated[
        str | None, typer.Option(metavar="URL", envvar="TIEPOINT_HUB", help="The central NATS's port for leaf nodes.")
    ] = None,
    centre_parties: CentreParties = None,
) -> None:
    """Run every service, with embedded NATS and PostgreSQL unless URLs are given."""
    from tiepoint.runtime.replicas.process import run_until_stopped, start_logging
    from tiepoint.stack.record import prepare
    from tiepoint.stack.supervisor import Stack

    if bool(site) != bool(hub) or (site and (nats or db)):
        raise BadInputError("a site needs both --site and --hub, and takes neither --nats nor --db")
    own_site = Site(site_name(site), hub) if site and hub else None
    given = Servers(_with_absolute_paths(nats), _with_absolute_paths(db), own_site)
    environment = _environment(webhook, time_stamper, portfolio, certificate, key)
    environment["TIEPOINT_CENTRE_PARTIES"] = " ".join(_centre_parties(centre_parties, site))
    # Several stacks may run side by side without being told their ports.
    address = _address(http) if http else HostPort(_USUAL_HTTP.host, free_port(_USUAL_HTTP.port))
    stack = Stack(path, load_station_files(path), DataFolder(data), address, prepare, environment)
    warn_about(stack.files.values())
    _require_aggregators(centre_parties or (), stack.files.values())

    async def stay_up() -> None:
        async with stack.running(given):
            count = len(stack.stations)
            stations = "1 station" if count == 1 else f"{count} stations"
            scheme = "https" if certificate else "http"
            print(f"tiepoint ready: {stations}, page and API on {scheme}://{stack.http}", flush=True)
            await asyncio.Future()

    start_logging("up")
    run_until_stopped(stay_up())


def run(
    service: Annotated[
        str, typer.Argument(help="gateway, arbiter, devices, telemetry, watchdog, audit, console or aggregator.")
    ],
    nats: Nats = None,
    stations: Annotated[
        Path | None,
        typer.Option(metavar="FILE_OR_FOLDER", envvar="TIEPOINT_STATIONS", help="Station files to apply at the start."),
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", envvar="TIEPOINT_STATE", help="For the spool and a quick restart. It can be shared."
        ),
    ] = None,
    spool_mb: Annotated[
        float, typer.Option(min=0.01, max=1e6, envvar="TIEPOINT_SPOOL_MB", help="The most that waits for the bus.")
    ] = 256,
    db: Db = None,
    signing_key: SigningKey = None,
    collect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SITE",
            envvar="TIEPOINT_COLLECT",
            help="A site of this centre, for its audit, console and aggregator. Repeatable.",
        ),
    ] = None,
    site: SiteName = None,
    centre_parties: CentreParties = None,
    http: Http = None,
    certificate: Certificate = None,
    key: Key = None,
    webhook: Webhook = None,
    time_stamper: TimeStamper = None,
    portfolio: Portfolio = None,
) -> None:
    """Run one replica of one service."""
    from tiepoint.runtime import observe
    from tiepoint.runtime.bus.connection import Bus, BusLostError
    from tiepoint.runtime.fleet import settings
    from tiepoint.runtime.fleet.heartbeats import EVERY_SERVICE
    from tiepoint.runtime.replicas import saved_state
    from tiepoint.runtime.replicas.process import run_until_stopped, start_logging
    from tiepoint.runtime.replicas.replica import Replica
    from tiepoint.runtime.service import Context

    name = choose(service, EVERY_SERVICE, "", "service")
    if not nats:
        raise BadInputError("a service needs the bus: give --nats or TIEPOINT_NATS")
    files = load_station_files(stations) if stations else {}

    async def serve(url: str, folder: Path | None) -> None:
        bus = Bus(url, name)
        context = Context(
            bus,
            _address(http) if http else _USUAL_HTTP,
            db,
            signing_key,
            https=_https(certificate, key) if name == "console" else None,
            time_stamper=_url(time_stamper, "--time-stamper") if name == "audit" else None,
            webhook=_url(webhook, "--webhook") if name == "console" else None,
            sites=tuple({site_name(each, "--collect") for each in collect or ()}),
            recorded_elsewhere=bool(site),
            state=folder,
            spool_mb=spool_mb,
            portfolio=portfolio,
            site=site_name(site) if site else None,
            centre_parties=_centre_parties(centre_parties, site),
        )
        module = importlib.import_module(f"tiepoint.{name}.service")
        replica = Replica(name, module.service(context), context)
        apply_files = partial(settings.apply_at_start, bus, stations, files, prune=False) if stations else None
        await replica.run(apply_files)

    start_logging(name)
    with saved_state.own_folder(state, name) as folder, observe.exporting(name):
        try:
            run_until_stopped(serve(nats, folder))
        except BusLostError as error:
            logging.getLogger("bus").error("%s; this process must be started again", error)
            raise typer.Exit(1) from None


def _environment(
    webhook: str | None, time_stamper: str | None, portfolio: Path | None, certificate: Path | None, key: Path | None
) -> dict[str, str]:
    """The flags of `up` that its services take, checked here so that a mistake is reported before anything starts."""
    environment = {
        "TIEPOINT_WEBHOOK": _url(webhook, "--webhook") or "",
        "TIEPOINT_PORTFOLIO": "",
        "TIEPOINT_TIME_STAMPER": _url(time_stamper, "--time-stamper") or "",
    }
    if portfolio:
        from tiepoint.aggregator.portfolio import load_portfolio

        load_portfolio(portfolio)
        environment["TIEPOINT_PORTFOLIO"] = str(portfolio.absolute())
    if _https(certificate, key) and certificate and key:
        environment["TIEPOINT_TLS_CERTIFICATE"] = str(certificate.absolute())
        environment["TIEPOINT_TLS_KEY"] = str(key.absolute())
    return environment


def _centre_parties(parties: list[str] | None, site: str | None) -> frozenset[str]:
    if parties and not site:
        raise BadInputError("--centre-party is for a site: give --site too")
    for party in parties or ():
        if party.lower() in NO_PARTIES:
            raise BadInputError(f"--centre-party: {party} is no third party, and no centre may command in its name")
    return frozenset(site_name(party, "--centre-party") for party in parties or ())


def _require_aggregators(parties: Iterable[str], stations: Iterable[Station]) -> None:
    known = {party.id for station in stations for party in station.parties if party.role is Role.AGGREGATOR}
    for party in parties:
        if party not in known:
            raise BadInputError(f"--centre-party: no station file has a party {party} with role aggregator")


def _address(text: str) -> HostPort:
    try:
        return HostPort.parse(text)
    except ValueError as error:
        raise BadInputError(f"--http: {error}") from None


def _https(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    from tiepoint.runtime.urls import serving

    if bool(certificate) != bool(key):
        raise BadInputError("give both --tls-certificate and --tls-key")
    return serving(certificate, key, "--tls-certificate") if certificate and key else None


def _url(text: str | None, flag: str) -> str | None:
    from tiepoint.runtime.urls import secret_in

    if not text:
        return None
    url = (secret_in(Path(text)) if os.path.isfile(text) else text).strip()  # noqa: PTH113
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and url.isprintable():
            return url
    raise BadInputError(f"{flag}: give a URL that starts with https:// or http://, or a file that holds one")


def _with_absolute_paths(url: str | None) -> str | None:
    """The services, and later commands, run in other folders."""
    if not url:
        return None
    return re.sub(r"(?<=[?&])(password_file|ca)=(?!/|%2F)", lambda found: f"{found[0]}{quote(str(Path.cwd()))}/", url)
