"""The subcommand that shows in a terminal what the page shows."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tiepoint.cli.connections import source
from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import AsJson, Data, Nats
from tiepoint.cli.output import print_json, print_table, say
from tiepoint.stack.data_folder import DataFolder, Running
from tiepoint_proto.wording import holder_in_words

if TYPE_CHECKING:
    from tiepoint.console.views import Detail, Summary, Value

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
    url = running.nats_url if running else nats
    if not url:
        show(None)
        raise typer.Exit(1)

    from tiepoint.console.fleet_status import follow

    answered = finish(follow(url, station, show, again=watch))
    raise typer.Exit(0 if answered or running else 1)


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


def _row(station: "Summary") -> tuple[object, ...]:
    link = station.link if station.link == "up" else station.link.upper()
    power = _in_words(station.power)
    if station.over_limit:
        power += " OVER"
    limit = None if station.limit_kw is None else f"{station.limit_kw:g} kW"
    held_by = holder_in_words(station.set_by or "", station.limit_name)
    if station.local:
        held_by = f"{held_by} (local mode)" if held_by else "(local mode)"
    return station.id, link, power, limit, held_by, _deadline(station), _worst_alarm(station)


def _deadline(station: "Summary") -> str | None:
    if not station.deadline:
        return None
    margin = {"running": "{:.0f} s left", "met": "met, {:.0f} s to spare", "missed": "MISSED"}
    return margin[station.deadline.state].format(station.deadline.margin_s)


def _worst_alarm(station: "Summary") -> str | None:
    if not station.worst_alarm:
        return None
    text = station.worst_alarm.text
    if station.worst_alarm.cleared_at:
        text += " (cleared)"
    if station.alarms > 1:
        text += f" and {station.alarms - 1} more"
    return text


def _show_detail(station: "Detail") -> None:
    say()
    rows: list[tuple[str, object]] = [("Breaker", station.breaker), ("Mode", "local" if station.local else "remote")]
    for claim in station.claims:
        words = f"{holder_in_words(claim.party, claim.name)}: {claim.words} ({claim.kw:g} kW)"
        rows.append(("Prevails" if claim.wins else "Beaten", words))
    rows += [("Deferred", words) for words in station.deferred]
    for scheduled in station.scheduled:
        limit = f"{scheduled.kw:g} kW" if scheduled.percent is None else f"{scheduled.percent:g} %"
        rows.append(("Scheduled", f"{scheduled.party}: {limit} from {scheduled.start:%F %R%z}"))
    rows.append(("Reactive", station.reactive or "none"))
    rows += [(name.replace("_", " ").capitalize(), _in_words(value)) for name, value in station.measurements.items()]
    rows += [("Problem", f"{name}: {problem}") for name, problem in station.problems.items()]
    for alarm in station.listed_alarms:
        acknowledged = f"; acknowledged by {alarm.acknowledged_by}" if alarm.acknowledged_by else ""
        rows.append(("Cleared" if alarm.cleared_at else "Alarm", alarm.text + acknowledged))
    print_table(("What", "State"), rows)


def _in_words(value: "Value | None") -> str:
    if value is None:
        return "no reading"
    decimals = 0 if value.unit in ("kW", "kvar") else 2
    text = f"{value.value:.{decimals}f} {value.unit}"
    return f"{text} STALE" if value.stale else text
