"""Runs compose.yaml without an engine: each service's command and environment, as a plain process.

A service gets a folder in place of its root, with only the secrets and volumes that it names. Every address becomes one
on loopback. The embedded PostgreSQL stands in for TimescaleDB. `sandbox` makes that folder a real, read-only root.
"""

import asyncio
import contextlib
import json
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import yaml

from tests.iec104 import until
from tests.system.stack import tiepoint
from tiepoint.runtime.children import Child
from tiepoint.runtime.sockets import free_port
from tiepoint.stack import embedded
from tiepoint.stack import record as record_folder
from tiepoint.stack.data_folder import DataFolder
from tiepoint_proto.station_file import load_stations

ROOT = Path(__file__).parents[2]
_PATH = re.compile(r"(?<!\.\.)/(run/secrets|etc/tiepoint|var/lib/tiepoint|tmp/tiepoint-health)")


def variables_of(profile):
    lines = (ROOT / "deploy" / f"{profile}.env").read_text().splitlines()
    return dict(line.split("=", 1) for line in lines if not line.startswith("#"))


def model(**variables):
    def value(found):
        return "$" if found[0] == "$$" else str(variables.get(found[1]) or found[2])

    return yaml.safe_load(re.sub(r"\$\$|\$\{(\w+):-(.*?)}", value, (ROOT / "compose.yaml").read_text()))


def mounts_of(service):
    """The source and target of each. A volume without a name has no source."""
    listed = (volume.split(":") for volume in service.get("volumes", ()))
    return [(None, parts[0]) if len(parts) == 1 else (parts[0], parts[1]) for parts in listed]


class Compose(contextlib.AsyncExitStack):
    def __init__(self, folder, profile=None, sites=(), **variables):
        super().__init__()
        self.folder, self.secrets, self._profile = folder, folder / "secrets", profile
        self._variables = (variables_of(profile) if profile else {}) | {"SITES": " ".join(sites)}
        self.ports, self.children, self._database = defaultdict(free_port), {}, None
        self.configure(**variables)
        made = tiepoint("secrets", self.secrets, *(f"--site={site}" for site in sites))
        assert made.returncode == 0, made.stderr
        self.push_async_callback(self.down)

    def configure(self, scale=None, **variables):
        """For the next `up`. With `scale={"audit": 2}`, the second replica is called `audit.2`."""
        self.model = model(**self._variables, **variables)
        self.services = {
            name: service
            for name, service in self.model["services"].items()
            if self._profile in service.get("profiles", [self._profile])
        }
        for name, count in (scale or {}).items():
            self.services |= {f"{name}.{number}": self.services[name] for number in range(2, count + 1)}

    async def up(self, *names):
        """By default all, leaving those that run. It returns once each is healthy or has ended well."""
        names = names or (*self.services,)
        if "database" in names and not self._database:
            await self._start_database()
        names = [name for name in names if name != "database"]
        await self.start(*(name for name in names if not (name in self.children and self.children[name].alive)))
        for name in names:
            await until(lambda name=name: self.is_well(name), 90)
        return self

    async def start(self, *names):
        for name in names:
            self._create(name)
        await asyncio.gather(*map(self._start_in_turn, names))

    async def down(self):
        """The volumes stay."""
        for is_bus in (False, True):
            running = [child for name, child in self.children.items() if name.startswith("nats") is is_bus]
            await asyncio.gather(*map(self.stop, running))
        if self._database:
            await self._database.child.stop()
        self.children, self._database = {}, None

    async def is_well(self, name):
        if check := self._service(name).get("healthcheck"):
            assert self.children[name].alive, self.children[name].last_words()
            return (await self.run(name, *check["test"][1:])).returncode == 0
        assert await self.children[name].wait() == 0, self.children[name].last_words()
        return True

    async def run(self, name, *command, text=True, stdin=None):
        """As `docker compose exec`, or `run` where the service is not running. By default its own command."""
        if name not in self.children:
            self._create(name)
        options = {"env": self._environment(name), "capture_output": True, "text": text, "timeout": 120, "input": stdin}
        command = self._command(name, command or self._service(name)["command"])
        return await asyncio.to_thread(subprocess.run, command, **options)

    @property
    def stations(self):
        return {station.id: station for station in load_stations(self.folder / "admin/etc/tiepoint/stations")}

    @property
    def station(self):
        (only,) = self.stations.values()
        return only

    def volume(self, name):
        (folder := self.folder / "volumes" / name).mkdir(parents=True, exist_ok=True)
        return folder

    def _service(self, name):
        return self.model["services"][name.partition(".")[0]]

    async def _start_in_turn(self, name):
        for other, needs in self._service(name).get("depends_on", {}).items():
            if needs["condition"] == "service_completed_successfully":
                await until(lambda other=other: self.children[other].process, 60)
                await self.is_well(other)
        self.children[name].start()

    async def stop(self, child):
        await child.stop()

    async def _start_database(self):
        given, folder = self.services["database"]["environment"], DataFolder(self.folder / "volumes/database")
        is_new = not folder.path.exists()
        if is_new:
            folder.create()
            password = (self.secrets / Path(given["POSTGRES_PASSWORD_FILE"]).name).read_bytes().strip()
            folder.write("postgres.password", password)
        folder.lock_fd = None
        self._database = server = await embedded.postgres_server(folder)
        await server.start()
        async with record_folder.connect(folder, server.url) as connection:
            if is_new:
                await connection.execute(f"CREATE DATABASE {given['POSTGRES_DB']} OWNER {given['POSTGRES_USER']}")
        self.ports["database", "5432"] = server.port

    def _create(self, name):
        service, root = self._service(name), self.folder / name
        shutil.rmtree(root, ignore_errors=True)
        (root / "run/secrets").mkdir(parents=True)
        (root / "tmp").mkdir()
        for secret in service.get("secrets", ()):
            shutil.copy(self.folder / self.model["secrets"][secret]["file"], root / "run/secrets" / secret)
        for source, target in mounts_of(service):
            (place := root / target[1:]).parent.mkdir(parents=True, exist_ok=True)
            if source is None:
                place.mkdir()
            elif source in self.model["volumes"]:
                place.symlink_to(self.volume(source))
            else:
                for file in shutil.copytree(ROOT / source, place).iterdir():
                    file.write_text(self._localised(name, file.read_text()))
        self.children[name] = Child(
            name, self._command(name, service["command"]), self._environment(name), root / "log"
        )

    def _environment(self, name):
        given = self._service(name).get("environment", {})
        return {key: self._localised(name, value or "") for key, value in given.items()}

    def _command(self, name, command):
        program, *arguments = command
        installed = Path(sys.executable).with_name(program)
        arguments = [self._localised(name, str(each)) for each in arguments]
        return [installed if installed.exists() else shutil.which(program), *arguments]

    def _localised(self, name, text):
        return _PATH.sub(lambda found: f"{self.folder / name}{found[0]}", self._on_loopback(name, text))

    def _on_loopback(self, name, text):
        def address(found):
            host, separator, port = found.groups()
            if host in self.services:
                return f"localhost{separator}{self.ports[host, port]}"
            return f"127.0.0.1{separator}{self.ports[name, port]}"

        hosts = "|".join(map(re.escape, (*self.services, "0.0.0.0", "127.0.0.1")))
        return re.sub(rf"(?<![\w.-])({hosts})([:/])(\d{{4}})\b", address, text)


async def audit_of(compose, station):
    done = await compose.run("admin", "tiepoint", "audit", station.id, "--json")
    return json.loads(done.stdout or '{"commands": []}')


async def recorded(compose, station, *limits_kw):
    """Waits until the audit has seen the last of these met. A command that was repeated counts once."""

    async def judged():
        audit = await audit_of(compose, station)
        return [(each["value"], each["outcome"]) for each in audit["commands"]][-1:] == [
            (limits_kw[-1], "met")
        ] and audit

    audit = await until(judged, 120)
    assert (*dict.fromkeys(each["value"] for each in audit["commands"] if each["outcome"] != "refused"),) == limits_kw
    assert (audit["chain"]["damage"], audit["replay"]["divergences"], audit["breaches"]) == ([], 0, [])
    return audit


def own_stations(folder):
    """A user's folder: a station on the port that the simulated one had, and one that speaks IEC 61850."""
    folder.mkdir()
    simulated = (ROOT / "deploy/compose/simulated.toml").read_text()
    (folder / "mine.toml").write_text(simulated.replace('id = "simulated"', 'id = "mine"'))
    (folder / "enel.toml").write_text((ROOT / "deploy/stations/enel.toml").read_text().replace(":10102", ":1102"))
    return folder
