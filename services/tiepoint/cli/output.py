"""How subcommands print, and read and write files. In place of a file, `-` is standard input or output."""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import msgspec

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import encode
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import warnings_for

_STANDARD_INPUT, _STANDARD_OUTPUT = 0, 1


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


def prepare_output(file: Path | None, flag: str, *, for_a_terminal: bool = True) -> None:
    """Called before the work, so that its result is not lost, and before anything is printed.

    If the file is standard output, then it is all that goes there: whatever is printed goes to standard error.
    """
    if file is None:
        return
    if not _is_standard_output(file):
        if file.is_dir() or not (file.parent.is_dir() and os.access(file if file.exists() else file.parent, os.W_OK)):
            raise BadInputError(f"{flag}: cannot write {file}")
        return
    if sys.stdout is sys.stderr:
        raise BadInputError(f"{flag}: only one file can go to standard output")
    if os.isatty(_STANDARD_OUTPUT) and not for_a_terminal:
        raise BadInputError(f"{flag}: a terminal would spoil the file; redirect it, and give `docker compose run` -T")
    sys.stdout = sys.stderr


@contextlib.contextmanager
def writing(path: Path, flag: str) -> Iterator[Path]:
    """Gives a draft to write, which takes the file's place, or goes to standard output, only once it is whole."""
    try:
        with _sent_to_standard_output() if _is_standard_output(path) else _put_in_place(path) as draft:
            yield draft
    except OSError as error:
        raise BadInputError(f"{flag}: cannot write {name_of(path)}: {error.strerror}") from None


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Path]:
    """Gives a file that can be read more than once. `-` is standard input, which is copied, as any pipe is."""
    is_standard_input = str(path) in ("-", "/dev/stdin")
    is_a_pipe = os.access(path, os.R_OK) and path.is_fifo()
    if not (is_standard_input or is_a_pipe):
        yield path
        return
    if is_standard_input and os.isatty(_STANDARD_INPUT):
        raise BadInputError("redirect the file to standard input, and give `docker compose run` -T")
    name = "standard input" if is_standard_input else path.name
    with _scratch_file(name) as copy:
        try:
            source = open(_STANDARD_INPUT, "rb", closefd=False) if is_standard_input else path.open("rb")  # noqa: SIM115
            with source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
        except OSError as error:
            raise BadInputError(f"cannot copy {name} to {copy.parent}: {error.strerror}") from None
        yield copy


def name_of(file: Path) -> str:
    """For a message about a file that is written."""
    return "standard output" if str(file) == "-" else str(file)


def is_a_stream(file: Path) -> bool:
    """Whether writing to it overwrites nothing."""
    return _is_standard_output(file) or file.is_fifo() or file.is_char_device()


def _is_standard_output(file: Path) -> bool:
    if str(file) in ("-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"):
        return True
    try:
        return os.path.samestat(file.stat(), os.fstat(_STANDARD_OUTPUT)) and not file.is_char_device()
    except OSError:
        return False


@contextlib.contextmanager
def _sent_to_standard_output() -> Iterator[Path]:
    """Through the descriptor: a container's user may not open /dev/stdout, and opening it would undo a `>>`."""
    with _scratch_file("draft") as draft:
        yield draft
        with draft.open("rb") as whole, open(_STANDARD_OUTPUT, "wb", closefd=False) as output:
            shutil.copyfileobj(whole, output)


@contextlib.contextmanager
def _put_in_place(path: Path) -> Iterator[Path]:
    """A link stays a link. A device or a pipe is written to as it is."""
    target = Path(os.path.realpath(path))
    if path.exists() and not target.is_file():
        yield path
        return
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        yield draft
        draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def _scratch_file(name: str) -> Iterator[Path]:
    try:
        scratch = tempfile.TemporaryDirectory(prefix="tiepoint-")
    except OSError:
        raise BadInputError("there is no folder for a temporary file; name one in TMPDIR") from None
    with scratch as folder:
        yield Path(folder) / name


def _plain(text: object) -> str:
    """What came from a device or a file must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))
