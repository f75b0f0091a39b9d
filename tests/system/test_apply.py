import asyncio
import contextlib

import pytest

from tests.iec104 import Master, set_point, until
from tests.system.stack import Up, command, json_of, station_files, tiepoint
from tiepoint.simulator.site import SimulatedSite


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.slow(90)
async def test_stations_come_change_and_go_while_the_others_run_on(tmp_path):
    folder, data = tmp_path / "stations", tmp_path / "data"
    stays, comes = station_files(folder, 2)
    later = (folder / "1.toml").rename(tmp_path / "1.toml")

    async def run(*arguments, code=0):
        done = await asyncio.to_thread(tiepoint, *arguments, "--data", data)
        assert done.returncode == code, done.stderr
        return done.stdout + done.stderr

    async with contextlib.AsyncExitStack() as stack:
        _, site = [await stack.enter_async_context(SimulatedSite(each).running()) for each in (stays, comes)]
        up = await stack.enter_async_context(Up(folder, data))
        pids, master = await up.pids(), await Master.connect(stays)

        assert await run("apply", later) == "plant-1: added\nStored as revision 2.\n"
        other = await Master.connect(comes)
        assert await other.request(set_point(302, 50))
        await until(lambda: 970 < site.plant.p_kw < 1000)

        edit(later, "max_power_kw = 2000", "max_power_kw = 1000")
        assert "plant-1: plant.max_power_kw: 2000 -> 1000\nNothing was changed." in await run(
            "apply", later, "--dry-run"
        )
        await run("apply", later)
        await until(lambda: 470 < site.plant.p_kw < 500)
        assert "1000 -> 2000\nStored as revision 4." in await run("rollback", 2)
        await until(lambda: 970 < site.plant.p_kw < 1000)
        assert not other.closed, "a change that the link does not depend on leaves it up"

        edit(later, str(comes.operator.listen), str(stays.operator.listen))
        assert "the running station plant-0" in await run("apply", later, code=2)
        assert "there is no revision 9" in await run("rollback", 9, code=2)

        site.history.clear()
        assert "plant-1: removed" in await run("apply", folder, "--prune")
        await until(lambda: other.closed)
        with pytest.raises(ConnectionRefusedError):
            await Master.connect(comes)
        assert "plant-1: added" in await run("rollback", 4)
        await command(comes, 1500)
        assert max(p_kw for _, p_kw in site.history) <= 1000, "its limit outlived its removal"

        assert await master.request(set_point(301, 700))
        assert (await up.pids(), any(master.values(118))) == (pids, False)
        assert "plant-0: starting over" not in up.output.read_text()
    history = await json_of("history", "plant-1", "--data", data)
    assert [(each["revision"], each["how"]) for each in history] == [
        *((2, "apply"), (3, "apply"), (4, "rollback"), (5, "apply"), (6, "rollback"))
    ]
