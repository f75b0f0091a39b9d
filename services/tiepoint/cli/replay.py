"""The subcommand that reads the record back. It opens no connection to a plant."""

import contextlib
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec.structs import replace

from tiepoint.cli.output import AsJson, print_json, print_table, say, warn
from tiepoint.cli.record import Data, From, To, Zone, finish, period, record
from tiepoint.cli.stack import Db
from tiepoint.cli.stations import load_one
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import Station
from tiepoint_proto.values import Duration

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
    question = Question(station or "", *(around(instant) if instant else period(start, end, zone)))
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
            excerpt = evidence = EvidenceFile(file)
            stated = evidence.header.question
            if question.station.lower() not in ("", stated.station.lower()):
                raise BadInputError(f"{file} is the record of {stated.station}, not of {question.station}")
            question = replace(stated, start=question.start or stated.start, end=question.end or stated.end)
        else:
            connection = await stack.enter_async_context(record(data, db))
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
    from tiepoint.audit.examine import examine
    from tiepoint.audit.history import what_if
    from tiepoint_proto.wording import target_in_words, time_in_words

    decisions = await what_if(read(), instead)
    was, would = (await examine(read())).audit, (await examine(read(), instead)).audit
    changed = [
        (one, other) for one, other in zip(was.commands, would.commands, strict=True) if one.outcome != other.outcome
    ]
    if as_json:
        commands = [{"recorded": one, "instead": other} for one, other in changed]
        print_json({"decisions": decisions, "commands": commands, "breaches": would.breaches})
        return
    rows = [(each.at, target_in_words(each.decided), target_in_words(each.instead)) for each in decisions]
    rows += [(one.received_at, f"{one.asked}: {one.outcome}", other.outcome) for one, other in changed]
    if rows:
        print_table(("When", "As it was", "With this file"), ((time_in_words(at), *rest) for at, *rest in sorted(rows)))
    say(f"{len(decisions)} decisions and {len(changed)} outcomes would differ.")
    say(f"The readings as recorded would make {len(would.breaches)} breaches; they made {len(was.breaches)}.")
    say("The plant is not simulated: under other targets it would have given other readings.")


async def _power(question: "Question", data: Path | None, db: str | None, every: str, as_json: bool) -> None:
    from tiepoint.audit.store import stored
    from tiepoint_proto.wording import time_in_words

    try:
        interval = timedelta(seconds=Duration.parse(every))
    except (ValueError, OverflowError) as error:
        raise BadInputError(f"--power: {error}") from None
    if not interval or interval % timedelta(minutes=1):
        raise BadInputError("--power: give a whole number of minutes, such as 15m or 1h")
    async with record(data, db) as connection:
        station = await stored.station_named(connection, question.station)
        rows = await stored.power(connection, replace(question, station=station), interval)
    if not rows:
        raise BadInputError(f"no power is recorded for {station} in this period")
    if as_json:
        print_json([dict(zip(("from", "min_kw", "mean_kw", "max_kw"), row, strict=True)) for row in rows])
        return
    top = max(1.0, *(mean for _, _, mean, _ in rows))
    print_table(
        ("From", "Lowest kW", "Mean kW", "Highest kW", ""),
        ((time_in_words(at)[:16], *map(round, kw), "#" * round(40 * kw[1] / top)) for at, *kw in rows),
    )
