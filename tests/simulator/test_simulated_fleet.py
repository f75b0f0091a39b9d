"""`tiepoint simulate` with a folder of stations."""

import asyncio
import subprocess

import pytest
from msgspec.structs import replace

from tests.stations import TOKEN, make_station
from tests.system.stack import TIEPOINT, tiepoint
from tiepoint.simulator.demo.station import station_text
from tiepoint.simulator.fleet import SimulatedFleet
from tiepoint_proto.errors import BadInputError


async def test_each_station_of_a_folder_gets_its_plant_and_its_own_faults(tmp_path):
    for name in ("east", "west"):
        (tmp_path / f"{name}.toml").write_text(station_text(TOKEN).replace('"demo"', f'"{name}"'))
    arguments = "simulate", tmp_path, "--fault", "west/meter:wrong-sign"
    process = await asyncio.create_subprocess_exec(TIEPOINT, *arguments, stdout=subprocess.PIPE)
    try:
        assert [(await process.stdout.readline()).split()[1] for _ in range(2)] == [b"east", b"west"]
        read = [await asyncio.to_thread(tiepoint, "read", tmp_path / f"{name}.toml") for name in ("east", "west")]
    finally:
        process.terminate()
        await process.communicate()
    assert ["the inverters make" in done.stderr for done in read] == [False, True]


def test_a_shared_address_and_a_fault_without_its_station_are_refused():
    station = make_station()
    with pytest.raises(BadInputError, match="demo and twin both have devices at"):
        SimulatedFleet([station, replace(station, id="twin")])
    with pytest.raises(BadInputError, match="as in demo/meter:silent"):
        SimulatedFleet([station, replace(make_station(), id="twin")]).schedule(["meter:silent"])
