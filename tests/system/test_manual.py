"""The manual's commands, run page by page in one folder, beside a simulated plant."""

import asyncio
import contextlib
import re
import shlex
import shutil
import subprocess

import pytest

from tests.system.stack import Up, tiepoint
from tests.test_docs import COMMANDS, ROOT
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.station_file import load_stations

ELSEWHERE = {
    "demo": "system/test_demo.py",
    "up example": "aggregator/test_ways.py",
    "commission plant.toml --simulate": "commissioning/test_commissioning.py",
    "telephone-order": "commissioning/test_telephone_order.py",
    "run audit --collect": "system/test_compose.py",
    "run console --collect": "console/test_sites.py",
    "run aggregator --portfolio portfolio.toml --collect": "console/test_sites.py",
    "up stations/ --data ./data --site": "system/test_compose.py",
    "points plant.toml --scl": "gateway/iec61850/test_enel.py",
    "plan portfolio.toml": "aggregator/test_files.py",
    "scan 127.0.0.1": "system/test_real_site.py",
    "commission plant.toml --data ./data --open-breaker --long": "commissioning/test_every_step.py",
    "check portfolio.toml": "cli/test_check.py",
    "forecast": "aggregator/forecasting/test_forecaster.py",
    "backtest": "aggregator/backtest/test_backtest.py",
    "simulate": "devices/test_faults.py",
}
"""These take minutes, or other files and servers. What they do is tested there."""
HERE = {
    r'--from "yesterday 10:00" --to "yesterday 12:00"': '--from "1h ago"',
    r'"yesterday 10:41:07"': '"5s ago"',
    r"\b(audit|replay) example": r"\1 plant",
    r"rollback 7 --station kalamata": "rollback 1 --station plant",
    r"read kalamata\.toml --watch": "read plant.toml",
    r"^commission plant\.toml +#.*": "commission plant.toml --yes --only link-loss",
    r"--for 30s": "--for 8s",
}
"""For the manual's names and times."""


def as_typed_here(line, endpoint):
    for pattern, here in HERE.items():
        line = re.sub(pattern, here, line)
    words = shlex.split(line.replace("192.0.2.10", endpoint), comments=True)
    assert words[0] != "scan" or words[1] == endpoint
    return words


@pytest.mark.timeout(600)
@pytest.mark.slow(200)
async def test_the_commands_of_the_manual_run(tmp_path):
    assert [test for test in ELSEWHERE.values() if not (ROOT / "tests" / test).is_file()] == []
    endpoint, file, up = f"127.0.0.1:{free_port()}", tmp_path / "plant.toml", None
    async with contextlib.AsyncExitStack() as stack:
        for line in (line for line in COMMANDS if not line.startswith(tuple(ELSEWHERE))):
            words = as_typed_here(line, endpoint)
            if words[0] == "up":
                up = up or await stack.enter_async_context(Up(file, tmp_path / "data"))
                continue
            done = await asyncio.to_thread(tiepoint, *words, cwd=tmp_path, stdin=subprocess.DEVNULL)
            # With nobody at the terminal to agree, commissioning only reads, and is incomplete.
            is_incomplete = words[0] == "commission" and "Verdict: incomplete" in done.stdout
            has_nothing_to_clear = words[0] == "clear-outside-limit" and "has no outside limit" in done.stdout
            assert done.returncode == (is_incomplete or has_nothing_to_clear), (line, done.stdout, done.stderr)
            if words == ["verify", "evidence.gz"] or "link-loss" in words:
                assert (done.returncode, "pass" in done.stdout.lower()) == (0, True), (line, done.stdout)
            if words == ["init", "plant.toml"]:
                text = file.read_text().replace("127.0.0.1:5020", endpoint)
                file.write_text(text.replace(":2404", f":{free_port()}"))
                (tmp_path / "stations").mkdir()
                shutil.copy(file, tmp_path / "stations")
                await stack.enter_async_context(SimulatedSite(*load_stations(file)).running())
    assert [(tmp_path / name).exists() for name in ("report.html", "new-data", "secrets")] == [True] * 3
