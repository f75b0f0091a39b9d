"""A centre and a site, over a real leaf node."""

import asyncio
import re
from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from tests.aggregator.portfolio_rig import PortfolioRig
from tests.console.centre import join_a_site
from tests.console.test_api import routes, shows
from tests.iec104 import set_point, until
from tests.rig import CONTROL
from tests.stations import make_station
from tests.system.stack import tiepoint
from tiepoint.console.centre import require_allowed
from tiepoint.runtime import clock
from tiepoint.runtime.bus import calls
from tiepoint.runtime.bus.calls import RefusalError
from tiepoint.runtime.fleet.sites import SiteLink
from tiepoint.simulator.demo.station import station_text
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto import events, questions
from tiepoint_proto.events import CommandConfirmed, RequestReceived, Scheduled
from tiepoint_proto.market import Duties
from tiepoint_proto.questions import HandIn
from tiepoint_proto.station_file import load_stations
from tiepoint_proto.subjects import site_question_subject, subject
from tiepoint_proto.vocabulary import OPERATOR, Command, Control

LATER = datetime.now(UTC) + timedelta(days=1)
VOLTAGE = Command("trader", Control.Q_OF_U_ON, 1, "voltage", LATER)
DUTIES = Command("trader", Control.SERVICES, 1, "storage", LATER, duties=Duties(energy=5))


def row_of(fleet, station):
    return next((each for each in fleet["items"] if each["id"] == station), {})


async def test_a_centre_shows_a_sites_station_read_only_and_says_when_the_site_is_cut_off(rig, tmp_path):
    site, cable = await join_a_site(rig, tmp_path)
    rig.context["sites"] += ("never-heard",)
    await site.start(*CONTROL, "console", id="far")
    await rig.start("console", "arbiter")
    ada, party = await rig.client("Ada", "administrator"), await rig.client("Tom", "party", party="trader")
    near = await rig.client("Near", "viewer", "demo")
    assert await (await site.master()).request(set_point(302, 50))
    site.cabinet.contacts["overvoltage"] = 1

    fleet = await shows(ada, "/stations", lambda fleet: (far := row_of(fleet, "far")).get("limit_kw") and far["alarms"])
    assert row_of(fleet, "far").items() >= {"site": "hill", "cut_off": False, "link": "up", "limit_kw": 1000}.items()
    assert [(each["name"], each["cut_off"]) for each in fleet["sites"]] == [("hill", False), ("never-heard", True)]
    assert ("far", "hill") in [(each["station"], each["site"]) for each in (await ada.get("/alarms")).json()["items"]]
    assert [each["party"] for each in (await ada.get("/stations/far")).json()["claims"]] == [OPERATOR]
    assert await shows(ada, "/stations/far/power", len)
    for part in ("devices", "points", "traffic"):
        assert (await ada.get(f"/stations/far/{part}")).json()["total"], part
    for stranger in party, near:
        seen = (await stranger.get("/stations")).json()
        assert (seen["total"], seen["sites"], (await stranger.get("/stations/far")).status_code) == (1, [], 403)
    changes = [(method, path) async for method, path in routes(ada) if method != "get" and "{station}" in path]
    assert len(changes) >= 10
    for method, path in changes:
        refused = await ada.request(method, re.sub(r"{\w+}", "trader", path.replace("{station}", "far")))
        assert (refused.status_code, "read-only" in refused.text) == (403, True), path

    cable.cut()
    far = row_of(await shows(ada, "/stations", lambda fleet: fleet["sites"][0]["cut_off"]), "far")
    assert (far["cut_off"], far["link"], far["power"]["stale"], far["limit_kw"]) == (True, "unknown", True, 1000)
    refused = await ada.get("/stations/far")
    assert (refused.status_code, "site hill is cut off" in refused.text) == (503, True)
    assert (await rig.trader.limit(kw=400), await site.trader.limit(kw=300)) == (200, 200)
    await shows(ada, "/stations", lambda fleet: row_of(fleet, "demo")["limit_kw"] == 400)
    cable.mend()
    await shows(ada, "/stations", lambda fleet: row_of(fleet, "far")["limit_kw"] == 300)


@pytest.mark.parametrize("parties", [(), ("trader",)])
async def test_the_site_decides_what_even_the_administrator_of_the_centres_bus_may_ask(rig, tmp_path, parties):
    site, _ = await join_a_site(rig, tmp_path)
    site.context["centre_parties"] = frozenset(parties)
    await site.start("console", id="far")
    await rig.join()

    async def status(asker, question, station="far"):
        try:
            await SiteLink(rig.bus, "hill", asker).ask(station, question, object, 20)
        except RefusalError as refusal:
            return refusal.status
        return 200

    async def is_joined():
        return await status("aggregator", questions.ShowStates(())) == 200

    await until(is_joined)
    now = clock.now()
    duty = HandIn(VOLTAGE, replace(now, at=now.at - timedelta(hours=1), boot="another"), "Ada, administrator")
    never = [
        HandIn(Command(OPERATOR, Control.LIMIT_KW, 0), now, "x"),
        questions.OrderByTelephone(0, "x", now, "x"),
        questions.Schedule(Scheduled(VOLTAGE, now.at, "x")),
        questions.Withdraw("trader", "x", "x"),
        questions.Acknowledge(("link",), "x"),
        questions.ClearOutsideLimit("x"),
    ]
    assert {await status(asker, each) for asker in ("console", "aggregator") for each in never} == {403}
    assert (await status("console", duty), await status("aggregator", duty, "nowhere")) == (403, 404)
    with pytest.raises(calls.NobodyThereError):
        await calls.ask(rig.bus, "console", "far", duty, 20)
    answer_as_an_event = subject("far", CommandConfirmed)
    await rig.bus.client.publish(
        site_question_subject("hill", "console", "far"), events.encode(never[0]), answer_as_an_event
    )
    await until(is_joined)
    assert await site.bus.last(answer_as_an_event) is None

    assert await status("aggregator", duty) == (200 if parties else 403)
    stored = [(each.command, each.by) for each in await site.events(RequestReceived)]
    assert stored == [(VOLTAGE, "the centre's aggregator")] * len(parties)


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        (replace(VOLTAGE, party="agent"), "does not let its centre command as agent"),
        (replace(VOLTAGE, party=OPERATOR), "no party operator with role aggregator"),
        (replace(VOLTAGE, party="owner"), "no party owner with role aggregator"),
        (replace(VOLTAGE, control=Control.FULL_CUT), "may only hand in duties"),
        (replace(VOLTAGE, slot="another"), "may only hand in duties"),
        (replace(DUTIES, duties=None), "may only hand in duties"),
        (replace(DUTIES, until=None), "must say when it ends"),
    ],
)
def test_a_site_that_names_a_party_takes_only_an_aggregators_commands(command, reason):
    station, parties = make_station(), ("trader", "owner", OPERATOR)
    for allowed in VOLTAGE, DUTIES, replace(DUTIES, value=None, until=None, duties=None):
        require_allowed(allowed, station, parties)
    with pytest.raises(RefusalError, match=reason):
        require_allowed(command, station, parties)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (["--centre-party=trader"], "is for a site"),
        (["--centre-party=Operator", "--site=hill", "--hub=nats://127.0.0.1:1"], "no third party"),
        (["--centre-party=nobody", "--site=hill", "--hub=nats://127.0.0.1:1"], "no station file has a party nobody"),
    ],
)
def test_a_wrong_party_for_the_centre_is_refused_before_anything_starts(tmp_path, flags, reason):
    (file := tmp_path / "demo.toml").write_text(station_text("token", "hedno"))
    done = tiepoint("up", file, "--data", tmp_path / "data", *flags)
    assert (done.returncode, reason in done.stderr) == (2, True), done.stderr


@pytest.mark.slow(25)
async def test_an_aggregator_at_the_centre_works_a_site_and_goes_on_without_it(rig, tmp_path):
    """The farm is at the site, and the works are on the centre's own bus."""
    PortfolioRig(rig, tmp_path)  # It writes the files.
    site, cable = await join_a_site(rig, tmp_path)
    site.station, rig.station = load_stations(tmp_path / "stations")
    site.context["centre_parties"] = frozenset(each.id for each in site.station.parties)
    rig.context["portfolio"] = tmp_path / "portfolio.toml"
    for each in site, rig:
        await each.enter_async_context(SimulatedSite(each.station).running())
        await each.join()
    await asyncio.gather(site.run(*CONTROL, "console"), rig.run(*CONTROL, "console"))
    await rig.run("aggregator")
    ada = await rig.client("Ada", "administrator")

    async def is_decided(where, asset, kw):
        duties = (await where.target()).duties.get(asset)
        return duties and duties.energy == kw

    def battery(view):
        return next(each for each in view["resources"] if each["id"] == "battery")

    assert (await ada.put("/portfolio/resources/battery", json={"energy": -500})).is_success
    await until(lambda: is_decided(site, "storage", -500), 60)
    await shows(ada, "/portfolio", lambda view: abs((battery(view)["power_kw"] or 0) + 500) < 30)

    cable.cut()
    await shows(ada, "/portfolio", lambda view: battery(view)["problem"])
    assert (await ada.put("/portfolio/resources/loads", json={"energy": 200})).is_success
    await until(lambda: is_decided(rig, "loads", 200), 60)
    cable.mend()
    assert (await ada.put("/portfolio/resources/battery", json={"energy": 300})).is_success
    await until(lambda: is_decided(site, "storage", 300), 60)
