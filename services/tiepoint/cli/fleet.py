"""Subcommands that change the running fleet's settings, or show who serves it."""

import asyncio
import contextlib
from collections.abc import Callable
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tiepoint.cli.connections import bus_at
from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import AsJson, Data, Nats, StationFiles
from tiepoint.cli.output import print_json, print_table, say, warn, warn_about
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.station_file import load_station_files

if TYPE_CHECKING:
    from tiepoint.runtime.fleet.settings import Change, History, How

DryRun = Annotated[bool, typer.Option("--dry-run", help="Only show what would change.")]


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
    example: Annotated[
        str | None, typer.Option(metavar="ID", help="With --changed: a station that gives way to any other.")
    ] = None,
    dry_run: DryRun = False,
) -> None:
    """Add and change stations while the others run on."""
    if example and not changed:
        raise BadInputError("--example goes only with --changed")
    files = load_station_files(path)
    warn_about(files.values())

    def changes(history: "History") -> "list[Change]":
        if changed:
            return history.starting(path, files, prune=prune, example=example)
        return history.applying(files, prune=prune)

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
    from tiepoint.runtime.fleet.revisions import change_log
    from tiepoint.runtime.fleet.settings import History

    async def read() -> History:
        async with bus_at(data, nats) as bus:
            return await History.read(bus)

    def heading_of(entry: dict[str, Any]) -> str:
        return f"Revision {entry['revision']}, {entry['at']:%F %T} UTC, {entry['how']} by {entry['by']}"

    found = finish(read())
    entries = change_log(found, _known(station, found))
    if as_json:
        print_json(entries)
        return
    for heading, alike in groupby(entries, heading_of):
        say(heading)
        for entry in alike:
            _show(entry["station"], entry["changes"], "  ")


def _stations_in_words(service: str, ready: frozenset[str]) -> str:
    from tiepoint.runtime.fleet.heartbeats import FLEET

    return "all" if service == "aggregator" and ready else str(len(ready - {FLEET}))


def replicas(data: Data = None, nats: Nats = None, as_json: AsJson = False) -> None:
    """Show the replicas that have a lease. Exits with 1 if a service is missing for a station, or has a problem."""
    from tiepoint.runtime.fleet.heartbeats import leases, troubles
    from tiepoint.runtime.fleet.settings import History

    async def show() -> bool:
        async with bus_at(data, nats) as bus:
            fleet = (await History.read(bus)).fleet()
            found = await leases(bus)
        found.sort(key=lambda each: (each.service, each.replica))
        problems = list(troubles(found, fleet))
        if as_json:
            listed = [
                {
                    "service": each.service,
                    "replica": each.replica,
                    "ready": sorted(each.ready),
                    "starting": sorted(each.starting),
                }
                for each in found
            ]
            print_json({"replicas": listed, "problems": problems})
        else:
            rows = (
                (each.service, each.replica, _stations_in_words(each.service, each.ready), len(each.starting))
                for each in found
            )
            print_table(("Service", "Replica", "Stations", "Starting"), rows)
            for problem in problems:
                say(problem)
        return not problems

    raise typer.Exit(0 if finish(show()) else 1)


def health(service: Annotated[str, typer.Argument(help="As for `tiepoint run`.")], nats: Nats = None) -> None:
    """Exit with 0 if a replica of the service on this host has a lease and serves its stations, and with 1 if not."""
    from tiepoint.runtime.bus.connection import Bus
    from tiepoint.runtime.fleet.health import why_unhealthy
    from tiepoint.runtime.fleet.heartbeats import EVERY_SERVICE, host_name, leases
    from tiepoint.runtime.fleet.settings import History

    name = choose(service, EVERY_SERVICE, "", "service")
    if not nats:
        raise BadInputError("give --nats or TIEPOINT_NATS")

    async def reasons_against(bus: Bus) -> list[str]:
        with contextlib.suppress(TimeoutError):
            async with bus.running(), asyncio.timeout(4):
                found = await leases(bus, name)
                here = [each for each in found if each.replica.startswith(f"{host_name()}_")]
                if not here:
                    return ["no replica on this host has a lease"]
                fleet = (await History.read(bus)).fleet()
                reasons = (why_unhealthy(me, [each for each in found if each is not me], fleet) for me in here)
                return [reason for reason in reasons if reason]
        return ["the bus does not answer"]

    against = asyncio.run(reasons_against(Bus(nats, name)))
    for reason in against:
        say(f"{name}: {reason}")
    raise typer.Exit(1 if against else 0)


async def _revise(
    data: Path | None, nats: str | None, plan: Callable[["History"], "list[Change]"], how: "How", dry_run: bool
) -> None:
    from tiepoint.runtime.bus.connection import FencedError
    from tiepoint.runtime.fleet.revisions import change_in_words, wait_until_taken_up
    from tiepoint.runtime.fleet.settings import History

    async with bus_at(data, nats) as bus:
        history = await History.read(bus)
        changes = plan(history)
        for change in changes:
            _show(change.id, change_in_words(change.before, change.after))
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
        problems = await wait_until_taken_up(bus, revision, [change.id for change in changes if change.after])
        if problems is None:
            say("No service is running. They take it up when they start.")
        else:
            for problem in problems:
                warn(problem)


def _known(station: str | None, history: "History") -> str | None:
    return station and choose(station, {version.id for version in history.versions}, "", "station")


def _show(station: str, changes: list[str], indent: str = "") -> None:
    for change in changes:
        say(f"{indent}{station}: {change}")
