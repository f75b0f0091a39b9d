"""Subcommands that change the running fleet's settings, or show who serves it."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tiepoint.cli.output import AsJson, print_json, print_table, say, warn
from tiepoint.cli.record import Data, finish, source
from tiepoint.cli.stack import Nats
from tiepoint.cli.stations import StationFiles, warn_about
from tiepoint.runtime.fleet.difference import differences
from tiepoint.stack.data_folder import DataFolder
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import load_station_files

if TYPE_CHECKING:
    from tiepoint.runtime.bus.connection import Bus
    from tiepoint.runtime.fleet.settings import Change, History, How

DryRun = Annotated[bool, typer.Option("--dry-run", help="Only show what would change.")]

_STORED_WITHIN_S = 120
_RUNNING_WITHIN_S = 15


def apply(
    path: StationFiles,
    data: Data = None,
    nats: Nats = None,
    prune: Annotated[
        bool, typer.Option("--prune", help="Also remove every station that is not in these files.")
    ] = False,
    changed: Annotated[
        bool, typer.Option("--changed", help="Only files that have changed since they were last applied, as `up` does.")
    ] = False,
    dry_run: DryRun = False,
) -> None:
    """Add and change stations while the others run on."""
    files = load_station_files(path)
    warn_about(files.values())

    def changes(history: "History") -> "list[Change]":
        return history.starting(path, files, prune=prune) if changed else history.applying(files, prune=prune)

    finish(_revise(data, nats, changes, "apply", dry_run))


def rollback(
    revision: Annotated[int, typer.Argument(min=1, help="As `tiepoint history` lists them.")],
    data: Data = None,
    nats: Nats = None,
    station: Annotated[str | None, typer.Option(metavar="ID", help="Only this one.")] = None,
    dry_run: DryRun = False,
) -> None:
    """Bring the settings back to what they were after a revision. That is a new revision."""

    def changes(history: "History") -> "list[Change]":
        if revision > history.revision:
            raise BadInputError(f"there is no revision {revision}; the last is {history.revision}")
        return history.rolling_back(revision, _known(station, history))

    finish(_revise(data, nats, changes, "rollback", dry_run))


def history(
    station: Annotated[str | None, typer.Argument(help="Only this one.")] = None,
    data: Data = None,
    nats: Nats = None,
    as_json: AsJson = False,
) -> None:
    """Show each revision of the settings: when, by whom, and what changed."""
    from tiepoint.runtime.fleet.settings import History

    async def read() -> History:
        async with bus_at(data, nats) as bus:
            return await History.read(bus)

    found, fleet, rows = finish(read()), dict[str, Station | None](), list[dict[str, Any]]()
    only = _known(station, found)
    for version in (each for each in found.versions if only in (None, each.id)):
        before, fleet[version.id] = fleet.get(version.id), version.station()
        about = {key: getattr(version, key) for key in ("revision", "at", "by", "how", "file")}
        rows.append(about | {"station": version.id, "changes": _in_words(before, fleet[version.id])})
    if as_json:
        print_json(rows)
        return
    for heading, alike in groupby(rows, "Revision {0[revision]}, {0[at]:%F %T} UTC, {0[how]} by {0[by]}".format):
        say(heading)
        for row in alike:
            _show(row["station"], row["changes"], "  ")


def replicas(data: Data = None, nats: Nats = None, as_json: AsJson = False) -> None:
    """Show the replicas that have a lease. Exits with 1 if a service is missing for a station, or has a problem."""
    from tiepoint.runtime.fleet.heartbeats import FLEET, leases, troubles
    from tiepoint.runtime.fleet.settings import History

    async def show() -> bool:
        async with bus_at(data, nats) as bus:
            fleet, found = (await History.read(bus)).fleet(), await leases(bus)
        found.sort(key=lambda each: (each.service, each.replica))
        problems = list(troubles(found, fleet))
        rows = [(each.service, each.replica, sorted(each.ready), sorted(each.starting)) for each in found]
        if as_json:
            keys = ("service", "replica", "ready", "starting")
            print_json({"replicas": [dict(zip(keys, row, strict=True)) for row in rows], "problems": problems})
        else:
            counted = ((*row[:2], "all" if FLEET in row[2] else len(row[2]), len(row[3])) for row in rows)
            print_table(("Service", "Replica", "Stations", "Starting"), counted)
            for problem in problems:
                say(problem)
        return not problems

    raise typer.Exit(0 if finish(show()) else 1)


def health(service: Annotated[str, typer.Argument(help="As for `tiepoint run`.")], nats: Nats = None) -> None:
    """Exit with 0 if a replica of the service on this host has a lease, and with 1 if not. For containers."""
    from tiepoint.runtime.bus.connection import Bus
    from tiepoint.runtime.fleet.heartbeats import EVERY_SERVICE, host_name, leases

    name = choose(service, EVERY_SERVICE, "", "service")
    if not nats:
        raise BadInputError("give --nats or TIEPOINT_NATS")

    async def is_alive(bus: Bus) -> bool:
        with contextlib.suppress(TimeoutError):
            async with bus.running(), asyncio.timeout(4):
                return any(each.replica.startswith(f"{host_name()}_") for each in await leases(bus, name))
        return False

    raise typer.Exit(0 if asyncio.run(is_alive(Bus(nats, name))) else 1)


@contextlib.asynccontextmanager
async def bus_at(data: Path | None, url: str | None) -> AsyncIterator["Bus"]:
    from tiepoint.runtime.bus.connection import Bus
    from tiepoint.stack import embedded

    data, url = source(data, url, "nats")
    async with contextlib.AsyncExitStack() as stack:
        if data:
            url, _ = await stack.enter_async_context(embedded.servers_of(DataFolder(data), database=False))
        try:
            async with Bus(url or "", "cli").reached() as bus, asyncio.timeout(_STORED_WITHIN_S):
                yield bus
        except TimeoutError:
            raise BadInputError("the bus stopped answering, or this user may not do that; run it again") from None


async def _revise(
    data: Path | None, nats: str | None, plan: Callable[["History"], "list[Change]"], how: "How", dry_run: bool
) -> None:
    from tiepoint.runtime.bus.connection import FencedError
    from tiepoint.runtime.fleet.heartbeats import leases, troubles
    from tiepoint.runtime.fleet.settings import History

    async with bus_at(data, nats) as bus:
        history = await History.read(bus)
        changes = plan(history)
        for change in changes:
            _show(change.id, _in_words(change.before, change.after))
        if dry_run or not changes:
            say("Nothing was changed." if changes else f"Nothing differs from revision {history.revision}.")
            return
        try:
            revision = await history.add(bus, changes, how)
        except FencedError:
            raise BadInputError(
                "someone else is changing the settings; see `tiepoint history`, and try again"
            ) from None
        print(f"Stored as revision {revision}.", flush=True)
        until, changed = time.monotonic() + _RUNNING_WITHIN_S, [change.id for change in changes if change.after]
        while found := await leases(bus):
            serving = [each for each in found if each.service != "audit"]
            problems = [f"{each.replica} has not taken it up" for each in serving if each.revision < revision]
            problems += troubles(found, changed)
            if not problems or time.monotonic() > until:
                for problem in problems:
                    warn(problem)
                return
            await asyncio.sleep(0.2)
        say("No service is running. They take it up when they start.")


def _known(station: str | None, history: "History") -> str | None:
    return station and choose(station, {version.id for version in history.versions}, "", "station")


def _in_words(before: Station | None, after: Station | None) -> list[str]:
    if before and after:
        return list(differences(before, after))
    return ["added" if after else "removed; its plant keeps the last limit, and nothing controls it"]


def _show(station: str, changes: list[str], indent: str = "") -> None:
    for change in changes:
        say(f"{indent}{station}: {change}")
