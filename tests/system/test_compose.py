import http.client
import json
import re
import shutil
import ssl
import subprocess
from importlib.metadata import version

import pytest

from tests.iec104 import Master, until
from tests.system.cable import Cable
from tests.system.compose import ROOT, Compose, model
from tests.system.stack import Up, command, tiepoint
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet.heartbeats import SERVICES
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.events import Lane
from tiepoint_proto.station_file import load_stations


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


def admin_url(compose):
    return compose.children["admin"].environment["TIEPOINT_NATS"]


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="needs docker-compose, but no engine")
@pytest.mark.parametrize("profile", [None, "cluster", "observability"])
def test_docker_compose_accepts_it(profile):
    options = ["--profile", profile, "--env-file", f"deploy/{profile}.env"] if profile else []
    done = subprocess.run(["docker-compose", *options, "config", "-q"], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_versions_are_pinned_ports_stay_on_loopback_and_every_mounted_file_is_there():
    services = model()["services"]
    assert set(SERVICES) < set(services)
    assert services["gateway"]["image"] == f"tiepoint:{version('tiepoint')}"
    assert all(re.search(r":v?\d+\.\d+\.\d+", each["image"]) for each in services.values())
    published = {port for each in services.values() for port in each.get("ports", ())}
    assert published == {f"127.0.0.1:{port}:{port}" for port in (2404, 8480, 3000)}
    mounted = [volume.split(":")[0] for each in services.values() for volume in each.get("volumes", ())]
    assert [each for each in mounted if each not in model()["volumes"] and not (ROOT / each).exists()] == []


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_unit(tmp_path):
    unit = (ROOT / "deploy/tiepoint.service").read_text().replace("/opt/tiepoint/bin/tiepoint", "/bin/true")
    (file := tmp_path / "tiepoint.service").write_text(unit)
    done = subprocess.run(["systemd-analyze", "verify", "--man=no", file], capture_output=True, text=True)
    assert [line for line in done.stderr.splitlines() if "tiepoint" in line] == []
    assert done.returncode == 0


@pytest.mark.slow(85)
async def test_its_commands_run_a_station_over_tls_and_a_site_sends_its_record_when_its_link_allows(tmp_path, file):
    (far,) = load_stations(file)
    async with Compose(tmp_path, sites=["hill"]) as compose:
        await compose.up()
        await command(compose.station, 300)
        await recorded(compose, compose.station, 300)
        trust = ssl.create_default_context(cafile=compose.secrets / "ca.pem")
        api = http.client.HTTPSConnection("localhost", compose.ports["console", "8480"], context=trust)
        api.request("GET", "/api/v1/openapi.json")
        assert json.load(api.getresponse())["info"]["title"] == "Tiepoint"
        logs = "".join(child.output.read_text() for child in compose.children.values())
        assert not any(file.read_text().strip() in logs for file in compose.secrets.glob("*.password"))
        assert all("STREAM.CREATE" in line for line in logs.splitlines() if "Violation" in line)
        assert all(json.loads(line)["service"] for name in SERVICES for line in compose.children[name].output.open())

        cable = await compose.enter_async_context(Cable(compose.ports["nats", "7422"]))
        files = f"ca={compose.secrets}/ca.pem&password_file={compose.secrets}/nats-site-hill.password"
        hub = f"tls://site-hill@localhost:{cable.port}?{files}"
        async with SimulatedSite(far).running() as site, Up(file, tmp_path / "site", "--site=hill", "--hub", hub) as up:
            await command(far, 900)
            await recorded(compose, far, 900)
            cable.cut()
            for kw in (700, 500):
                await command(far, kw)
                await until(lambda kw=kw: site.plant.p_kw < kw)
            master = await Master.connect(far)
            assert (await master.interrogate())[118].value == 0, "a cut line to the centre is no fault of the plant's"
            master.close()
            assert len((await audit_of(compose, far))["commands"]) == 1
            await command(compose.station, 200)
            await recorded(compose, compose.station, 300, 200)
            cable.mend()
            assert (await recorded(compose, far, 900, 700, 500))["verdict"] == "pass"

            async with (
                Bus(admin_url(compose), "test").reached() as centre,
                Bus(up.running["nats_url"], "test").reached() as leaf,
            ):
                for sender, receiver, station in ((centre, leaf, "a"), (leaf, centre, "b")):
                    await sender.store(subject := f"tiepoint.{station}.command_confirmed", b"{}", station)
                    await centre.at("hill").head()
                    assert await receiver.last(subject) is None, "no command crosses the link"


@pytest.mark.slow(70)
async def test_a_cluster_that_loses_its_leader_loses_no_command(tmp_path):
    async with Compose(tmp_path, "cluster") as compose:
        await compose.up()
        station, limits_kw = compose.station, [900]
        await command(station, 900)
        async with Bus(admin_url(compose), "test").reached() as bus:

            async def leader_of_three():
                cluster = (await bus.info(Lane.LOG))["cluster"]
                return [each["current"] for each in cluster["replicas"]] == [True, True] and cluster.get("leader")

            for kw in (600, 300):
                leader = compose.children[await until(leader_of_three, 90)]
                leader.process.kill()
                await leader.wait()
                await command(station, kw)
                limits_kw.append(kw)
                await recorded(compose, station, *limits_kw)
                leader.start()
                await until(lambda leader=leader: compose.is_well(leader.name), 90)


def test_secrets_are_made_once_and_kept(tmp_path):
    folder = tmp_path / "secrets"
    assert tiepoint("secrets", folder).returncode == 0
    before = {file.name: file.read_bytes() for file in folder.iterdir()}
    assert {*model()["secrets"], "ca-key.pem"} == {*before}
    assert (folder.stat().st_mode & 0o777, (folder / "ca-key.pem").stat().st_mode & 0o777) == (0o700, 0o600)
    assert "Nothing is missing" in tiepoint("secrets", folder).stdout
    tiepoint("secrets", folder, "--site", "hill", "--host", "192.0.2.7")
    assert "Nothing is missing" in tiepoint("secrets", folder).stdout
    changed = {file.name for file in folder.iterdir() if before.get(file.name) != file.read_bytes()}
    assert changed == {"nats-site-hill.password", "nats-users.conf"} | {
        f"{server}{part}.pem" for server in ("nats", "console") for part in ("", "-key")
    }
    assert "holds other files" in tiepoint("secrets", tmp_path).stderr
    assert "without a port" in tiepoint("secrets", folder, "--host", "centre:7422").stderr
