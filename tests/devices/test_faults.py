"""Faults that people in this field have met, each told to the simulated plant behind real Modbus."""

import asyncio
import contextlib
import time

import pytest
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU
from pymodbus.pdu.register_message import ReadHoldingRegistersResponse

from tests.iec104 import INVALID, set_point, until
from tests.rig import CONTROL
from tiepoint.devices.drivers.errors import DeviceError
from tiepoint.devices.drivers.line import Line
from tiepoint.devices.drivers.modbus_unit import ModbusUnit
from tiepoint.runtime.log.local_copy import LocalCopy
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator import faults
from tiepoint_proto.events import CustodyChanged, DeviceChanged, OutsideLimitCleared, Sampled
from tiepoint_proto.station import Device
from tiepoint_proto.values import Duration, Endpoint
from tiepoint_proto.vocabulary import OUTSIDE

MODEL = """
limit = [{ holding = 10, scale = 0.1, value = "percent" }]
[signals]
active_power = { holding = 0, type = "int32", scale = 0.001 }
"""


def changed(name, **keys):
    return lambda devices: [each | keys if each["id"] == name else each for each in devices]


def modelled(tmp_path, settings="", **keys):
    (tmp_path / "model.toml").write_text(settings + MODEL)
    return changed("inverter-1", model=str(tmp_path / "model.toml"), rated_kw=1000, **keys)


async def limited(rig, kw=600):
    master = await rig.master()
    assert await master.request(set_point(301, kw))
    await rig.settles_at(kw)
    return master


async def polls(rig, count):
    """Waits for that many more samples."""
    first = (await rig.log.latest(Sampled)).seq

    async def enough():
        return (await rig.log.latest(Sampled)).seq >= first + count

    await until(enough, 60)


async def problems(rig):
    return [(event.device, event.problem) for event in await rig.events(DeviceChanged) if event.problem]


@pytest.mark.parametrize("fault", ["shifting-scale", "needs-enabling-again", "one-connection", "reverts=3"])
async def test_limits_are_met_and_held_all_the_same(rig, fault):
    await rig.start()
    rig.inject(f"inverter-1:{fault}")
    await limited(rig, 1000)
    await limited(rig, 600)
    since = time.monotonic()
    await polls(rig, 40)
    assert 570 <= rig.peak_kw(since) <= 601
    assert (await problems(rig), rig.site.endpoints[0].connections) == ([], 1)


async def test_nothing_is_written_while_nothing_changes(rig):
    await rig.start()
    await limited(rig)
    await polls(rig, 60)
    before = [len(each.writes) for each in rig.site.inverters.values()]
    await polls(rig, 40)
    assert [len(each.writes) for each in rig.site.inverters.values()] == before


async def test_asleep_is_no_fault_and_all_ones_is_no_number(rig):
    await rig.start()
    master = await limited(rig)
    since = time.monotonic()
    for fault in ("inverter-1:asleep", "inverter-2:all-ones", "meter:all-ones"):
        rig.inject(fault)
    await until(lambda: master.latest(501).quality == INVALID)
    points = await master.interrogate()
    assert (points[105].value, points[511].value, points[123].value, await problems(rig)) == (0, 100, 0, [])
    assert 570 <= points[501].value <= 602
    assert rig.peak_kw(since) <= 601


@pytest.mark.parametrize(
    ("fault", "kw"), [("restart", 600), ("restart-keeping-registers", 600), ("restart-keeping-registers", 0)]
)
async def test_a_limit_that_is_gone_or_only_seems_to_be_there_is_applied_again(rig, fault, kw):
    await rig.start()
    await limited(rig, kw)
    rig.inject(f"inverter-1:{fault}")
    await until(lambda: rig.site.inverters["inverter-1"].inverter.limit_percent is not None)
    await rig.settles_at(kw)


async def test_for_a_device_that_tells_nothing_the_meter_shows_that_its_limit_is_gone(rig, tmp_path):
    (tmp_path / "mute.toml").write_text("reads_back = false\n" + MODEL.replace("active_power", "state"))
    await rig.start(device=changed("inverter-1", model=str(tmp_path / "mute.toml"), rated_kw=1000))
    await limited(rig)
    rig.inject("inverter-1:restart")
    await until(lambda: rig.site.inverters["inverter-1"].inverter.limit_percent is not None, 45)
    await rig.settles_at(600)


async def test_the_others_make_room_for_an_inverter_that_ignores_its_limit(rig):
    await rig.start()
    rig.inject("inverter-1:ignores-limit")
    assert await (await rig.master()).request(set_point(301, 1200))
    await rig.settles_at(1200, below_kw=130)
    assert ("inverter-1", "it accepts its limit and stays above it") in await problems(rig)


async def test_a_setting_in_flash_is_written_within_its_budget_but_a_cut_never_waits(rig, tmp_path):
    await rig.start(device=modelled(tmp_path, "writes_per_day = 48\n"))
    rig.inject("inverter-1:flash=8")
    master, flash = await limited(rig), rig.site.inverters["inverter-1"]
    for kw in range(700, 1300, 50):
        assert await master.request(set_point(301, kw))
        await polls(rig, 3)
    assert len(flash.writes) <= 2
    await limited(rig, 200)
    assert await problems(rig) == []


@pytest.mark.parametrize(
    ("fault", "settings"), [("deaf-after-connect=0.5", 'pause_after_connect = "1s"\n'), ("hangs-up-if-idle=0.5", "")]
)
async def test_the_pause_after_connecting_belongs_to_the_model(rig, tmp_path, fault, settings):
    devices = modelled(tmp_path, settings, address=f"tcp://127.0.0.1:{free_port()}")
    await rig.start(device=devices, prepare=lambda site: faults.fault(site, f"inverter-1:{fault}").inject())
    await limited(rig)
    assert (await problems(rig), rig.site.endpoints[0].connections) == ([], 1)


async def test_writes_keep_their_spacing_and_a_keep_alive_renews_the_limit(rig, tmp_path):
    await rig.start(device=modelled(tmp_path, 'write_spacing = "700ms"\nkeep_alive = "100ms"\nwrite_function = 6\n'))
    await limited(rig)
    writes = rig.site.inverters["inverter-1"].writes
    await until(lambda: len(writes) >= 6)
    assert writes[5][0] - writes[0][0] > 4 * 0.7


@pytest.mark.parametrize("scheme", ["tcp", "rtu+tcp"])
async def test_a_late_reply_is_never_taken_for_the_next_requests(scheme):
    framer, timed_out = (FramerSocket if scheme == "tcp" else FramerRTU)(DecodePDU(is_server=True)), asyncio.Event()

    async def device(reader, writer):
        """Each register holds its own address. The first answer comes only after the time-out."""
        with contextlib.closing(writer):
            while data := await reader.read(256):
                _, request = framer.handleFrame(data, 0, 0)
                await timed_out.wait()
                reply = ReadHoldingRegistersResponse(
                    dev_id=1, transaction_id=request.transaction_id, registers=[request.address]
                )
                writer.write(framer.buildFrame(reply))

    async with await asyncio.start_server(device, "127.0.0.1", port := free_port()):
        line = Line(endpoint := Endpoint(f"{scheme}://127.0.0.1:{port}"))
        unit = ModbusUnit(
            line, Device(id="a", role="meter", model="sunspec", address=endpoint, timeout=Duration(1)), print
        )
        with pytest.raises(DeviceError, match="no answer"):
            await unit.words("holding", range(11, 12))
        asyncio.get_running_loop().call_later(0.05, timed_out.set)
        assert await unit.words("holding", range(22, 23)) == [22]
        line.close()


async def test_word_order_is_set_per_device_and_register_and_a_wrong_one_is_invalid_and_said_once(rig, caplog):
    signals = {
        "active_power": {"input": 0, "type": "int32", "scale": 0.001},
        "frequency": {"input": 2, "type": "float32", "word_order": "high_first"},
    }
    meter = {"id": "meter", "role": "meter", "unit": 3, "word_order": "low_first", "signals": signals}
    await rig.start(
        device=lambda devices: [
            meter | {"address": each["address"]} if each["id"] == "meter" else each for each in devices
        ]
    )
    master = await limited(rig)
    rig.site.devices["meter"].contacts["active_power"], since = 595, time.monotonic()
    rig.inject("meter:swapped-words")
    await until(lambda: master.latest(501).quality == INVALID)
    assert ((await master.interrogate())[509].value, rig.peak_kw(since) <= 601) == (5000, True)
    assert caplog.text.count("active_power is implausible") == 1


async def test_an_implausible_rating_never_becomes_a_set_point(rig, tmp_path, caplog):
    (tmp_path / "model.toml").write_text(MODEL + '[ratings]\nrated_kw = { holding = 2, type = "uint32" }\n')
    devices = changed("inverter-1", model=str(tmp_path / "model.toml"))
    await rig.start(device=devices, prepare=lambda site: faults.fault(site, "inverter-1:swapped-words").inject())
    assert await (await rig.master()).request(set_point(301, 1200))
    await rig.settles_at(1200, below_kw=130)
    assert (rig.site.inverters["inverter-1"].writes, caplog.text.count("rated_kw is implausible")) == ([], 1)


async def test_a_wrong_address_spoils_only_its_own_point(rig, caplog):
    def without_the_register(site):
        del site.devices["cabinet"].memory["input"][7]

    signals = {"rocof": {"input": 7}, "relay_fault": {"input": 6}, "breaker_closed": {"discrete": 0}}
    await rig.start(prepare=without_the_register, device=changed("cabinet", signals=signals))
    points = await (await rig.master()).interrogate()
    assert [points[ioa].quality for ioa in (117, 104, 100)] == [INVALID, 0, 0]
    await polls(rig, 5)
    assert caplog.text.count("rocof cannot be read: illegal address") == 1


async def test_when_the_controller_dies_the_devices_own_fallback_holds_and_is_not_taken_for_anothers(rig):
    await rig.start(device=changed("inverter-1", fallback_percent=20))
    inverter = rig.site.inverters["inverter-1"]
    await until(lambda: inverter.get(704, "WMaxLimPctRvrtTms") == 60)
    master = await limited(rig, 1000)
    await rig.stop("devices")
    rig.inject("inverter-1:reverts=1")
    await until(lambda: inverter.inverter.limit_percent == 20)
    rig.inject("inverter-1:reverts=0")
    await rig.run("devices")
    await until(lambda: inverter.inverter.limit_percent > 45)
    assert await master.request(set_point(301, 100))
    await until(lambda: inverter.get(704, "WMaxLimPctRvrt") <= 5)
    assert all(custody.outside is None for custody in (await rig.log.latest(CustodyChanged)).event.inverters.values())


async def test_a_silent_device_delays_no_other_and_no_command(rig):
    await rig.start(device=changed("cabinet", timeout="10m"))
    rig.inject("cabinet:silent")
    await polls(rig, 3)
    await limited(rig)
    assert await problems(rig) == [], "its request has not even timed out"


async def test_a_limit_from_outside_is_signalled_never_raised_and_ends_when_they_lift_it(rig):
    await rig.start(plant={"poll_every": "200ms", "outside_party": "agent"})
    master, inverters = await rig.master(), rig.site.plant.inverters
    for name in rig.site.inverters:
        rig.inject(f"{name}:outside-limit=30")
    await until(lambda: master.latest(123).value == 2)
    assert ((target := await rig.target()).limit_kw, target.set_by) == (600, OUTSIDE)

    assert await master.request(set_point(301, 1500))
    await polls(rig, 10)
    assert [device.writes for device in rig.site.inverters.values()] == [[], []]
    await limited(rig, 200)
    since = time.monotonic()
    await rig.stop("devices")
    await rig.run("devices")
    assert await master.request(set_point(301, -1))
    await until(lambda: [each.limit_percent for each in inverters] == [30, 30])
    await polls(rig, 10)
    assert (rig.peak_kw(since) <= 600, (await rig.target()).set_by) == (True, OUTSIDE)

    for name in rig.site.inverters:
        rig.inject(f"{name}:outside-limit=100")
    await until(lambda: master.latest(123).value == 0 and rig.site.plant.p_kw > 1700)
    assert (await rig.target()).limit_kw is None


async def test_an_administrator_clears_an_outside_limit_for_good_and_on_the_record(rig):
    await rig.start(*CONTROL, "console", prepare=lambda site: site.inverters["inverter-1"].limit_from_outside(10))
    ada = await rig.client("Ada", "administrator")
    await until(lambda: rig.events(CustodyChanged))
    assert (await ada.delete("/stations/demo/outside-limits")).json() == {"inverters": {"inverter-1": 10}}
    await until(lambda: rig.site.plant.p_kw > 1700)
    await rig.stop("devices")
    await rig.run("devices")
    await polls(rig, 10)
    assert await rig.events(OutsideLimitCleared) == [OutsideLimitCleared("Ada", {"inverter-1": 10})]
    assert (await rig.target()).limit_kw is None
    assert (await ada.delete("/stations/demo/outside-limits")).status_code == 404


async def test_a_distrusted_meter_is_signalled_and_its_values_are_invalid_until_it_is_mended(rig):
    await rig.start()
    master = await limited(rig)
    rig.inject("meter:wrong-sign")
    await until(lambda: master.latest(105).value == 1 and master.latest(501).quality & INVALID, 60)
    rig.inject("meter:wrong-sign=0")
    await until(lambda: master.latest(105).value == 0 and not master.latest(501).quality & INVALID, 60)
    await rig.settles_at(600)


async def test_our_own_limit_is_not_taken_for_anothers_after_a_restart(rig):
    await rig.start()
    master = await limited(rig)
    await rig.stop("devices")
    assert await master.request(set_point(301, -1))
    await rig.run("devices")
    await until(lambda: rig.site.plant.p_kw > 1700)
    assert set(master.values(123)) <= {0}


async def write_a_limit_without_the_bus_and_stop(rig, state):
    rig.context["state"] = state
    await rig.start()
    await limited(rig)
    await rig.stop("gateway", "arbiter", "telemetry")
    await rig.nats.child.stop()
    inverter = rig.site.inverters["inverter-1"].inverter
    before, rig.site.plant.load_kw = inverter.limit_percent, 100
    await until(lambda: inverter.limit_percent > before + 2)
    await rig.stop("devices")
    await rig.nats.start()


async def test_nor_is_one_that_was_written_while_the_bus_was_away(rig, tmp_path):
    await write_a_limit_without_the_bus_and_stop(rig, tmp_path)
    await rig.run(*CONTROL)
    assert await (await rig.master()).request(set_point(301, -1))
    await until(lambda: rig.site.plant.p_kw > 1600)


async def test_another_replica_holds_such_a_limit_until_the_one_that_wrote_it_is_back(rig, tmp_path):
    await write_a_limit_without_the_bus_and_stop(rig, tmp_path)
    rig.context["state"] = None
    await rig.run(*CONTROL)
    master = await rig.master()
    assert await master.request(set_point(301, -1))
    await polls(rig, 10)
    assert ((await rig.target()).set_by, rig.site.plant.p_kw < 700) == (OUTSIDE, True)

    await rig.stop("devices")
    rig.context["state"] = tmp_path
    await rig.run("devices")
    await until(lambda: rig.site.plant.p_kw > 1600 and master.latest(123).value == 0)

    def is_released_on_disk_too():
        noted = LocalCopy(tmp_path).noted(rig.station.id, CustodyChanged).event
        return all(not each.ours and each.outside is None for each in noted.inverters.values())

    await until(is_released_on_disk_too)
