"""How long `tiepoint up` takes to be ready."""

import asyncio
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks.bars import Bars
from tests.stations import TOKEN
from tests.system.stack import Up
from tiepoint.simulator.demo.station import station_text
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.station_file import load_stations


async def main(scratch):
    bars, file, took_s = Bars("Starting one station"), scratch / "station.toml", []
    file.write_text(station_text(TOKEN))
    async with SimulatedSite(load_stations(file)[0]).running():
        for _ in range(6):
            began = time.monotonic()
            async with Up(file, scratch / "data"):
                took_s.append(time.monotonic() - began)
    bars.note("With a new data folder", f"{took_s[0]:.2f} s")
    bars.at_most("The slowest of five warm starts", max(took_s[1:]), 10, " s")
    return bars.missed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(asyncio.run(main(Path(scratch))))
