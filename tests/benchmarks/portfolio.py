"""The reference portfolio: planning, the reaction to the frequency, a drop-out, and a measured day of FCR."""

import asyncio
import statistics
import sys
import tempfile
import time
from pathlib import Path

from tests.aggregator.frequency_day import play
from tests.aggregator.portfolio_rig import PortfolioRig
from tests.benchmarks.bars import Bars
from tests.conftest import OUTSIDE_DATA, data_folder
from tests.iec104 import until
from tests.rig import Rig
from tiepoint.aggregator.planning.run import plan_from_files
from tiepoint.aggregator.portfolio import load_portfolio
from tiepoint.simulator.demo.reference_portfolio import write_reference
from tiepoint.stack import embedded


async def seconds_until(holds):
    began = time.monotonic()
    await until(holds)
    return time.monotonic() - began


async def on_the_stack(folder):
    server, reactions, moves = embedded.nats_server(data_folder(folder)), {"battery": [], "pv": []}, []
    await server.start()
    try:
        async with Rig(server) as rig:
            aggregator = await PortfolioRig(rig, folder).start()
            await aggregator.api.put("/portfolio/resources/pv", json={"fcr_down": 1000})
            pv, battery, wind = aggregator.works.units["pv"], aggregator.battery, aggregator.wind
            for turn in range(12):
                await asyncio.sleep(6 + turn / 12)
                aggregator.plant.frequency_hz, aggregator.works.plant.frequency_hz = 49.8, 50.2
                took = await asyncio.gather(
                    seconds_until(lambda: battery.p_set_kw > 2200),
                    seconds_until(lambda: (pv.limit_percent or 100) < 60),
                )
                for name, seconds in zip(reactions, took, strict=True):
                    reactions[name].append(seconds)
                aggregator.plant.frequency_hz = aggregator.works.plant.frequency_hz = 50
            for turn in range(6):
                await aggregator.holds("battery", fcr_up=2300)
                await aggregator.holds("wind", fcr_up=0)
                await asyncio.sleep(6 + turn / 6)
                rig.site.devices["battery"].quirks.silent = True
                moves.append(await seconds_until(lambda: (wind.limit_percent or 100) < 45))
                rig.site.devices["battery"].quirks.silent = False
    finally:
        await server.child.stop()
    return reactions, moves


def main(scratch):
    bars = Bars("The reference portfolio")
    write_reference(scratch, time.time())
    plan = plan_from_files(load_portfolio(scratch / "portfolio.toml"), print)
    bars.at_most("Planning 48 h with 10 scenarios", plan.build_s + plan.solve_s, 30, " s")
    bars.at_most("Its gap", 100 * plan.gap, 1, " %")
    bars.at_most("Building against solving", plan.build_s / plan.solve_s, 1)
    reactions, moves = asyncio.run(on_the_stack(scratch))
    for name, seconds in reactions.items():
        took = f"{statistics.median(seconds):.2f}, {max(seconds):.2f} s"
        bars.note(f"A step in the frequency to the {name}'s set-point: median, most", took)
    bars.at_most("A silent battery to the wind's set-point, the slowest of six", max(moves), 5, " s")
    if OUTSIDE_DATA.is_dir():
        for charge_percent in 50, 10:
            day = play(OUTSIDE_DATA, 0, 23.9, charge_percent)
            for (asset, service), each in day.delivery.items():
                took = f"{each.delivered_s:.0f}/{each.scheduled_s:.0f} s"
                bars.note(f"9 August 2019 from {charge_percent} %: {service} by the {asset}", took)
            bars.at_most("The longest shortfall of over a tenth", day.longest_short_s, 5, " s")
    return bars.missed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
