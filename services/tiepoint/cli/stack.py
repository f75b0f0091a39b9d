"""Subcommands that run the services, or ask how they are."""

import asyncio
import importlib
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from tiepoint.cli.output import AsJson, print_json, print_table
from tiepoint.cli.stations import StationFiles, load_and_warn
from tiepoint.runtime.data_folder import DataFolder
from tiepoint.runtime.sockets import free_port, listening_socket
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import load_stations
from tiepoint_proto.toml_file import choose
from tiepoint_proto.values import HostPort, from_text

_USUAL_HTTP = HostPort("127.0.0.1", 8480)

Data = Annotated[Path, typer.Option(metavar="DIR", envvar="TIEPOINT_DATA", help="The folder that the stack stores in.")]
Http = Annotated[str | None, typer.Option(metavar="HOST:PORT", envvar="TIEPOINT_HTTP", help="Where the API listens.")]
Nats = Annotated[str | None, typer.Option(metavar="URL", envvar="TIEPOINT_NATS", help="NATS with JetStream.")]
Db = Annotated[str | None, typer.Option(metavar="URL", envvar="TIEPOINT_DB", help="PostgreSQL or TimescaleDB.")]


def up(path: StationFiles, data: Data, http: Http = None, nats: Nats = None, db: Db = None) -> None:
    """Run every service, with embedded NATS and PostgreSQL unless URLs are given."""
    from tiepoint.audit.folder import prepare
    from tiepoint.runtime.host import run_until_stopped, start_logging
    from tiepoint.runtime.supervisor import Stack

    stack = Stack(load_and_warn(path), DataFolder(data), _address(http) if http else _spare_http(), prepare)

    async def stay_up() -> None:
        async with stack.running(_nats_url(nats), db):
            count = len(stack.stations)
            print(f"tiepoint ready: {count} station{'s' * (count > 1)}, API on http://{stack.http}", flush=True)
            await asyncio.Future()

    start_logging("up")
    run_until_stopped(stay_up())


def run(
    service: Annotated[str, typer.Argument(help="gateway, arbiter, devices, telemetry, watchdog, audit or console.")],
    stations: Annotated[
        Path, typer.Option(metavar="FILE_OR_FOLDER", envvar="TIEPOINT_STATIONS", help="Station files.")
    ],
    nats: Nats = None,
    db: Db = None,
    http: Http = None,
    signing_key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", envvar="TIEPOINT_SIGNING_KEY", help="The audit's key; made if it is not there."),
    ] = None,
) -> None:
    """Run one service."""
    from tiepoint.runtime.bus import Bus
    from tiepoint.runtime.heartbeats import SERVICES
    from tiepoint.runtime.host import Context, host, run_until_stopped, start_logging

    name, url = choose(service, SERVICES, "", "service"), _nats_url(nats)
    if url is None:
        raise BadInputError("a service needs the bus: give --nats or TIEPOINT_NATS")
    served = _snapshot(stations) if stations.suffix == ".json" else load_stations(stations)

    async def serve() -> None:
        context = Context(Bus(url, name), _address(http) if http else _USUAL_HTTP, db, signing_key)
        await host(name, importlib.import_module(f"tiepoint.{name}.service").service(context), served, context.bus)

    start_logging(name)
    run_until_stopped(serve())


def status(data: Data, as_json: AsJson = False) -> None:
    """Show the processes of a `tiepoint up`. Exits with 1 if it is not running."""
    running = DataFolder(data).running()
    if as_json:
        shown = ("ready", "http", "stations", "processes")
        print_json({"running": bool(running), "processes": []} | {k: getattr(running, k) for k in shown if running})
    elif running:
        print(
            f"{'Ready' if running.ready else 'Starting'}: {', '.join(running.stations)}; API on http://{running.http}"
        )
        print_table(
            ("Process", "PID", "Restarts"), ((each.name, each.pid, each.restarts) for each in running.processes)
        )
    else:
        print(f"Nothing is running in {data}.")
    raise typer.Exit(0 if running else 1)


def _address(text: str) -> HostPort:
    try:
        return HostPort.parse(text)
    except ValueError as error:
        raise BadInputError(f"--http: {error}") from None


def _spare_http() -> HostPort:
    """Several stacks may run side by side without being told their ports."""
    try:
        listening_socket(_USUAL_HTTP, "--http").close()
    except BadInputError:
        return HostPort("127.0.0.1", free_port())
    return _USUAL_HTTP


def _nats_url(url: str | None) -> str | None:
    if url and not url.startswith(("nats://", "tls://")):
        raise BadInputError("--nats: the URL must look like nats://USER:PASSWORD@HOST:PORT")
    return url


def _snapshot(path: Path) -> list[Station]:
    """What `tiepoint up` hands to its services."""
    try:
        return msgspec.json.decode(path.read_bytes(), type=list[Station], dec_hook=from_text)
    except (OSError, msgspec.DecodeError) as error:
        raise BadInputError(f"{path}: {error}; station files are TOML") from None
