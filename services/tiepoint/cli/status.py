"""The subcommand that shows in a terminal what the page shows."""

import asyncio
import contextlib
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tiepoint.cli.output import AsJson, print_json, print_table, say
from tiepoint.cli.record import Data, finish, source
from tiepoint.cli.stack import Nats
from tiepoint.stack.data_folder import DataFolder, Running
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.wording import holder_in_words

if TYPE_CHECKING:
    from tiepoint.console.views import Detail, Summary, Value

_ANSWER_WITHIN_S = 2
_CLEAR = "\x1b[H\x1b[2J"


def status(
    station: Annotated[str | None, typer.Argument(help="Show this one in full.")] = None,
    data: Data = None,
    nats: Nats = None,
    watch: Annotated[bool, typer.Option("--watch", help="Again each second.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show the stations, problems first, and the processes of a `tiepoint up`. Exits with 1 if it is not running."""
    data, nats = source(data, nats, "nats")
    folder = DataFolder(data) if data else None

    def show(fleet: "list[Any] | None") -> None:
        running = folder.running() if folder else None
        if watch and sys.stdout.isatty() and not as_json:
            print(_CLEAR, end="")
        if as_json:
            about = {key: getattr(running, key) for key in ("ready", "http", "stations", "processes") if running}
            print_json({"running": bool(running or fleet is not None), "processes": [], "fleet": fleet} | about)
        elif folder and not running:
            say(f"Nothing is running in {data}.")
        else:
            _show(running, fleet, station)
        sys.stdout.flush()

    running = folder.running() if folder else None
    if url := running.nats_url if running else nats:
        raise typer.Exit(0 if finish(_follow(url, station, watch, show)) or running else 1)
    show(None)
    raise typer.Exit(1)


async def _follow(url: str, only: str | None, again: bool, show: Callable[["list[Any] | None"], None]) -> bool:
    """True if the bus answered."""
    from tiepoint.console import views
    from tiepoint.runtime.bus.connection import Bus
    from tiepoint.runtime.fleet import settings
    from tiepoint.runtime.fleet.live_states import LiveStates
    from tiepoint_proto.station import Station

    stations, known = dict[str, Station](), asyncio.Event()

    async def follow_settings() -> None:
        async for _ in settings.follow(bus, stations):
            known.set()

    async with Bus(url, "cli").running() as bus, asyncio.TaskGroup() as tasks:
        watch = LiveStates(bus)
        following = tasks.create_task(watch.run()), tasks.create_task(follow_settings())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_ANSWER_WITHIN_S) as patience:
                await bus.head()
                patience.reschedule(asyncio.get_running_loop().time() + 10 * _ANSWER_WITHIN_S)
                while not (known.is_set() and watch.is_current):
                    await asyncio.sleep(0.01)
        while True:
            if not (current := known.is_set() and watch.is_current):
                show(None)
            elif only:
                name = choose(only, stations, "", "station")
                show([views.detail(stations[name], watch.state(name))])
            else:
                found = (views.summary(each, watch.state(name)) for name, each in stations.items())
                show(sorted(found, key=views.problems_first))
            if not again:
                break
            await asyncio.sleep(1)
        for task in following:
            task.cancel()
    return current


def _show(running: Running | None, fleet: "list[Any] | None", only: str | None) -> None:
    if fleet is None:
        say("The bus does not answer, so the stations' state is not known.")
    else:
        print_table(("Station", "Link", "Power", "Limit", "Held by", "Deadline", "Alarms"), map(_row, fleet))
    if only and fleet:
        _show_detail(fleet[0])
    elif running:
        say()
        say(f"{'Ready' if running.ready else 'Starting'}; the page and the API are on {running.http}.")
        print_table(
            ("Process", "PID", "Restarts"), ((each.name, each.pid, each.restarts) for each in running.processes)
        )


def _row(each: "Summary") -> tuple[object, ...]:
    deadline, alarm = each.deadline, each.worst_alarm
    margin = {"running": "{:.0f} s left", "met": "met, {:.0f} s to spare", "missed": "MISSED"}
    return (
        each.id,
        each.link if each.link == "up" else each.link.upper(),
        _in_words(each.power) + " OVER" * each.over_limit,
        None if each.limit_kw is None else f"{each.limit_kw:g} kW",
        " ".join(filter(None, (holder_in_words(each.set_by or "", each.limit_name), "(local mode)" * each.local))),
        deadline and margin[deadline.state].format(deadline.margin_s),
        alarm
        and f"{alarm.text}{' (cleared)' * bool(alarm.cleared_at)}{f' and {each.alarms - 1} more' * (each.alarms > 1)}",
    )


def _show_detail(station: "Detail") -> None:
    say()
    rows = [
        ("Breaker", station.breaker),
        ("Mode", "local" if station.local else "remote"),
        *(
            ("Prevails" if c.wins else "Beaten", f"{holder_in_words(c.party, c.name)}: {c.words} ({c.kw:g} kW)")
            for c in station.claims
        ),
        *(("Deferred", words) for words in station.deferred),
        *(
            (
                "Scheduled",
                f"{s.party}: {f'{s.kw:g} kW' if s.percent is None else f'{s.percent:g} %'} from {s.start:%F %R%z}",
            )
            for s in station.scheduled
        ),
        ("Reactive", station.reactive or "none"),
        *((name.replace("_", " ").capitalize(), _in_words(value)) for name, value in station.measurements.items()),
        *(("Problem", f"{name}: {problem}") for name, problem in station.problems.items()),
        *(
            (
                "Cleared" if a.cleared_at else "Alarm",
                a.text + f"; acknowledged by {a.acknowledged_by}" * bool(a.acknowledged_by),
            )
            for a in station.listed_alarms
        ),
    ]
    print_table(("What", "State"), rows)


def _in_words(value: "Value | None") -> str:
    if value is None:
        return "no reading"
    return f"{value.value:.{0 if value.unit in ('kW', 'kvar') else 2}f} {value.unit}{' STALE' * value.stale}"
