import asyncio
import csv
import gc
import weakref
from datetime import UTC, datetime

import pytest

from tests.iec104 import (
    STARTDT,
    TESTFR_CON,
    asdu,
    frames,
    i_frame,
    objects,
    set_point,
    time_tag,
    u_frame,
    until,
)
from tiepoint.gateway import terminations
from tiepoint.gateway.iec60870.connection import Connection
from tiepoint_proto.events import (
    ClockSynchronised,
    CommandConfirmed,
    CommandRefused,
    LinkChanged,
    StatusAcknowledged,
    StatusQueueOverflowed,
    StatusReported,
    TargetDecided,
)


async def test_a_malformed_frame_costs_only_its_own_connection(rig):
    await rig.start("gateway", "arbiter", "devices", "telemetry")
    good = await rig.master()
    for poison in (b"\xff" * 40, i_frame(0, 0, asdu(103, 0, b"\x01")), i_frame(0, 0, b"\x2d")):
        bad = await rig.master()
        bad.writer.write(poison)
        await until(lambda bad=bad: bad.closed)
    assert await good.request(set_point(301, 500))


async def test_a_new_connection_is_served_at_once_beside_half_open_ones(rig):
    await rig.start(operator={"max_connections": 2})
    oldest, _ = [await rig.master(acknowledging=False) for _ in range(2)]
    assert len(await (await rig.master()).interrogate()) == 45
    await until(lambda: oldest.closed)


async def test_every_started_connection_gets_every_change_and_a_stopped_one_none(rig):
    await rig.start()
    one, other, stopped = await rig.master(), await rig.master(), await rig.master(start=False)
    rig.cabinet.contacts["overvoltage"] = True
    await until(lambda: one.latest(112).value == other.latest(112).value == 1)
    assert stopped.objects == []


async def test_the_allow_list_turns_others_away(rig):
    await rig.start(operator={"allow": ["127.0.0.2"]})
    stranger = await rig.master(start=False, source="127.0.0.3")
    await until(lambda: stranger.closed)
    assert await (await rig.master(source="127.0.0.2")).request(set_point(301, 500))


async def test_a_master_that_stops_answering_takes_the_link_down(rig):
    await rig.start(operator={"t1": "1s", "t2": "500ms", "t3": "500ms"})
    master = await rig.master()
    master.acknowledging = False
    await until(lambda: master.closed)
    await until(lambda: _count(rig, LinkChanged, 3))
    _, up, down = await rig.events(LinkChanged)
    assert (up.up, down.up, "t1" in down.reason) == (True, False, True)


async def test_an_invalid_command_changes_nothing_and_is_recorded_with_its_reason(rig):
    await rig.start()
    master = await rig.master()
    assert not await master.request(set_point(302, 101))
    (refused,) = await until(lambda: rig.events(CommandRefused))
    assert (refused.reason, refused.wire.ioa, refused.wire.value) == ("101 is above 100", 302, 101)
    assert await rig.events(CommandConfirmed) == []
    assert 1 not in master.values(119)


async def test_a_synchronisation_sets_the_stations_time_for_every_service_and_not_the_hosts(rig):
    await rig.start()
    master = await rig.master()
    assert await master.request(asdu(103, 0, time_tag(datetime(2031, 5, 6, 7, 8, tzinfo=UTC))))
    assert await master.request(set_point(301, 500))
    await until(lambda: _count(rig, TargetDecided, 2))
    decided = (await rig.log.latest(TargetDecided)).envelope
    assert (decided.station_at.date().isoformat(), abs(rig.log.clock.age_s(decided)) < 60) == ("2031-05-06", True)
    assert decided.at.year == datetime.now(UTC).year
    assert (await rig.events(ClockSynchronised))[0].step_s > 1e7


async def test_queued_changes_survive_a_restart_and_acknowledged_ones_are_not_repeated(rig):
    await rig.start()
    first = await rig.master()
    await until(lambda: rig.events(StatusAcknowledged))
    first.close()
    await rig.stop("gateway")
    for value in (1, 0, 1):
        await rig.log.post(StatusReported((("rocof", value),), {"rocof": value})).stored
    await rig.run("gateway")
    second = await rig.master()
    await until(lambda: len(second.values(117)) == 3)
    assert (second.values(117), second.values(100)) == ([1, 0, 1], [])


async def test_an_overflow_of_the_queue_is_recorded(rig):
    await rig.start(operator={"queue_length": 3})
    assert await until(lambda: rig.events(StatusQueueOverflowed)) == [StatusQueueOverflowed(3)]


async def test_the_frames_of_a_recorded_master_get_well_formed_answers(rig, outside_data):
    with (outside_data / "iec104-exchange.tsv").open() as file:
        payloads = [bytes.fromhex(row[2]) for row in csv.reader(file, delimiter="\t") if row[1] == "M"]
    moved = {"203": {"ioa": 2}, "202": {"ioa": 14}, "304": {"ioa": 12}, "301": {"ioa": 3}}
    await rig.start(operator={"common_address": 10}, points=moved)
    master, answers = await rig.master(start=False), []
    for frame in (frame for payload in payloads for frame in frames(payload)):
        # The recording's sequence numbers belong to another station's answers, so its ASDUs are numbered anew.
        if frame[2] & 1 == 0:
            mark, (asked,) = len(master.objects), objects(frame[6:])
            await master.request(frame[6:])
            answer = next(each for each in master.objects[mark:] if each.type == asked.type and each.cause != 10)
            assert answer.ioa == asked.ioa
            answers.append((answer.type, answer.cause))
        elif frame[2] & 3 == 3:
            master.writer.write(frame)
            await asyncio.sleep(0)
    assert (master.closed, TESTFR_CON in master.controls, u_frame(STARTDT) in payloads) == (False, True, True)
    assert answers == [
        *((100, 7), (100, 7), (45, 7), (45, 47), (46, 47), (46, 7), (47, 44), (47, 44)),
        *((51, 44), (51, 44), (48, 47), (48, 7), (49, 7), (49, 47), (50, 44), (50, 44)),
    ]


async def _count(rig, kind, count):
    return len(await rig.events(kind)) >= count


async def test_a_closed_connection_is_freed_without_waiting_for_a_collection(rig):
    await rig.start("gateway")
    gc.collect()
    gc.disable()
    try:
        master = await rig.master()
        (connection,) = (weakref.ref(each) for each in gc.get_objects() if type(each) is Connection and not each.closed)
        master.close()
        await until(lambda: connection() is None)
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("fault", "is_carried_out"), [(None, True), ("inverter-1:ignores-limit", False), ("telemetry", False)]
)
async def test_a_limit_is_terminated_positively_only_once_the_meter_shows_it(rig, monkeypatch, fault, is_carried_out):
    monkeypatch.setattr(terminations, "_GRACE_S", 0.5 if fault == "telemetry" else 30)
    await rig.start(operator={"deadline": "1s" if fault else "60s"})
    master = await rig.master()
    await until(lambda: (master.latest(501).value or 0) > 1500)
    if fault == "telemetry":
        await rig.stop(fault)
    elif fault:
        rig.inject(fault)
    assert await master.request(set_point(301, 300))
    (termination,) = await until(lambda: [each for each in master.objects if (each.ioa, each.cause) == (301, 10)])
    assert termination.negative is not is_carried_out
    assert rig.site.plant.p_kw < 320 or not is_carried_out
