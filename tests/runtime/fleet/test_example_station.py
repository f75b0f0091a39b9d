from tests.stations import make_station
from tiepoint.runtime.fleet.settings import History


async def started_with(rig, folder, *stations):
    history, files = await History.read(rig.bus), {folder / f"{each.id}.toml": each for each in stations}
    await history.add(rig.bus, history.starting(folder, files, prune=False, example="simulated"), "apply")
    return sorted(history.fleet())


def on_one_port(*names):
    return [make_station(id=name, operator={"listen": "127.0.0.1:2404"}) for name in names]


async def test_the_example_gives_way_and_does_not_come_back_when_the_users_folder_is_forgotten(rig, tmp_path):
    await rig.join()
    example, mine = on_one_port("simulated", "mine")
    assert await started_with(rig, tmp_path, example) == ["simulated"]
    assert await started_with(rig, tmp_path, mine) == ["mine"]
    assert await started_with(rig, tmp_path, example) == ["mine"]


async def test_the_example_joins_no_fleet_unless_the_user_lists_it_beside_their_own(rig, tmp_path):
    await rig.join()
    example, mine = make_station(id="simulated"), make_station(id="mine")
    assert await started_with(rig, tmp_path, mine) == ["mine"]
    assert await started_with(rig, tmp_path, example) == ["mine"]
    assert await started_with(rig, tmp_path, mine, example) == ["mine", "simulated"]
