"""Each kind of device and of connection, under the real services."""

import asyncio
import os
import time
import tty

import pytest

from tests.devices.test_faults import changed, limited, polls, problems
from tests.iec104 import INVALID, set_point, single, until
from tests.stations import make_station
from tiepoint.devices.equipment.field import Field
from tiepoint.devices.survey import survey
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.events import Sampled
from tiepoint_proto.vocabulary import Signal

CONTROLLER = """
limit = [{ ioa = 2001, command = "C_SE_NC_1", scale = 1000, value = "kw", echo = 1003 }]
reactive = [{ ioa = 2003, command = "C_DC_NA_1", value = 1 }, { ioa = 2002, command = "C_SE_NB_1", value = "kvar" }]
[signals]
active_power = { ioa = 1001, scale = 1000 }
reactive_power = { ioa = 1002 }
state_of_charge = { ioa = 1004 }
"""


def only(**inverter):
    """One inverter of 2000 kW in place of the two."""
    return lambda devices: [devices[0] | {"rated_kw": 2000, "rated_kvar": 1200} | inverter, *devices[2:]]


@pytest.mark.parametrize(
    ("model", "unit", "limit", "reactive"),
    [
        ("huawei-sun2000", 1, {40125: [250]}, {40123: [0xFF6A]}),
        ("huawei-smartlogger", 0, {40428: [250]}, {40422: [0xFFFF, 0xF448]}),
        ("sungrow-sg", 1, {5006: [0xAA], 5007: [250]}, {5035: [0xA2], 5036: [0xFF06]}),
        ("sma-tripower", 9, {40023: [2500]}, {40022: [0xFA24]}),
    ],
)
async def test_a_shipped_model_writes_the_vendors_registers(rig, model, unit, limit, reactive):
    """Open loop, so that the counts are exact: 25 % less the margin, and 300 kvar absorbed."""
    await rig.start(device=lambda devices: only(model=model, unit=unit)(devices)[::2])
    master, device = await rig.master(), rig.site.inverters["inverter-1"]
    for command in (set_point(301, 504), single(203, 1), set_point(303, 300), set_point(305, 1)):
        assert await master.request(command)
    await until(lambda: {address: words for _, address, words in device.writes} == limit | reactive)
    await rig.settles_at(500)
    assert await master.request(set_point(301, -1))
    await until(lambda: rig.site.plant.p_kw > 1700)
    assert (await problems(rig), set(master.values(123)) <= {0}) == ([], True)


async def test_a_park_controller_on_104_is_limited_read_and_missed_like_any_device(rig, tmp_path):
    (tmp_path / "park.toml").write_text(CONTROLLER)
    address = f"iec104://127.0.0.1:{free_port()}"
    await rig.start(device=only(role="generator", model=str(tmp_path / "park.toml"), address=address, unit=300))
    master = await limited(rig)
    for command in (single(203, 1), set_point(303, 300), set_point(305, 1)):
        assert await master.request(command)
    await until(lambda: abs(rig.site.plant.q_kvar + 300) < 10)
    assert rig.site.inverters["inverter-1"].points[2001] == pytest.approx(0.6, abs=0.01)
    assert (await rig.log.latest(Sampled)).event.signals[Signal.STATE_OF_CHARGE] == 50
    rig.inject("inverter-1:silent")
    await until(lambda: master.latest(105).value == 1)
    rig.inject("inverter-1:silent=0")
    rig.inject("inverter-1:restart")
    await until(lambda: master.latest(105).value == 0)
    await rig.settles_at(600)
    assert set(master.values(123)) <= {0}


async def test_a_range_of_units_over_rtu_on_tcp(rig):
    def rtu(devices):
        address = devices[0]["address"].replace("tcp", "rtu+tcp")
        inverters = {"id": "roof", "role": "inverter", "model": "sunspec", "units": "5-8", "sunspec_base": 1000}
        return [each | {"address": address} for each in (inverters, *devices[2:])]

    await rig.start(device=rtu)
    await limited(rig)
    assert list(rig.site.inverters) == ["roof-5", "roof-6", "roof-7", "roof-8"]


async def test_rtu_on_a_serial_port():
    """Two pseudo-terminals with a null-modem cable between them."""
    (one, ours), (other, theirs), loop = os.openpty(), os.openpty(), asyncio.get_running_loop()
    for source, sink in ((one, other), (other, one)):
        tty.setraw(source)
        loop.add_reader(source, lambda source=source, sink=sink: os.write(sink, os.read(source, 4096)))

    def on(port):
        address = f"rtu://{os.ttyname(port)}:115200:8N1"
        return make_station(device=lambda devices: [each | {"address": address} for each in devices])

    try:
        async with SimulatedSite(on(theirs)).running():
            with Field().devices(station := on(ours), print) as devices:
                found = await survey(station, devices)
    finally:
        for source in (one, other):
            loop.remove_reader(source)
        for descriptor in (one, other, ours, theirs):
            os.close(descriptor)
    assert [each.problem for each in found] == [None] * 4
    assert [each.values.get("active_power") for each in found[:3]] == pytest.approx([900, 900, 1776], abs=5)


async def test_a_relays_bits_a_weather_station_and_a_battery_reach_the_operator_and_the_record(rig):
    def more(devices):
        bits = {"overcurrent_2": {"holding": 4, "bit": 1}, "rocof": {"holding": 4, "bit": 9, "invert": True}}
        bits |= {"earth_fault_1": {"holding": 6, "type": "uint32", "bit": 17}}
        weather = {"irradiance": {"input": 0, "scale": 0.1}, "module_temperature": {"input": 1, "type": "int16"}}
        added = [
            {"role": "relay", "signals": bits},
            {"role": "weather", "signals": weather},
            {"role": "storage", "model": "sunspec"},
        ]
        return devices + [
            each | {"id": each["role"], "address": devices[0]["address"], "unit": 10 + n}
            for n, each in enumerate(added)
        ]

    await rig.start(device=more, plant={"poll_every": "200ms", "pv_peak_kw": 2200})
    master, relay = await rig.master(), rig.site.devices["relay"]
    relay.memory["holding"] |= {4: 0b10, 6: 0b10}
    await until(lambda: [(each := master.latest(ioa)) and each.value for ioa in (107, 117, 109)] == [1, 1, 1])
    assert (await master.interrogate())[106].quality == INVALID

    async def sampled():
        signals = (await rig.log.latest(Sampled)).event.signals
        return [signals.get(name) for name in ("irradiance", "available_power", "state_of_charge")] == [900, 1782, 50]

    await until(sampled)


async def test_capacity_is_what_the_equipment_allows_whatever_the_weather(rig):
    await rig.start()
    master = await rig.master()
    rig.site.plant.inverters[1].sky = lambda _: 0
    rig.inject("inverter-1:stopped")
    await until(lambda: master.latest(511).value == 50)


async def test_a_chp_takes_only_its_steps(rig):
    await rig.start(device=changed("inverter-1", role="generator", steps_percent=[0, 50, 75, 100]))
    await limited(rig, 1200)
    assert rig.site.plant.inverters[0].limit_percent == 50


async def test_a_rule_sheds_a_load_without_taking_the_plant_over_its_limit(rig):
    pump = {"id": "pump", "role": "load", "unit": 9, "rated_kw": 200, "signals": {"shed": {"coil": 0}}}
    rule = {"id": "low-frequency", "signal": "frequency", "below": 49.5, "shed": "pump"}
    services = "gateway", "arbiter", "devices", "telemetry", "watchdog"
    await rig.start(
        *services, device=lambda devices: [*devices, pump | {"address": devices[0]["address"]}], rule=[rule]
    )
    await limited(rig, 800)
    since, rig.site.plant.frequency_hz = time.monotonic(), 49.4
    await until(lambda: rig.site.plant.load_kw == 0)
    await polls(rig, 20)
    assert rig.peak_kw(since) <= 801
    rig.site.plant.frequency_hz = 50
    await until(lambda: rig.site.plant.load_kw == 200)


async def test_the_operator_switches_lfsm_o_and_the_curves(rig):
    await rig.start(reactive={"q_of_u_lag": "500ms"})
    master, plant = await limited(rig, 1000), rig.site.plant
    for command in (single(206, 1), single(205, 1), set_point(305, 4)):
        assert await master.request(command)
    plant.frequency_hz, plant.voltage_kv = 50.7, 21
    await rig.settles_at(600)
    await until(lambda: abs(plant.q_kvar + 264) < 10)


async def test_behind_a_slow_endpoint_limit_writes_go_before_polls(rig):
    inverters = {"id": "row", "role": "inverter", "model": "sunspec", "units": "10-29"}
    await rig.start(device=lambda devices: [inverters | {"address": devices[0]["address"]}, *devices[2:]])
    rig.inject("meter:slow-endpoint=0.02")
    requests = []
    for device in rig.site.inverters.values():
        device.refresh = lambda device=device, refresh=device.refresh: (requests.append(len(device.writes)), refresh())
    await polls(rig, 3)
    await limited(rig, 600)
    first = requests.index(1)
    assert sorted(requests[first : first + 40]) == [1] * 20 + [2] * 20, "forty writes, with no poll between"
