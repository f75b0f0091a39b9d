"""Subcommands that judge the record."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec.structs import replace

from tiepoint.cli.output import AsJson, print_json, warn
from tiepoint.cli.record import (
    Data,
    From,
    Keys,
    To,
    Zone,
    finish,
    period,
    progress_bar,
    record,
    source,
    trusted_keys,
    writing,
)
from tiepoint.cli.stack import Db
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.wording import time_in_words

if TYPE_CHECKING:
    from tiepoint.audit.evidence.excerpt import Excerpt, Question
    from tiepoint.audit.evidence.stamps import Authorities
    from tiepoint.audit.examine import Examined
    from tiepoint.audit.findings import Fleet
    from tiepoint.audit.store.database import Connection

Html = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the report, as one page.")]
Csv = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the findings as a table.")]
Tolerance = Annotated[
    float | None, typer.Option(metavar="PERCENT", help="Of the maximum, above a limit.", show_default="0.5")
]
ReactiveTolerance = Annotated[
    float | None, typer.Option(metavar="PERCENT", help="Of the maximum, around a Q.", show_default="2")
]


def audit(
    station: Annotated[str | None, typer.Argument(help="Without it, a summary of all stations.")] = None,
    data: Data = None,
    db: Db = None,
    start: From = None,
    end: To = None,
    zone: Zone = None,
    tolerance: Tolerance = None,
    reactive_tolerance: ReactiveTolerance = None,
    keys: Keys = None,
    export: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the evidence; .gz compresses it.")] = None,
    html: Html = None,
    csv: Csv = None,
    as_json: AsJson = False,
) -> None:
    """Replay the record and judge it. Exits with 0 for pass, and 1 for fail or unproven."""
    from tiepoint.audit.evidence.excerpt import Question
    from tiepoint.audit.store import stored

    (first, last), (data, db) = period(start, end, zone), source(data, db)
    now = datetime.now(UTC)
    question = _with_tolerances(Question("", first, last and min(last, now)), tolerance, reactive_tolerance)
    if export and not station:
        raise BadInputError("--export: an evidence file is one station's; name the station")

    async def one(name: str) -> "Examined":
        async with record(data, db) as connection:
            asked, trusted = (
                replace(question, station=await stored.station_named(connection, name)),
                trusted_keys(keys, data),
            )
            if export:
                return await _export(connection, asked, trusted, export)
            return await _examine(await stored.excerpt_for(connection, asked), asked, trusted)

    async def every() -> "Fleet":
        async with record(data, db) as connection:
            return await _fleet(connection, question, trusted_keys(keys, data))

    if station:
        _present(finish(one(station)), html, csv, as_json)
    else:
        _present(finish(every()), html, csv, as_json)


def verify(
    file: Annotated[Path, typer.Argument(help="An evidence file from `tiepoint audit --export`.")],
    keys: Keys = None,
    authorities: Annotated[
        list[Path] | None,
        typer.Option("--authority", metavar="PEM", help="Require time stamps under this root certificate. Repeatable."),
    ] = None,
    tolerance: Tolerance = None,
    reactive_tolerance: ReactiveTolerance = None,
    html: Html = None,
    csv: Csv = None,
    as_json: AsJson = False,
) -> None:
    """Check an evidence file and judge it, with no database or bus."""
    from tiepoint.audit.evidence.excerpt import Question
    from tiepoint.audit.evidence.file import EvidenceFile
    from tiepoint.audit.evidence.stamps import load_authorities

    evidence = EvidenceFile(file)
    stated = evidence.header
    # The header is not signed, so its tolerances are only the sender's wish.
    asked = Question(stated.question.station, stated.question.start, stated.question.end)
    question = _with_tolerances(asked, tolerance, reactive_tolerance)
    examined = finish(_examine(evidence, question, trusted_keys(keys), load_authorities(authorities or ())))
    if question != stated.question:
        warn("the file's header asks for other tolerances than those that it is judged by here")
    if examined.audit.verdict != stated.verdict:
        warn(f"the file's header says {stated.verdict}, which is not what its evidence gives here")
    _present(examined, html, csv, as_json)


async def _examine(
    excerpt: "Excerpt", question: "Question", trusted: list[str], authorities: "Authorities" = ()
) -> "Examined":
    from tiepoint.audit.evidence.reading import Reading
    from tiepoint.audit.examine import examine

    with progress_bar("Auditing", excerpt.size) as progress:
        return await examine(Reading(excerpt, question, trusted, progress, authorities))


async def _export(connection: "Connection", question: "Question", trusted: list[str], path: Path) -> "Examined":
    from tiepoint.audit.evidence import file as evidence
    from tiepoint.audit.store import stored

    whole = await stored.excerpt_for(connection, question)
    excerpt = await stored.excerpt_for(connection, question, must_be_signed=True)
    if excerpt.size < whole.size:
        signed_at = (await stored.latest_checkpoint(connection, question.station))[0].at
        question = replace(question, end=question.end and min(question.end, signed_at))
        warn("the evidence ends at the last signed checkpoint; the newest events are signed within a minute")
    examined = await _examine(excerpt, question, trusted)
    if question.end and examined.audit.end < question.end:
        # A file that claims a longer period than it signs is never a pass.
        question = replace(question, end=examined.audit.end)
        if examined.audit.doubts:
            warn(f"the evidence ends with the last recorded event, at {time_in_words(examined.audit.end)} UTC")
            examined = await _examine(excerpt, question, trusted)
    header = evidence.Header.of(excerpt, question, examined.audit.verdict)
    with writing(path, "--export") as draft, draft.open("wb") as file:
        await evidence.write(file, excerpt, header, compressed=path.suffix.lower() == ".gz")
    return examined


async def _fleet(connection: "Connection", question: "Question", trusted: list[str]) -> "Fleet":
    from tiepoint.audit.evidence.reading import DamagedError, EmptyPeriodError
    from tiepoint.audit.judge.verdict import fleet_of
    from tiepoint.audit.store import stored

    audits, failures = [], dict[str, Exception]()
    for name in await stored.stations(connection):
        asked = replace(question, station=name)
        try:
            audits.append((await _examine(await stored.excerpt_for(connection, asked), asked, trusted)).audit)
        except (BadInputError, DamagedError) as error:
            failures[name] = error
    if not audits and all(isinstance(error, EmptyPeriodError) for error in failures.values()):
        raise BadInputError("nothing is recorded for any station in this period")
    return fleet_of(audits, {name: str(error) for name, error in failures.items()})


def _with_tolerances(question: "Question", active: float | None, reactive: float | None) -> "Question":
    given = {"tolerance_percent": active, "reactive_tolerance_percent": reactive}
    if not all(percent is None or 0 <= percent <= 100 for percent in given.values()):
        raise BadInputError("a tolerance is a percentage of the plant's maximum, from 0 to 100")
    return replace(question, **{name: percent for name, percent in given.items() if percent is not None})


def _present(result: "Examined | Fleet", html: Path | None, csv: Path | None, as_json: bool) -> None:
    from tiepoint.audit.findings import Fleet
    from tiepoint.audit.report import page, sheet
    from tiepoint.cli.verdicts import print_audit, print_fleet

    found = result if isinstance(result, Fleet) else result.audit
    if as_json:
        print_json(found)
    elif isinstance(found, Fleet):
        print_fleet(found)
    else:
        print_audit(found)
    if html:
        with writing(html, "--html") as draft:
            text = page.fleet_page(result) if isinstance(result, Fleet) else page.station_page(result)
            draft.write_text(text, encoding="utf-8")
    if csv:
        with writing(csv, "--csv") as draft:
            draft.write_bytes(sheet.sheet(found.stations if isinstance(found, Fleet) else [found]))
    raise typer.Exit(0 if found.verdict == "pass" else 1)
