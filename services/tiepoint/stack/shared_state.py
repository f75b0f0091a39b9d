"""Moves the replicas' folders out of the one volume that all services once shared, each into its service's own.

compose.yaml runs it before the services: `python -m tiepoint.stack.shared_state SHARED VOLUMES`, where `VOLUMES` has a
folder for each service. A folder holds samples that have not reached the bus, so it must arrive whole, and only once.
No rename crosses volumes, so there are three steps, and a power cut between any two is mended by the next run:

1. It is copied to `.arriving-NAME` in the new volume, where no replica looks, and flushed to disk.
2. The original is renamed to `.moved-NAME`. Until then a new run starts over; from then on the copy counts.
3. The copy gets the first free name of a replica's folder, and the original is removed.
"""

import fcntl
import itertools
import os
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from tiepoint.runtime.private_files import try_lock

_ARRIVING, _MOVED = ".arriving-", ".moved-"


def hand_out(shared: Path, volumes: Path) -> Iterator[str]:
    """Yields a line for each folder. Whatever is not a replica's folder stays where it is."""
    for volume in sorted(volumes.iterdir()):
        service = volume.name
        for folder in sorted(shared.glob(f"{service}-*"), key=_in_order):
            is_a_replicas = folder.is_dir() and re.fullmatch(r"\d+", folder.name.removeprefix(f"{service}-"))
            if is_a_replicas and not _copy_and_retire(folder, volume):
                yield f"{folder.name} is still in use. It is moved at the first start after its replica has stopped."
        for copy in sorted(volume.glob(f"{_ARRIVING}*"), key=_in_order):
            name = copy.name.removeprefix(_ARRIVING)
            if not (shared / name).exists():
                place = copy.rename(_first_free(volume))
                _flush(volume)
                yield f"Moved {name} into the volume of {service}, as {place.name}."
    for original in shared.glob(f"{_MOVED}*"):
        shutil.rmtree(original)


def _copy_and_retire(folder: Path, volume: Path) -> bool:
    """Steps 1 and 2. False if a replica has the folder's lock."""
    with (folder / "lock").open("a") as lock:
        if not try_lock(lock.fileno(), fcntl.LOCK_EX):
            return False
        copy, retired = volume / f"{_ARRIVING}{folder.name}", folder.with_name(f"{_MOVED}{folder.name}")
        for left_over in (copy, retired):
            if left_over.exists():
                shutil.rmtree(left_over)
        shutil.copytree(folder, copy)
        for written in (*copy.rglob("*"), copy, volume):
            _flush(written)
        folder.rename(retired)
        _flush(folder.parent)
    return True


def _in_order(folder: Path) -> tuple[int, str]:
    """So that 10 comes after 9."""
    return len(folder.name), folder.name


def _first_free(volume: Path) -> Path:
    places = (volume / f"{volume.name}-{number}" for number in itertools.count(1))
    return next(place for place in places if not place.exists())


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


if __name__ == "__main__":
    try:
        for line in hand_out(Path(sys.argv[1]), Path(sys.argv[2])):
            print(line)
    except OSError as error:
        sys.exit(f"The replicas' folders could not all be moved, and none was lost: {error}")
