"""Puts the bus, the database and the signing key into one file, and takes them out again.

| In the ZIP file   | Holds                                                           |
| ----------------- | --------------------------------------------------------------- |
| `tables/NAME`     | One table of the database.                                      |
| `streams/LANE`    | The snapshot of one stream of the bus.                          |
| `signing-key.pem` | The audit's key.                                                |
| `backup.json`     | The manifest: the format, and what is needed to load the rest.  |

A restore overwrites nothing. If it fails, the database's transaction is rolled back and the streams are removed again.
"""

import contextlib
import os
import zipfile
import zlib
from collections.abc import AsyncIterator, Iterator
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from tiepoint.audit.store import database, tables
from tiepoint.audit.store.database import Connection
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint.runtime.private_files import write_privately
from tiepoint.stack import embedded, record, snapshots
from tiepoint.stack.data_folder import DataFolder
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane, RecordInterrupted, StationConfigured
from tiepoint_proto.subjects import ANY, station_of, subject

FORMAT = 1
_MANIFEST, _KEY = "backup.json", "signing-key.pem"


class Manifest(msgspec.Struct):
    """A backup's table of contents."""

    format: int
    software: str
    at: datetime
    streams: dict[str, dict[str, Any]] = {}
    database: dict[str, Any] | None = None


class Deployment(NamedTuple):
    """Where a backup is taken from or restored to: a data folder, or else servers and a key named one by one."""

    data: Path | None
    nats_url: str | None
    db_url: str | None
    signing_key: Path | None


class Included(NamedTuple):
    """The parts that were saved or restored."""

    bus: bool
    database: bool
    key: bool = False

    def in_words(self) -> str:
        names = ("the bus", "the database", "the signing key")
        parts = [name for name, is_included in zip(names, self, strict=True) if is_included]
        if not parts:
            return "nothing"
        if len(parts) == 1:
            return parts[0]
        return f"{', '.join(parts[:-1])} and {parts[-1]}"


class Backup(NamedTuple):
    """A backup file that is open, and was found to be whole."""

    file: Path
    archive: zipfile.ZipFile
    manifest: Manifest


class _Parts(NamedTuple):
    """The connections to a deployment, and the file of its key, as far as it has them."""

    bus: Bus | None
    connection: Connection | None
    key: Path | None


@contextlib.contextmanager
def new_archive(file: Path) -> Iterator[zipfile.ZipFile]:
    """An empty archive that only its owner can read. It is on disk when the block ends."""
    with open(file, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as output:
        with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            yield archive
        output.flush()
        if file.is_file():
            os.fsync(output.fileno())


async def save(deployment: Deployment, archive: zipfile.ZipFile) -> Included:
    """The services may run on meanwhile."""
    manifest = Manifest(FORMAT, version("tiepoint"), datetime.now(UTC))
    async with _parts_of(deployment, new=False) as (bus, connection, key):
        # The database first: whatever it lacks is then still on the bus.
        if connection:
            saved = await tables.save(connection, lambda name: archive.open(f"tables/{name}", "w", force_zip64=True))
            manifest.database = msgspec.to_builtins(saved)
        if bus:
            for lane in snapshots.LANES:
                with archive.open(f"streams/{lane.value}", "w", force_zip64=True) as member:
                    manifest.streams[lane.value] = await snapshots.save(bus, lane, member)
        if key:
            archive.writestr(_KEY, _key_in(key))
    archive.writestr(_MANIFEST, msgspec.json.format(msgspec.json.encode(manifest)))
    return Included(bool(bus), bool(connection), bool(key))


@contextlib.contextmanager
def opened(file: Path) -> Iterator[Backup]:
    """The file is read to its end first, so that damage is found before anything is changed."""
    with contextlib.ExitStack() as stack:
        try:
            archive = stack.enter_context(zipfile.ZipFile(file))
            text = archive.read(_MANIFEST)
            if msgspec.json.decode(text, type=dict)["format"] != FORMAT:
                raise BadInputError(f"{file} was written by a newer Tiepoint; upgrade this one")
            manifest = msgspec.json.decode(text, type=Manifest)
            for name in _members(manifest):
                archive.getinfo(name)
            if damaged := archive.testzip():
                raise BadInputError(f"{file} is damaged, in {damaged}")
        except OSError as error:
            raise BadInputError(f"cannot read {file}: {error.strerror}") from None
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, NotImplementedError, msgspec.DecodeError):
            raise BadInputError(f"{file} is not a whole file from `tiepoint backup`") from None
        yield Backup(file, archive, manifest)


async def restore(backup: Backup, deployment: Deployment) -> Included:
    """Restores each part that the backup holds and the deployment has a place for."""
    file, archive, manifest = backup
    async with _parts_of(deployment, new=True) as parts, contextlib.AsyncExitStack() as undoing:
        bus = parts.bus if manifest.streams else None
        connection = parts.connection if manifest.database else None
        key = parts.key if _KEY in archive.namelist() else None
        if not (bus or connection):
            held = Included(bool(manifest.streams), bool(manifest.database))
            raise BadInputError(f"{file} holds only {held.in_words()}")
        if bus:
            await snapshots.check_unused(bus)
        if key and key.exists() and _key_in(key) != archive.read(_KEY):
            raise BadInputError(f"{key} is another key than the backup's; move it away first")
        async with contextlib.AsyncExitStack() as transaction:
            if connection:
                contents = msgspec.convert(manifest.database, tables.Contents)
                loading = tables.loading(connection, contents, lambda name: archive.open(f"tables/{name}"))
                await transaction.enter_async_context(loading)
            if bus:
                await _load_streams(backup, bus, undoing, with_database=bool(connection))
                await _mark_as_restored(bus, manifest.at)
            if key and not key.exists():
                write_privately(key, archive.read(_KEY), "new")
        undoing.pop_all()
    return Included(bool(bus), bool(connection), bool(key))


def _members(manifest: Manifest) -> list[str]:
    table_names = manifest.database["columns"] if manifest.database else ()
    return [f"streams/{name}" for name in manifest.streams] + [f"tables/{name}" for name in table_names]


async def _load_streams(backup: Backup, bus: Bus, undoing: contextlib.AsyncExitStack, *, with_database: bool) -> None:
    for lane in snapshots.LANES:
        if lane.value not in backup.manifest.streams:
            continue
        undoing.push_async_callback(snapshots.remove, bus, lane)
        with backup.archive.open(f"streams/{lane.value}") as member:
            await snapshots.load(bus, lane, member, backup.manifest.streams[lane.value], same_stream_id=with_database)


async def _mark_as_restored(bus: Bus, backed_up_at: datetime) -> None:
    state = (await bus.info(Lane.LOG, subjects_filter=subject(ANY, StationConfigured)))["state"]
    for station in map(station_of, state.get("subjects") or ()):
        await unfenced_log(bus, station).post(RecordInterrupted("restored", backed_up_at)).stored


@contextlib.asynccontextmanager
async def _parts_of(deployment: Deployment, *, new: bool) -> AsyncIterator[_Parts]:
    data, nats_url, db_url, key = deployment
    try:
        async with contextlib.AsyncExitStack() as stack:
            folder = DataFolder(data) if data else None
            if folder:
                if new:
                    folder.create()
                else:
                    folder.check()
                servers = embedded.servers_of(folder, database=not folder.servers().site)
                nats_url, db_url = await stack.enter_async_context(servers)
                key = folder.signing_key if new or folder.signing_key.exists() else None
            bus = await stack.enter_async_context(Bus(nats_url, "cli").reached()) if nats_url else None
            connect = partial(record.connect, folder) if folder else database.connect
            connection = await stack.enter_async_context(connect(db_url)) if db_url else None
            yield _Parts(bus, connection, key)
    except database.ERRORS as error:
        raise BadInputError(f"it was broken off: {error or 'a server does not answer'}") from None


def _key_in(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise BadInputError(f"cannot read the signing key {file}: {error.strerror}") from None
