import asyncio
import json
import zipfile
from pathlib import Path

import pytest

from tests.iec104 import until
from tests.system.stack import Up, command, json_of, tiepoint
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.station_file import load_stations

BACKUP = Path(__file__).parents[1] / "formats" / "backup-1.zip"


@pytest.mark.slow(65)
async def test_a_backup_of_a_running_stack_brings_back_its_limit_its_record_and_its_key(file, tmp_path):
    (station,), backup, new = load_stations(file), tmp_path / "backup.zip", tmp_path / "new"
    async with SimulatedSite(station).running() as site:
        async with Up(file, tmp_path / "data") as up:
            await command(station, 600)
            await until(lambda: site.plant.p_kw < 600)
            done = await asyncio.to_thread(tiepoint, "backup", backup, "--data", up.data)
            assert "the bus, the database and the signing key" in done.stdout, done.stderr
            assert backup.stat().st_mode & 0o077 == 0
            refused = await asyncio.to_thread(tiepoint, "restore", backup, "--data", up.data)
            assert (refused.returncode, "stop every service first" in refused.stderr) == (2, True)
            before = await json_of("audit", "demo", "--data", up.data)
        done = await asyncio.to_thread(tiepoint, "restore", backup, "--data", new)
        assert done.returncode == 0, done.stderr
    async with SimulatedSite(station).running() as site, Up(file, new):  # A plant that has forgotten its limit.
        await until(lambda: 570 < site.plant.p_kw < 600)
        await command(station, 400)
        after = await json_of("audit", "demo", "--data", new)
    assert [each["value"] for each in after["commands"]] == [600, 400]
    assert (after["chain"]["damage"], after["replay"]["divergences"]) == ([], 0)
    assert after["chain"]["keys"] == before["chain"]["keys"]
    assert "is not empty" in tiepoint("restore", backup, "--data", new).stderr


async def test_a_lost_bus_is_restored_beside_a_database_that_is_kept(rig, db_url):
    restoring = "restore", BACKUP, "--nats", rig.nats.url
    assert (await asyncio.to_thread(tiepoint, "restore", BACKUP, "--db", db_url)).returncode == 0
    recorded = await json_of("audit", "demo", "--db", db_url)
    assert "holds a record" in (await asyncio.to_thread(tiepoint, *restoring, "--db", db_url)).stderr
    assert "Restored the bus," in (await asyncio.to_thread(tiepoint, *restoring)).stdout
    rig.db_url = db_url
    await rig.join()
    await rig.run("arbiter", "audit")
    assert (await rig.target()).limit_kw == 600

    async def has_gone_on():
        audit = await json_of("audit", "demo", "--db", db_url)
        return audit["replay"]["events"] > recorded["replay"]["events"] and audit

    assert [each["value"] for each in (await until(has_gone_on))["commands"]] == [600], "each event is there once"


def with_manifest(path, **changes):
    with zipfile.ZipFile(BACKUP) as source, zipfile.ZipFile(path, "w") as copy:
        copy.writestr("backup.json", json.dumps(json.loads(source.read("backup.json")) | changes))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "cannot read"),
        (lambda path: path.write_bytes(BACKUP.read_bytes()[:-100]), "not a whole file"),
        (lambda path: path.write_bytes(BACKUP.read_bytes()[:900] + b"xx" + BACKUP.read_bytes()[902:]), "is "),
        (with_manifest, "not a whole file"),
        (lambda path: with_manifest(path, format=2), "a newer Tiepoint"),
    ],
)
def test_a_bad_backup_is_refused_before_anything_is_changed(tmp_path, make, message):
    make(file := tmp_path / "backup.zip")
    done = tiepoint("restore", file, "--data", tmp_path / "data")
    assert (done.returncode, message in done.stderr, (tmp_path / "data").exists()) == (2, True, False)
