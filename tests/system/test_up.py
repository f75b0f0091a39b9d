import asyncio
import json
import os
import signal
import socket
import stat
import subprocess
import sys
from urllib.parse import urlsplit

import asyncpg
import pytest

from tests.iec104 import Master, set_point, until
from tests.system.stack import Up, alive, tiepoint
from tiepoint.audit.store import database
from tiepoint.runtime.fleet.heartbeats import SERVICES
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.station_file import load_stations


async def test_whatever_is_killed_comes_back_and_no_limit_or_event_is_lost(file, tmp_path):
    (station,) = load_stations(file)
    async with SimulatedSite(station).running() as site, Up(file, tmp_path / "data") as up:
        master = await Master.connect(station)
        assert await master.request(set_point(301, 600))
        await until(lambda: site.plant.p_kw < 600)
        site.history.clear()
        before = await up.pids()
        assert sorted(before) == sorted([*SERVICES, "nats", "postgres"])
        for pid in before.values():
            os.kill(pid, signal.SIGKILL)

        async def all_back():
            return all(pid != before[name] and alive(pid) for name, pid in (await up.pids()).items())

        async def confirmed():
            try:
                return await (await Master.connect(station)).request(set_point(302, 10))
            except OSError:
                return False

        async def recorded():
            async with database.connect(up.running["db_url"]) as db:
                return await db.fetchval("SELECT count(*) FROM tiepoint.events WHERE kind = 'command_confirmed'") == 2

        await until(all_back, 60)
        await until(confirmed, 60)
        await until(lambda: site.plant.p_kw < 200, 60)
        await until(recorded, 60)
        assert max(p_kw for _, p_kw in site.history) <= 600
        pids = await up.pids()
    assert up.process.returncode == 0
    assert not any(map(alive, pids.values()))
    assert tiepoint("status", "--data", up.data).returncode == 1
    audit = json.loads(tiepoint("audit", station.id, "--data", up.data, "--json").stdout)
    assert [each["ioa"] for each in audit["commands"] if each["outcome"] != "refused"] == [301, 302]
    assert (audit["chain"]["damage"], audit["chain"]["pinned"], audit["replay"]["divergences"]) == ([], True, 0)


async def test_it_keeps_others_out_and_leaves_nothing_running_when_killed(file, tmp_path):
    async with Up(file, tmp_path / "data") as up:
        output, running = up.output.read_text(), up.running
        assert "device meter: tcp://127.0.0.1" in output
        assert "cannot connect: connection refused" in output
        assert not stat.S_IMODE(up.data.stat().st_mode) & 0o066
        bus, db = urlsplit(running["nats_url"]), urlsplit(running["db_url"])
        assert (bus.password in output, db.password in output) == (False, False)
        with pytest.raises(asyncpg.InvalidPasswordError):
            await asyncpg.connect(running["db_url"].replace(db.password, "guess"))
        with socket.create_connection((bus.hostname, bus.port)) as stranger, stranger.makefile("rwb", 0) as stream:
            stream.readline()
            stream.write(b"CONNECT {}\r\nPING\r\n")
            assert b"Authorization Violation" in stream.readline()
        second = await asyncio.to_thread(tiepoint, "up", file, "--data", up.data)
        assert (second.returncode, "another Tiepoint is using" in second.stderr) == (2, True)
        pids = await up.pids()
        up.process.kill()
        await until(lambda: not any(map(alive, pids.values())))
    async with Up(file, tmp_path / "data") as again:
        assert again.running["ready"]


def test_a_port_in_use_is_said_plainly(file, tmp_path):
    listen = load_stations(file)[0].operator.listen
    with socket.create_server((listen.host, listen.port)):
        done = tiepoint("up", file, "--data", tmp_path / "data")
    assert done.returncode == 2
    assert f"operator.listen: cannot listen on {listen}: the port is in use" in done.stderr


def test_a_folder_with_other_files_is_not_taken_over(file, tmp_path):
    done = tiepoint("up", file, "--data", tmp_path)
    assert (done.returncode, "holds other files" in done.stderr) == (2, True)


def test_a_service_may_open_as_many_files_as_the_hard_limit_allows():
    program = (
        "import asyncio, resource; from tiepoint.runtime.replicas.process import run_until_stopped;"
        "resource.setrlimit(resource.RLIMIT_NOFILE, (64, 512)); run_until_stopped(asyncio.sleep(0));"
        "print(resource.getrlimit(resource.RLIMIT_NOFILE)[0])"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "512\n"
