"""The folder of one `tiepoint up`: all that it stores, readable by its owner alone."""

import asyncio
import contextlib
import fcntl
import secrets
from collections.abc import AsyncIterator
from pathlib import Path

import msgspec

from tiepoint.runtime.private_files import try_lock, write_privately
from tiepoint_proto.errors import BadInputError

FORMAT = 1
_MARKER = "tiepoint.json"


class Process(msgspec.Struct):
    """A server or service of a running stack, as `tiepoint status` lists it."""

    name: str
    pid: int | None
    restarts: int


class Running(msgspec.Struct):
    """What other commands need to find a stack that is up."""

    pid: int
    ready: bool
    http: str
    nats_url: str
    db_url: str
    stations: list[str]
    processes: list[Process]


class Site(msgspec.Struct):
    """A stack at a plant, whose record a central audit collects through the NATS at `hub`."""

    name: str
    hub: str


class Servers(msgspec.Struct):
    """The servers that the last `tiepoint up` was given. None stands for the embedded one."""

    nats_url: str | None = None
    db_url: str | None = None
    site: Site | None = None


class _Marker(msgspec.Struct):
    """The file that shows a folder to be Tiepoint's, and gives the version of its layout."""

    format: int


class DataFolder:
    """The folder that --data names: its lock, its secrets, and the files that say what runs on it."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.lock_fd = -1
        self.signing_key = self.path / "signing-key.pem"

    def create(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if not (self.path / _MARKER).exists():
                if any(entry.name != "lost+found" for entry in self.path.iterdir()):
                    raise BadInputError(f"--data: {self.path} holds other files; give a new or empty folder")
                self.write(_MARKER, msgspec.json.encode(_Marker(FORMAT)))
            self.path.chmod(0o700)
        except OSError as error:
            raise BadInputError(f"--data: cannot use {self.path}: {error.strerror}") from None
        self.check()

    def check(self) -> None:
        try:
            marker = msgspec.json.decode((self.path / _MARKER).read_bytes(), type=_Marker)
        except PermissionError:
            raise BadInputError(f"--data: {self.path} belongs to another user; run this as that user") from None
        except (OSError, msgspec.DecodeError):
            raise BadInputError(f"--data: {self.path} is not the data folder of a `tiepoint up`") from None
        if marker.format > FORMAT:
            raise BadInputError(f"--data: {self.path} was written by a newer Tiepoint; upgrade this one")

    @contextlib.asynccontextmanager
    async def locked(self, patience_s: float = 5) -> AsyncIterator[None]:
        """Children inherit `lock_fd`, so the folder stays locked until the last of them has gone."""
        with (self.path / "lock").open("a") as file:
            for _ in range(int(patience_s * 10) + 1):
                if try_lock(file.fileno(), fcntl.LOCK_EX):
                    break
                await asyncio.sleep(0.1)
            else:
                raise BadInputError(f"--data: another Tiepoint is using {self.path}; stop it, or give another folder")
            self.lock_fd = file.fileno()
            (self.path / "running.json").unlink(missing_ok=True)
            try:
                yield
            finally:
                (self.path / "running.json").unlink(missing_ok=True)

    def running(self) -> Running | None:
        self.check()
        try:
            with (self.path / "lock").open() as file:
                if try_lock(file.fileno(), fcntl.LOCK_SH):
                    return None
            return msgspec.json.decode((self.path / "running.json").read_bytes(), type=Running)
        except FileNotFoundError:
            return None

    def announce(self, running: Running) -> None:
        self.write("running.json", msgspec.json.encode(running))

    def servers(self) -> Servers:
        file = self.path / "servers.json"
        return msgspec.json.decode(file.read_bytes(), type=Servers) if file.exists() else Servers()

    def remember(self, servers: Servers) -> None:
        self.write("servers.json", msgspec.json.encode(servers))

    def secret(self, name: str) -> str:
        """Made at first use."""
        if not (self.path / name).exists():
            self.write(name, secrets.token_hex(32).encode())
        return (self.path / name).read_text()

    def write(self, name: str, content: bytes) -> Path:
        return write_privately(self.path / name, content, "new")
