"""Damage to what a stack has stored never lifts a limit, and never stops control."""

import asyncio
import os
import shutil
import time

import pytest

from tests.iec104 import until
from tests.system.stack import Up, command, json_of, station_files, tiepoint
from tiepoint.simulator.site import SimulatedSite


@pytest.fixture
async def site(tmp_path):
    (station,) = station_files(tmp_path / "stations", 1)
    async with SimulatedSite(station).running() as site:
        site.station = station
        yield site


async def limit(site, kw):
    await command(site.station, kw)
    await until(lambda: site.plant.p_kw > 1700 if kw < 0 else kw - 50 < site.plant.p_kw <= kw, 60)


def peak_kw(site, since):
    return max(kw for at, kw in site.history if at >= since)


@pytest.mark.slow(60)
async def test_a_log_that_is_cut_short_is_mended_from_the_database_alone(site, tmp_path):
    data = tmp_path / "data"
    async with Up(tmp_path / "stations", data):
        await limit(site, 600)
    stopped_at = time.monotonic()
    shutil.rmtree(data / "state")
    for block in (data / "nats").rglob("*.blk"):
        if (place := block.read_bytes().find(b'"command_received"')) > 0:
            os.truncate(block, place)
    async with Up(tmp_path / "stations", data) as up:
        await until(lambda: "has lost a part of its log" in up.output.read_text())
        assert peak_kw(site, stopped_at) <= 601
        await limit(site, -1)
    audit = await json_of("audit", site.station.id, "--data", data)
    assert (audit["verdict"], audit["chain"]["damage"], audit["replay"]["divergences"]) == ("unproven", [], 0)
    assert [each["asked"] for each in audit["commands"] if each["source"] == "operator"] == [
        "limit 600 kW",
        "lift the limit",
    ]


@pytest.mark.slow(70)
async def test_after_a_restore_a_later_limit_holds_until_the_grid_operator_lifts_it_whatever_else_is_damaged(
    site, tmp_path
):
    data, backup = tmp_path / "data", tmp_path / "backup.zip"
    async with Up(tmp_path / "stations", data):
        assert (await asyncio.to_thread(tiepoint, "backup", backup, "--data", data)).returncode == 0
        await limit(site, 600)
    stopped_at = time.monotonic()
    shutil.rmtree(data)
    assert (await asyncio.to_thread(tiepoint, "restore", backup, "--data", data)).returncode == 0
    (data / "signing-key.pem").write_text("damaged")
    async with Up(tmp_path / "stations", data) as up:
        assert "nothing is being recorded" in up.output.read_text()
        await until(lambda: "was restored from a backup" in up.output.read_text())
        assert peak_kw(site, stopped_at) <= 601
        await limit(site, -1)
    next(data.rglob("pg_control")).write_bytes(bytes(8192))
    async with Up(tmp_path / "stations", data) as up:
        assert "move it away to begin a new record" in up.output.read_text()
        await limit(site, 300)
