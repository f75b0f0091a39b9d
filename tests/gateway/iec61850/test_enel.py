"""Enel's station over MMS, against the `iec61850` client."""

import asyncio

import pytest
from open61850.data import ArrayData, FloatData, StructureData, UIntData
from open61850.mms import MmsClient, operate

from tests.iec104 import until
from tests.stations import BATTERY, make_station, with_devices
from tiepoint.gateway.iec61850.model import Model
from tiepoint.gateway.iec61850.scl import scl_file
from tiepoint.gateway.iec61850.subscription import changes
from tiepoint_proto.events import CommandConfirmed, CommandRefused

iec61850 = pytest.importorskip("iec61850")
FC = iec61850.FC
OFF, ON, ACTING, ABOVE_CAPABILITY = range(4)
LOADS = [{"id": f"load-{kw}", "role": "load", "rated_kw": kw, "signals": {"shed": {"coil": 0}}} for kw in (20, 30)]


def test_another_parser_reads_the_scl_file_with_a_device_for_each_block():
    station = make_station(profile="enel", device=with_devices(BATTERY, *LOADS), operator={"goose": {"interface": "x"}})
    (ied,) = iec61850.parse_scl(scl_file(Model(station))).to_dict()["ieds"]
    devices = {each["inst"]: each for each in ied["access_points"][0]["server"]["logical_devices"]}
    assert list(devices) == ["PLANT", "GEN", "STO", "LOAD"]
    assert {node["ln_class"] for node in devices["PLANT"]["logical_nodes"]} >= {"DOPR", "MMXU", "DRCC", "FMAR"}


async def test_a_set_point_waits_for_its_activation_and_reports_tell_the_state(rig):
    await rig.start(profile="enel")
    operator = await rig.operator()
    assert await operator.master.client.read_float("DERPLANT/DOPR1.WRtg.setMag.f", FC.SP) == 2_000_000
    assert await operator.sets("limit_percent", 50)
    await operator.is_told("echo:limit_percent", 50)
    assert (await rig.target()).limit_kw is None
    assert await operator.sets("limit_on", 1)
    await operator.is_told("function_state:p", ACTING)
    await operator.is_told("active_power", 996, within=15)
    assert await operator.sets("limit_percent", 95)
    await operator.is_told("function_state:p", ON)
    assert await operator.sets("limit_on", 0)
    await operator.is_told("function_state:p", OFF)
    assert {each.cause for each in operator.master.told} == {3}


async def test_a_curve_is_edited_activated_and_still_there_after_a_restart(rig):
    await rig.start(profile="enel")
    operator, curve = await rig.operator(), "DERPLANT/FMAR2.PairArr"

    async def write(*pairs):
        await operator.master.client.write(f"{curve}.crvPts", FC.SP, [*map(list, pairs), *[[0.0, 0.0]] * 8])

    with pytest.raises(iec61850.IedError):
        await write((50.5, 100.0), (50.1, 0.0))
    await write((50.1, 100.0), (50.5, 0.0))
    assert await operator.sets("p_of_f_on", 1)
    await operator.is_told("function_state:p_of_f", ON)
    rig.site.plant.frequency_hz = 50.4
    await operator.is_told("function_state:p_of_f", ACTING)
    await rig.settles_at(500)
    await rig.stop("gateway")
    await rig.run("gateway")
    count, pairs = await (await rig.operator()).master.client.read(curve, FC.SP)
    assert (count, *pairs[1]) == (2, 50.5, 0)


async def test_structures_are_taken_as_the_standard_has_them(rig):
    """The `iec61850` client cannot send one."""
    await rig.start(profile="enel")
    pairs = [StructureData([FloatData(x), FloatData(y)]) for x, y in ((90, 40), (100, 0), (110, -40), *[(0, 0)] * 7)]

    def command():
        with MmsClient.connect("127.0.0.1", rig.station.operator.listen.port) as client:
            operate(client, "DERPLANT/DRCC1.OutPFSet", StructureData([FloatData(-0.95)]))
            client.write("DERPLANT/FMAR1.PairArr[SP]", StructureData([UIntData(3), ArrayData(pairs)]))

    await asyncio.to_thread(command)
    cos_phi, curve = [each.command for each in await until(lambda: both(rig))]
    assert (cos_phi.value, curve.curve) == (-0.95, ((90, 40), (100, 0), (110, -40)))


async def both(rig):
    return len(confirmed := await rig.events(CommandConfirmed)) == 2 and confirmed


async def test_who_may_not_control_is_refused_and_nothing_else_can_be_written(rig):
    await rig.start(profile="enel", operator={"capability": {"q": "local", "cos_phi": "na", "p_of_f": "autonomous"}})
    operator = await rig.operator()
    assert [await operator.sets(key, 0) for key in ("q_on", "q_kvar", "cos_phi_on", "p_of_f_on")] == [False] * 4
    test = operator.master.client.create_control_object("DERPLANT/DRCC1.WEna", iec61850.ControlModel.DIRECT_NORMAL)
    test.set_test(True)
    assert not (await test.operate(True)).success
    for ref, fc, value in ("DRCC1.WEna.ctlModel", FC.CF, 0), ("DOPR1.WRtg.setMag.f", FC.SP, 1.0):
        with pytest.raises(iec61850.IedError):
            await operator.master.client.write(f"DERPLANT/{ref}", fc, value)
    assert (await rig.events(CommandConfirmed), len(await rig.events(CommandRefused))) == ([], 5)
    await operator.reads("function_state:p_of_f", ON)
    assert await operator.master.client.read_int32("DERPLANT/DRCC1.PFCap.setVal", FC.SP) == 4


async def test_the_storage_takes_what_a_limit_would_curtail_and_loads_are_shed_in_part(rig):
    await rig.start(profile="enel", device=with_devices(BATTERY, *LOADS))
    operator, battery = await rig.operator(), rig.site.units["battery"]
    assert await operator.sets("limit_percent", 50)
    assert await operator.sets("limit_on", 1)
    await until(lambda: battery.p_kw < -495)
    await rig.settles_at(1000)
    assert await operator.sets("import_limit_percent", 20)
    await operator.reads("active_power:storage", -100, within=1)
    assert await operator.sets("shed_percent", 30)
    await until(lambda: rig.site.plant.load_kw == 30)


async def test_rubbish_costs_only_its_own_connection_and_the_allow_list_holds(rig):
    await rig.start(profile="enel", operator={"allow": ["127.0.0.1"]})
    operator, place = await rig.operator(), rig.station.operator.listen
    for source, data in ("127.0.0.1", b"\x03\x00\x00\x08junk"), ("127.0.0.2", b""):
        reader, writer = await asyncio.open_connection(place.host, place.port, local_addr=(source, 0))
        writer.write(data)
        assert await reader.read() == b""
        writer.close()
    assert await operator.sets("limit_percent", 50)


@pytest.mark.parametrize(
    ("before", "now", "commanded"),
    [
        ({}, (50, 0), []),
        ({}, (0, 1), ["limit_percent", "limit_on"]),
        ((50, 0), (50, 1), ["limit_percent", "limit_on"]),
        ((50, 1), (50, 1), []),
        ((50, 1), (40, 1), ["limit_percent"]),
        ((50, 1), (0, 0), ["limit_on", "limit_percent"]),
    ],
)
def test_only_a_change_in_goose_is_a_command_and_no_stale_set_point_is_ever_active(before, now, commanded):
    points = Model(make_station(profile="enel")).subscribed[:2]
    before, now = (dict(zip((point.key for point in points), each, strict=False)) for each in (before, now))
    assert [point.key for function in changes(points, before, now) for point in function] == commanded
