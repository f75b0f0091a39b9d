"""`tiepoint` as a user runs it."""

import asyncio
import json
import subprocess
import sys
from pathlib import Path

from tests.iec104 import until

TIEPOINT = str(Path(sys.executable).with_name("tiepoint"))


def tiepoint(*arguments, **options):
    return subprocess.run([TIEPOINT, *map(str, arguments)], capture_output=True, text=True, timeout=180, **options)


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


class Up:
    def __init__(self, file, data, *arguments):
        self.data, self.output = data, data.with_suffix(".log")
        with self.output.open("w") as output:
            self.process = subprocess.Popen(
                [TIEPOINT, "up", file, "--data", data, *arguments], stdout=output, stderr=output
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
