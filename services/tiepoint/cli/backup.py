"""Subcommands that put the bus, the database and the signing key into one file, and take them out again."""

import contextlib
import os
import zipfile
import zlib
from collections.abc import AsyncIterator, Iterator
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import msgspec
import typer

from tiepoint.cli.output import warn
from tiepoint.cli.record import Data, finish, source, writing
from tiepoint.cli.stack import Db, Nats
from tiepoint.runtime.private_files import write_privately
from tiepoint.stack.data_folder import DataFolder
from tiepoint_proto.errors import BadInputError

if TYPE_CHECKING:
    from tiepoint.audit.store.database import Connection
    from tiepoint.runtime.bus.connection import Bus

FORMAT = 1
_MANIFEST, _KEY = "backup.json", "signing-key.pem"

SigningKey = Annotated[
    Path | None, typer.Option(metavar="FILE", envvar="TIEPOINT_SIGNING_KEY", help="With --db: the audit's key.")
]


class Manifest(msgspec.Struct):
    format: int
    software: str
    at: datetime
    streams: dict[str, dict[str, Any]] = {}
    database: dict[str, Any] | None = None


class _Parts(NamedTuple):
    bus: "Bus | None"
    database: "Connection | None"
    key: Path | None


def backup(
    file: Annotated[Path, typer.Argument(help="The file to write. It holds the signing key, so keep it safe.")],
    data: Data = None,
    nats: Nats = None,
    db: Db = None,
    signing_key: SigningKey = None,
) -> None:
    """Write the settings, the standing limits, the record and the signing key to one file, while all runs on."""
    from tiepoint.audit.store import tables
    from tiepoint.stack import snapshots

    async def save(archive: zipfile.ZipFile) -> None:
        manifest = Manifest(FORMAT, version("tiepoint"), datetime.now(UTC))
        async with _parts(data, nats, db, signing_key, new=False) as (bus, database, key):
            # The database first: whatever it lacks is then still on the bus.
            if database:
                saved = await tables.save(database, lambda name: archive.open(f"tables/{name}", "w", force_zip64=True))
                manifest.database = msgspec.to_builtins(saved)
            if bus:
                for lane in snapshots.LANES:
                    with archive.open(f"streams/{lane.value}", "w", force_zip64=True) as member:
                        manifest.streams[lane.value] = await snapshots.save(bus, lane, member)
            if key:
                archive.writestr(_KEY, _key_in(key))
        archive.writestr(_MANIFEST, msgspec.json.format(msgspec.json.encode(manifest)))
        print(f"{file} holds {_in_words(bool(bus), bool(database), bool(key))}.")

    with (
        writing(file, "backup") as draft,
        open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as output,
    ):
        with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            finish(save(archive))
        output.flush()
        if draft.is_file():
            os.fsync(output.fileno())


def restore(
    file: Annotated[Path, typer.Argument(help="From `tiepoint backup`.")],
    data: Annotated[Path | None, typer.Option(metavar="DIR", envvar="TIEPOINT_DATA", help="A new folder.")] = None,
    nats: Nats = None,
    db: Db = None,
    signing_key: SigningKey = None,
) -> None:
    """Put a backup into a new data folder, or into an empty bus and database. It overwrites nothing."""
    from tiepoint.audit.store import tables
    from tiepoint.stack import snapshots

    async def load(archive: zipfile.ZipFile, manifest: Manifest) -> None:
        async with _parts(data, nats, db, signing_key, new=True) as parts, contextlib.AsyncExitStack() as undoing:
            bus, database = parts.bus if manifest.streams else None, parts.database if manifest.database else None
            key = parts.key if _KEY in archive.namelist() else None
            if not (bus or database):
                raise BadInputError(f"{file} holds only {_in_words(bool(manifest.streams), bool(manifest.database))}")
            if bus:
                await snapshots.check_unused(bus)
            if key and key.exists() and _key_in(key) != archive.read(_KEY):
                raise BadInputError(f"{key} is another key than the backup's; move it away first")
            async with contextlib.AsyncExitStack() as transaction:
                if database:
                    contents = msgspec.convert(manifest.database, tables.Contents)
                    loading = tables.loading(database, contents, lambda name: archive.open(f"tables/{name}"))
                    await transaction.enter_async_context(loading)
                if bus:
                    for lane in (lane for lane in snapshots.LANES if lane.value in manifest.streams):
                        undoing.push_async_callback(snapshots.remove, bus, lane)
                        with archive.open(f"streams/{lane.value}") as member:
                            about = manifest.streams[lane.value]
                            await snapshots.load(bus, lane, member, about, same_making=bool(database))
                    await _mark_as_restored(bus, manifest.at)
                if key and not key.exists():
                    write_privately(key, archive.read(_KEY), "new")
            undoing.pop_all()
        print(f"Restored {_in_words(bool(bus), bool(database), bool(key))}, as of {manifest.at:%F %T} UTC.")
        if bus:
            warn("commands given since then are not in it: ask the operator and each party for their limits")

    with _opened(file) as (archive, manifest):
        finish(load(archive, manifest))


async def _mark_as_restored(bus: "Bus", backed_up_at: datetime) -> None:
    from tiepoint.runtime.log.station_log import StationLogs
    from tiepoint_proto.events import Lane, RecordInterrupted, StationConfigured
    from tiepoint_proto.subjects import ANY, station_of, subject

    state = (await bus.info(Lane.LOG, subjects_filter=subject(ANY, StationConfigured)))["state"]
    for station in map(station_of, state.get("subjects") or ()):
        await StationLogs(bus, []).open(station).post(RecordInterrupted("restored", backed_up_at)).stored


@contextlib.asynccontextmanager
async def _parts(
    data: Path | None, nats: str | None, db: str | None, key: Path | None, *, new: bool
) -> AsyncIterator[_Parts]:
    from tiepoint.audit.store import database
    from tiepoint.runtime.bus.connection import Bus
    from tiepoint.stack import embedded, record

    if not (data or nats or db):
        raise BadInputError("give --data DIR, or --nats URL and --db URL")
    if data and (nats or db):
        data, _ = source(data, nats or db, "nats" if nats else "db")
    try:
        async with contextlib.AsyncExitStack() as stack:
            own = DataFolder(data) if data else None
            if own:
                own.create() if new else own.check()
                nats, db = await stack.enter_async_context(embedded.servers_of(own, database=not own.servers().site))
                key = own.signing_key if new or own.signing_key.exists() else None
            bus = await stack.enter_async_context(Bus(nats, "cli").reached()) if nats else None
            connect = partial(record.connect, own) if own else database.connect
            yield _Parts(bus, await stack.enter_async_context(connect(db)) if db else None, key)
    except database.ERRORS as error:
        raise BadInputError(f"it was broken off: {error or 'a server does not answer'}") from None


@contextlib.contextmanager
def _opened(file: Path) -> Iterator[tuple[zipfile.ZipFile, Manifest]]:
    """It is read to its end before anything is changed."""
    with contextlib.ExitStack() as stack:
        try:
            archive = stack.enter_context(zipfile.ZipFile(file))
            text = archive.read(_MANIFEST)
            if msgspec.json.decode(text, type=dict)["format"] != FORMAT:
                raise BadInputError(f"{file} was written by a newer Tiepoint; upgrade this one")
            manifest = msgspec.json.decode(text, type=Manifest)
            tables = manifest.database["columns"] if manifest.database else ()
            for name in (*(f"streams/{name}" for name in manifest.streams), *(f"tables/{name}" for name in tables)):
                archive.getinfo(name)
            if damaged := archive.testzip():
                raise BadInputError(f"{file} is damaged, in {damaged}")
        except OSError as error:
            raise BadInputError(f"cannot read {file}: {error.strerror}") from None
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, NotImplementedError, msgspec.DecodeError):
            raise BadInputError(f"{file} is not a whole file from `tiepoint backup`") from None
        yield archive, manifest


def _key_in(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise BadInputError(f"cannot read the signing key {file}: {error.strerror}") from None


def _in_words(bus: bool, database: bool, key: bool = False) -> str:
    *parts, last = ["the bus"] * bus + ["the database"] * database + ["the signing key"] * key or ["nothing"]
    return f"{', '.join(parts)} and {last}" if parts else last
