"""What the subcommands that read the record share: their options, and the way to it."""

import contextlib
import logging
import os
import sys
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from tiepoint.stack.data_folder import DataFolder
from tiepoint_proto.errors import BadInputError

if TYPE_CHECKING:
    from tiepoint.audit.store.database import Connection

T = TypeVar("T")

Data = Annotated[
    Path | None,
    typer.Option(metavar="DIR", envvar="TIEPOINT_DATA", help="The folder of a `tiepoint up`, running or not."),
]
From = Annotated[str | None, typer.Option("--from", metavar="TIME", help="By default the first recorded event.")]
To = Annotated[str | None, typer.Option("--to", metavar="TIME", help="By default the last. A date means its end.")]
Zone = Annotated[str | None, typer.Option(metavar="NAME", help="For times without a zone. By default this machine's.")]
Keys = Annotated[
    list[str] | None,
    typer.Option("--key", metavar="HEX", help="Trust only checkpoints by this public key. Repeatable."),
]


def period(start: str | None, end: str | None, zone: str | None) -> tuple[datetime | None, datetime | None]:
    from tiepoint.runtime.typed_times import parse_time, zone_named

    now, local = datetime.now(UTC), zone_named(zone)
    first = None if start is None else parse_time(start, "--from", local, now)
    last = None if end is None else parse_time(end, "--to", local, now, end_of_day=True)
    if first and last and last <= first:
        raise BadInputError("--to is not after --from, so the period is empty")
    return first, last


def trusted_keys(keys: list[str] | None, data: Path | None = None) -> list[str]:
    from tiepoint.audit.evidence.checkpoints import load_key, public

    typed = ["".join(key.split()).replace(":", "").lower() for key in keys or ()]
    if any(len(key) != 64 or key.strip("0123456789abcdef") for key in typed):
        raise BadInputError("--key: a public key is 64 hexadecimal digits, as `tiepoint audit` prints it")
    return typed or ([public(load_key(DataFolder(data).signing_key))] if data else [])


@contextlib.asynccontextmanager
async def record(data: Path | None, db: str | None) -> AsyncIterator["Connection"]:
    from tiepoint.audit.store import database
    from tiepoint.stack import record

    data, db = source(data, db)
    try:
        async with record.record_in(DataFolder(data)) if data else database.connect(db or "") as connection:
            yield connection
    except BrokenPipeError:
        raise
    except database.ERRORS as error:
        raise BadInputError(f"the database failed: {error or 'it does not answer'}") from None


def source(data: Path | None, url: str | None, flag: str = "db") -> tuple[Path | None, str | None]:
    """A flag goes before a variable. Of two variables, the folder is the one that sees everything."""
    if data and url and url == os.environ.get(f"TIEPOINT_{flag.upper()}"):
        return data, None
    if data and url and data == Path(os.environ.get("TIEPOINT_DATA", "")):
        return None, url
    if (data is None) == (url is None):
        raise BadInputError(f"give either --data DIR or --{flag} URL")
    return data, url


def finish(work: Coroutine[Any, Any, T]) -> T:
    """Runs `work`. Interrupted, it still stops the servers that it started."""
    from tiepoint.audit.evidence.reading import DamagedError
    from tiepoint.cli.output import say
    from tiepoint.runtime.replicas.process import run_until_stopped

    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    results = []

    async def keep() -> None:
        results.append(await work)

    try:
        if not run_until_stopped(keep()):
            raise typer.Exit(130)
    except DamagedError as error:
        say(f"tiepoint: the record is too damaged to be read: {error}", error=True)
        raise typer.Exit(1) from None
    return results[0]


@contextlib.contextmanager
def progress_bar(label: str, rows: int) -> Iterator[Callable[[int], object]]:
    """On standard error, and only where a person is watching."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as progress:
        task = progress.add_task(label, total=rows)
        yield lambda done: progress.update(task, completed=done)


@contextlib.contextmanager
def writing(path: Path, flag: str) -> Iterator[Path]:
    """Gives a draft to write, which takes the file's place only once it is whole."""
    special = path.exists() and not path.is_file()
    draft = path if special else path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield draft
        if not special:
            draft.replace(path)
    except OSError as error:
        raise BadInputError(f"{flag}: cannot write {path}: {error.strerror}") from None
    finally:
        if not special:
            with contextlib.suppress(OSError):
                draft.unlink()
