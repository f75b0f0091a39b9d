"""Confirmed means stored; state is a fold over events; one writer."""

import asyncio
import json
import os
import signal
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from tests.conftest import data_folder
from tests.iec104 import until
from tiepoint.audit.store.bus_retention import trim
from tiepoint.runtime.bus.connection import Fence, FencedError
from tiepoint.runtime.clock import StationClock
from tiepoint.runtime.fleet.heartbeats import leases
from tiepoint.runtime.log.command_intake import STORE_WITHIN_S, CommandIntake, InDoubtError
from tiepoint.runtime.log.station_log import StationLogs
from tiepoint.stack.embedded import nats_server
from tiepoint_proto.events import (
    CommandConfirmed,
    CommandReceived,
    CommandRefused,
    Custody,
    CustodyChanged,
    DevicesTookOver,
    GatewayTookOver,
    Lane,
    LocalModeChanged,
    Moment,
    RequestReceived,
    TargetDecided,
    TripRequested,
)
from tiepoint_proto.vocabulary import OPERATOR, Command, Control

LIMIT = Command(OPERATOR, Control.LIMIT_KW, 500)


def ago(log, seconds):
    now = log.clock.now()
    return Moment(now.at - timedelta(seconds=seconds), now.boot, now.mono - seconds)


async def open_intake(log, kind=CommandReceived):
    intake = CommandIntake(log, kind)
    await intake.open()
    return intake


async def decided_on_all(rig):
    """Waits until the arbiter has seen everything that was stored before."""
    position = await rig.log.post(LocalModeChanged(False)).stored

    async def seen():
        return (await rig.log.latest(TargetDecided)).event.seen >= position

    await until(seen)
    return await rig.target()


async def test_a_refused_command_is_never_executed_even_when_its_publish_lands_late(rig):
    await rig.start("arbiter")
    intake = await open_intake(rig.log)
    rig.nats.child.process.send_signal(signal.SIGSTOP)
    try:
        # Until every thread has stopped, the server can still answer.
        os.waitid(os.P_PID, rig.nats.child.process.pid, os.WSTOPPED)
        assert not await intake.submit(LIMIT, ago(rig.log, STORE_WITHIN_S - 0.5))
    finally:
        rig.nats.child.process.send_signal(signal.SIGCONT)
    await until(lambda: rig.events(CommandRefused))
    assert [received.command for received in await rig.events(CommandReceived)] == [LIMIT]
    assert (await decided_on_all(rig)).limit_kw is None


def test_the_embedded_and_the_deployed_bus_acknowledge_only_what_is_on_the_disk(tmp_path):
    """A killed server keeps what the kernel holds, so only a power cut could show this otherwise."""
    nats_server(folder := data_folder(tmp_path))
    assert json.loads((folder.path / "nats.conf").read_text())["jetstream"]["sync_interval"] == "always"
    assert "\n  sync_interval: always\n" in (Path(__file__).parents[3] / "deploy/nats/server.conf").read_text()


async def test_a_command_sent_while_the_bus_restarts_is_stored_once(rig):
    await rig.start("arbiter")
    intake = await open_intake(rig.log)
    rig.nats.child.process.kill()
    await rig.nats.child.wait()
    submitted = asyncio.create_task(intake.submit(LIMIT))
    await rig.nats.start()
    assert await submitted
    assert (await decided_on_all(rig)).limit_kw == 500
    assert len(await rig.events(CommandReceived, CommandConfirmed)) == 2


@pytest.mark.parametrize(("stored_after_s", "answer"), [(0, CommandConfirmed), (11, CommandRefused)])
async def test_a_command_that_a_crash_left_unanswered_is_answered_as_its_sender_was(rig, stored_after_s, answer):
    log = await rig.join()
    await log.post(CommandReceived(LIMIT), moment=ago(log, stored_after_s)).stored
    await open_intake(log)
    await open_intake(log)
    assert [type(event) for event in await rig.events(CommandConfirmed, CommandRefused)] == [answer]


async def take_over(rig, subject, kind):
    fence = asyncio.Future()
    fence.set_result(Fence(subject, await rig.log.post(kind("a")).stored))
    return StationLogs(rig.bus, ()).open("demo", fence)


async def test_a_writer_that_has_fallen_behind_is_fenced_off(rig):
    successor = await rig.join()
    log = await take_over(rig, "tiepoint.demo.gateway_took_over", GatewayTookOver)
    intake = await open_intake(log)
    assert await intake.submit(LIMIT)
    await until(lambda: rig.events(CommandConfirmed))
    await successor.post(GatewayTookOver("b")).stored
    with pytest.raises(InDoubtError):
        await intake.submit(LIMIT)
    with pytest.raises(FencedError):
        await log.post(LocalModeChanged(True)).stored
    assert log.overtaken.is_set()
    assert len(await rig.events(CommandReceived, CommandConfirmed, CommandRefused, LocalModeChanged)) == 2


async def test_a_replica_that_stood_still_cannot_overwrite_whose_limit_its_successor_found(rig):
    await rig.join()

    def custody(**fields):
        return CustodyChanged({"inverter": Custody(**fields)})

    frozen = await take_over(rig, "tiepoint.demo.devices_took_over", DevicesTookOver)
    await frozen.post(custody(ours=(50,))).stored
    successor = await take_over(rig, "tiepoint.demo.devices_took_over", DevicesTookOver)
    await successor.post(custody(ours=(20,))).stored
    for _ in range(2):
        with pytest.raises(FencedError):
            await frozen.post(custody(outside=20)).stored
    assert (await successor.latest(CustodyChanged)).event == custody(ours=(20,))
    assert (frozen.overtaken.is_set(), successor.overtaken.is_set()) == (True, False)


async def test_a_replica_that_stood_still_does_not_say_no_to_what_its_successor_may_have_confirmed(rig):
    await rig.join()
    log = StationLogs(rig.bus, (), may_act=lambda: False).open("demo")
    intake = await open_intake(log)
    with pytest.raises(InDoubtError):
        await intake.submit(LIMIT, ago(log, STORE_WITHIN_S))


async def test_the_retry_of_a_fenced_write_that_did_succeed_is_a_success(rig):
    await rig.join()
    subject = "tiepoint.demo.local_mode_changed"
    first, again = [await rig.bus.store(subject, b"x", "id", Fence(subject, 0)) for _ in range(2)]
    assert first == again


async def test_an_arbiter_that_catches_up_does_not_act_out_history(rig):
    await rig.start("arbiter")
    intake = await open_intake(rig.log)
    await intake.submit(LIMIT)
    await decided_on_all(rig)
    await rig.stop("arbiter")
    mark = len(await rig.events(TargetDecided))
    for kw in (None, 300):
        await intake.submit(Command(OPERATOR, Control.LIMIT_KW, kw))
    await rig.log.post(LocalModeChanged(False)).stored
    await rig.run("arbiter")
    assert [decided.target.limit_kw for decided in (await rig.events(TargetDecided))[mark:]] == [300]


async def test_a_limit_outlives_the_buss_retention(rig):
    await rig.start("arbiter")
    await (await open_intake(rig.log)).submit(LIMIT)
    requests = await open_intake(rig.log, RequestReceived)
    await requests.submit(Command("trader", Control.LIMIT_KW, 900))
    await decided_on_all(rig)
    await rig.stop("arbiter")
    for kw in (800, 700):
        await requests.submit(Command("owner", Control.LIMIT_KW, kw))
    await rig.log.post(LocalModeChanged(False)).stored
    tomorrow, everything = datetime.now(UTC) + timedelta(days=1), len(await rig.events(CommandConfirmed))

    await trim(rig.bus, Lane.LOG, await rig.bus.head(), tomorrow - timedelta(days=8))
    await trim(rig.bus, Lane.LOG, 0, tomorrow)
    assert len(await rig.events(CommandConfirmed)) == everything, "recent or not yet recorded"
    await trim(rig.bus, Lane.LOG, await rig.bus.head(), tomorrow)
    await open_intake(rig.log)
    assert [event.command.value for event in await rig.events(CommandConfirmed)] == [800, 700], "not yet decided"
    await rig.run("arbiter")
    target = await decided_on_all(rig)
    assert (target.limit_kw, [claim.kw for claim in target.beat]) == (500, [700, 900])


async def test_an_event_that_cannot_be_decoded_raises_an_alarm(rig):
    log = await rig.join()
    await rig.bus.store("tiepoint.demo.command_confirmed", b"{}", "x")
    assert await log.latest(CommandConfirmed) is None
    assert "cannot be decoded" in log.problem


async def test_a_snapshot_that_cannot_be_decoded_lifts_no_limit(rig):
    await rig.start("arbiter")
    await (await open_intake(rig.log)).submit(LIMIT)
    await (await open_intake(rig.log, RequestReceived)).submit(Command("trader", Control.LIMIT_KW, 900))
    await decided_on_all(rig)
    await rig.stop("arbiter")
    for _ in range(2):
        await trim(rig.bus, Lane.LOG, await rig.bus.head(), datetime.now(UTC) + timedelta(days=1))
        await rig.bus.store("tiepoint.demo.target_decided", b"noise", str(await rig.bus.head()))
    await rig.run("arbiter")
    assert (await decided_on_all(rig)).limit_kw == 500
    assert "cannot be decoded" in (await leases(rig.bus, "arbiter"))[0].problems["demo"]


def test_the_stations_time_ignores_a_step_of_the_hosts_clock():
    clock, noon = StationClock(), datetime(2027, 1, 4, 12, tzinfo=UTC)
    clock.synchronise(Moment(datetime(1999, 1, 1, tzinfo=UTC), "a", 100), noon)
    assert clock.time_at(Moment(datetime(2040, 1, 1, tzinfo=UTC), "a", 160)) == noon + timedelta(seconds=60)


async def test_an_arbiter_that_died_between_a_trip_and_its_decision_does_not_ask_again(rig):
    await rig.start("arbiter")
    await rig.stop("arbiter")
    received = rig.log.clock.now()
    seen = await rig.log.post(CommandConfirmed(Command(OPERATOR, Control.OPEN_BREAKER, 1), received)).stored
    await rig.log.post(TripRequested(received, seen)).stored
    await rig.run("arbiter")
    await decided_on_all(rig)
    assert len(await rig.events(TripRequested)) == 1
