import asyncio
import contextlib

from tests.iec104 import until
from tests.runtime.log.test_promises import ago
from tiepoint.runtime.log.local_database import FILE
from tiepoint.runtime.log.spool import Spool
from tiepoint_proto import events
from tiepoint_proto.events import Sampled, SamplesDropped
from tiepoint_proto.vocabulary import Signal


def samples(log, numbers, age_s=0):
    return [log.wrap(Sampled({Signal.ACTIVE_POWER: n}), moment=ago(log, age_s)) for n in numbers]


@contextlib.asynccontextmanager
async def running(spool):
    task = asyncio.create_task(spool.run())
    await asyncio.sleep(0)
    yield spool
    task.cancel()
    await asyncio.wait([task])


async def without_the_bus(rig):
    log = await rig.join()
    await rig.bus.head()
    await rig.nats.child.stop()
    await until(lambda: not rig.bus.connected)
    return log


async def stored_up_to(rig, last):
    async def numbers():
        found = [each.signals[Signal.ACTIVE_POWER] for each in await rig.events(Sampled)]
        return found[-1:] == [last] and found

    return await until(numbers)


async def test_samples_wait_on_disk_for_the_bus_and_outlive_a_restart(rig, tmp_path):
    log = await without_the_bus(rig)
    async with running(Spool(rig.bus, tmp_path, 1e6)) as spool:
        for sample in samples(log, range(50)):
            spool.put(sample)
        await asyncio.sleep(0)
    async with running(Spool(rig.bus, tmp_path, 1e6)) as spool:
        spool.put(*samples(log, [50]))
        await rig.nats.start()
        assert await stored_up_to(rig, 50) == [*range(51)]
    assert await rig.events(SamplesDropped) == []


async def test_past_its_bound_the_oldest_are_dropped_and_recorded_as_a_gap(rig, tmp_path):
    log = await without_the_bus(rig)
    taken = samples(log, range(100, 200))
    async with running(Spool(rig.bus, tmp_path, 10.5 * len(events.encode(taken[0])))) as spool:
        for sample in taken:
            spool.put(sample)
        await rig.nats.start()
        stored = await stored_up_to(rig, 199)
    (gap,) = await log.since([SamplesDropped], 0)
    assert stored[-10:] == [*range(190, 200)]
    assert (gap.event.count + len(stored), gap.event.reason) == (100, "the spool was full")
    assert (gap.event.since, gap.envelope.moment) == (taken[len(stored) - 10].moment, taken[89].moment)


async def test_old_samples_never_follow_those_of_the_replica_that_took_over(rig):
    log = await rig.join()
    async with running(Spool(rig.bus, None, 1e6)) as successor, running(Spool(rig.bus, None, 1e6)) as late:
        successor.put(*samples(log, [9]))
        await stored_up_to(rig, 9)
        for sample in samples(log, range(3), age_s=60):
            late.put(sample)
        (gap,) = await until(lambda: rig.events(SamplesDropped))
    assert (gap.count, await stored_up_to(rig, 9)) == (3, [9])


async def test_a_damaged_spool_does_not_stop_the_samples(rig, tmp_path, caplog):
    log = await rig.join()
    (tmp_path / FILE).write_bytes(b"noise" * 1000)
    async with running(Spool(rig.bus, tmp_path, 1e6)) as spool:
        for sample in samples(log, range(3)):
            spool.put(sample)
        assert await stored_up_to(rig, 2) == [0, 1, 2]
    assert "samples wait in memory" in caplog.text
