import asyncio

from tiepoint.devices.field import Field
from tiepoint.devices.regulator import SetPoint
from tiepoint.testbench.site import SimulatedSite


async def test_a_limit_between_two_counts_of_the_register_is_rounded_down(station):
    async with SimulatedSite(station).running() as site:
        site.inverters["inverter-1"].put(123, WMaxLimPct_SF=0, WMaxLimPct=100)
        with Field().devices(station, print) as devices:
            running = asyncio.create_task((inverter := devices["inverter-1"]).run())
            inverter.want(SetPoint(limit_kw=0.419 * site.units["inverter-1"].rated_kw))
            await inverter.applied.wait()
            running.cancel()
    assert site.units["inverter-1"].limit_percent == 41
