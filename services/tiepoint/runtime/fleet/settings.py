"""The fleet's settings on the bus. Each change of a station is kept, so any earlier fleet can be had back."""

import contextlib
import getpass
import logging
import os
import socket
import uuid
from collections.abc import AsyncIterator, Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec

from tiepoint.runtime.bus.connection import Bus, Fence, FencedError
from tiepoint.runtime.bus.consumer import Message
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import check_apart
from tiepoint_proto.subjects import ANY, settings_subject, station_of
from tiepoint_proto.values import from_text

logger = logging.getLogger("settings")

FORMAT = 1
How = Literal["start", "apply", "rollback"]

_decode_station = msgspec.json.Decoder(Station | None, dec_hook=from_text).decode


class Version(msgspec.Struct, frozen=True, kw_only=True):
    """One station's part of one revision."""

    v: int
    revision: int
    at: datetime
    by: str
    how: How
    id: str
    file: str | None
    settings: msgspec.Raw
    """null where the station is removed."""

    def station(self) -> Station | None:
        station: Station | None = _decode_station(self.settings)
        return station

    def is_of(self, station: Station | None) -> bool:
        return bytes(self.settings) == events.encode(station) or self.station() == station


class Change(NamedTuple):
    """One station's settings before and after a revision. None means that it is not in the fleet."""

    id: str
    before: Station | None
    after: Station | None
    file: str | None = None


class History:
    """Every revision of the fleet's settings, as read from the bus. It works out changes, and adds them."""

    def __init__(self, versions: list[Version], position: int) -> None:
        self.versions, self._position = versions, position
        self.revision = versions[-1].revision if versions else 0

    @classmethod
    async def read(cls, bus: Bus) -> "History":
        messages = [message async for message in bus.all_on(settings_subject(ANY), Lane.SETTINGS)]
        try:
            return cls([_read(message)[0] for message in messages], messages[-1].seq if messages else 0)
        except msgspec.DecodeError as error:
            raise BadInputError(f"the bus holds settings that this release cannot read: {error}") from None

    def fleet(self, revision: int | None = None) -> dict[str, Station]:
        last = {each.id: each for each in self.versions if revision is None or each.revision <= revision}
        return {name: station for name, version in last.items() if (station := version.station())}

    def applying(self, files: Mapping[Path, Station], *, prune: bool) -> list[Change]:
        wanted: dict[str, Station | None] = dict.fromkeys(self.fleet() if prune else ())
        return self._changes(wanted | {station.id: station for station in files.values()}, files)

    def starting(
        self, path: Path, files: Mapping[Path, Station], *, prune: bool, example: str | None = None
    ) -> list[Change]:
        """Only what has happened to the files since they were last read, so that a reboot undoes no later change.

        The station `example` gives way to any other: files without it remove it, and alone it joins no fleet.
        """
        folder = _full(path)
        filed = [version for version in self.versions if version.file]
        read = {(version.file, version.id): version for version in filed}
        wanted: dict[str, Station | None] = {}
        names = {station.id for station in files.values()}
        fleet = self.fleet()
        if names == {example} and fleet and example not in fleet:
            return []
        if example in fleet and example not in names:
            wanted[example] = None
        if prune:
            last_filed = {version.id: version for version in filed}
            for name, version in last_filed.items():
                if name not in names and (version.how == "start" or Path(str(version.file)).parent == folder):
                    wanted[name] = None
        for file, station in files.items():
            last_read = read.get((str(_full(file)), station.id))
            if last_read is None or not last_read.is_of(station):
                wanted[station.id] = station
        return self._changes(wanted, files)

    def rolling_back(self, revision: int, only: str | None) -> list[Change]:
        then = self.fleet(revision)
        names = {only} if only else {*then, *self.fleet()}
        return self._changes({name: then.get(name) for name in names}, {})

    async def add(self, bus: Bus, changes: Iterable[Change], how: How) -> int:
        """Returns the new revision. Raises `FencedError` if someone else changes the settings meanwhile."""
        revision, at, by = self.revision + 1, datetime.now(UTC), who()
        for name, _, station, file in changes:
            raw = msgspec.Raw(events.encode(station))
            version = Version(v=FORMAT, revision=revision, at=at, by=by, how=how, id=name, file=file, settings=raw)
            fence = Fence(settings_subject(ANY), self._position)
            self._position = await bus.store(settings_subject(name), events.encode(version), uuid.uuid4().hex, fence)
            self.versions.append(version)
            self.revision = revision
        return revision

    def _changes(self, wanted: Mapping[str, Station | None], files: Mapping[Path, Station]) -> list[Change]:
        """Removals first, so that they free their ports."""
        fleet = self.fleet()
        file_of = {each.id: each.file for each in self.versions if each.file and files}
        file_of |= {station.id: str(_full(file)) for file, station in files.items()}
        staying = {f"the running station {name}": station for name, station in fleet.items() if name not in wanted}
        check_apart(staying | {file_of.get(name) or name: each for name, each in wanted.items() if each})
        changes = [Change(name, fleet.get(name), station, file_of.get(name)) for name, station in wanted.items()]
        real = [each for each in changes if each.before != each.after]
        return sorted(real, key=lambda change: (change.after is not None, change.id))


async def apply_at_start(bus: Bus, path: Path, files: Mapping[Path, Station], *, prune: bool) -> dict[str, Station]:
    """Returns the fleet. Several processes may do this at once."""
    while True:
        history = await History.read(bus)
        with contextlib.suppress(FencedError):
            await history.add(bus, history.starting(path, files, prune=prune), "start")
            break
    fleet = history.fleet()
    for file, station in files.items():
        if fleet.get(station.id) != station:
            logger.warning("%s is not what runs: a later revision changed it. `tiepoint apply` brings it back", file)
    return fleet


async def follow(bus: Bus, fleet: dict[str, Station]) -> AsyncIterator[int]:
    """Keeps `fleet` up to date, and yields each revision. A station keeps its settings if the next cannot be read."""
    head = await bus.head(Lane.SETTINGS)
    known: dict[str, Station | None] = {}
    revision = 0
    if not head:
        fleet.clear()
        yield revision
    async for batch in bus.tail(Lane.SETTINGS, (), 0):
        for message in batch:
            try:
                version, station = _read(message)
                known[station_of(message.subject)] = station
                revision = version.revision
            except msgspec.DecodeError as error:
                logger.error("the settings on %s cannot be read, and are not used: %s", message.subject, error)
        if batch[-1].seq >= head:
            fleet.clear()
            fleet.update({name: station for name, station in known.items() if station})
            yield revision


def _read(message: Message) -> tuple[Version, Station | None]:
    version = msgspec.json.decode(message.body, type=Version)
    if version.v != FORMAT:
        raise msgspec.DecodeError(f"format {version.v} is not known to this release")
    return version, version.station()


def who() -> str:
    """As the host says. It is not authenticated."""
    try:
        return f"{getpass.getuser()}@{socket.gethostname()}"
    except (KeyError, OSError):
        return f"{os.getuid()}@{socket.gethostname()}"


def _full(file: Path) -> Path:
    """Links are not followed: a mounted folder's point somewhere new at each change."""
    return Path(os.path.abspath(file))  # noqa: PTH100
