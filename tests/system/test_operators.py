import contextlib
import re
from pathlib import Path

import pytest

from tests.iec104 import until
from tests.rig import Operator
from tests.system.stack import Up, json_of
from tiepoint.masters import master_for
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.station_file import load_stations

EXAMPLES = Path(__file__).parents[2] / "deploy" / "stations"
HALVED = {
    "hedno": ({"limit_percent": 50}, "2.4.3 vi, viii"),
    "elering-c-park": ({"limit_kw": 4000, "limit_on": 1}, "point list: AGC, emergency limits"),
    "loebau": ({"limit_percent": 50}, "section 4, P limit"),
    "enel": ({"limit_percent": 50, "limit_on": 1}, "paper 0163, P function"),
}


@pytest.mark.slow(55)
async def test_one_stack_runs_the_examples_of_all_four_operators_and_judges_each_by_its_own_clauses(tmp_path):
    (folder := tmp_path / "stations").mkdir()
    for example in EXAMPLES.glob("*.toml"):
        text = example.read_text()
        for address in set(re.findall(r"127\.0\.0\.1:\d+", text)):
            text = text.replace(f'{address}"', f'127.0.0.1:{free_port()}"')
        (folder / example.name).write_text(text)
    stations = load_stations(folder)
    assert {station.profile.name for station in stations} == HALVED.keys()
    async with contextlib.AsyncExitStack() as stack:
        for station in stations:
            await stack.enter_async_context(SimulatedSite(station).running())
        up, operators = await stack.enter_async_context(Up(folder, tmp_path / "data")), {}
        for station in stations:
            operators[station.id] = Operator(await stack.enter_async_context(master_for(station).connected()), station)
            for key, value in HALVED[station.profile.name][0].items():
                assert await operators[station.id].sets(key, value)
        for station in stations:
            most_kw = station.plant.max_power_kw
            await operators[station.id].reads("active_power", 0.485 * most_kw, within=0.015 * most_kw)

            async def is_met(station=station):
                audit = await json_of("audit", station.id, "--data", up.data)
                return audit["commands"][-1]["outcome"] == "met" and audit

            audit = await until(is_met, 60)
            assert (audit["verdict"], audit["commands"][-1]["clause"]) == ("pass", HALVED[station.profile.name][1])
