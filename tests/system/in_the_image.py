"""`make test-image`: the life of a deployment, from the Dockerfile's steps to a restore. It takes root and minutes."""

import json
import os
import shutil
import zipfile
from io import BytesIO

import pytest

from tests.iec104 import until
from tests.system.compose import audit_of, own_stations, recorded
from tests.system.sandbox import Image, Sandboxed, why_no_sandbox
from tests.system.stack import command
from tests.system.test_compose import speaks_iec_61850
from tiepoint.runtime.fleet.heartbeats import SERVICES
from tiepoint.simulator.site import SimulatedSite

pytestmark = pytest.mark.timeout(1800)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    assert not why_no_sandbox()
    assert os.geteuid() == 0, "it takes root, to give files to user 10001"
    folder = tmp_path_factory.mktemp("image")
    yield Image(folder)
    shutil.rmtree(folder)


async def output_of(compose, name, *words, stdin=None):
    done = await compose.run(name, *words, text=False, stdin=stdin)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


async def processor_ms_of(compose, name, *words):
    """Of one run in a service's sandbox, as the mean of 20."""
    timed = 'TIMEFORMAT="%3U %3S"; time for _ in {1..20}; do "$@" >/dev/null || exit; done'
    done = await compose.run(name, "bash", "-c", timed, "bash", *words)
    assert done.returncode == 0, done.stderr
    return sum(map(float, done.stderr.split())) / 20 * 1000


async def verified_up_to(compose, station, limit_kw):
    """The findings of an exported file, once it has that command. A file ends at the last signed checkpoint."""
    export = await compose.run("admin", "tiepoint", "audit", station.id, "--export", "-", text=False)
    if export.returncode == 2:
        print("Not yet:", export.stderr.decode().strip())
        return None
    checked = await compose.run("admin", "tiepoint", "verify", "-", "--json", text=False, stdin=export.stdout)
    assert checked.stdout, (export.stderr, checked.stderr)
    found = json.loads(checked.stdout)
    return limit_kw in [each["value"] for each in found["commands"]] and found


def seeds_in(compose):
    saved = compose.folder.glob("volumes/*/*/replica-1.json")
    return {str(file.parent.relative_to(compose.folder)): json.loads(file.read_text())["seed"] for file in saved}


async def test_a_deployment_from_its_quick_start_to_its_restore(tmp_path, image):
    async with Sandboxed(tmp_path, image) as compose:
        await compose.up()
        for name in ("prepare", "nats", *SERVICES):
            seen = await compose.run(name, "sh", "-c", "id -u; grep CapEff /proc/self/status; touch /new /opt/new")
            assert seen.stdout.split() == ["10001", "CapEff:", "0" * 16]
            assert seen.stderr.count("Read-only file system") == 2
        for name in SERVICES:
            assert (await output_of(compose, name, "ls", "/var/lib/tiepoint")).split() == [f"{name}-1".encode()]
        await command(compose.station, 300)
        await recorded(compose, compose.station, 300)
        check_ms = await processor_ms_of(compose, "gateway", *compose.services["gateway"]["healthcheck"]["test"][1:])
        command_ms = await processor_ms_of(compose, "gateway", "tiepoint", "health", "gateway")
        print(f"A container's check takes {check_ms:.1f} ms of a processor, and `tiepoint health` {command_ms:.0f} ms.")

        # The user's own stations, and more replicas.
        mine = {"STATIONS": own_stations(tmp_path / "mine"), "scale": {"audit": 3, "console": 2}}
        await compose.stop(compose.children["plant"])  # A new one has no limit left in its inverters.
        compose.configure(**mine)
        await compose.up("admin")
        station, enel = compose.stations["mine"], compose.stations["enel-example"]
        await compose.enter_async_context(SimulatedSite(enel).running())
        await compose.up()
        assert await speaks_iec_61850(enel)
        await command(station, 500)
        await recorded(compose, station, 500)
        for name in SERVICES:
            await until(lambda name=name: compose.is_well(name), 60)
            await output_of(compose, name, "tiepoint", "health", name)
        for service, count in mine["scale"].items():
            assert len({seed for folder, seed in seeds_in(compose).items() if service in folder}) == count

        # Evidence and a backup come out.
        assert (await until(lambda: verified_up_to(compose, station, 500), 150))["chain"]["damage"] == []
        backup = await output_of(compose, "backup")

        # An upgrade from one shared volume.
        await compose.down()
        seeds = seeds_in(compose)
        for folder in seeds:
            (tmp_path / folder).rename(compose.volume("state") / folder.rpartition("/")[2])
        await compose.up()
        assert (seeds_in(compose), list(compose.volume("state").iterdir())) == (seeds, [])

        # The host is lost, with its signing key.
        await compose.down()
        shutil.rmtree(tmp_path / "volumes")
        (compose.secrets / "signing-key.pem").write_bytes(zipfile.ZipFile(BytesIO(backup)).read("signing-key.pem"))
        await compose.up("prepare", "nats", "database")
        await output_of(compose, "backup", "tiepoint", "restore", "-", stdin=backup)
        await compose.up()
        assert [each["value"] for each in (await audit_of(compose, station))["commands"]][-1] == 500
        await command(station, 400)

        async def follows_on():
            audit = await audit_of(compose, station)
            return audit["commands"][-1]["value"] == 400 and audit

        assert (await until(follows_on, 120))["chain"]["damage"] == []
        assert await speaks_iec_61850(enel)
