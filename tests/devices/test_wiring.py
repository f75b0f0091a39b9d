"""What real wiring needs: ratios, offsets, contacts of several bits, outputs in registers, watchdogs and counters."""

import asyncio
import contextlib
import tomllib

import pytest

from tests.devices.test_faults import limited
from tests.devices.test_shipped_models import DEVICES, connected, scanned
from tests.iec104 import until
from tests.real_site import Device, RealSite, at, serving
from tests.stations import make_station
from tiepoint.audit.evidence.columns import take_apart
from tiepoint.devices.drivers.errors import DeviceError
from tiepoint.devices.drivers.scan import entries, scan
from tiepoint.devices.drivers.schedule import Priority
from tiepoint.devices.equipment.field import Field
from tiepoint.devices.equipment.pulses import Relay
from tiepoint.devices.likely_mistakes import likely_mistakes
from tiepoint.devices.sampler import Sampler
from tiepoint.devices.survey import survey
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.values import Duration

LOOP = {"input": 0, "scale": 0.09375, "offset": -375, "valid_counts": [3600, 21000]}
"""4 to 20 mA, counted in µA, for 0 to 1500 W/m²."""


def cabinet(port=502, **signals):
    return make_station(device=[{"id": "it", "role": "io", "address": f"tcp://127.0.0.1:{port}", "signals": signals}])


@contextlib.asynccontextmanager
async def wired(device, **signals):
    async with serving({1: device}) as port:
        with Field().devices(cabinet(port, **signals), print) as devices:
            yield devices["it"]


async def reading(register, name="overvoltage", **tables):
    async with wired(Device(**tables), **{name: register}) as poller:
        await poller.poll()
    assert list(poller.readings) == [name]
    return poller.readings[name]


@pytest.mark.parametrize(("microamperes", "w_m2"), [(4000, 0), (12000, 750), (20000, 1500), (0, None), (22000, None)])
async def test_a_current_loop_has_an_offset_and_is_invalid_when_its_wire_breaks(microamperes, w_m2):
    assert await reading(LOOP, "irradiance", input={0: microamperes}) == w_m2


@pytest.mark.parametrize(("word", "is_on"), [(0, 0), (0b0010, 1), (0b1000, 1), (0b1010, 1), (0b0101, 0)])
async def test_a_contact_is_on_while_any_of_its_bits_is(word, is_on):
    assert await reading({"holding": 7, "bits": [1, 3]}, holding={7: word}) == is_on
    assert await reading({"holding": 7, "bits": [1, 3], "invert": True}, holding={7: word}) == 1 - is_on


@pytest.mark.parametrize(
    ("inputs", "word", "is_on"),
    [({0: 0, 5: 0}, 0, 0), ({0: 0, 5: 1}, 0, 1), ({0: 0, 5: 0}, 4, 1), ({0: 0}, 0, None), ({5: 1}, 0, 1)],
)
async def test_a_contact_of_several_places_is_off_only_if_all_are_known_to_be(inputs, word, is_on):
    register = {"discrete": 0, "or": [{"discrete": 5}, {"holding": 7, "bit": 2}]}
    assert await reading(register, discrete=inputs, holding={7: word}) == is_on


@pytest.mark.parametrize(("word", "is_on"), [(51, 1), (311, 0), (0xFFFF, None)])
async def test_a_contact_may_be_one_value_of_a_register(word, is_on):
    assert await reading({"holding": 7, "on": 51}, holding={7: word}) == is_on


@pytest.mark.parametrize(
    ("register", "writes"),
    [
        ({"holding": 32}, [(32, 1), (32, 0)]),
        ({"holding": 32, "invert": True}, [(32, 0), (32, 1)]),
        ({"holding": 32, "on": 0xFFFF, "off": 0x55}, [(32, 0xFFFF), (32, 0x55)]),
        ({"holding": 32, "on": 0xA5, "off": "nothing"}, [(32, 0xA5)]),
        ({"holding": 32, "bit": 1}, [(32, 0b0111), (32, 0b0101)]),
        ({"holding": 32, "bit": 2, "invert": True}, [(32, 0b0001), (32, 0b0101)]),
        ({"holding": 32, "bit": 17, "type": "uint32"}, [(32, 0b0111, 9), (32, 0b0101, 9)]),
        ({"holding": 32, "bit": 17, "type": "uint32", "word_order": "low_first"}, [(32, 5, 11), (32, 5, 9)]),
    ],
)
async def test_a_trip_by_register(register, writes):
    async with wired(device := Device(holding={32: 0b0101, 33: 9}), trip_breaker=register) as poller:
        for on in True, False:
            await Relay(poller.unit, poller.wiring["trip_breaker"]).switch(on)
    assert device.writes == writes


async def test_two_outputs_in_one_word_do_not_undo_each_other():
    outputs = {"trip_breaker": {"holding": 32, "bit": 0}, "router_power_off": {"holding": 32, "bit": 1}}
    async with wired(device := Device(holding={32: 0x80}), **outputs) as poller:
        await asyncio.gather(*(Relay(poller.unit, each).switch(True) for each in poller.wiring.values()))
    assert device.fixed["holding"][32] == 0x83


async def test_the_all_ones_of_a_reboot_are_not_written_back_but_our_own_are_undone():
    async with wired(device := Device(holding={32: 0xFFFF}), router_power_off={"holding": 32, "bit": 1}) as poller:
        (output,) = poller.wiring.values()
        with pytest.raises(DeviceError, match="all ones"):
            await poller.unit.switch(output, Priority.RELAY, on=False)
        device.fixed["holding"][32] = 0xFFFD
        for on in True, False:
            await poller.unit.switch(output, Priority.RELAY, on=on)
    assert device.writes == [(32, 0xFFFF), (32, 0xFFFD)]


async def test_a_device_that_calls_function_16_an_illegal_address_is_written_by_function_6():
    async with wired(device := Device(holding={32: 0}, write_functions=[6]), trip_breaker={"holding": 32}) as poller:
        await poller.unit.switch(poller.wiring["trip_breaker"], Priority.RELAY, on=True)
    assert device.writes == [(32, 1)]


@pytest.mark.parametrize("register", [{"holding": 9}, {"coil": 9}, {"holding": 9, "bit": 3}])
async def test_a_watchdog_changes_with_each_write_and_a_mere_reading_leaves_it_alone(register, monkeypatch):
    monkeypatch.setattr("tiepoint.devices.equipment.watchdog._EVERY_S", 0.01)
    device = Device(holding={9: 0}, coil={9: 0}, discrete={0: 1})
    async with wired(device, watchdog=register, local_mode={"discrete": 0}) as poller:
        await poller.poll()
        assert (poller.readings, device.writes) == ({"local_mode": 1}, [])
        running = asyncio.create_task(poller.run())
        await until(lambda: len(device.writes) >= 4)
        running.cancel()
    assert all(one != other for one, other in zip(device.writes, device.writes[1:], strict=False))


@pytest.mark.parametrize(("part", "suffix"), [({}, ""), ({"part": "roof"}, ":roof")])
async def test_counters_reach_one_sample_a_minute_in_primary_kwh_that_the_record_can_pack(part, suffix):
    device = DEVICES["siemens-pac"]()
    device.fixed["holding"] |= at(801, "d", 1234.5678912) | at(809, "d", 4.6e12 / 2)
    async with connected("siemens-pac", device, current_transformer=[10, 5], **part) as (station, meter):
        sampler = Sampler(station, {"it": meter})
        first, moment = sampler.take({}, {})[0], meter.read_at
        await meter.poll()
        is_the_same_minute = meter.read_at.at.minute == moment.at.minute
        assert (f"import_energy{suffix}" in sampler.take({}, {})[0].others) != is_the_same_minute
    assert (first.others[f"import_energy{suffix}"], first.others[f"metered_power_factor{suffix}"]) == (2.469, 0.923)
    assert f"export_energy{suffix}" not in first.others
    envelope = events.Envelope(
        moment.at, moment.boot, moment.mono, v=1, id="0" * 32, station="s", station_at=moment.at, event=first
    )
    assert take_apart(1, events.encode(envelope))


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"trip_breaker": {"input": 1}}, "a coil or a holding register"),
        ({"trip_breaker": {"holding": 1, "bits": [1, 2]}}, "an output has no"),
        ({"trip_breaker": {"holding": 1}, "router_power_off": {"holding": 1, "bit": 2}}, "give each its bit"),
        ({"trip_breaker": {"holding": 1, "bit": 2}, "router_power_off": {"holding": 1, "bit": 2}}, "two outputs share"),
        ({"router_power_off": {"holding": 1, "on": 1, "off": "nothing"}}, "only trip_breaker"),
        ({"trip_breaker": {"holding": 1, "on": 70000}}, "must fit a uint16"),
        ({"trip_breaker": {"holding": 1, "off": 3}}, "off needs on"),
        ({"overvoltage": {"holding": 1, "bits": [1, 16]}}, "has no bit 16"),
        ({"overvoltage": {"holding": 1, "bit": 1, "bits": [2]}}, "only one of"),
        ({"overvoltage": {"holding": 1, "or": [{"bit": 1}]}}, "exactly one of coil"),
        ({"overvoltage": {"holding": 1, "or": [{"ioa": 1}]}}, "iec104 address"),
        ({"irradiance": {"input": 1, "or": [{"input": 2}]}}, "only a contact"),
        ({"irradiance": LOOP | {"valid_counts": [20, 4]}}, "lowest count and then the highest"),
    ],
)
def test_wiring_that_cannot_work_is_refused(signals, message):
    with pytest.raises(BadInputError, match=message):
        cabinet(**signals)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"role": "inverter", "model": "janitza-umg"}, 'write role = "meter"'),
        ({"role": "inverter", "model": "sunspec", "current_transformer": [100, 5]}, "only a meter has"),
        ({"role": "meter", "model": "sunspec", "voltage_transformer": [20, 100]}, "both in V"),
        ({"role": "meter", "model": "janitza-umg", "sunspec_meter": 2}, "for a SunSpec meter"),
    ],
)
def test_an_entry_that_cannot_work_is_refused(entry, message):
    with pytest.raises(BadInputError, match=message):
        make_station(device=[{"id": "it", "address": "tcp://127.0.0.1:502"} | entry])


def test_an_inverters_model_still_serves_as_the_meter_of_a_part():
    entry = {"id": "it", "role": "meter", "part": "roof", "model": "sungrow-sg", "address": "tcp://127.0.0.1:502"}
    assert make_station(device=[entry]).devices[0].positive == "export"


def test_a_model_of_ones_own_may_extend_a_shipped_one(tmp_path):
    (tmp_path / "own.toml").write_text('extends = "janitza-umg"\n[signals]\nfrequency = { holding = 1439 }')
    entry = {"id": "it", "role": "meter", "model": str(tmp_path / "own.toml"), "address": "tcp://127.0.0.1:502"}
    station = make_station(device=[entry])
    signals = station.signals_of(meter := station.devices[0])
    assert (signals["frequency"].address, signals["active_power"].address, meter.positive) == (1439, 19026, "import")


async def test_a_logger_is_not_listed_beside_the_inverters_that_it_stands_for():
    units = {0: DEVICES["huawei-smartlogger"](), 1: DEVICES["huawei-sun2000"](), 2: DEVICES["huawei-sun2000"]()}
    units |= {11: DEVICES["huawei-meter"](), 12: DEVICES["huawei-meter"](), 21: DEVICES["huawei-weather"]()}
    async with serving(units) as port:
        devices = await entries_at(cabinet(port, local_mode={"discrete": 0}).devices[0].address, range(22))
    assert [(each.model, each.unit, bool(each.part)) for each in make_station(device=devices).devices] == [
        *[("huawei-sun2000", 1, False), ("huawei-sun2000", 2, False)],
        *[("huawei-meter", 11, False), ("huawei-meter", 12, True), ("huawei-weather", 21, False)],
    ]
    assert [each.role for each in await scanned(units[0])] == ["generator"]


async def entries_at(endpoint, units):
    found = [each async for each in scan(endpoint, units, Duration(5), Duration(0))]
    return tomllib.loads(entries(endpoint, found, Duration(0)))["device"]


async def test_meters_behind_an_inverter_in_one_sunspec_chain_are_found_and_hold_a_limit(rig):
    place = {"model": "sunspec", "address": f"tcp://127.0.0.1:{free_port()}", "unit": 1}
    chain = [place | {"id": "inverter", "role": "inverter"}, place | {"id": "meter", "role": "meter"}]
    chain += [place | {"id": "other", "role": "meter", "sunspec_meter": 2, "part": "roof", "positive": "import"}]
    rig.site = await rig.enter_async_context(SimulatedSite(built := make_station(device=chain)).running())
    found = await entries_at(built.devices[0].address, [1])
    assert [(each["role"], each["unit"], each.get("sunspec_meter")) for each in found] == [
        *[("inverter", 1, None), ("meter", 1, None), ("meter", 1, 2)]
    ]
    rig.station = make_station(device=found, plant={"poll_every": "200ms"})
    await rig.join()
    await rig.run("gateway", "arbiter", "devices", "telemetry")
    await limited(rig)
    sample = (await rig.log.latest(events.Sampled)).event
    assert sample.others[f"active_power:{found[2]['part']}"] == pytest.approx(-sample.signals["active_power"], abs=20)


RIGHT = {"voltage_transformer": [20000, 100], "current_transformer": [25, 5]}


@pytest.mark.parametrize(
    ("meter", "sungrows", "load_kw", "named"),
    [
        (RIGHT, {}, 0, []),
        (RIGHT | {"positive": "export"}, {}, 0, ["mistake is the sign"]),
        (RIGHT | {"word_order": "low_first"}, {}, 0, ['make sense with word_order = "high_first"']),
        (RIGHT, {"word_order": "high_first"}, 0, ['make sense with word_order = "low_first"'] * 2),
        (RIGHT | {"current_transformer": [25, 1]}, {}, 0, ["meter: the likely mistake is the current ratio"]),
        (RIGHT | {"current_transformer": [15, 5]}, {}, 0, ["site load, the likely mistake is the current ratio"]),
        ({"current_transformer": [25, 5]}, {}, 0, ["mistake is the voltage ratio"]),
        ({}, {}, 0, ["mistake is the voltage ratio", "mistake is the current ratio"]),
        ({"positive": "export"}, {}, 0, ["mistake is the voltage ratio", "are the current ratio and the sign"]),
        (RIGHT, {}, 200, ["unless that is site load"]),
        (
            RIGHT | {"signals": {"active_power": {"holding": 19026, "type": "float32", "scale": 0.00033}}},
            {},
            0,
            ["phase"],
        ),
    ],
)
async def test_read_names_the_likely_mistake(meter, sungrows, load_kw, named):
    async with RealSite().running() as site:
        site.plant.load_kw = load_kw
        devices = [
            {"id": "meter", "role": "meter", "model": "janitza-umg", "unit": 2} | meter,
            {"id": "a", "role": "inverter", "model": "huawei-sun2000", "units": "1-2", "pause_after_connect": "0s"},
            {"id": "b", "role": "inverter", "model": "sungrow-sg", "units": "1-2"} | sungrows,
        ]
        for device, port in zip(devices, site.ports, strict=False):
            device["address"] = f"tcp://127.0.0.1:{port}"
        with Field().devices(station := make_station(device=devices, plant={"max_power_kw": 470}), print) as pollers:
            await survey(station, pollers)
    mistakes = list(likely_mistakes(station, pollers))
    assert len(mistakes) == len(named), mistakes
    assert all(words in mistake for words, mistake in zip(named, mistakes, strict=True)), mistakes
