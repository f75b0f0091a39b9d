"""How subcommands print, and write files."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import msgspec

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import encode
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import warnings_for


def print_json(value: object) -> None:
    print(msgspec.json.format(encode(value)).decode())


def say(line: object = "", *, error: bool = False) -> None:
    print(_plain(line), file=sys.stderr if error else sys.stdout)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(*headings, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*("" if cell is None else _plain(cell) for cell in row))
    console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 240)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def warn_about(stations: Iterable[Station]) -> None:
    for station in stations:
        for warning in warnings_for(station):
            warn(f"station {station.id}: {warning}")


@contextlib.contextmanager
def progress_bar(label: str, rows: int) -> Iterator[Callable[[int], object]]:
    """On standard error, and only where a person is watching."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as progress:
        task = progress.add_task(label, total=rows)
        yield lambda done: progress.update(task, completed=done)


def require_writable(file: Path, flag: str) -> None:
    """Asked before long work, so that its result is not lost."""
    if file.is_dir() or not (file.parent.is_dir() and os.access(file if file.exists() else file.parent, os.W_OK)):
        raise BadInputError(f"{flag}: cannot write {file}")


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


def _plain(text: object) -> str:
    """What came from a device or a file must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))
