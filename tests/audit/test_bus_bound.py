"""The samples' stream is held to a size, at the cost of its oldest readings and of nothing else."""

import asyncio

from tests.iec104 import until
from tiepoint.audit.store import bus_retention
from tiepoint.runtime.bus import streams
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint_proto.events import Custody, CustodyChanged, Lane, LinkChanged, Sampled, SamplesDropped
from tiepoint_proto.vocabulary import Signal


async def test_only_the_oldest_readings_go_and_each_stations_last_stays(rig):
    log = await rig.join()
    quiet = unfenced_log(rig.bus, "quiet")
    await quiet.post(Sampled({Signal.ACTIVE_POWER: 7})).stored
    kept = [LinkChanged(True, ""), SamplesDropped(1, log.clock.now(), "")]
    kept += [CustodyChanged({"a": Custody((percent,))}) for percent in (50, 40)]
    for event in (*kept, *(Sampled({Signal.ACTIVE_POWER: kw}) for kw in range(1000, 1500))):
        await log.post(event).stored

    async def size():
        return (await rig.bus.info(Lane.SAMPLES))["state"]["bytes"]

    bound = await size() // 2
    await streams.bound_the_samples(rig.bus.api, bound)
    keeping = asyncio.create_task(bus_retention.keep_within_its_bound(rig.bus))
    rig.callback(keeping.cancel)

    async def is_within():
        return await size() <= bound

    await until(is_within)
    left = [each.signals[Signal.ACTIVE_POWER] for each in await rig.events(Sampled)]
    assert len(left) > 200
    assert left == list(range(1500 - len(left), 1500))
    assert [each for kind in (LinkChanged, SamplesDropped, CustodyChanged) for each in await rig.events(kind)] == kept
    assert await rig.bus.last("tiepoint.quiet.sampled", Lane.SAMPLES)


def test_a_stream_of_an_earlier_release_has_the_usual_bound():
    assert streams.most_bytes({"metadata": {streams.STREAM_ID: "a"}}) == 16e9
