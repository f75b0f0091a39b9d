"""Commands a station while the line to its database is dead, then checks that the record lacks nothing.

python -m tests.system.outage [SECONDS]
"""

import asyncio
import logging
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

from tests.conftest import data_folder
from tests.iec104 import Master, set_point, until
from tests.system.cable import Cable
from tests.system.stack import Up, json_of, station_files
from tiepoint.simulator.site import SimulatedSite
from tiepoint.stack import embedded


async def outage(folder, seconds):
    """Returns the audit. It reads the database alone, so the audit service itself must have caught up."""
    (station,), limits_kw = station_files(folder / "stations", 1), []
    await (server := await embedded.postgres_server(data_folder(folder / "database"))).start()
    try:
        async with (
            Cable(server.port) as cable,
            SimulatedSite(station).running() as site,
            Up(
                folder / "stations",
                folder / "data",
                TIEPOINT_DB=server.url.replace(f":{server.port}/", f":{cable.port}/"),
            ),
        ):
            master, ends = await Master.connect(station), time.monotonic() + seconds
            # On a busy host the start itself can leave a gap before the first reading, which is not the outage's.
            ready_at = datetime.now(UTC).isoformat()
            cable.cut()
            while time.monotonic() < ends:
                limits_kw.append(kw := (900, 400)[len(limits_kw) % 2] + len(limits_kw) % 100)
                assert await master.request(set_point(301, kw))
                await until(lambda kw=kw: kw - 30 <= site.plant.p_kw <= kw)
                await asyncio.sleep(min(30, seconds / 4))
            cable.mend()

            async def caught_up():
                audit = await json_of("audit", "--db", server.url, station.id, "--from", ready_at, or_none=True)
                return audit and [(each["value"], each["outcome"]) for each in audit["commands"]] == met and audit

            met = [(kw, "met") for kw in limits_kw]
            return await until(caught_up, 180)
    finally:
        await server.child.stop()


if __name__ == "__main__":
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as scratch:
        audit = asyncio.run(outage(Path(scratch), float([*sys.argv[1:], 3600][0])))
    print(f"{len(audit['commands'])} commands met and recorded; {len(audit['gaps'])} gaps; {audit['verdict']}")
    sys.exit(audit["verdict"] != "pass")
