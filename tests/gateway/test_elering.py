"""Elering's stations, against c104."""

import struct
from datetime import UTC, datetime, timedelta

from tests.iec104 import asdu, double, time_tag, until
from tests.stations import with_devices
from tiepoint_proto.events import ClockSynchronised, CommandConfirmed, TargetDecided
from tiepoint_proto.vocabulary import Function

TRANSMISSION = "elering-d-transmission-park"


async def test_agc_counts_while_it_is_on_and_an_emergency_limit_goes_below_it(rig):
    await rig.start(profile="elering-c-park")
    operator = await rig.operator()
    assert await operator.sets("limit_kw", 1200)
    await operator.is_told("echo:limit_kw", 1200, within=0.2)
    assert (await rig.target()).limit_kw is None
    assert await operator.sets("limit_on", 1)
    await rig.settles_at(1200)
    assert await operator.sets("limit_percent:40", 40)
    await operator.is_told("echo:limit_percent:40", 40)
    await rig.settles_at(800)
    assert await operator.sets("limit_percent:40", None)
    await rig.settles_at(1200)
    assert {each.type for each in operator.master.told if each.ioa > 3000} == {"M_SP_TB_1", "M_DP_TB_1"}


async def test_fcr_takes_its_droop_and_deadband_from_the_operator_and_lfsm_o_raises_its_alarm(rig):
    await rig.start(profile="elering-c-park", frequency={"reserve_percent": 0})
    operator = await rig.operator()
    for key, value in {"limit_kw": 1000, "limit_on": 1, "fsm_droop": 4, "fsm_deadband": 0.05, "fsm_on": 1}.items():
        assert await operator.sets(key, value)
    await rig.settles_at(1000, below_kw=8)
    rig.site.plant.frequency_hz = 50.15
    await rig.settles_at(1000 - 2000 * 0.1 / 50 / 0.04, below_kw=14)
    assert operator.sees("lfsm_o_acting") in (0, None)
    rig.site.plant.frequency_hz = 50.3
    await operator.is_told("lfsm_o_acting", 1)


async def test_it_holds_the_voltage_until_told_to_hold_q_and_returns_to_it(rig):
    await rig.start(
        profile=TRANSMISSION, reactive={"q_of_u_lag": "1s"}, prepare=lambda site: setattr(site.plant, "weakness", 0.1)
    )
    operator = await rig.operator()
    assert await operator.sets("u_kv", 112)
    # Q = 33 % of 20 MW for each 2 % below the set-point, and 20 Mvar raise the voltage by 10 %.
    await rig.holds_kvar(6000 / (1 + 3000 * 11 / 20_000), within=100)
    assert await operator.sets("q_kvar", -3000)
    assert await operator.sets("q_on", 1)
    await operator.is_told("echo:u_on", 0)
    await rig.holds_kvar(-3000, within=100)
    assert await operator.sets("q_on", 0)
    await operator.is_told("echo:u_on", 1)
    assert (await rig.target()).reactive.function is Function.VOLTAGE


async def test_a_switch_over_among_four_connections_loses_no_event(rig):
    await rig.start(profile="elering-c-park", operator={"k": 200, "t1": "100s"})
    main, *standby = [await rig.master(acknowledging=False, source="127.0.1.1")] + [
        await rig.master(start=False, source=f"127.0.{net}.1") for net in (2, 3, 4)
    ]
    for state in (2, 1, 2):
        assert await main.request(double(3, state))
        await until(lambda state=state: main.values(3003)[-1:] == [state - 1])
    assert not any(each.objects for each in standby)
    backup = await rig.operator()
    await until(lambda: [each.count for each in backup.master.told if each.ioa == 3003][-3:] == [1, 0, 1])
    await until(lambda: main.closed)
    assert not any(each.closed or each.objects for each in standby)


async def test_an_echo_is_tagged_with_its_decisions_time_on_the_synchronised_clock(rig):
    await rig.start(profile="elering-c-park")
    master, then = await rig.master(), datetime(2031, 5, 6, 7, 8, 9, tzinfo=UTC)
    assert await master.request(asdu(103, 0, time_tag(then)))
    synchronised = await until(lambda: rig.log.latest(ClockSynchronised))
    assert await master.request(double(3, 2))
    await until(lambda: master.latest(3003).value == 1)
    milliseconds, minute, hour, day, month, year = struct.unpack("<H5B", master.latest(3003).time)
    tagged = datetime(2000 + year, month, day & 31, hour, minute, tzinfo=UTC) + timedelta(milliseconds=milliseconds)
    decided = await rig.log.latest(TargetDecided)
    assert decided.envelope.cause == (await rig.log.latest(CommandConfirmed)).envelope.id
    true_time = then + timedelta(seconds=decided.envelope.seconds_since(synchronised.envelope))
    assert abs(tagged - true_time) <= timedelta(milliseconds=1.1)


async def test_weather_by_area_availability_and_passed_on_signals(rig):
    inputs = {
        "tap_position": {"input": 1},
        "disconnector_open": {"discrete": 0},
        "disconnector_closed": {"discrete": 1},
    }
    north = {"id": "north", "role": "weather", "part": "north", "signals": {"wind_speed": {"input": 0}}}
    await rig.start(
        profile=TRANSMISSION,
        device=with_devices(north, {"id": "bay", "role": "io", "signals": inputs}, inverters=[{"part": "north"}]),
        points={
            "1101": {"type": "M_ME_NC_1", "signal": "wind_speed", "slot": "north"},
            "1102": {"type": "M_ME_NC_1", "signal": "active_power", "slot": "north"},
            "1103": {"type": "M_ME_NC_1", "input": "tap_position"},
        },
    )
    rig.site.devices["bay"].contacts |= {"tap_position": 7, "disconnector_closed": 1}
    operator = await rig.operator()
    for key, value in {
        "wind_speed:north": 8,
        "active_power:north": 9000,
        "input:tap_position": 7,
        "input:disconnector": 2,
    }.items():
        await operator.reads(key, value, within=value / 500)
    assert operator.sees("wind_speed") is None
    rig.inject("inverter-2:stopped")
    await operator.is_told("rating_out_of_service", 10_000, within=2)
    await operator.is_told("highest_power", 9000, within=100)


async def test_a_consumption_sites_group_alarm_is_on_while_any_of_its_inputs_is(rig):
    inputs = {f"transformer_protection_{n}": {"discrete": n} for n in (1, 2)}
    await rig.start(profile="elering-consumption", device=with_devices({"id": "bay", "role": "io", "signals": inputs}))
    operator, contacts = await rig.operator(), rig.site.devices["bay"].contacts
    await operator.reads("input:transformer_protection", 0)
    for first, second in (0, 1), (0, 0), (1, 0):
        contacts |= dict(zip(inputs, (first, second), strict=True))
        await operator.is_told("input:transformer_protection", first or second)
