"""The regulator on a large and on a shaded plant. The second needs the recordings in TIEPOINT_TEST_DATA."""

import asyncio
import logging
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks.bars import Bars
from tests.conftest import OUTSIDE_DATA
from tests.devices import shaded
from tests.iec104 import Master, set_point, until
from tests.stations import TOKEN
from tests.system.stack import Up
from tiepoint.simulator.demo.station import station_text
from tiepoint.simulator.faults import fault
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.station_file import load_stations


async def slow_endpoint(scratch):
    bars, file = (
        Bars("100 inverters, the meter and the I/O behind one endpoint that takes 50 ms a request"),
        scratch / "station.toml",
    )
    file.write_text(station_text(TOKEN).replace("unit = 1\n", 'units = "10-108"\n'))
    (station,) = load_stations(file)
    site, began = SimulatedSite(station), time.monotonic()
    fault(site, "meter:slow-endpoint=0.05").inject()
    async with site.running(), Up(file, scratch / "data"):
        bars.at_most("Ready, with every inverter discovered", time.monotonic() - began, 30, " s")
        master = await Master.connect(station)
        for kw in (1000, 400):
            began = time.monotonic()
            assert await master.request(set_point(301, kw))
            await until(lambda kw=kw: site.plant.p_kw <= kw, 120)
            bars.at_most(f"Down to {kw} kW at the connection point", (met := time.monotonic()) - began, 15, " s")
            await asyncio.sleep(45)
            bars.at_most("  the highest P in the next 45 s", max(p for at, p in site.history if at >= met), kw, " kW")
            bars.note("  P at their end", f"{site.plant.p_kw:.1f} kW")
        master.close()
    return bars.missed


def measured_sun():
    bars, series = (
        Bars("Two measured days over 20 unevenly shaded inverters, under 50 %"),
        OUTSIDE_DATA / "pv_serf_east_1min.csv",
    )
    if not series.exists():
        bars.note("Not run", "no recordings")
        return False
    result = shaded.run(series, 0, 43 * 3600)
    bars.at_most("The highest P", result.peak_kw, shaded.LIMIT_KW, " kW")
    bars.at_most("Not delivered, of the energy that the limit allowed", 100 - 100 * result.share, 1.5, " %")
    bars.note("The same with every inverter at 50 %", f"{100 - 100 * result.equal_share:.2f} %")
    bars.note("Writes to each inverter", f"{result.writes_per_hour:.0f} an hour")
    return bars.missed


if __name__ == "__main__":
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(asyncio.run(slow_endpoint(Path(scratch))) | measured_sun())
