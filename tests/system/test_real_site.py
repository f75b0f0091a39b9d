"""The manual's page "From a cabinet to a station file", followed at a site that is built from the data sheets."""

import asyncio
import json
import re
from collections import deque
from pathlib import Path

import pytest

from tests.iec104 import set_point, until
from tests.real_site import RealSite
from tests.rig import CONTROL
from tests.system.stack import tiepoint
from tiepoint.runtime.sockets import free_port
from tiepoint_proto.events import Sampled
from tiepoint_proto.station_file import load_stations

PAGE = (Path(__file__).parents[2] / "docs" / "from-a-cabinet.md").read_text()
PLANT, TRANSFORMERS, INPUTS, OUTPUTS, ABSENT, _ = re.findall(r"```toml\n(.*?)```", PAGE, re.S)


async def run(*arguments):
    return await asyncio.to_thread(tiepoint, *arguments)


async def test_from_a_scan_to_a_limit_that_is_held_at_the_meter(rig, tmp_path):
    site, file = await rig.enter_async_context(RealSite().running()), tmp_path / "plant.toml"
    plant = PLANT.replace("2404", str(free_port()))
    scans = await asyncio.gather(
        *(run("scan", f"127.0.0.1:{port}", "--timeout", "5s", "--prefix", port) for port in site.ports)
    )
    meter, huaweis, sungrows, inputs, outputs = (each.stdout for each in scans)
    assert "add current_transformer and voltage_transformer" in meter

    file.write_text(plant + meter + huaweis + sungrows + inputs + outputs)
    warnings = " ".join((await run("read", file)).stderr.split())
    assert re.search(r"is the voltage ratio.* is the current ratio.* a factor of 5\.\d+ is missing", warnings)

    file.write_text(plant + meter + TRANSFORMERS + huaweis + sungrows + inputs + INPUTS + outputs + OUTPUTS + ABSENT)
    checked, read = await asyncio.gather(run("check", file), run("read", file, "--json"))
    assert (checked.returncode, read.returncode, read.stderr) == (0, 0, ""), checked
    metered = json.loads(read.stdout)[0]["values"]
    assert (metered["active_power"], metered["voltage_12"]) == pytest.approx((site.plant.p_kw, 20), rel=0.005)
    assert not any(device.writes for device in (*site.huaweis, *site.sungrows, site.outputs))

    (rig.station,) = load_stations(file)
    await rig.join()
    await rig.run(*CONTROL)
    assert await (await rig.master()).request(set_point(301, 200))
    seen_kw = deque(maxlen=50)
    await until(lambda: seen_kw.append(site.plant.p_kw) or sum(190 < kw <= 200.5 for kw in seen_kw) == 50, 60)
    samples = await rig.events(Sampled)
    counted_kwh = next(each.others["export_energy"] for each in samples if "export_energy" in each.others)
    assert 345_600 <= counted_kwh <= site.meter.export_wh + 0.1
