"""The subcommand that reads the record back. It opens no connection to a plant."""

import contextlib
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec.structs import replace

from tiepoint.cli.connections import record_at
from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import AsJson, Data, Db, From, To, Zone
from tiepoint.cli.output import print_json, print_table, reading, say, warn
from tiepoint.cli.parsing import duration, load_one, period
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import Station

if TYPE_CHECKING:
    from tiepoint.audit.evidence.excerpt import Question
    from tiepoint.audit.evidence.reading import Reading


def replay(
    station: Annotated[str | None, typer.Argument(help="Not needed with --evidence.")] = None,
    data: Data = None,
    db: Db = None,
    evidence: Annotated[Path | None, typer.Option(metavar="FILE", help="Read an evidence file instead.")] = None,
    start: From = None,
    end: To = None,
    zone: Zone = None,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="Show the state at this instant.")] = None,
    what_if: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Try the period under this station file.")
    ] = None,
    power: Annotated[str | None, typer.Option(metavar="EVERY", help="Show P at this interval, such as 1h.")] = None,
    samples: Annotated[bool, typer.Option("--samples", help="Put samples in the timeline too.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show the timeline of a period, the state at an instant, or what other settings would have given."""
    from tiepoint.audit.evidence.excerpt import Question
    from tiepoint.audit.history import around
    from tiepoint.runtime.typed_times import parse_time, zone_named

    if sum(map(bool, (at, what_if, power))) > 1 or (at and (start or end)):
        raise BadInputError("give only one of --at, --what-if and --power, and no period with --at")
    if not (station or evidence) or (power and evidence):
        raise BadInputError("name a station, with --data or --db" + ("" if power else "; or give --evidence"))
    instant = parse_time(at, "--at", zone_named(zone), datetime.now(UTC)) if at else None
    first, last = around(instant) if instant else period(start, end, zone)
    question = Question(station or "", first, last)
    instead = load_one(what_if) if what_if else None

    async def show() -> None:
        async with _readings(question, data, db, evidence) as read:
            if instant:
                await _state(read(), instant, as_json)
            elif instead:
                await _what_if(read, instead, as_json)
            else:
                await _timeline(read(), samples, as_json)

    finish(_power(question, data, db, power, as_json) if power else show())


@contextlib.asynccontextmanager
async def _readings(
    question: "Question", data: Path | None, db: str | None, file: Path | None
) -> AsyncIterator[Callable[[], "Reading"]]:
    """Gives a function that begins a pass over the period, in the file or else in the database. Warns of damage."""
    from tiepoint.audit.evidence.excerpt import Excerpt
    from tiepoint.audit.evidence.file import EvidenceFile
    from tiepoint.audit.evidence.reading import Reading
    from tiepoint.audit.store import stored

    made: list[Reading] = []

    def read() -> Reading:
        made.append(Reading(excerpt, question))
        return made[-1]

    excerpt: Excerpt
    async with contextlib.AsyncExitStack() as stack:
        if file:
            excerpt = evidence = EvidenceFile(stack.enter_context(reading(file)))
            stated = evidence.header.question
            if question.station.lower() not in ("", stated.station.lower()):
                raise BadInputError(f"{file} is the record of {stated.station}, not of {question.station}")
            question = replace(stated, start=question.start or stated.start, end=question.end or stated.end)
        else:
            connection = await stack.enter_async_context(record_at(data, db))
            question = replace(question, station=await stored.station_named(connection, question.station))
            excerpt = await stored.excerpt_for(connection, question)
        yield read
    for damage in made[0].integrity.found.damage:
        warn(f"the record is damaged: {damage}")


async def _timeline(reading: "Reading", everything: bool, as_json: bool) -> None:
    from tiepoint.audit.history import timeline
    from tiepoint_proto.wording import event_in_words, time_in_words

    opening = "["
    async for envelope in timeline(reading, everything=everything):
        if as_json:
            print(opening, events.encode(envelope).decode())
            opening = ","
        else:
            kind = envelope.event.kind().replace("_", " ")
            say(f"{time_in_words(envelope.at)}  {kind:<22} {event_in_words(envelope.event)}")
    if as_json:
        print("[]" if opening == "[" else "]")


async def _state(reading: "Reading", at: datetime, as_json: bool) -> None:
    from tiepoint.audit.history import state_at
    from tiepoint_proto.wording import asked, target_in_words, time_in_words, values_in_words

    state = await state_at(reading, at)
    if as_json:
        print_json(state)
        return
    standing, problems = state.standing, state.device_problems | state.service_problems
    say(f"{state.station} at {time_in_words(at)} UTC; last event at {time_in_words(state.last_event_at or at)}.")
    rows = [
        ("Target", target_in_words(state.target)),
        ("Mode", "local" if standing.local else "remote"),
        ("Link", "up" if state.link_up else "down"),
        *(("In force", f"{command.party}: {asked(command)}") for command in standing.in_force),
        *(("Deferred", f"{command.party}: {asked(command)}") for command in standing.deferred),
        *(("Problem", f"{name}: {problem}") for name, problem in problems.items()),
        *(
            (name, f"{each.value:g}, read {(at - each.at).total_seconds():.1f} s before")
            for name, each in state.signals.items()
        ),
        ("Operator told", values_in_words({key: value for key, value in state.told.items() if value is not None})),
        ("Software", state.software),
    ]
    print_table(("What", "State"), rows)


async def _what_if(read: Callable[[], "Reading"], instead: Station, as_json: bool) -> None:
    from tiepoint.audit.comparison import compare
    from tiepoint_proto.wording import target_in_words, time_in_words

    found = await compare(read, instead)
    if as_json:
        commands = [{"recorded": was, "instead": would} for was, would in found.commands]
        print_json({"decisions": found.decisions, "commands": commands, "breaches": found.instead.breaches})
        return
    rows = [(each.at, target_in_words(each.decided), target_in_words(each.instead)) for each in found.decisions]
    rows += [(was.received_at, f"{was.asked}: {was.outcome}", would.outcome) for was, would in found.commands]
    if rows:
        print_table(("When", "As it was", "With this file"), ((time_in_words(at), *rest) for at, *rest in sorted(rows)))
    say(f"{len(found.decisions)} decisions and {len(found.commands)} outcomes would differ.")
    would_make, made = len(found.instead.breaches), len(found.recorded.breaches)
    say(f"The readings as recorded would make {would_make} breaches; they made {made}.")
    say("The plant is not simulated: under other targets it would have given other readings.")


async def _power(question: "Question", data: Path | None, db: str | None, every: str, as_json: bool) -> None:
    from tiepoint.audit.store import stored
    from tiepoint_proto.wording import time_in_words

    interval = duration(every, "--power")
    if not interval or interval % timedelta(minutes=1):
        raise BadInputError("--power: give a whole number of minutes, such as 15m or 1h")
    async with record_at(data, db) as connection:
        station = await stored.station_named(connection, question.station)
        rows = await stored.power(connection, replace(question, station=station), interval)
    if not rows:
        raise BadInputError(f"no power is recorded for {station} in this period")
    if as_json:
        print_json([dict(zip(("from", "min_kw", "mean_kw", "max_kw"), row, strict=True)) for row in rows])
        return
    full_bar_kw = max(1.0, *(mean for _, _, mean, _ in rows))
    table = [
        (time_in_words(at)[:16], round(lowest), round(mean), round(highest), "#" * round(40 * mean / full_bar_kw))
        for at, lowest, mean, highest in rows
    ]
    print_table(("From", "Lowest kW", "Mean kW", "Highest kW", ""), table)
