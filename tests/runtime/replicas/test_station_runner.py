"""A station whose work fails, on simulated time."""

import asyncio
import contextlib
from itertools import pairwise

import pytest
from msgspec.structs import replace

from tiepoint.runtime import clock
from tiepoint.runtime.log.station_log import StationLogs
from tiepoint.runtime.replicas.station_runner import StationRunner
from tiepoint.runtime.service import Service
from tiepoint.simulator.scenarios import virtual_time
from tiepoint.simulator.scenarios.memory_bus import MemoryBus, MemoryServer
from tiepoint_proto.errors import BadInputError


async def fails():
    raise OSError(f"no usable temporary directory at {clock.monotonic()}")


async def refuses():
    raise BadInputError("the port is in use")


async def fails_in_a_group():
    """On Python 3.11 this leaves the task marked as being cancelled."""
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(fails())


@contextlib.asynccontextmanager
async def serving(station, work):
    """Gives the runner, and the times at which it started the work."""
    starts = []

    async def serve(station, log):
        starts.append(clock.monotonic())
        await work(log)

    logs, leased = StationLogs(MemoryBus(MemoryServer(), "gateway"), []), asyncio.Event()
    runner = StationRunner("gateway", "one", Service(serve), station, logs, False)
    leased.set()
    async with asyncio.TaskGroup() as tasks:
        running = tasks.create_task(logs.run()), tasks.create_task(runner.run(leased))
        yield runner, starts
        for task in running:
            task.cancel()


def gaps_s(starts):
    return [round(later - earlier) for earlier, later in pairwise(starts)]


@pytest.mark.parametrize("failure", [fails, refuses, fails_in_a_group])
def test_a_station_that_fails_at_its_start_is_tried_ever_more_slowly_and_logged_once(station, caplog, failure):
    async def story():
        async with serving(station, lambda log: failure()) as (runner, starts):
            await asyncio.sleep(35)
            assert gaps_s(starts) == [1, 2, 4, 8, 8, 8]
            assert station.id in runner.problems

    virtual_time.run(story())
    assert len(caplog.records) == 1


def test_new_settings_are_tried_at_once(station, caplog):
    async def story():
        async with serving(station, lambda log: fails_in_a_group()) as (runner, starts):
            await asyncio.sleep(17)
            runner.change(replace(station, parties=()))
            await asyncio.sleep(2)
            assert gaps_s(starts) == [1, 2, 4, 8, 2, 1]

    virtual_time.run(story())
    assert len(caplog.records) == 2


def test_a_failure_after_a_long_run_is_news_again(station, caplog):
    async def runs_for_a_while(log):
        log.ready = True
        await asyncio.sleep(100)
        await fails_in_a_group()

    async def story():
        async with serving(station, runs_for_a_while) as (runner, starts):
            await asyncio.sleep(350)
            assert gaps_s(starts) == [101, 101, 101]
            assert runner.problems == {}

    virtual_time.run(story())
    assert len(caplog.records) == 3
