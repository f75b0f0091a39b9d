"""Runs compose.yaml without an engine: each service's command and environment, as a plain process.

A service gets a folder in place of its root, with only the secrets and volumes that it names. Every address becomes one
on loopback. The embedded PostgreSQL stands in for TimescaleDB.
"""

import asyncio
import contextlib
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
_PATH = re.compile(r"(?<!\.\.)/(run/secrets|etc/tiepoint|var/lib/tiepoint)")


def variables_of(profile):
    lines = (ROOT / "deploy" / f"{profile}.env").read_text().splitlines()
    return dict(line.split("=", 1) for line in lines if not line.startswith("#"))


def model(**variables):
    text = (ROOT / "compose.yaml").read_text()
    return yaml.safe_load(re.sub(r"\$\{(\w+):-(.*?)}", lambda found: variables.get(found[1]) or found[2], text))


class Compose(contextlib.AsyncExitStack):
    def __init__(self, folder, profile=None, sites=()):
        super().__init__()
        self.folder, self.secrets = folder, folder / "secrets"
        self.model = model(**variables_of(profile) if profile else {}, SITES=" ".join(sites))
        self.services = {
            name: service
            for name, service in self.model["services"].items()
            if profile in service.get("profiles", [profile])
        }
        self.ports, self.children = defaultdict(free_port), {}
        made = tiepoint("secrets", self.secrets, *(f"--site={site}" for site in sites))
        assert made.returncode == 0, made.stderr

    async def up(self, *names):
        """By default all. It returns once each is healthy or has ended well."""
        await self._start_database()
        names = [name for name in names or self.services if name != "database"]
        for name in names:
            self._prepare(name)
        await asyncio.gather(*map(self._bring_up, names))
        for name in names:
            await until(lambda name=name: self.is_well(name), 60)
        return self

    async def is_well(self, name):
        if check := self.services[name].get("healthcheck"):
            assert self.children[name].alive, self.children[name].last_words()
            return (await self.run(name, *check["test"][1:])).returncode == 0
        assert await self.children[name].wait() == 0, self.children[name].last_words()
        return True

    async def run(self, name, *command):
        """As `docker compose run`."""
        options = {"env": self.children[name].environment, "capture_output": True, "text": True, "timeout": 120}
        return await asyncio.to_thread(subprocess.run, self._command(name, command), **options)

    @property
    def station(self):
        return load_stations(self.folder / "admin/etc/tiepoint/stations")[0]

    async def _bring_up(self, name):
        for other, needs in self.services[name].get("depends_on", {}).items():
            if needs["condition"] == "service_completed_successfully":
                await until(lambda other=other: self.children[other].process)
                await self.is_well(other)
        self.children[name].start()
        self.push_async_callback(self.children[name].stop)

    async def _start_database(self):
        given, folder = self.services["database"]["environment"], DataFolder(self.folder / "database")
        folder.create()
        folder.lock_fd = None
        folder.write(
            "postgres.password", (self.secrets / Path(given["POSTGRES_PASSWORD_FILE"]).name).read_bytes().strip()
        )
        server = await embedded.postgres_server(folder)
        self.push_async_callback(server.child.stop)
        await server.start()
        async with record_folder.connect(folder, server.url) as connection:
            await connection.execute(f"CREATE DATABASE {given['POSTGRES_DB']} OWNER {given['POSTGRES_USER']}")
        self.ports["database", "5432"] = server.port

    def _prepare(self, name):
        service, root = self.services[name], self.folder / name
        (root / "run/secrets").mkdir(parents=True)
        for secret in service.get("secrets", ()):
            shutil.copy(self.folder / self.model["secrets"][secret]["file"], root / "run/secrets" / secret)
        for source, target, *_ in (volume.split(":") for volume in service.get("volumes", ())):
            (place := root / target[1:]).parent.mkdir(parents=True, exist_ok=True)
            if source in self.model["volumes"]:
                (volume := self.folder / "volumes" / source).mkdir(parents=True, exist_ok=True)
                place.symlink_to(volume)
            else:
                for file in shutil.copytree(ROOT / source, place).iterdir():
                    file.write_text(self._localised(name, file.read_text()))
        environment = {key: self._localised(name, value or "") for key, value in service.get("environment", {}).items()}
        self.children[name] = Child(name, self._command(name, service["command"]), environment, root / "log")

    def _command(self, name, command):
        program, *arguments = command
        return [Path(sys.executable).with_name(program), *(self._localised(name, str(each)) for each in arguments)]

    def _localised(self, name, text):
        published = {port.split(":")[-1]: n for n, each in self.services.items() for port in each.get("ports", ())}

        def address(found):
            host, port = found.groups()
            if host in self.services:
                return f"localhost:{self.ports[host, port]}"
            return f"127.0.0.1:{self.ports[published.get(port, name), port]}"

        hosts = "|".join(map(re.escape, (*self.services, "0.0.0.0", "127.0.0.1")))
        text = re.sub(rf"(?<![\w.-])({hosts}):(\d{{4}})\b", address, text)
        return _PATH.sub(lambda found: f"{self.folder / name}{found[0]}", text)
