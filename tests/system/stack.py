"""`tiepoint` as a user runs it."""

import asyncio
import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

from tests.iec104 import Master, set_point, until
from tests.stations import TOKEN
from tiepoint.simulator.demo.station import station_text
from tiepoint_proto.station_file import load_stations

TIEPOINT = str(Path(sys.executable).with_name("tiepoint"))


def tiepoint(*arguments, timeout=180, **options):
    return subprocess.run([TIEPOINT, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options)


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


class Up:
    def __init__(self, file, data, *arguments, **variables):
        self.data, self.output = data, data.with_suffix(".log")
        with self.output.open("w") as output:
            self.process = subprocess.Popen(
                [TIEPOINT, "up", file, "--data", data, *arguments],
                stdout=output,
                stderr=output,
                env=os.environ | variables,
            )

    async def __aenter__(self):
        try:
            await until(lambda: "tiepoint ready" in self.output.read_text() or self.process.poll() is not None, 120)
            assert self.process.poll() is None, self.output.read_text()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_):
        self.process.terminate()
        await until(lambda: self.process.poll() is not None)

    async def pids(self):
        status = await asyncio.to_thread(tiepoint, "status", "--data", self.data, "--json")
        return {each["name"]: each["pid"] for each in json.loads(status.stdout)["processes"]}

    @property
    def running(self):
        return json.loads((self.data / "running.json").read_text())


async def json_of(*arguments, or_none=False):
    done = await asyncio.to_thread(tiepoint, *arguments, "--json")
    assert done.stdout or or_none, done.stderr
    return json.loads(done.stdout or "null")


async def command(station, kw):
    """Limits the station as its operator does, connecting again until that is confirmed."""

    async def confirmed():
        with contextlib.suppress(OSError, AssertionError), contextlib.closing(await Master.connect(station)) as master:
            asking = asyncio.create_task(master.request(set_point(301, kw)))
            await asyncio.wait([asking, master.reading], return_when=asyncio.FIRST_COMPLETED)
            return not asking.cancel() and asking.result()
        return False

    await until(confirmed, 90)


def station_files(folder, count, more=""):
    folder.mkdir(exist_ok=True)
    for number in range(count):
        (folder / f"{number}.toml").write_text(station_text(TOKEN).replace('"demo"', f'"plant-{number}"') + more)
    return load_stations(folder)
