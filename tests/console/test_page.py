"""The page in a real browser, against the whole stack."""

import os
import re
import shutil

import pytest
from playwright.async_api import async_playwright, expect

from tests.aggregator.portfolio_rig import PortfolioRig
from tests.aggregator.portfolios import iso
from tests.console.centre import join_a_site
from tests.console.outside import devices_with_outside_limits
from tests.iec104 import set_point
from tests.rig import CONTROL
from tests.system.stack import json_of
from tiepoint.runtime.fleet.heartbeats import SERVICES
from tiepoint_proto.events import CommandConfirmed, RequestReceived
from tiepoint_proto.questions import ClearOutsideLimit
from tiepoint_proto.vocabulary import OUTSIDE, Command, Control

CHROMIUM = os.environ.get("TIEPOINT_TEST_CHROMIUM") or shutil.which("chromium")
MARKUP = "<img src=x onerror=alert(1)>"

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium")
expect.set_options(timeout=30_000)


@pytest.fixture
async def page(rig):
    """It fails the test on a script's error, a breach of the page's policy, or a request to anywhere else."""
    faults = []
    async with async_playwright() as playwright:
        quiet = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-quic"]
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=quiet)
        page = await browser.new_page(base_url=f"http://{rig.http}", timezone_id="Europe/Athens")
        page.on("pageerror", faults.append)
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        page.on("request", lambda request: f"//{rig.http}/" in request.url or faults.append(request.url))
        yield page
        await browser.close()
    assert faults == []


async def sign_in(page, token):
    await page.get_by_label("Token").fill(token)
    await page.keyboard.press("Enter")


async def test_someone_signs_in_sees_a_command_arrive_sets_a_limit_and_opens_the_incident(rig, page, db_url):
    rig.db_url = db_url
    await rig.start(*SERVICES, points={"302": {"name": MARKUP}})
    master, token = await rig.master(), (await rig.client(MARKUP, "administrator")).token
    await page.goto("/")
    await sign_in(page, "wrong")
    await expect(page.get_by_role("alert")).to_contain_text("not known")
    await sign_in(page, token)
    await expect(page.get_by_role("banner")).to_contain_text(MARKUP)

    assert await master.request(set_point(302, 50))
    await expect(page.get_by_role("row", name="demo")).to_contain_text(re.compile(r"1\s000\skWoperatormet"))
    await page.get_by_role("link", name="demo").click()
    await page.get_by_role("link", name="Traffic").click()
    await expect(page.get_by_role("table", name="Frames")).to_contain_text(f"302 {MARKUP} = 50")
    assert await page.locator("img").count() == 0
    await page.get_by_role("link", name="Points").click()
    await expect(page.get_by_role("row", name="Breaker position")).to_contain_text("2closed")

    await page.get_by_role("link", name="Overview").click()
    await page.get_by_role("combobox", name="Party").select_option("trader")
    await page.get_by_role("spinbutton", name="Limit").fill("400")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("dialog")).to_contain_text(re.compile(r"Set trader's limit at demo to 400\skW"))
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("dialog")).to_be_hidden()
    assert await rig.events(RequestReceived) == [], "a second Enter cancels"
    await page.get_by_role("button", name="Review").click()
    await page.get_by_role("button", name="Set", exact=True).click()
    claims = page.get_by_role("table", name="Claims").get_by_role("row")
    await expect(claims).to_contain_text(["Rank", "prevailstrader", "beatenoperator"])
    assert [each.by for each in await rig.events(RequestReceived)] == [MARKUP]
    await rig.settles_at(400)

    await page.get_by_role("link", name="Incident").click()
    await expect(page.get_by_role("region", name="Verdict")).to_contain_text("Verdict: pass")
    await expect(claims).to_have_count(3)
    command = page.get_by_role("table", name="Commands").get_by_role("row", name="limit 50 %")
    await command.get_by_role("button", name="Waterfall").click()
    await expect(page.get_by_role("table", name="Waterfall")).to_contain_text("Reached at the meter")
    await page.get_by_role("row", name="target decided 1000 kW").get_by_role("link").click()
    await expect(claims).to_contain_text(["Rank", "prevailsoperator"])
    await command.get_by_role("link").click()
    await page.get_by_role("slider").press("ArrowLeft")
    await page.get_by_role("slider").press("End")
    await expect(claims).to_have_count(3)
    await expect(page.get_by_role("table", name="Events")).to_contain_text(f"by {MARKUP}")
    assert await page.locator("img").count() == 0
    async with page.expect_download() as downloading:
        await page.get_by_role("button", name="Download the evidence").click()
    assert (await json_of("verify", await (await downloading.value).path()))["verdict"] == "pass"

    await page.get_by_role("button", name="Sign out").click()
    await expect(page.get_by_role("heading", name="Sign in")).to_be_visible()


async def test_on_a_phone_a_refusal_says_why_an_alarm_is_acknowledged_and_stale_data_looks_stale(rig, page):
    await rig.start("gateway", "arbiter", "devices", "telemetry", "console")
    await rig.master()
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto("/#/stations/demo")
    await sign_in(page, (await rig.client("Ada", "administrator")).token)
    await page.get_by_role("spinbutton", name="Limit").fill("5")
    await page.get_by_label("Until").fill("2020-01-01T10:00")
    rig.cabinet.contacts["overvoltage"] = 1
    await page.get_by_role("button", name="Acknowledge").click()
    await expect(page.get_by_role("table", name="Alarms")).to_contain_text("by Ada")
    assert await page.evaluate("document.documentElement.scrollWidth") <= 360

    await page.get_by_role("button", name="Review").click()
    await expect(page.get_by_role("dialog")).to_contain_text("2020-01-01 10:00 UTC")
    await page.get_by_role("button", name="Set", exact=True).click()
    await expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("in the past")
    await page.keyboard.press("Escape")

    await rig.stop("devices")
    await expect(page.locator(".headline")).to_contain_text("stale")
    await expect(page.get_by_role("region", name="Devices")).to_contain_text("No devices service is running")
    await rig.nats.child.stop()
    await expect(page.locator(".messages")).to_contain_text(re.compile("Stale: .* The bus does not answer"))


@pytest.mark.slow(30)
async def test_the_portfolio_shows_plan_and_delivery_and_takes_a_manual_plan_and_direct_control(rig, page, tmp_path):
    aggregator = await PortfolioRig(rig, tmp_path).start()
    await page.goto("/#/portfolio")
    await sign_in(page, aggregator.api.token)
    await expect(page.get_by_role("table", name="Services now")).to_contain_text(
        re.compile(r"FCR up(2\s300\skW){2}covered")
    )
    await expect(page.get_by_role("img", name="Power given, and the plan")).to_be_visible()
    span = f"{iso(0, aggregator.began)}\t{iso(1, aggregator.began)}"
    for kw, answer in (-9000, "Row 2: battery"), (-500, None):
        (file := tmp_path / "plan.csv").write_text(
            f"start\tend\tresource\tservice\tkw\n{span}\tbattery\tenergy\t{kw}", "utf-16"
        )
        await page.get_by_label("CSV of").set_input_files(file)
        await page.get_by_role("region", name="Manual plan").get_by_role("button", name="Review").click()
        await page.get_by_role("button", name="Follow").click()
        if answer:
            await expect(page.get_by_role("dialog")).to_contain_text(answer)
            await page.get_by_role("button", name="Close").click()
    await expect(page.get_by_role("row", name="battery farm")).to_contain_text(re.compile(r"Energy .500"))
    await page.get_by_role("combobox", name="Resource").select_option("loads")
    await page.get_by_role("spinbutton", name="Amount").fill("200")
    await page.keyboard.press("Enter")
    await page.get_by_role("button", name="Set", exact=True).click()
    await expect(page.get_by_role("row", name="loads works")).to_contain_text(
        re.compile(r"works200\skW.*direct control")
    )


async def test_an_administrator_clears_an_outside_limit_and_a_viewer_only_sees_it(rig, page):
    await rig.start("console", "arbiter", limit=[{"id": "permit", "kw": 1200}])
    asked = await devices_with_outside_limits(rig, {"inverter-1": 10, "inverter-2": 30})
    await rig.log.post(CommandConfirmed(Command(OUTSIDE, Control.LIMIT_KW, 400), rig.log.clock.now())).stored
    await page.goto("/#/stations/demo")
    await sign_in(page, (await rig.client("Viewer", "viewer")).token)
    second = page.get_by_role("table", name="Devices").get_by_role("row", name="inverter-2")
    await expect(second).to_contain_text(re.compile(r"300\skW.*2\.5\ss0\.8\ss"))
    await expect(page.get_by_role("table", name="Claims")).to_contain_text("automatic (permit)")
    assert await page.get_by_role("button", name="Clear").count() == 0
    await page.get_by_role("button", name="Sign out").click()

    await sign_in(page, (await rig.client("Ada", "administrator")).token)
    await page.goto("/#/stations/demo")
    await second.get_by_role("button").click()
    await expect(page.get_by_role("dialog")).to_contain_text("Clear the outside limit of inverter-2 at demo?")
    assert asked == []
    await page.get_by_role("button", name="Clear", exact=True).click()
    await expect(second.get_by_role("button")).to_have_count(0)
    await page.get_by_role("table", name="Claims").get_by_role("button").click()
    await page.get_by_role("button", name="Clear", exact=True).click()
    await expect(page.get_by_role("dialog")).to_be_hidden()
    assert asked == [ClearOutsideLimit("Ada", "inverter-2"), ClearOutsideLimit("Ada")]


async def test_a_centre_shows_a_sites_station_without_controls_and_then_that_it_is_cut_off(rig, page, tmp_path):
    site, cable = await join_a_site(rig, tmp_path)
    await site.start(*CONTROL, "console", id="far")
    await rig.start("console")
    site.cabinet.contacts["overvoltage"] = 1
    await page.goto("/")
    await sign_in(page, (await rig.client("Ada", "administrator")).token)
    await expect(page.get_by_role("row", name="far")).to_contain_text("hill")
    await page.get_by_role("link", name="far").click()
    await expect(page.get_by_role("main")).to_contain_text("At site hill: read-only here.")
    await expect(page.get_by_role("table", name="Devices")).to_contain_text("inverter-2")
    await expect(page.get_by_role("table", name="Alarms")).to_contain_text("not yet, at site hill")
    assert await page.get_by_role("main").get_by_role("button").count() == 0

    cable.cut()
    await expect(page.locator(".messages")).to_contain_text(re.compile("Stale: .* Site hill is cut off"))
    await page.get_by_role("link", name="Fleet").click()
    await expect(page.get_by_role("row", name="far")).to_contain_text(re.compile("hill cut offunknown.*stale"))
    await expect(page.get_by_role("main").get_by_role("alert")).to_contain_text("Site hill is cut off. It last")
