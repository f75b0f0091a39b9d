"""A process with more stations than it can poll, on simulated time."""

import asyncio
import logging
from itertools import pairwise

from tiepoint.devices.poll_gate import PollGate
from tiepoint.runtime import clock
from tiepoint.simulator.scenarios import virtual_time

STATIONS = 200


def use_the_core(seconds):
    virtual_time.running_loop()._time.now += seconds


def test_at_twice_its_capacity_a_process_polls_all_more_slowly_says_so_once_and_keeps_its_turns_short(caplog):
    caplog.set_level(logging.INFO)
    cost_s, polled_at = [2 / STATIONS], [[] for _ in range(STATIONS)]

    async def station(gate, times):
        while True:
            times.append(started := clock.monotonic())
            use_the_core(cost_s[0])
            await asyncio.sleep(started + 1 - clock.monotonic())
            await gate.pass_through(0.5)
            gate.polled(clock.monotonic() - started, 1)

    async def story():
        gate = PollGate()
        tasks = [asyncio.create_task(station(gate, times)) for times in polled_at]
        await asyncio.sleep(40)
        assert all(1.5 < later - earlier < 2.5 for times in polled_at for earlier, later in pairwise(times[1:]))
        (warning,) = caplog.messages
        assert warning.startswith("polls are late: they are 2.0 times as far apart")

        began = clock.monotonic()
        for _ in range(12):  # The turns of a write
            await asyncio.sleep(0)
        assert clock.monotonic() - began < 1.2  # Without the gate, a single turn takes 2 s.

        cost_s[0] /= 4
        await asyncio.sleep(25)
        assert caplog.messages[1:] == ["polls are in time again"]
        for task in tasks:
            task.cancel()

    virtual_time.run(story())


def test_polls_give_way_to_a_burst_of_decisions_but_not_for_long():
    async def decide_for_ever(gate):
        while True:
            gate.decided()
            await asyncio.sleep(0.005)

    async def story():
        gate = PollGate()
        gate.decided()
        assert await gate.pass_through(0.5) < 0.001
        deciding = asyncio.create_task(decide_for_ever(gate))
        await asyncio.sleep(0.1)
        assert all(
            0.5 <= waited_s < 0.6 for waited_s in await asyncio.gather(*(gate.pass_through(0.5) for _ in range(50)))
        )
        deciding.cancel()
        assert await gate.pass_through(0.5) < 0.2

    virtual_time.run(story())
