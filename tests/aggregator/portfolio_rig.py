"""The reference portfolio on a rig, with steady weather, and prices under which the battery holds 2,300 kW of FCR."""

import time
from datetime import UTC, datetime

import numpy as np

from tests.aggregator.portfolios import iso
from tests.iec104 import until
from tests.rig import CONTROL
from tiepoint.aggregator.forecasting.quantiles import forecast_text
from tiepoint.aggregator.series import Series
from tiepoint.simulator.demo.reference_portfolio import write_reference
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.station_file import load_stations

HOURS = 8


class PortfolioRig:
    def __init__(self, rig, folder):
        self.rig, self.folder, now = rig, folder, time.time()
        self.began = datetime.fromtimestamp(now - now % 900, UTC)
        write_reference(folder, now, staged=True)
        for name, kw in ("wind", 7200), ("pv", 2700):
            steady = Series(self.began.timestamp(), 3600, np.full((HOURS, 22), kw))
            (folder / f"forecast-{name}.csv").write_text(forecast_text(steady, now - 1))
        self.set_prices("energy,50,0", "fcr_up,20,100", "afrr_up,5,100")
        self.set_portfolio("")

    def set_prices(self, *prices):
        rows = (f"{iso(hour, self.began)},{each}\n" for hour in range(HOURS) for each in prices)
        (self.folder / "prices.csv").write_text("start,service,price,penalty\n" + "".join(rows))

    def set_portfolio(self, settings):
        text = (self.folder / "portfolio.toml").read_text().replace("scenarios = 10", 'plan_every = "99d"')
        (self.folder / "portfolio.toml").write_text(f"{settings}\n{text}")

    async def start(self, *more):
        rig, (farm, works) = self.rig, load_stations(self.folder / "stations")
        rig.station, rig.context = farm, {"portfolio": self.folder / "portfolio.toml"}
        rig.site, self.works = SimulatedSite(farm), SimulatedSite(works)
        self.plant, self.wind, self.battery = rig.site.plant, rig.site.units["wind"], rig.site.units["battery"]
        self.wind.sky = lambda _: 0.6
        for site in rig.site, self.works:
            await rig.enter_async_context(site.running())
        await rig.join()
        await rig.apply(works)
        await rig.run(*CONTROL, "console", *more)
        await rig.run("aggregator")
        self.api = await rig.client("ada", "administrator")
        await self.holds("battery", fcr_up=2300)
        return self

    async def view(self):
        return (await self.api.get("/portfolio")).raise_for_status().json()

    async def shows(self, **fields):
        async def it_does():
            return (view := await self.view()).items() >= fields.items() and view

        return await until(it_does, 60)

    async def holds(self, resource, **duties):
        """As the station has decided, if that is the farm."""

        async def it_does():
            found = next(each for each in (await self.view())["resources"] if each["id"] == resource)
            decided = (await self.rig.target()).duties.get({"battery": "storage", "wind": "generation"}.get(resource))
            there = found["station"] != "farm" or all(
                abs((decided.kw(k) if decided else 0) - v) < 130 for k, v in duties.items()
            )
            return there and all(abs(found["duties"].get(name, 0) - kw) < 30 for name, kw in duties.items())

        await until(it_does, 60)
