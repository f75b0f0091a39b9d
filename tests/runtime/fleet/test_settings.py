import pytest

from tests.stations import make_station
from tiepoint.runtime.bus.connection import FencedError
from tiepoint.runtime.fleet.difference import differences
from tiepoint.runtime.fleet.settings import History, apply_at_start, follow
from tiepoint_proto.errors import BadInputError


def resized(station, kw):
    return make_station(id=station.id, plant={"max_power_kw": kw}, operator={"listen": str(station.operator.listen)})


async def test_a_reboot_undoes_no_later_change_but_an_edited_file_counts(rig, tmp_path):
    await rig.join()
    a, b, file = make_station(id="a"), make_station(id="b"), tmp_path / "a.toml"

    async def start(files):
        return await apply_at_start(rig.bus, tmp_path, files, prune=True)

    assert await start({file: a, tmp_path / "b.toml": b}) == {"a": a, "b": b}
    await rig.apply(applied := resized(a, 1500), c := make_station(id="c"))
    assert await start({file: a, tmp_path / "b.toml": b}) == {"a": applied, "b": b, "c": c}
    assert await start({file: (edited := resized(a, 1800))}) == {"a": edited, "c": c}


async def test_of_two_changes_at_once_one_is_refused(rig, tmp_path):
    await rig.join()
    first, second = [await History.read(rig.bus) for _ in range(2)]
    await first.add(rig.bus, first.applying({tmp_path: make_station(id="a")}, prune=False), "apply")
    with pytest.raises(FencedError):
        await second.add(rig.bus, second.applying({tmp_path: make_station(id="b")}, prune=False), "apply")
    assert list((await History.read(rig.bus)).fleet()) == ["a"]


async def test_a_station_keeps_its_settings_when_the_next_cannot_be_read(rig):
    await rig.join()
    await rig.apply(rig.station)
    await rig.bus.store("tiepoint-settings.demo", b'{"v": 2}', "newer")
    following = follow(rig.bus, fleet := {})
    assert await anext(following) == 1
    await following.aclose()
    assert fleet == {"demo": rig.station}
    with pytest.raises(BadInputError, match="this release cannot read"):
        await History.read(rig.bus)


def test_a_difference_names_devices_and_shows_no_token():
    before = make_station()
    after = make_station(
        operator={"listen": str(before.operator.listen)},
        device=lambda devices: [each | {"address": str(before.devices[0].address)} for each in devices[1:]],
        party=lambda parties: [parties[0] | {"token_sha256": "f" * 64}, *parties[1:]],
    )
    assert list(differences(before, after)) == ["device.inverter-1: removed", "party.trader.token_sha256: changed"]
