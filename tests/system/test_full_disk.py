import asyncio
import contextlib
import json
import shutil
import subprocess

import pytest

from tests.iec104 import INVALID, Master, set_point, until
from tests.system.stack import Up, tiepoint
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.station_file import load_stations


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=150m", "tmpfs", folder], capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(disk, leave_bytes):
    with contextlib.suppress(OSError), (disk / "filler").open("ab", 0) as filler:
        for _ in range(150 * 256):
            if leave_bytes and shutil.disk_usage(disk).free <= leave_bytes:
                break
            filler.write(bytes(4096))


async def test_on_a_full_disk_the_limit_holds_the_master_is_told_and_all_comes_back_by_itself(file, small_disk):
    (station,) = load_stations(file)
    async with SimulatedSite(station).running() as site, Up(file, small_disk / "data") as up:
        master = await Master.connect(station)
        assert await master.request(set_point(301, 1000))
        await until(lambda: site.plant.p_kw < 1000)
        site.history.clear()
        fill(small_disk, leave_bytes=10 << 20)
        await until(lambda: master.latest(118).value == 1)  # The audit has been stopped, and control has the reserve.
        assert shutil.disk_usage(small_disk).free > 15 << 20
        assert "The disk is nearly full" in up.output.read_text()
        assert await master.request(set_point(301, 999))
        fill(small_disk, leave_bytes=0)
        confirmed = [1000, 999]
        for kw in range(998, 900, -1):  # The last block of a file has room for a few more.
            if not await master.request(set_point(301, kw)):
                break
            confirmed.append(kw)
        await until(lambda: master.latest(118).value == 1 and master.latest(501).quality & INVALID)

        (small_disk / "filler").unlink()
        await until(lambda: master.latest(118).value == 0, 90)
        assert await master.request(set_point(301, 600))
        await until(lambda: site.plant.p_kw < 600)
        assert max(p_kw for _, p_kw in site.history) <= 1000
        audit = json.loads((await asyncio.to_thread(tiepoint, "audit", "demo", "--data", up.data, "--json")).stdout)
    assert [each["value"] for each in audit["commands"] if each["outcome"] != "refused"] == [*confirmed, 600]
    assert (audit["chain"]["damage"], audit["replay"]["divergences"], audit["breaches"]) == ([], 0, [])
