"""What a replica keeps on its own disk, so that it is back at once after a restart, with or without the bus."""

import contextlib
import fcntl
import itertools
import logging
import secrets
from collections.abc import Iterator
from pathlib import Path

import msgspec

from tiepoint.runtime.private_files import try_lock, write_privately
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import Station
from tiepoint_proto.values import from_text

logger = logging.getLogger("replica")

_FILE = "replica-1.json"


class SavedState(msgspec.Struct, frozen=True):
    """A replica's last id, its seed and the stations that it held. Losing it costs only time: the bus has it all."""

    replica: str | None = None
    seed: str = msgspec.field(default_factory=lambda: secrets.token_hex(8))
    held: list[Station] = []


@contextlib.contextmanager
def own_folder(state: Path | None, service: str) -> Iterator[Path | None]:
    """The first that no other replica has. Its lock proves that the replica which had it before is dead."""
    if state is None:
        yield None
        return
    for number in itertools.count(1):
        folder = state / f"{service}-{number}"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = (folder / "lock").open("a")
        except OSError as error:
            raise BadInputError(f"--state: cannot use {folder}: {error.strerror}") from None
        with lock:
            if try_lock(lock.fileno(), fcntl.LOCK_EX):
                yield folder
                return


def recall(folder: Path | None) -> SavedState:
    with contextlib.suppress(OSError, msgspec.DecodeError):
        if folder:
            return msgspec.json.decode((folder / _FILE).read_bytes(), type=SavedState, dec_hook=from_text)
    return SavedState()


def keep(folder: Path | None, saved: SavedState) -> None:
    try:
        if folder:
            write_privately(folder / _FILE, events.encode(saved), "new")
    except OSError as error:
        logger.warning("cannot write to %s: %s", folder, error.strerror)
