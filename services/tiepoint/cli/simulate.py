"""Subcommands that run the simulated plant."""

import asyncio
import contextlib
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from tiepoint.cli.options import Faults
from tiepoint.cli.output import name_of, prepare_output, writing
from tiepoint_proto.station_file import load_stations


def demo(
    stay: Annotated[bool, typer.Option("--stay", help="Keep it all running afterwards.")] = False,
    profile: Annotated[
        str, typer.Option(help="The grid operator: hedno, elering-c-park, loebau, enel and so on.")
    ] = "hedno",
    portfolio: Annotated[bool, typer.Option("--portfolio", help="The aggregator's story instead.")] = False,
    pause: Annotated[float, typer.Option(min=0, max=600, help="Seconds between scenes.")] = 4,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", readable=False, help="Where to write the report. By default a temporary file."),
    ] = None,
) -> None:
    """Act out a short story with the whole stack, a simulated plant and a test master."""
    from tiepoint.masters.base import NoAnswerError
    from tiepoint.runtime.replicas.process import run_until_stopped, start_logging
    from tiepoint.simulator.demo.portfolio import PortfolioDemo
    from tiepoint.simulator.demo.station import Demo, StoryError

    prepare_output(report, "--report")

    async def act(folder: Path) -> None:
        story = PortfolioDemo(folder, pause) if portfolio else Demo(folder, profile, pause)
        async with story.running():
            await story.tell()
            page = report or _new_report()
            with writing(page, "--report") as draft:
                audit = await story.judge(draft, name_of(page))
            if audit.verdict != "pass":
                raise StoryError("the audit did not pass it")
            if stay:
                print(f"Still running; Ctrl-C ends it. Its file is {story.file}. Try:")
                print(f"  the page at http://{story.stack.http}, with the token {await story.sign_in_token()}")
                print(f"  tiepoint status --data {story.stack.folder.path}")
                replay = f"tiepoint replay {story.station.id} --data {story.stack.folder.path}"
                print("\n".join(f"  {hint}" for hint in (replay, *story.hints())), flush=True)
                await asyncio.Future()

    start_logging("demo")
    with tempfile.TemporaryDirectory(prefix="tiepoint-demo-") as folder:
        Path(folder).chmod(0o711)
        try:
            run_until_stopped(act(Path(folder)))
        except (StoryError, NoAnswerError) as error:
            print(f"tiepoint: the demo failed: {error}", file=sys.stderr)
            raise typer.Exit(1) from None


def _new_report() -> Path:
    with tempfile.NamedTemporaryFile(prefix="tiepoint-report-", suffix=".html", delete=False) as file:
        return Path(file.name)


def simulate(
    file: Annotated[
        Path, typer.Argument(help="A station file, or a folder of them, whose devices are to be simulated.")
    ],
    clouds: Annotated[bool, typer.Option("--clouds", help="Let clouds pass over the inverters.")] = False,
    series: Annotated[Path | None, typer.Option(metavar="CSV", help="Play a recorded series of power.")] = None,
    faults: Faults = None,
) -> None:
    """Serve a simulated plant over Modbus for each station, at its file's addresses."""
    from tiepoint.runtime.replicas.process import run_until_stopped, start_logging
    from tiepoint.simulator import skies
    from tiepoint.simulator.fleet import SimulatedFleet

    stations = load_stations(file)
    recorded = skies.recorded(series) if series else None

    async def serve() -> None:
        fleet = SimulatedFleet(stations)
        for seed, inverter in enumerate(unit for site in fleet.sites.values() for unit in site.plant.inverters):
            if recorded:
                inverter.sky = recorded
            elif clouds:
                inverter.sky = skies.clouds(seed)
        fleet.schedule(faults or ())
        async with contextlib.AsyncExitStack() as stack:
            for name, site in fleet.sites.items():
                await stack.enter_async_context(site.running())
                print(f"simulating {name} on {', '.join(each.endpoint for each in site.endpoints)}", flush=True)
            await asyncio.Future()

    start_logging("simulate")
    run_until_stopped(serve())
