"""Register images of real devices, served over Modbus, against pysunspec2's reading of the same server."""

import asyncio

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from tests.stations import make_station
from tiepoint.devices.drivers.scan import scan
from tiepoint.devices.equipment.field import Field
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator.devices.modbus_server import ModbusEndpoint
from tiepoint.simulator.devices.registers import SimulatedDevice
from tiepoint_proto.values import Duration, Endpoint

IMAGES = {
    **dict.fromkeys(("fronius_igplus_v11", "fronius_symo_3_float", "outback_oghi8048a_7xx"), "inverter"),
    **dict.fromkeys(("sma_sunnyboy_3_6", "solaredge_se33k_a", "solaredge_se33k_b"), "inverter"),
    **dict.fromkeys(("meter_acurev1310", "meter_acuvim2", "meter_veris_e51c2"), "meter"),
}
# The units of pysunspec2's definitions that Tiepoint holds in thousands.
KILO = {"W", "Watts", "var", "Var", "VAR", "V", "Volts", "Wh", "WH"}


def by_pysunspec2(port):
    """Every point that it can read, by address."""
    device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", port, timeout=5)
    device.base_addr_list = [40000, 0, 50000, 4096]
    device.scan(full_model_read=False)
    device.connect()
    points = {}
    for model in device.model_list:
        if model.model_def and model.model_id in (*range(101, 125), *range(201, 215), 701, 702, 704, 713, 802):
            model.read()
            points |= {model.model_addr + point.offset: point for point in model.points.values()}
    device.disconnect()
    return {key for key in device.models if isinstance(key, int)}, points


def test_every_image_is_listed(outside_data):
    assert {file.stem for file in (outside_data / "sunspec").iterdir()} == IMAGES.keys()


@pytest.mark.parametrize(("image", "role"), IMAGES.items())
async def test_it_is_discovered_and_read_as_pysunspec2_reads_it(outside_data, image, role):
    lines = (line.split() for line in (outside_data / "sunspec" / f"{image}.txt").read_text().splitlines())
    memory = {int(address): int(value, 16) for address, value in lines if value != "unreadable"}
    endpoint = Endpoint(f"tcp://127.0.0.1:{(port := free_port())}")
    server = ModbusEndpoint(endpoint, {1: SimulatedDevice({"holding": memory})})
    station = make_station(device=[{"id": "real", "role": role, "model": "sunspec", "address": endpoint}])
    await server.start()
    try:
        models, points = await asyncio.to_thread(by_pysunspec2, port)
        found, *behind_it = [each async for _, each in scan(endpoint, [1], Duration(5), Duration(0))]
        with Field().devices(station, lambda _: None) as devices:
            await (poller := devices["real"]).poll()
    finally:
        await server.stop()
    assert found.role == role
    assert [each.role for each in behind_it] == ["meter"] * (role == "inverter" and 202 in models)
    assert set(map(int, found.remark.split("models ")[1].split(" at ")[0].split(", "))) == models
    registers, ours = poller.polled_registers() | poller.unit.model.ratings, poller.readings | poller.ratings
    theirs = {}
    for name, register in registers.items():
        point = points[register.address]
        try:
            value = point.cvalue
        except Exception:  # pysunspec2 raises where a value's scale factor is not implemented.
            value = None
        theirs[name] = value if value is None else value / (1000 if point.pdef.get("units") in KILO else 1)
    print(found, ours)
    assert ours == pytest.approx(theirs)
    assert "active_power" in ours
    expected = {"solaredge_se33k_b": 24.767, "sma_sunnyboy_3_6": None}
    assert ours["active_power"] == expected.get(image, ours["active_power"])
