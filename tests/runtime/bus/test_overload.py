"""A bus with more to store than it can, on simulated time."""

import asyncio

from tiepoint.runtime import clock
from tiepoint.simulator.scenarios import virtual_time
from tiepoint.simulator.scenarios.memory_bus import MemoryBus, MemoryServer
from tiepoint_proto.events import CommandReceived, HealthChanged, Lane, LinkChanged, Sampled
from tiepoint_proto.subjects import subject

SYNC_S = 0.01


class SlowDisk(MemoryServer):
    """Serves one request after the other, also those whose senders have given up."""

    requests, free_at = 0, 0

    def receive(self, *request):
        self.requests += 1
        self.free_at = max(self.free_at, clock.monotonic()) + SYNC_S
        asyncio.get_running_loop().call_at(self.free_at, super().receive, *request)


def store(bus, kind, number=0):
    return asyncio.create_task(bus.store(subject(f"plant-{number}", kind), b"{}", f"{kind.kind()}-{number}"))


def test_a_long_backlog_is_sent_once_is_no_stall_and_lets_a_command_pass():
    """`up` restarts a bus that has stalled for 15 s, and this backlog takes 20 s."""

    async def story():
        bus = MemoryBus(server := SlowDisk(), "gateway")
        backlog = [store(bus, HealthChanged, number) for number in range(2000)]
        await asyncio.sleep(17)
        assert bus.stalled_s < 2 * SYNC_S
        async with asyncio.timeout(20 * SYNC_S):
            await store(bus, CommandReceived)
        assert not backlog[-1].done()
        await asyncio.gather(*backlog)
        assert server.requests == 2001

    virtual_time.run(story())


def test_a_stream_that_stores_nothing_is_a_stall_although_another_moves():
    class FullLog(MemoryServer):
        def _store(self, place, body, headers):
            is_a_sample = place.endswith(Sampled.kind())
            return super()._store(place, body, headers) if is_a_sample else {"error": {"description": "no space"}}

    async def story():
        bus = MemoryBus(FullLog(), "devices")
        refused = [store(bus, HealthChanged, number) for number in range(100)]
        for number in range(20):
            await asyncio.sleep(1)
            await store(bus, Sampled, number)
        assert round(bus.stalled_s) == 20
        for task in refused:
            task.cancel()

    virtual_time.run(story())


def test_a_message_that_was_not_asked_for_is_not_believed():
    class Muddled(MemoryServer):
        is_muddled = True

        def _api(self, place, request):
            if self.is_muddled:
                self.is_muddled, request = False, {"last_by_subj": subject("plant-1", LinkChanged)}
            return super()._api(place, request)

    async def story():
        bus = MemoryBus(server := Muddled(), "gateway")
        await store(bus, LinkChanged, 1)
        await store(bus, LinkChanged, 2)
        assert (await bus.last(subject("plant-2", LinkChanged), Lane.LOG)).seq == 2
        server.is_muddled = True
        assert await bus.last(subject("plant-3", LinkChanged)) is None

    virtual_time.run(story())
