"""Subcommands that judge the record."""

from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec.structs import replace

from tiepoint.cli.connections import record_at, source
from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import AsJson, Data, Db, From, To, Zone
from tiepoint.cli.output import prepare_output, print_json, progress_bar, reading, warn, writing
from tiepoint.cli.parsing import period
from tiepoint.stack.data_folder import DataFolder
from tiepoint_proto.errors import BadInputError

if TYPE_CHECKING:
    from tiepoint.audit.evidence.excerpt import Excerpt, Question
    from tiepoint.audit.evidence.stamps import Authorities
    from tiepoint.audit.examine import Examined
    from tiepoint.audit.findings import Fleet
    from tiepoint.audit.store.database import Connection

Keys = Annotated[
    list[str] | None,
    typer.Option("--key", metavar="HEX", help="Trust only checkpoints by this public key. Repeatable."),
]
Html = Annotated[Path | None, typer.Option(metavar="FILE", readable=False, help="Write the report, as one page.")]
Csv = Annotated[Path | None, typer.Option(metavar="FILE", readable=False, help="Write the findings as a table.")]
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
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", readable=False, help="Write the evidence; .gz compresses it.")
    ] = None,
    html: Html = None,
    csv: Csv = None,
    as_json: AsJson = False,
) -> None:
    """Replay the record and judge it. Exits with 0 for pass, and 1 for fail or unproven."""
    from tiepoint.audit.all_stations import audit_all
    from tiepoint.audit.evidence.excerpt import Question
    from tiepoint.audit.store import stored

    first, last = period(start, end, zone)
    data, db = source(data, db)
    if last:
        last = min(last, datetime.now(UTC))
    question = _with_tolerances(Question("", first, last), tolerance, reactive_tolerance)
    if export and not station:
        raise BadInputError("--export: an evidence file is one station's; name the station")
    prepare_output(export, "--export", for_a_terminal=False)
    prepare_output(html, "--html")
    prepare_output(csv, "--csv")

    async def one(name: str) -> "Examined":
        async with record_at(data, db) as connection:
            asked = replace(question, station=await stored.station_named(connection, name))
            trusted = _trusted_keys(keys, data)
            if export:
                return await _export(connection, asked, trusted, export)
            return await _examine(await stored.excerpt_for(connection, asked), asked, trusted)

    async def every() -> "Fleet":
        async with record_at(data, db) as connection:
            return await audit_all(connection, question, partial(_examine, trusted=_trusted_keys(keys, data)))

    if station:
        _present(finish(one(station)), html, csv, as_json)
    else:
        _present(finish(every()), html, csv, as_json)


def verify(
    file: Annotated[
        Path, typer.Argument(readable=False, help="An evidence file from `tiepoint audit --export`, or -.")
    ],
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

    prepare_output(html, "--html")
    prepare_output(csv, "--csv")
    with reading(file) as readable:
        evidence = EvidenceFile(readable)
        stated = evidence.header
        # The header is not signed, so its tolerances are only the sender's wish.
        asked = Question(stated.question.station, stated.question.start, stated.question.end)
        question = _with_tolerances(asked, tolerance, reactive_tolerance)
        examined = finish(_examine(evidence, question, _trusted_keys(keys), load_authorities(authorities or ())))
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
    from tiepoint.audit.export import prepare_export

    export = await prepare_export(connection, question, partial(_examine, trusted=trusted), warn)
    with writing(path, "--export") as draft, draft.open("wb") as file:
        await evidence.write(file, export.excerpt, export.header, compressed=path.suffix.lower() == ".gz")
    return export.examined


def _trusted_keys(keys: list[str] | None, data: Path | None = None) -> list[str]:
    """Those that were typed, or else the data folder's own."""
    from tiepoint.audit.evidence.checkpoints import load_key, public

    typed = ["".join(key.split()).replace(":", "").lower() for key in keys or ()]
    if any(len(key) != 64 or key.strip("0123456789abcdef") for key in typed):
        raise BadInputError("--key: a public key is 64 hexadecimal digits, as `tiepoint audit` prints it")
    if typed or not data:
        return typed
    return [public(load_key(DataFolder(data).signing_key))]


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
