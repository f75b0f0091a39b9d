"""What subcommands print."""

import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import encode

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]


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


def require_writable(file: Path, flag: str) -> None:
    """Asked before long work, so that its result is not lost."""
    if file.is_dir() or not (file.parent.is_dir() and os.access(file if file.exists() else file.parent, os.W_OK)):
        raise BadInputError(f"{flag}: cannot write {file}")


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _plain(text: object) -> str:
    """What came from a device or a file must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))
