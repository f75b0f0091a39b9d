"""Each shipped model against registers written out from its sources' tables, and never from the model's own file."""

import contextlib
import json
import re
from datetime import datetime
from pathlib import Path

import pytest

from tests.real_site import Device, at, serving, text, zeros
from tests.stations import make_station
from tiepoint.devices.drivers.scan import scan
from tiepoint.devices.equipment.field import Field
from tiepoint.devices.equipment.inverter_machine import Control
from tiepoint.devices.process_image import SetPoint
from tiepoint.devices.survey import survey
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto import events
from tiepoint_proto.files.device_file import shipped_models
from tiepoint_proto.values import Duration, Endpoint

# Every meter sees 120 kW and 50 kvar flow into the grid, so it shows them negative. Each phase has its own numbers.
LINE, PHASE, AMPERES = (400, 401, 402), (230, 231, 232), (187, 188, 189)
METERED = {"active_power": 120, "reactive_power": 50, "frequency": 50.1, "power_factor": 0.923}
METERED |= {"voltage_12": 0.4, "voltage_23": 0.401, "voltage_31": 0.402, "import_energy": 1500, "export_energy": 98000}
METERED |= {"phase_voltage_1": 0.23, "phase_voltage_2": 0.231, "phase_voltage_3": 0.232}
METERED |= {"current_1": 187, "current_2": 188, "current_3": 189}


def times(factor, values):
    return [factor * value for value in values]


def without(*names):
    return {name: value for name, value in METERED.items() if name not in names}


def low(address, code, *values):
    return at(address, code, *values, low_first=True)


def joined(*parts):
    return {address: word for part in parts for address, word in part.items()}


def holding(*parts, **options):
    return Device(holding=joined(*parts), **options)


class Em24E1(Device):
    """Register 11 is the upper half of a voltage, and when read alone the code of the product."""

    def answer(self, request):
        return bytes([3, 2, 0x06, 0x70]) if request == bytes([3, 0, 11, 0, 1]) else super().answer(request)


EM24 = joined(zeros(0, 103), low(0, "i", *times(10, PHASE + LINE), *times(1000, AMPERES)))
EM24 |= low(40, "i", -1_200_000) | low(44, "i", -500_000)
SOCO = dict(enumerate(b"SOCO", 50000))
SOCOMEC = joined(SOCO, at(50514, "I", *times(100, LINE + PHASE), 5010, *times(1000, AMPERES), 0))
SOCOMEC |= at(50536, "i", -12_000, -5000, 13_000, -923)
SOCOMEC_COUNTERS = at(50946, "I", 150_000) | at(50952, "I", 9_800_000)
SMA = joined(at(30201, "I", 307), at(30217, "I", 51), at(30231, "I", 50_000, 45_000), at(30775, "i", 40_000))
SMA |= at(30805, "i", -3000) | at(40210, "I", 303) | {40022: 0, 40023: 0, 41255: 0}
DATA_MANAGER = joined(at(30775, "i", 40_000), at(30805, "i", -3000), at(30233, "I", 45_000), at(31547, "I", 42_000))
DATA_MANAGER |= at(31249, "i", 38_000) | at(31527, "I", 5010) | at(31239, "I", 10_000, 10_000) | {40493: 10_000}


def kostal(order, *, low_first):
    wide = at(172, "f", 8000, -300, low_first=low_first) | at(56, "I", 6, low_first=low_first)
    limit = zeros(40217, 40235) | {40217: 1000, 40221: 1, 40235: 0xFFFF}
    return holding({5: order, 531: 10_000}, wide, limit, write_functions=[6])


DEVICES = {
    "janitza-umg": lambda: holding(
        zeros(19000, 19121),
        at(19000, "f", *PHASE, *LINE, *AMPERES),
        {19026: 0xC7EA, 19027: 0x6000},
        at(19042, "f", -50_000, 0.9, 0.9, 0.9, 50.1),
        at(19068, "f", 1_500_000) | at(19076, "f", 98_000_000),
    ),
    "schneider-pm": lambda: holding(
        at(2999, "f", *AMPERES) | at(3019, "f", *LINE) | at(3027, "f", *PHASE),
        at(3059, "f", -120) | at(3067, "f", -50) | at(3083, "f", -1.077) | at(3109, "f", 50.1),
        at(3203, "q", 1_500_000, 98_000_000),
    ),
    "siemens-pac": lambda: holding(
        zeros(1, 72) | at(1, "f", *PHASE, *LINE, *AMPERES) | at(55, "f", 50.1) | at(65, "f", -120_000, -50_000, 0.923),
        at(801, "d", 1_500_000, 7, 98_000_000),
        inner_words={*range(2, 73, 2), *(set(range(801, 813)) - {801, 805, 809})},
    ),
    "eastron-sdm630": lambda: Device(
        input=joined(
            at(0, "f", *PHASE, *AMPERES) | at(200, "f", *LINE) | at(52, "f", -120_000),
            at(60, "f", -50_000, -0.923) | at(70, "f", 50.1, 1500, 98_000),
        )
    ),
    "carlo-gavazzi-em24": lambda: holding(
        EM24, at(53, "h", -923) | {55: 501}, low(62, "i", 15_000) | low(92, "i", 980_000)
    ),
    "carlo-gavazzi-em24-e1": lambda: Em24E1(
        holding=joined(EM24, at(49, "h", -923) | {51: 501}, low(52, "i", 15_000) | low(78, "i", 980_000))
    ),
    "socomec-diris-a": lambda: holding(SOCOMEC, SOCOMEC_COUNTERS),
    "socomec-diris-a10": lambda: holding(SOCOMEC, at(50780, "I", 1500) | at(50786, "I", 98_000)),
    "socomec-countis-e2x": lambda: holding(SOCOMEC, SOCOMEC_COUNTERS, at(50526, "I", 50_100)),
    "socomec-diris-b30": lambda: holding(SOCO, at(18476, "i", -120_000, -50_000)),
    "huawei-meter": lambda: holding(
        at(32260, "I", *times(100, PHASE + LINE)),
        at(32272, "i", *times(10, AMPERES), -120_000, -50_000) | at(32284, "h", -923),
        at(32349, "q", 9_800_000) | at(32357, "q", 150_000),
    ),
    "sma-data-manager-meter": lambda: holding(DATA_MANAGER),
    "sma-data-manager": lambda: holding(DATA_MANAGER, write_functions=[6]),
    "huawei-sun2000": lambda: holding(
        at(30073, "I", 100_000, 110_000) | at(30079, "i", 66_000, -66_000),
        {32080: 0x0001, 32081: 0x3880, 32082: 0xFFFF, 32083: 0xF448, 32089: 0x200, 40123: 0, 40125: 1000},
    ),
    "huawei-smartlogger": lambda: holding(
        at(40525, "i", 800_000) | at(40544, "i", -3000) | at(41936, "I", 1_000_000, 900_000) | at(40693, "I", 6000),
        at(40422, "i", 0) | {40428: 1000},
    ),
    "huawei-weather": lambda: holding(at(40031, "h", 42, 270, 385, -15, 8120)),
    "sungrow-sg": lambda: Device(
        input={5000: 1250, 5048: 750, 5030: 0x3880, 5031: 0x0001, 5032: 0xF448, 5033: 0xFFFF, 5037: 0},
        holding={5006: 0x55, 5007: 1000, 5035: 0xA4, 5036: 0},
    ),
    "sma-tripower": lambda: holding(SMA),
    "sma-core1": lambda: holding(SMA),
    "kostal": lambda: kostal(0, low_first=True),
    "solar-log": lambda: Device(
        input=low(3502, "i", 80_000) | low(3516, "I", 5_000_000), holding={10400: 0, 10401: 100, 10404: 0, 10405: 0}
    ),
    "meteocontrol-bluelog": lambda: holding(low(0, "f", 800_000), low(4000, "f", 1_000_000), low(5000, "f", 100)),
    "moxa-e1200": lambda: Device(input=text(5000, "E1214", 10), discrete={0: 0, 1: 1}),
    "moxa-e1210": lambda: Device(input=text(5000, "E1210", 10), discrete=zeros(0, 15) | {15: 1}),
    "moxa-e1211": lambda: Device(input=text(5000, "E1211", 10), coil=zeros(0, 15)),
    "moxa-e1240": lambda: Device(input=text(5000, "E1240", 10) | zeros(0, 7) | zeros(60, 67) | {0: 500, 61: 1}),
}
ANALOGUE = {
    "irradiance": {"input": 0, "invalid_if": {"input": 60}},
    "wind_speed": {"input": 1, "invalid_if": {"input": 61}},
}
IN_THE_FILE = {
    "solar-log": {"rated_kw": 100},
    "sma-tripower": {"rated_kvar": 20},
    "sma-core1": {"rated_kvar": 20},
    "moxa-e1200": {"signals": {"local_mode": {"discrete": 1}}},
    "moxa-e1210": {"signals": {"rocof": {"discrete": 0}, "local_mode": {"discrete": 15}}},
    "moxa-e1240": {"signals": ANALOGUE},
}
WEATHER = {"wind_speed": 4.2, "wind_direction": 270, "module_temperature": 38.5, "ambient_temperature": -1.5}


def producing(p_kw, q_kvar, rated_kw, rated_kvar, **more):
    return {"active_power": p_kw, "reactive_power": q_kvar, "rated_kw": rated_kw, "rated_kvar": rated_kvar} | more


MEANINGS = {
    **dict.fromkeys(("schneider-pm", "siemens-pac", "eastron-sdm630"), ("meter", METERED)),
    **dict.fromkeys(("carlo-gavazzi-em24", "carlo-gavazzi-em24-e1"), ("meter", METERED)),
    **dict.fromkeys(("socomec-diris-a", "socomec-diris-a10", "socomec-countis-e2x"), ("meter", METERED)),
    "janitza-umg": ("meter", without("power_factor")),
    "huawei-meter": ("meter", without("frequency")),
    "socomec-diris-b30": ("meter", {"active_power": 120, "reactive_power": 50}),
    "sma-data-manager-meter": ("meter", {"active_power": 38, "frequency": 50.1}),
    "huawei-sun2000": ("inverter", producing(80, -3, 110, 66, state=0x200, limit_kw=110)),
    "sungrow-sg": ("inverter", producing(80, -3, 125, 75, state=0)),
    **dict.fromkeys(("sma-tripower", "sma-core1"), ("inverter", producing(40, -3, 45, 20, state=307, relay_state=51))),
    "kostal": ("inverter", producing(8, -0.3, 10, 0, state=6, limit_kw=10)),
    "huawei-smartlogger": ("generator", producing(800, -3, 1000, 600, limit_kw=1000)),
    "sma-data-manager": ("generator", producing(40, -3, 45, 0, available_power=42)),
    "solar-log": ("generator", producing(80, None, 100, 0)),
    "meteocontrol-bluelog": ("generator", producing(800, None, 1000, 0)),
    "huawei-weather": ("weather", WEATHER | {"irradiance": 812}),
    "moxa-e1200": ("io", {"local_mode": 1}),
    "moxa-e1210": ("io", {"rocof": 0, "local_mode": 1}),
    "moxa-e1211": ("io", {}),
    "moxa-e1240": ("io", {"irradiance": 500, "wind_speed": None}),
}


def station_with(model, port, **more):
    entry = {"id": "it", "role": MEANINGS[model][0], "model": model, "address": f"tcp://127.0.0.1:{port}"}
    entry |= {"pause_after_connect": "0s"} | IN_THE_FILE.get(model, {}) | more
    return make_station(device=[entry], plant={"nominal_voltage_kv": 0.4}, reactive={"max_percent": 0})


@contextlib.asynccontextmanager
async def connected(model, device, **more):
    """The station and its one device, which has been polled."""
    async with serving({1: device}) as port:
        with Field().devices(station := station_with(model, port, **more), print) as devices:
            await devices["it"].poll()
            yield station, devices["it"]


async def values_of(model, device, **more):
    async with connected(model, device, **more) as (station, poller):
        (found,) = await survey(station, {"it": poller})
    return {name: value and round(value, 3) for name, value in found.values.items()}


async def carry_out(inverter, set_point):
    """As its task does after a poll."""
    await inverter.poll()
    await inverter._write_what_is_due(set_point)


async def scanned(device):
    async with serving({1: device}) as port:
        return [each async for _, each in scan(Endpoint(f"tcp://127.0.0.1:{port}"), [1], Duration(5), Duration(0))]


def test_every_shipped_model_is_tested_here_and_the_manual_says_how_well_it_is_sourced():
    assert DEVICES.keys() == MEANINGS.keys() == shipped_models().keys()
    manual = (Path(__file__).parents[2] / "docs" / "devices.md").read_text()
    for name, model in shipped_models().items():
        assert model.sourcing
        assert re.search(rf"^\| `{name}` \| {model.role} \|.*\| {re.escape(model.sourcing)} \|", manual, re.M), name


@pytest.mark.parametrize("model", DEVICES)
async def test_it_reads_what_the_sources_say_that_the_registers_mean(model):
    device = DEVICES[model]()
    assert await values_of(model, device) == MEANINGS[model][1]
    assert device.writes == []


@pytest.mark.parametrize("answers_zeros", [False, True])
@pytest.mark.parametrize("model", DEVICES)
async def test_a_scan_recognises_it_with_its_role(model, answers_zeros):
    """Also if it answers zeros where it has nothing. Variants that read alike are named in a note."""
    device = DEVICES[model]()
    if answers_zeros:
        device.fixed = {table: zeros(0, 65535) | device.fixed.get(table, {}) for table in ("holding", "input")}
    found = {each.role: each for each in await scanned(device)}
    role = MEANINGS[model][0]
    assert found.keys() == ({"generator", "meter"} if "data-manager" in model else {role})
    if model == "sma-core1" or (model == "socomec-diris-a10" and answers_zeros):
        assert f"the model is {model}." in " ".join(found[role].notes)
    else:
        assert found[role].model == model
    assert shipped_models()[found[role].model].sourcing in found[role].notes[0]
    assert device.writes == []


@pytest.mark.parametrize("word", [0, 0xFFFF, 0x8000])
async def test_a_device_that_answers_the_same_everywhere_is_not_taken_for_any(word):
    everywhere = dict.fromkeys(range(65536), word)
    assert [each.role for each in await scanned(Device(holding=everywhere, input=everywhere))] == [None]


@pytest.mark.parametrize("model", DEVICES)
async def test_the_simulator_serves_it_and_its_settings_travel_in_an_event(model, unused_tcp_port):
    station = station_with(model, unused_tcp_port, **({"rated_kw": 50} if model == "kostal" else {}))
    assert events.decode(events.encode(_configured(station))).event.station == station
    async with SimulatedSite(station).running() as site:
        with Field().devices(station, print) as devices:
            (found,) = await survey(station, devices)
        assert (found.problem, None in found.values.values()) == (None, model in ("solar-log", "meteocontrol-bluelog"))
        if site.units:
            assert found.values["active_power"] == pytest.approx(site.units["it"].p_kw, rel=0.001)


def test_settings_that_the_first_release_recorded_keep_its_model():
    """As that release encoded its Sungrow."""
    recorded = {
        "title": "Sungrow SG",
        "word_order": "low_first",
        "signals": {"active_power": {"input": 5030, "type": "uint32", "scale": 0.001}},
        "ratings": {"rated_kw": {"input": 5000, "scale": 0.1}},
        "limit": [{"holding": 5006, "value": 170.0}, {"holding": 5007, "scale": 0.1, "value": "percent"}],
        "release": [{"holding": 5007, "value": 1000.0}, {"holding": 5006, "value": 85.0}],
    }
    envelope = json.loads(events.encode(_configured(station_with("sungrow-sg", 502))))
    settings = envelope["event"]["station"]
    settings["models"]["sungrow-sg"] = recorded
    for key in "sunspec_meter", "current_transformer", "voltage_transformer":
        del settings["device"][0][key]
    loaded = events.decode(json.dumps(envelope).encode())
    assert json.loads(events.encode(loaded))["event"]["station"]["models"] == {"sungrow-sg": recorded}
    assert loaded.event.station.devices[0].current_ratio == 1


def _configured(station):
    now = datetime.fromisoformat("2027-01-01T00:00Z")
    event = events.StationConfigured(station, "1")
    return events.Envelope(now, "", 0, v=1, id="a", station="demo", station_at=now, event=event)


@pytest.mark.parametrize(
    ("model", "limit_kw", "limiting", "releasing"),
    [
        ("huawei-sun2000", 55, [(40125, 500)], [(40125, 1000)]),
        ("huawei-smartlogger", 500, [(40428, 500)], [(40428, 1000)]),
        ("sungrow-sg", 62.5, [(5006, 0xAA), (5007, 500)], [(5007, 1000), (5006, 0x55)]),
        ("sma-tripower", 22.5, [(40210, 0, 1079), (40023, 5000)], [(40023, 10_000)]),
        ("sma-core1", 22.5, [(40210, 0, 1079), (41255, 5000)], [(41255, 10_000)]),
        ("sma-data-manager", 22.5, [(40493, 5000)], [(40493, 10_000)]),
        ("kostal", 5, [(40217, 500)], [(40217, 1000)]),
        ("meteocontrol-bluelog", 500, [(5000, 0x0000, 0x4248)], [(5000, 0x0000, 0x42C8)]),
    ],
)
async def test_half_its_power_and_the_release_are_these_writes(model, limit_kw, limiting, releasing):
    async with connected(model, device := DEVICES[model]()) as (_, inverter):
        await carry_out(inverter, SetPoint(limit_kw))
        assert device.writes == limiting
        await carry_out(inverter, SetPoint())
    assert device.writes == limiting + releasing


async def test_a_solar_logs_watchdog_gets_a_new_value_with_each_write():
    async with connected("solar-log", device := DEVICES["solar-log"]()) as (_, logger):
        for set_point in SetPoint(50), SetPoint(40), SetPoint():
            await carry_out(logger, set_point)
    watchdog = [write for write in device.writes if write[0] == 10404]
    others = [write for write in device.writes if write not in watchdog]
    assert others == [(10400, 2), (10401, 50), (10400, 2), (10401, 40), (10401, 100), (10400, 1)]
    assert len(set(watchdog)) == 3


async def test_a_percentage_refers_to_what_the_inverter_tells_and_not_to_the_nameplate_in_the_file():
    async with connected("huawei-sun2000", device := DEVICES["huawei-sun2000"](), rated_kw=100) as (_, inverter):
        await carry_out(inverter, SetPoint(55))
    assert device.writes == [(40125, 500)]


async def test_a_logger_that_refuses_its_rating_is_limited_by_the_one_in_the_file():
    device = holding(at(40525, "i", 800_000), {40428: 1000})
    async with connected("huawei-smartlogger", device, rated_kw=1000) as (_, logger):
        await carry_out(logger, SetPoint(250))
    assert device.writes == [(40428, 250)]


async def test_an_smas_mode_is_set_once_and_not_again_after_a_restart():
    device = DEVICES["sma-tripower"]()
    for _ in range(2):
        async with connected("sma-tripower", device) as (_, inverter):
            for limit_kw in 20, 10, 30:
                await carry_out(inverter, SetPoint(limit_kw))
    assert [write[0] for write in device.writes] == [40210, *[40023] * 6]


@pytest.mark.parametrize(("found", "restored"), [(0x55, 0x55), (0xA1, 0xA1), (0xA4, 0xA4), (0xA2, 0x55)])
@pytest.mark.parametrize("restarts", [False, True])
async def test_a_sungrow_gets_its_own_mode_back_after_q_control(found, restored, restarts):
    device = DEVICES["sungrow-sg"]()
    device.fixed["holding"][5035] = found
    async with connected("sungrow-sg", device) as (_, inverter), connected("sungrow-sg", device) as (_, successor):
        for q_kvar in -15, -30:
            await carry_out(inverter, SetPoint(q_kvar=q_kvar))
        assert device.writes[-2:] == [(5035, 0xA2), (5036, 0x10000 - 400)]
        successor.machine.recall(inverter.machine.record, 0)
        await carry_out(last := successor if restarts else inverter, SetPoint())
        assert device.writes[-2:] == [(5036, 0), (5035, restored)]
        assert last.machine.due(Control.REACTIVE, SetPoint(), 1e9) is None


RUNNING, IDLE, OUT_OF_SERVICE = (True, True), (False, True), (False, False)


@pytest.mark.parametrize(
    ("model", "words", "meaning"),
    [
        *(("huawei-sun2000", {32089: state}, RUNNING) for state in (0x200, 0x201, 0x202, 0x304, 0x401, 0x405)),
        *(("huawei-sun2000", {32089: state}, IDLE) for state in (0, 3, 0xA000, 0x100, 0x308)),
        *(("huawei-sun2000", {32089: state}, OUT_OF_SERVICE) for state in (0x300, 0x301, 0x303, 0x305, 0x307)),
        *(("sungrow-sg", {5037: state}, RUNNING) for state in (0, 0x8100, 0x8200, 0x9100)),
        *(("sungrow-sg", {5037: state}, IDLE) for state in (0x1200, 0x1400, 0x1600)),
        *(("sungrow-sg", {5037: state}, OUT_OF_SERVICE) for state in (0x8000, 0x1300, 0x1500, 0x5500, 0x2500)),
        ("sma-tripower", at(30201, "I", 455), RUNNING),
        ("sma-tripower", at(30201, "I", 16777213), RUNNING),
        ("sma-tripower", at(30217, "I", 311) | at(30775, "I", 0x80000000), IDLE),
        ("sma-tripower", at(30201, "I", 35), OUT_OF_SERVICE),
        ("kostal", {56: 7}, RUNNING),
        ("kostal", {56: 10}, IDLE),
        ("kostal", {56: 14}, OUT_OF_SERVICE),
    ],
)
async def test_its_state_says_whether_it_runs_and_whether_it_counts_towards_the_capacity(model, words, meaning):
    device = DEVICES[model]()
    device.fixed["input" if model == "sungrow-sg" else "holding"] |= words
    async with connected(model, device) as (_, inverter):
        assert (inverter.machine.is_running, inverter.machine.in_service) == meaning
        assert inverter.machine.state(0).p_kw is not None


async def test_a_kostal_is_read_in_the_word_order_that_it_is_set_to():
    assert await values_of("kostal", kostal(1, low_first=False)) == MEANINGS["kostal"][1]


@pytest.mark.parametrize(("coded", "factor"), [(0.9, 0.9), (1.1, 0.9), (-1.1, 0.9), (-0.9, 0.9), (1, 1), (2.5, None)])
async def test_schneiders_power_factor_is_unfolded_and_has_the_sign_of_q(coded, factor):
    device = DEVICES["schneider-pm"]()
    device.fixed["holding"] |= at(3083, "f", coded) | at(3067, "f", 50)
    assert (await values_of("schneider-pm", device))["power_factor"] == (factor and -factor)


async def test_a_janitzas_not_a_number_is_invalid_and_reversed_wiring_swaps_its_counters():
    device = DEVICES["janitza-umg"]()
    device.fixed["holding"] |= {19042: 0x7FC0, 19043: 0, 19050: 0x7F80, 19051: 0}
    values = await values_of("janitza-umg", device, positive="export")
    names = "active_power", "reactive_power", "frequency", "import_energy", "export_energy"
    assert [values[name] for name in names] == [-120, None, None, 98000, 1500]
