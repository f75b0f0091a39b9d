"""The subcommand that rehearses the operator's acceptance test."""

import contextlib
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tiepoint.cli.fleet import bus_at
from tiepoint.cli.output import AsJson, print_json, print_table, require_writable, say
from tiepoint.cli.record import finish
from tiepoint.cli.scada import Connect, OpenBreaker, TestedFile, command_in
from tiepoint.cli.simulate import Faults
from tiepoint.cli.stations import load_one
from tiepoint.commissioning.procedure import Step, load_procedure
from tiepoint.masters import master_for
from tiepoint.masters.point_list import PointList
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import subject
from tiepoint_proto.vocabulary import OPERATOR, Control

if TYPE_CHECKING:
    from tiepoint.commissioning.master_side import Finding
    from tiepoint.commissioning.rehearsal import Outcome, Rehearsal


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
        Path | None, typer.Option(metavar="FILE", help="The protocol.", show_default="STATION-protocol-TIME.html")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Rehearse the operator's acceptance test, as its master. Exits with 0 only if every chosen step passed."""
    from tiepoint.commissioning.manual_actions import Engineer
    from tiepoint.commissioning.master_side import MasterSide
    from tiepoint.commissioning.protocol import protocol_page
    from tiepoint.commissioning.rehearsal import Allowed, Rehearsal
    from tiepoint.commissioning.simulated import Simulation
    from tiepoint.runtime.replicas.process import run_until_stopped
    from tiepoint.simulator.faults import schedule

    procedure = load_procedure(station := load_one(file), steps)
    wanted = {choose(each, [step.id for step in procedure.steps], "--only", "step") for each in only or ()}
    chosen = [step for step in procedure.steps if not wanted or step.id in wanted]
    if show:
        print_table(("Step", "Title", "Clause", "Needs"), ((s.id, s.title, s.clause, _needs(s)) for s in chosen))
        return
    if (simulate and (connect or data or earlier)) or (faults and not simulate):
        raise BadInputError("--fault goes only with --simulate, and --connect, --data and --earlier only without it")
    require_writable(html := html or Path(f"{station.id}-protocol-{datetime.now(UTC):%Y%m%dT%H%M%S}.html"), "--html")

    simulation = Simulation(station) if simulate else None
    station = simulation.station if simulation else station
    known = finish(_in_force(station, data)) if data else {}
    known |= {
        p.ioa: count for p, count in (command_in(each, PointList(station), "--earlier") for each in earlier or ())
    }
    master_side = MasterSide(station, master_for(station, connect), known)
    rehearsal = Rehearsal(master_side, simulation.manual if simulation else Engineer(), chosen)

    def tell(news: "Outcome | Finding") -> None:
        say(_line(news), error=as_json)
        sys.stdout.flush()

    async def rehearse() -> None:
        if not simulation:
            possible = [step for step in chosen if not Allowed(True, open_breaker, long).objection(step)]
            await rehearsal.run(Allowed(await _agreed(rehearsal, possible, known, yes), open_breaker, long), tell)
            return
        schedule(simulation.site, faults or ())
        with tempfile.TemporaryDirectory(prefix="tiepoint-rehearsal-") as folder:
            Path(folder).chmod(0o711)
            async with simulation.running(file, Path(folder)):
                await rehearsal.run(Allowed(changes=True, breaker=True, long=True), tell)

    try:
        run_until_stopped(rehearse())
    finally:
        if any(outcome.at for outcome in rehearsal.outcomes):
            html.write_text(protocol_page(rehearsal, procedure, simulated=simulate), encoding="utf-8")
    _conclude(rehearsal, html, as_json)


async def _in_force(station: Station, data: Path) -> dict[int, float]:
    async with bus_at(data, None) as bus:
        message = await bus.last(subject(station.id, events.TargetDecided))
    if not message:
        raise BadInputError(f"--data: {data} has no station {station.id}")
    standing, points = events.decode(message.body).event.standing, PointList(station)
    values = {command.key: command.value for command in (*standing.in_force, *standing.deferred)}
    return {
        point.ioa: points.count(point, values.get((OPERATOR, point.control, point.slot)))
        for point in station.profile.points
        if point.control
    }


async def _agreed(rehearsal: "Rehearsal", steps: list[Step], known: dict[int, float], yes: bool) -> bool:
    from tiepoint.commissioning.manual_actions import Engineer, NotTriedError

    if not any(step.changes_the_plant for step in steps):
        return True
    master_side = rehearsal.master_side
    sent = {master_side.points.by_key[str(each.key)].ioa for step in steps for each in step.actions if each.send}
    blind = [
        f"{ioa} = {master_side.earlier(point):g}"
        for ioa in sorted(sent - known.keys())
        if not master_side.points.echo(point := master_side.points.by_ioa[ioa])
        and point.control is not Control.OPEN_BREAKER
    ]
    say(f"This commands the REAL plant at {master_side.master.address}, and can curtail it to zero.", error=True)
    if blind:
        say(f"The station does not tell every setting. These will be left lifted: {', '.join(blind)}.", error=True)
        say("If the operator has one of them in force, stop, and give --earlier or --data.", error=True)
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
    if as_json:
        steps = [
            {"id": each.step.id, "title": each.step.title, "clause": each.step.clause, "at": each.at}
            | {"result": each.result, "reason": each.reason, "findings": [f._asdict() for f in each.findings]}
            for each in rehearsal.outcomes
        ]
        about = {
            "station": rehearsal.master_side.station.id,
            "verdict": rehearsal.verdict,
            "left_to_do": rehearsal.left_to_do,
        }
        print_json(about | {"protocol": str(html) if written else None, "steps": steps, "measured": rehearsal.notes})
    else:
        say(f"Verdict: {rehearsal.verdict}." + f" The protocol is {html}" * written)
    raise typer.Exit(int(rehearsal.verdict != "pass"))
