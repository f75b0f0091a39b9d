"""The six ways of operating, on the whole stack, with the wind and the battery behind IEC 60870-5-104."""

import pytest

from tests.aggregator.portfolio_rig import PortfolioRig
from tests.aggregator.portfolios import iso
from tests.iec104 import set_point, until
from tests.system.stack import json_of
from tiepoint_proto.events import CommandExpired
from tiepoint_proto.vocabulary import Function


@pytest.fixture
def aggregator(rig, tmp_path):
    return PortfolioRig(rig, tmp_path)


def near(unit, kw):
    return until(lambda: abs(unit.p_kw - kw) < 30)


@pytest.mark.slow(40)
async def test_normally_the_plan_is_dispatched_and_the_audit_finds_it_delivered(aggregator, db_url):
    aggregator.rig.db_url = db_url
    aggregator.set_prices("energy,50,0", "fcr_up,20,100", "afrr_up,5,100", "ffr,1,10", "voltage,1,1")
    await aggregator.start("audit")
    await until(lambda: aggregator.wind.ffr_kw == 1200)

    async def reactive_mode():
        return (await aggregator.rig.target()).reactive

    assert (await until(reactive_mode)).function is Function.Q_OF_U
    aggregator.plant.frequency_hz = 49.9
    await near(aggregator.battery, 2300 * 0.09 / 0.19)
    assert (await aggregator.api.put("/portfolio/afrr", json={"share": 0.5})).is_success
    await until(lambda: aggregator.works.plant.load_kw == 200)

    async def is_judged():
        audit = await json_of("audit", "farm", "--db", db_url)
        found = {(each["asset"], each["service"]): each for each in audit["services"]}
        return found.get(("storage", "fcr_up"), {}).get("delivered_s", 0) >= 15 and (audit, found)

    audit, found = await until(is_judged, 90)
    assert (audit["verdict"], {service for _, service in found} >= {"fcr_up", "ffr", "voltage"}) == ("pass", True)


async def test_under_direct_control_a_resource_does_as_told_and_the_others_take_its_reserve(aggregator):
    await aggregator.start()
    route = "/portfolio/resources/battery"
    viewer, other = (
        await aggregator.rig.client("vi", "viewer"),
        await aggregator.rig.client("one", "administrator", "farm"),
    )
    refused = [(viewer, {}), (other, {}), (aggregator.api, {"fcr_up": 9999}), (aggregator.api, {"fcr": 1})]
    assert [(await api.put(route, json=body)).status_code for api, body in refused] == [403, 403, 400, 400]
    await aggregator.api.put(route, json={"energy": -200, "fcr_down": 1000, "simulated_hz": 50.2})
    await near(aggregator.battery, -1200)
    await near(aggregator.wind, 7200 - 2300)

    async def is_flagged():
        return "SIMULATED" in (await viewer.get("/alarms")).text

    await until(is_flagged)
    await aggregator.rig.stop("aggregator")
    await aggregator.rig.run("aggregator")
    assert [each["id"] for each in (await aggregator.view())["resources"] if each["direct"]] == ["battery"]
    await aggregator.api.delete(route)
    await aggregator.holds("battery", fcr_down=0)
    await near(aggregator.wind, 7200)


async def test_a_manual_plan_goes_first_and_a_bad_file_leaves_the_last_good_plan(aggregator):
    await aggregator.start()
    span = f"{iso(0, aggregator.began)};{iso(1, aggregator.began)}"
    plan = f"start;end;resource;service;kw\n{span};battery;energy;-500\n{span};loads;energy;400\n"
    await aggregator.api.put("/portfolio/plan", json={"csv": plan})
    await near(aggregator.battery, -500)
    await until(lambda: aggregator.works.plant.load_kw == 200)
    refused = await aggregator.api.put("/portfolio/plan", json={"csv": plan.replace("-500", "-2300") + "\n" * 9000})
    assert (refused.status_code, refused.json()["detail"][:17]) == (400, "row 2: battery at")
    assert (await aggregator.view())["mode"] == "manual"

    aggregator.set_prices("energy,fifty,0")

    async def complains():
        return (await aggregator.view())["problem"]

    assert "row 2: price is 'fifty'" in await until(complains)
    await aggregator.api.delete("/portfolio/plan")
    await aggregator.holds("battery", fcr_up=2300, energy=0)
    await until(lambda: aggregator.works.plant.load_kw == 600)


@pytest.mark.slow(30)
async def test_without_the_aggregator_services_stop_after_their_time_and_a_load_stays_shed_for_its_own(aggregator):
    aggregator.set_portfolio('services_stop_after = "6s"\nloads_stay_shed_for = "20s"')
    await aggregator.start()
    await aggregator.api.put("/portfolio/resources/loads", json={"energy": 600})
    await until(lambda: aggregator.works.plant.load_kw == 0)
    await aggregator.rig.stop("aggregator")
    aggregator.plant.frequency_hz = 49.8
    await near(aggregator.battery, 2300)
    await near(aggregator.battery, 0)
    assert "storage" in [each.command.slot for each in await aggregator.rig.events(CommandExpired)]
    assert aggregator.works.plant.load_kw == 0
    await until(lambda: aggregator.works.plant.load_kw == 600)


async def test_the_aggregator_moves_the_reserve_of_a_site_that_it_has_lost(aggregator):
    await aggregator.start()
    await aggregator.holds("loads", afrr_up=600)
    for endpoint in aggregator.works.endpoints:
        await endpoint.stop()
    await aggregator.holds("wind", afrr_up=600)
    await near(aggregator.wind, 7200 - 600)


async def test_the_grid_operator_goes_before_everything_and_the_aggregator_plans_again(aggregator):
    aggregator.set_prices("energy,50,0", "fcr_up,20,100", "ffr,1,10")
    await aggregator.start()
    await until(lambda: aggregator.wind.ffr_kw)
    assert await (await aggregator.rig.master()).request(set_point(301, 4000))
    await until(lambda: aggregator.plant.p_kw <= 4000 and not aggregator.wind.ffr_kw)
    since, aggregator.plant.frequency_hz = aggregator.rig.site.history[-1][0] + 0.1, 49.6
    step = (await aggregator.shows(planned_because="a limit has changed"))["steps"][1]
    assert step["power_kw"]["wind"] + step["power_kw"]["battery"] <= 4000.1
    assert aggregator.rig.peak_kw(since) <= 4000 + 0.005 * 14300


async def test_on_an_alarm_the_reserve_moves_and_then_the_aggregator_plans_again(aggregator):
    await aggregator.start()
    aggregator.rig.inject("battery:silent")
    await aggregator.holds("wind", fcr_up=2300)
    await near(aggregator.wind, 7200 - 2300)
    view = await aggregator.shows(planned_because="a resource has dropped out or come back")
    assert (view["steps"][1]["duties"]["wind"]["fcr_up"], view["services"][0]["placed_kw"]) == (2300, 2300)
