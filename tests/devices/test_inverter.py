import asyncio

from tiepoint.devices.equipment.field import Field
from tiepoint.devices.process_image import SetPoint
from tiepoint.simulator.site import SimulatedSite


async def test_a_limit_between_two_counts_of_the_register_is_rounded_down(station):
    async with SimulatedSite(station).running() as site:
        site.inverters["inverter-1"].put(123, WMaxLimPct_SF=0, WMaxLimPct=100)
        with Field().devices(station, print) as devices:
            running = asyncio.create_task((inverter := devices["inverter-1"]).run())
            inverter.want(SetPoint(limit_kw=0.419 * site.units["inverter-1"].rated_kw))
            await inverter.applied.wait()
            running.cancel()
    assert site.units["inverter-1"].limit_percent == 41


async def test_a_cut_overtakes_a_write_that_is_waiting_for_the_line_but_only_once(station):
    async with SimulatedSite(station).running() as site:
        asked, is_free = asyncio.Event(), False
        with Field().devices(station, print, lambda: asked.set() or is_free) as devices:
            running = asyncio.create_task((inverter := devices["inverter-1"]).run())
            for percent in (60, 40, 20):
                inverter.want(SetPoint(limit_kw=percent * site.units["inverter-1"].rated_kw / 100))
                for _ in range(2):
                    asked.clear()
                    await asked.wait()
            is_free = True
            await inverter.applied.wait()
            running.cancel()
    assert [words for _, _, words in site.inverters["inverter-1"].writes] == [[4000], [1], [2000], [1]]
