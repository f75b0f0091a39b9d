"""One contract, for a real NATS server and for the stand-in that the scenarios use."""

import asyncio
import contextlib
import os
import signal

import pytest

from tests.iec104 import until
from tiepoint.runtime.bus.connection import Bus, Fence, FencedError
from tiepoint.simulator.scenarios.memory_bus import MemoryBus, MemoryServer
from tiepoint_proto.events import CommandConfirmed, Lane, Sampled, TargetDecided
from tiepoint_proto.subjects import ANY, subject

COMMANDS, TARGETS, SAMPLES = (subject("a", kind) for kind in (CommandConfirmed, TargetDecided, Sampled))


@pytest.fixture
async def real(nats):
    def stall():
        server.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, server.pid, os.WSTOPPED)

    server = nats.child.process
    async with Bus(nats.url, "test").reached() as bus:
        bus.stall, bus.resume = stall, lambda: server.send_signal(signal.SIGCONT)
        yield bus
        bus.resume()


@pytest.fixture
async def stand_in():
    server = MemoryServer()
    bus = MemoryBus(server, "test")
    bus.stall, bus.resume = server.stall, server.resume
    return bus


@pytest.fixture(params=["real", "stand_in"])
def bus(request):
    return request.getfixturevalue(request.param)


async def test_each_stream_counts_its_own_positions(bus):
    places = COMMANDS, SAMPLES, TARGETS, COMMANDS
    assert [await bus.store(place, b"x", str(number)) for number, place in enumerate(places)] == [1, 1, 2, 3]
    assert (await bus.head(), await bus.head(Lane.SAMPLES)) == (3, 1)
    assert [each.seq async for each in bus.all_on(COMMANDS)] == [1, 3]
    assert [each.seq async for each in bus.all_on(COMMANDS, after=1)] == [3]
    assert ((await bus.last(TARGETS)).seq, await bus.last(subject("b", TargetDecided))) == (2, None)


async def test_a_message_that_is_sent_twice_is_stored_once(bus):
    assert [await bus.store(COMMANDS, b"x", "same") for _ in range(2)] == [1, 1]
    assert await bus.head() == 1


async def test_a_fence_on_another_subject_stops_a_writer_but_not_its_own_retry(bus):
    fence = Fence(TARGETS, await bus.store(TARGETS, b"mine", "1"))
    assert await bus.store(COMMANDS, b"first", "2", fence) == 2
    await bus.store(TARGETS, b"theirs", "3")
    assert await bus.store(COMMANDS, b"first", "2", fence) == 2
    with pytest.raises(FencedError):
        await bus.store(COMMANDS, b"second", "4", fence)


async def test_a_publish_that_was_given_up_on_lands_late(bus):
    bus.stall()
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0.2):
            await bus.store(COMMANDS, b"late", "1")
    bus.resume()
    assert (await until(lambda: bus.last(COMMANDS))).body == b"late"


async def test_a_tail_gives_what_follows_a_position_once_and_in_order(bus):
    for number, place in enumerate((COMMANDS, COMMANDS, TARGETS)):
        await bus.store(place, b"x", str(number))
    async with contextlib.aclosing(bus.tail(Lane.LOG, [subject(ANY, CommandConfirmed)], after=1)) as batches:
        assert [each.seq for each in await anext(batches)] == [2]
        await bus.store(subject("b", CommandConfirmed), b"x", "later")
        assert [each.seq for each in await anext(batches)] == [4]


async def test_a_listener_hears_what_is_stored_and_what_is_told_from_then_on(bus):
    heard = []
    await bus.store(SAMPLES, b"before", "1")
    await bus.listen(SAMPLES, lambda message: heard.append(message.data))
    await bus.store(SAMPLES, b"stored", "2")
    await bus.tell(SAMPLES, b"told")
    await until(lambda: len(heard) == 2)
    assert heard == [b"stored", b"told"]
