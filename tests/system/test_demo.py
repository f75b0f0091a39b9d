import asyncio
import os
import re
import shutil
import subprocess

import pytest

from tests.iec104 import until
from tests.system.stack import TIEPOINT
from tiepoint.simulator.demo.station import Demo


@pytest.mark.slow(60)
async def test_the_demo_tells_its_story(tmp_path):
    arguments = "demo", "--pause", "0", "--report", tmp_path / "report.html"
    demo = await asyncio.create_subprocess_exec(TIEPOINT, *arguments, stdout=subprocess.PIPE, cwd=tmp_path)
    story = (await demo.communicate())[0].decode()
    assert (demo.returncode, story.count("the master reads")) == (0, 7), story
    assert f"Verdict: pass. The report is {tmp_path / 'report.html'}" in story
    assert "Audit of demo: pass" in (tmp_path / "report.html").read_text()


@pytest.mark.slow(80)
async def test_the_aggregators_demo_plans_moves_a_reserve_and_yields_to_the_operator(tmp_path):
    arguments = "demo", "--portfolio", "--pause", "0", "--report", tmp_path / "report.html"
    demo = await asyncio.create_subprocess_exec(TIEPOINT, *arguments, stdout=subprocess.PIPE, cwd=tmp_path)
    story = (await demo.communicate())[0].decode()
    assert (demo.returncode, "it is out of service" in story, "Verdict: pass" in story) == (0, True, True), story
    assert "Market services" in (tmp_path / "report.html").read_text()


@pytest.mark.skipif(not shutil.which("tshark") or os.geteuid(), reason="capturing needs tshark and root")
async def test_tshark_finds_nothing_malformed_in_the_demo(tmp_path):
    demo, capture, log = Demo(tmp_path, "hedno", pause_s=0), tmp_path / "demo.pcapng", tmp_path / "tshark.log"
    port = demo.station.operator.listen.port

    def frames(*options):
        command = ["tshark", "-r", "-", "-d", f"tcp.port=={port},iec60870_104", *options]
        return subprocess.run(command, input=capture.read_bytes(), capture_output=True, check=True).stdout.decode()

    with capture.open("wb") as output, log.open("w") as errors:
        tshark = subprocess.Popen(
            ["dumpcap", "-i", "lo", "-f", f"tcp port {port}", "-w", "-"], stdout=output, stderr=errors
        )
    try:
        await until(lambda: "File:" in log.read_text())
        async with demo.running():
            await demo.tell()
    finally:
        tshark.terminate()
        tshark.wait()
    types = frames("-Y", "iec60870_asdu", "-T", "fields", "-e", "iec60870_asdu.typeid")
    assert set(re.findall(r"\d+", types)) >= {"1", "3", "9", "11", "46", "49", "100", "103"}
    assert frames("-Y", "_ws.malformed or (iec60870_104 and _ws.expert.severity == error)") == ""
