"""The subcommand that rehearses the operator's acceptance test."""

import contextlib
import sys
import tempfile
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tiepoint.cli.connections import bus_at
from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import AsJson, Connect, Faults, OpenBreaker, TestedFile
from tiepoint.cli.output import name_of, prepare_output, print_json, print_table, say, writing
from tiepoint.cli.parsing import command_in, load_one
from tiepoint.commissioning.procedure import Step, load_procedure
from tiepoint.masters import master_for
from tiepoint.masters.point_list import PointList
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.station import Station

if TYPE_CHECKING:
    from tiepoint.commissioning.earlier_settings import InForce
    from tiepoint.commissioning.master_session import Finding
    from tiepoint.commissioning.rehearsal import Outcome, Rehearsal

_OF_A_FINDING = ("expected", "observed", "passed", "after_s", "proves_nothing")


def commission(
    file: TestedFile,
    connect: Connect = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Rehearse every step on a simulated plant.")] = False,
    faults: Faults = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before changing the plant.")] = False,
    open_breaker: OpenBreaker = False,
    long: Annotated[bool, typer.Option("--long", help="Also wait for the cycle and the router's reset.")] = False,
    earlier: Annotated[
        list[str] | None, typer.Option(metavar="IOA=COUNT", help="A setting in force, to go back to. Repeatable.")
    ] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The station's data folder, to read the settings in force.")
    ] = None,
    steps: Annotated[Path | None, typer.Option(metavar="FILE", help="Steps in place of the profile's.")] = None,
    only: Annotated[list[str] | None, typer.Option(metavar="STEP", help="Only this step. Repeatable.")] = None,
    show: Annotated[bool, typer.Option("--list", help="List the steps, and run none.")] = False,
    html: Annotated[
        Path | None,
        typer.Option(metavar="FILE", readable=False, help="The protocol.", show_default="STATION-protocol-TIME.html"),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Rehearse the operator's acceptance test, as its master. Exits with 0 only if the verdict is pass."""
    from tiepoint.commissioning.manual_actions import Engineer
    from tiepoint.commissioning.master_session import MasterSession
    from tiepoint.commissioning.nameplates import from_the_file, read_nameplates
    from tiepoint.commissioning.protocol import protocol_page
    from tiepoint.commissioning.rehearsal import Allowed, Rehearsal
    from tiepoint.commissioning.simulated import Simulation
    from tiepoint.runtime.replicas.process import run_until_stopped
    from tiepoint.simulator.faults import schedule

    station = load_one(file)
    procedure = load_procedure(station, steps)
    wanted = {choose(each, [step.id for step in procedure.steps], "--only", "step") for each in only or ()}
    chosen = [step for step in procedure.steps if not wanted or step.id in wanted]
    if show:
        print_table(("Step", "Title", "Clause", "Needs"), ((s.id, s.title, s.clause, _needs(s)) for s in chosen))
        return
    if (simulate and (connect or data or earlier)) or (faults and not simulate):
        raise BadInputError("--fault goes only with --simulate, and --connect, --data and --earlier only without it")
    html = html or Path(f"{station.id}-protocol-{datetime.now(UTC):%Y%m%dT%H%M%S}.html")
    prepare_output(html, "--html")

    simulation = Simulation(station) if simulate else None
    station = simulation.station if simulation else station
    known, telephone_percent = finish(_in_force(station, data)) if data else ({}, None)
    for text in earlier or ():
        point, count = command_in(text, PointList(station), "--earlier")
        known[point.ioa] = count
    session = MasterSession(station, master_for(station, connect), known)
    rehearsal = Rehearsal(session, simulation.engineer if simulation else Engineer(), chosen)
    nameplates = from_the_file(station)

    def tell(news: "Outcome | Finding") -> None:
        say(_line(news), error=as_json)
        sys.stdout.flush()

    async def rehearse() -> None:
        if not simulation:
            with_consent = Allowed(True, open_breaker, long, ending_an_order=telephone_percent is None)
            if telephone_percent is not None:
                say(f"An order by telephone of {telephone_percent:g} % stands. No step will end it.", error=True)
            possible = [step for step in chosen if not with_consent.objection(step)]
            agreed = await _agreed(rehearsal, possible, known, is_read=bool(data), yes=yes)
            await rehearsal.run(replace(with_consent, changes=agreed), tell)
            nameplates[:] = await read_nameplates(station)
            return
        schedule(simulation.site, faults or ())
        with tempfile.TemporaryDirectory(prefix="tiepoint-rehearsal-") as folder:
            Path(folder).chmod(0o711)
            async with simulation.running(file, Path(folder)):
                await rehearsal.run(Allowed(changes=True, breaker=True, long=True), tell)
                nameplates[:] = await read_nameplates(station)

    try:
        run_until_stopped(rehearse())
    finally:
        if any(outcome.at for outcome in rehearsal.outcomes):
            with writing(html, "--html") as draft:
                draft.write_text(protocol_page(rehearsal, procedure, nameplates, simulated=simulate), encoding="utf-8")
    _conclude(rehearsal, html, as_json)


async def _in_force(station: Station, data: Path) -> "InForce":
    from tiepoint.commissioning.earlier_settings import settings_in_force

    async with bus_at(data, None) as bus:
        in_force = await settings_in_force(bus, station)
    if in_force is None:
        raise BadInputError(f"--data: {data} has no station {station.id}")
    return in_force


async def _agreed(
    rehearsal: "Rehearsal", steps: list[Step], known: dict[int, float], *, is_read: bool, yes: bool
) -> bool:
    from tiepoint.commissioning.earlier_settings import cautions
    from tiepoint.commissioning.manual_actions import Engineer, NotTriedError

    if not any(step.changes_the_plant for step in steps):
        return True
    session = rehearsal.session
    say(f"This commands the REAL plant at {session.master.address}, and can curtail it to zero.", error=True)
    for caution in cautions(session, steps, known, is_read=is_read):
        say(caution, error=True)
    with contextlib.suppress(NotTriedError):
        return yes or await Engineer().agrees("Go on? Otherwise only the steps that read are run.")
    return False


def _needs(step: Step) -> str:
    needs = {"consent": step.changes_the_plant, "--open-breaker": step.opens_the_breaker, "--long": step.is_long}
    return ", ".join(name for name, needed in needs.items() if needed)


def _line(news: "Outcome | Finding") -> str:
    if isinstance(news, tuple):
        after = "" if news.after_s is None else f", after {news.after_s:.1f} s"
        return f"    {news.expected}: {news.observed}{after}"
    reason = f": {news.reason}" if news.reason and all(finding.passed for finding in news.findings) else ""
    return f"{news.result.upper()}  {news.step.id}, {news.step.title} ({news.step.clause}){reason}"


def _conclude(rehearsal: "Rehearsal", html: Path, as_json: bool) -> None:
    written = any(outcome.at for outcome in rehearsal.outcomes)
    for task in rehearsal.left_to_do:
        say(f"The station is NOT as it was. {task}.", error=True)
    if undeclared := [each for each in rehearsal.invalid_points if not each.is_declared]:
        say("These points of the operator's list have no valid value:", error=as_json)
        for point, why, _ in undeclared:
            say(f"    {point.ioa} ({point.name}): {why}", error=as_json)
        names = ", ".join(str(each.point.ioa) for each in undeclared)
        say(f"Wire them, or if the plant has none, add absent = [{names}] under [commissioning].", error=as_json)
    if as_json:
        print_json(
            {
                "station": rehearsal.session.station.id,
                "verdict": rehearsal.verdict,
                "left_to_do": rehearsal.left_to_do,
                "invalid_points": [
                    {"ioa": point.ioa, "name": point.name, "observed": why, "declared_absent": is_declared}
                    for point, why, is_declared in rehearsal.invalid_points
                ],
                "protocol": str(html) if written else None,
                "steps": [_as_json(outcome) for outcome in rehearsal.outcomes],
                "measured": rehearsal.notes,
            }
        )
    elif written:
        say(f"Verdict: {rehearsal.verdict}. The protocol is {name_of(html)}")
    else:
        say(f"Verdict: {rehearsal.verdict}.")
    raise typer.Exit(0 if rehearsal.verdict == "pass" else 1)


def _as_json(outcome: "Outcome") -> dict[str, object]:
    return {
        "id": outcome.step.id,
        "title": outcome.step.title,
        "clause": outcome.step.clause,
        "at": outcome.at,
        "result": outcome.result,
        "reason": outcome.reason,
        "findings": [{key: getattr(finding, key) for key in _OF_A_FINDING} for finding in outcome.findings],
    }
