import asyncio

from tests.iec104 import until
from tiepoint.runtime.fleet.live_states import LiveStates
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint_proto.events import Lane, Sampled
from tiepoint_proto.vocabulary import Signal


async def test_a_station_is_known_only_with_the_sample_that_came_while_it_was_being_taken(rig, monkeypatch):
    await rig.join()
    states, look_up = LiveStates(rig.bus, ["busy"]), rig.bus.last_on_each
    busy, new = unfenced_log(rig.bus, "busy"), unfenced_log(rig.bus, "new")
    rig.callback(asyncio.create_task(states.run()).cancel)
    await until(lambda: states.knows("busy"))

    async def after_many_samples(lane, subjects):
        if lane is Lane.SAMPLES:
            for _ in range(1200):
                await busy.tell(Sampled({Signal.ACTIVE_POWER: 1}))
            await new.post(Sampled({Signal.ACTIVE_POWER: 70})).stored
        return await look_up(lane, subjects)

    monkeypatch.setattr(rig.bus, "last_on_each", after_many_samples)
    with states.following("new"):
        async with asyncio.timeout(30):
            while not states.knows("new"):
                await asyncio.sleep(0)
        assert states.state("new").signals[Signal.ACTIVE_POWER].value == 70
    await until(lambda: not states.knows("new") and not states.chart("new"))
    assert states.knows("busy")
