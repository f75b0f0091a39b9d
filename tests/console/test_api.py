import asyncio
import gzip
import json
import re
from datetime import UTC, datetime, timedelta

import httpx

from tests.iec104 import set_point, until
from tests.stations import TOKEN, make_station
from tests.system.stack import json_of, tiepoint
from tiepoint.runtime.fleet import access
from tiepoint.runtime.fleet.heartbeats import SERVICES
from tiepoint.runtime.sockets import free_port
from tiepoint_proto.events import AlarmsChanged, LocalModeChanged, RequestReceived, ScheduleChanged

DEMO = "/stations/demo"


def soon(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


async def shows(client, path, holds):
    async def look():
        answer = await client.get(path)
        return answer.is_success and holds(answer.json()) and answer.json()

    return await until(look)


async def routes(client):
    for path, methods in (await client.get("/openapi.json")).json()["paths"].items():
        for method in methods:
            yield method, path.removeprefix("/api/v1")


async def test_every_route_refuses_a_missing_credential_and_another_stations(rig):
    await rig.start("console")
    await rig.apply(make_station(id="other"))
    stranger = await rig.client("Stranger", "administrator", "other")
    checked = []
    async for method, route in routes(stranger):
        path = re.sub(r"{\w+}", "trader", route.replace("{station}", "demo"))
        assert (await stranger.request(method, path, headers={"Authorization": ""})).status_code == 401, route
        if "{station}" in route:
            assert (await stranger.request(method, path)).status_code == 403, route
        checked.append(route)
    assert len(checked) >= 24
    assert (await stranger.get("/events?station=demo")).status_code == 403
    await rig.log.post(LocalModeChanged(True)).stored
    await shows(stranger, "/stations", lambda fleet: [each["id"] for each in fleet["items"]] == ["other"])
    assert await rig.events(RequestReceived) == []


async def test_each_role_may_do_only_its_own(rig):
    await rig.start("console", "arbiter", "gateway")
    clients = [
        await rig.client(role, role, party=party)
        for role, party in (("viewer", None), ("party", "trader"), ("administrator", None))
    ]
    expected = {
        ("GET", DEMO): [200, 200, 200],
        ("GET", f"{DEMO}/traffic"): [200, 403, 200],
        ("DELETE", f"{DEMO}/limits/trader"): [403, 204, 204],
        ("DELETE", f"{DEMO}/limits/owner"): [403, 403, 204],
        ("DELETE", f"{DEMO}/limits/operator"): [403, 403, 404],
        ("DELETE", f"{DEMO}/limits/outside"): [403, 403, 404],
        ("POST", f"{DEMO}/acknowledgements"): [403, 403, 400],
        ("GET", "/stations/nowhere"): [404, 403, 404],
    }
    assert {asked: [(await each.request(*asked)).status_code for each in clients] for asked in expected} == expected
    assert [each.by for each in await rig.events(RequestReceived)] == ["party", "administrator", "administrator"]


async def test_a_party_is_not_told_which_other_party_holds_the_plant(rig):
    await rig.start("console", "arbiter")
    owner = await rig.client("Olga", "party", "demo", party="owner")
    await rig.trader.limit(kw=400)
    await owner.put(f"{DEMO}/limits/owner", json={"percent": 50})
    seen = await shows(owner, DEMO, lambda station: len(station["claims"]) == 2)
    assert [(each["party"], each["kw"], each["wins"]) for each in seen["claims"]] == [
        *(("another party", 400, True), ("owner", 1000, False))
    ]
    assert "trader" not in json.dumps(seen) + (await owner.get("/stations")).text
    assert (await owner.get("/stations?search=trader")).json()["total"] == 0


async def test_a_session_needs_the_pages_header_to_act_and_ends_with_its_token(rig):
    await rig.start("console")
    ada = await rig.client("Ada", "administrator")
    assert "HttpOnly" in (await ada.post("/session")).headers["set-cookie"]
    del ada.headers["Authorization"]
    page = {"X-Tiepoint-Page": "1"}
    assert (await ada.get("/session")).json()["name"] == "Ada"
    assert [(await ada.delete(f"{DEMO}/limits/owner", headers=each)).status_code for each in ({}, page)] == [401, 204]
    assert (await ada.post("/session", headers=page)).status_code == 400, "a session cannot prolong itself"
    cookies = dict(ada.cookies)
    assert (await ada.delete("/session", headers=page)).status_code == 204
    ada.cookies = cookies
    assert (await ada.get("/session")).status_code == 401

    ada.cookies.clear()
    await ada.post("/session", headers={"Authorization": f"Bearer {ada.token}"})
    await asyncio.to_thread(tiepoint, "token", "revoke", "ada", "--nats", rig.nats.url)
    assert (await ada.get("/session")).status_code == 401
    log = await json_of("token", "log", "--nats", rig.nats.url)
    assert [each["kind"] for each in log] == ["token_made", "signed_in", "signed_out", "signed_in", "token_revoked"]


async def test_tokens_are_made_listed_and_expire(rig):
    await rig.start("console")

    async def make(*arguments):
        return await asyncio.to_thread(tiepoint, "token", "make", *arguments, "--nats", rig.nats.url)

    good = await make("Olga", "--role", "Party", "--party", "owner", "--station", "DEMO")
    expired = await make("Eve", "--role", "viewer", "--all-stations", "--expires", "1ms")
    async with httpx.AsyncClient(base_url=f"http://{rig.http}/api/v1") as web:
        asked = [
            web.get("/session", headers={"Authorization": f"Bearer {each.stdout.strip()}"}) for each in (good, expired)
        ]
        assert [(await each).status_code for each in asked] == [200, 401]
    for arguments, message in (
        (("olga", "--role", "viewer", "--all-stations"), "has a token already"),
        (("Bo", "--role", "party", "--station", "demo"), "unknown party 'Bo'"),
        (("Bo", "--role", "viewer"), "give either --station"),
    ):
        assert ((refused := await make(*arguments)).returncode, message in refused.stderr) == (2, True), refused.stderr
    listed = await json_of("token", "list", "--nats", rig.nats.url)
    assert [(each["name"], each["stations"]) for each in listed] == [("Olga", ["demo"]), ("Eve", ["*"])]
    assert good.stdout.strip() not in str([act async for act in access.history(rig.bus)])


async def test_guessing_is_slowed_down_without_locking_out_a_good_token(rig):
    await rig.start("console")
    ada = await rig.client("Ada", "viewer")
    guesses = [(await ada.get("/session", headers={"Authorization": "Bearer no"})).status_code for _ in range(120)]
    assert (guesses[0], 429 in guesses, (await ada.get("/session")).status_code) == (401, True, 200)


async def test_a_scheduled_limit_stands_beside_the_partys_own_and_outlives_a_restart(rig):
    await rig.start("console", "arbiter")
    trader = await rig.client("Tom", "party", party="trader")
    await trader.put(f"{DEMO}/limits/trader", json={"kw": 800})
    made = [
        (
            await trader.post(f"{DEMO}/schedule/trader", json={"kw": kw, "from": soon(begins), "until": soon(ends)})
        ).json()
        for kw, begins, ends in ((400, 2, 600), (100, 500, 600), (500, -5, 4))
    ]
    await rig.stop("console")
    await rig.run("console")
    seen = await shows(trader, DEMO, lambda station: [each["kw"] for each in station["claims"]] == [400, 800])
    assert [each["kw"] for each in seen["scheduled"]] == [100]
    answers = [await trader.delete(f"{DEMO}/schedule/trader/{each['id']}") for each in (made[0], made[1], made[1])]
    assert [each.status_code for each in answers] == [204, 204, 404]
    await shows(trader, DEMO, lambda station: (station["limit_kw"], station["scheduled"]) == (800, []))
    assert {each.by for each in await rig.events(ScheduleChanged, RequestReceived)} == {"Tom"}
    for body, reason in (
        ({"kw": 1, "from": soon(9), "until": soon(5)}, "not after from"),
        ({"kw": 1, "from": soon(-9), "until": soon(-5)}, "in the past"),
        ({"kw": 1, "from": soon(9)}, "until"),
    ):
        refused = await trader.post(f"{DEMO}/schedule/trader", json=body)
        assert (refused.status_code, reason in refused.json()["detail"]) == (400, True), refused.text


async def test_an_alarm_reaches_the_webhook_in_order_also_across_its_failure_and_a_restart(rig, caplog):
    port, got, status = free_port(), [], 500

    async def receive(reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        body = json.loads(await reader.readexactly(int(re.search(rb"(?i)content-length: (\d+)", head)[1])))
        got.append((status, body))
        writer.write(b"HTTP/1.1 %d x\r\nContent-Length: 0\r\nConnection: close\r\n\r\n" % status)
        writer.close()

    rig.callback((await asyncio.start_server(receive, "127.0.0.1", port)).close)
    rig.context["webhook"] = f"http://127.0.0.1:{port}/s3cret"
    await rig.start("gateway", "arbiter", "devices", "telemetry", "console")
    await rig.master()
    ada = await rig.client("Ada", "administrator")
    rig.cabinet.contacts["overvoltage"] = 1
    (listed,) = (await shows(ada, "/alarms", lambda alarms: alarms["unacknowledged"]))["items"]
    assert (await ada.post(f"{DEMO}/acknowledgements", json={"ids": [listed["alarm"]["id"]]})).status_code == 204
    await until(lambda: got)
    await rig.stop("console")
    status = 200
    await rig.run("console")
    rig.cabinet.contacts["overvoltage"] = 0
    await until(lambda: got[-1][1]["change"] == "cleared")
    assert [body["text"] for answer, body in got if answer == 200] == [
        f"demo, {change}: Protection: overvoltage" for change in ("raised", "acknowledged", "cleared")
    ]
    last = (await rig.events(AlarmsChanged))[-1]
    assert (last.changed[0].acknowledged_by, last.listed) == ("Ada", ())
    assert ("answered 500" in caplog.text, "s3cret" in caplog.text) == (True, False)


async def test_the_stream_has_only_my_stations_events_and_goes_on_where_it_stopped(rig):
    await rig.start("console", "arbiter")
    await rig.apply(make_station(id="other"))
    viewer, everywhere = await rig.client("Vi", "viewer", "demo"), await rig.client("Ada", "administrator")

    async def limits(count, act, **headers):
        found = []
        async with viewer.stream("GET", "/events", headers=headers) as response:
            await act()
            async for line in response.aiter_lines():
                if line.startswith("id: "):
                    position = line[4:]
                elif (
                    line.startswith("data: ")
                    and (event := json.loads(line[6:])["event"])["kind"] == "command_confirmed"
                ):
                    found.append(event["command"]["value"])
                    if len(found) == count:
                        return found, position
        return found, None

    async def set_both():
        await until(lambda: everywhere.put("/stations/other/limits/trader", json={"kw": 1}))
        await rig.trader.limit(kw=2)

    first, position = await limits(1, set_both)
    await rig.trader.limit(kw=3)
    assert (first, (await limits(2, set_both, **{"Last-Event-ID": position}))[0]) == ([2], [3, 2])
    assert await limits(1, lambda: access.post(rig.bus, access.TokenRevoked(by="test", name="Vi"))) == ([], None)


async def test_the_points_the_traffic_and_the_record_show_a_command(rig, db_url, tmp_path):
    rig.db_url, began = db_url, soon(0)
    await rig.start(*SERVICES)
    viewer, master = await rig.client("Vi", "viewer"), await rig.master()
    before = soon(0)
    assert await master.request(set_point(302, 50))
    assert not await master.request(set_point(302, 101))
    frames = [
        (each["summary"].partition(": ")[2], each["objects"])
        for each in (await viewer.get(f"{DEMO}/traffic")).json()["items"]
    ]
    assert ("C_SE_NB_1, activation, station 1", ["302 Active power limit in percent = 50"]) in frames
    assert ("C_SE_NB_1, negative confirmation, station 1", ["302 Active power limit in percent = 101"]) in frames
    seen = await shows(viewer, DEMO, lambda station: station["deadline"] and station["deadline"]["state"] == "met")
    assert (seen["set_by"], seen["breaker"], 0 < seen["deadline"]["margin_s"] < 60) == ("operator", "closed", True)

    told, points = await master.interrogate(), (await viewer.get(f"{DEMO}/points")).json()["items"]
    steady = [each for each in points if each["ioa"] in (100, 102, 506, 509)]
    assert [(each["count"], each["quality"] == "invalid") for each in steady] == [
        (told[each["ioa"]].value, bool(told[each["ioa"]].quality)) for each in steady
    ]
    devices = await shows(
        viewer, f"{DEMO}/devices?limit=2", lambda found: all(480 < each["limit_kw"] < 530 for each in found["items"])
    )
    assert (devices["total"], len(devices["items"])) == (4, 2)

    period = {"from": began, "to": soon(600)}

    async def ask(what, **query):
        return await viewer.get(f"{DEMO}/record/{what}", params=query or period)

    async def is_met():
        return [each["outcome"] for each in (await ask("audit")).json()["audit"]["commands"]] == ["met", "refused"]

    await until(is_met)
    assert [(await ask("state", at=at)).json()["limit_kw"] for at in (before, soon(0))] == [None, 1000]
    events = (await ask("events")).json()
    assert (await ask("events", **period, offset=3, limit=2)).json()["items"] == events["items"][3:5]
    assert "Audit of demo" in (await ask("report")).text
    (tmp_path / "evidence").write_bytes(gzip.decompress((await ask("evidence")).content))
    verified = await json_of("verify", tmp_path / "evidence")
    assert (verified["verdict"], verified["commands"][0]["outcome"]) == ("pass", "met")
    assert [act.by async for act in access.history(rig.bus) if isinstance(act, access.Downloaded)] == ["Vi", "Vi"]
    for query, status in (
        ({"from": "2020-01-01T00:00Z", "to": "2020-01-02T00:00Z"}, 404),
        ({"from": "2020-01-01T00:00", "to": soon(0)}, 400),
        ({"from": soon(5), "to": soon(0)}, 400),
    ):
        assert (await ask("audit", **query)).status_code == status

    status = await json_of("status", "demo", "--nats", rig.nats.url)
    assert status["fleet"][0]["claims"] == seen["claims"]
    await rig.stop("audit")
    assert (await ask("audit")).json()["detail"] == "no audit service is running for demo"


async def test_only_the_pages_files_are_served(rig):
    await rig.start("console")
    async with httpx.AsyncClient(base_url=f"http://{rig.http}", headers={"Authorization": f"Bearer {TOKEN}"}) as web:
        assert [(await web.get(path)).status_code for path in ("/%2e%2e/app.py", "/api/v1/nothing")] == [404, 404]
        assert "default-src 'self'" in (await web.get("/")).headers["content-security-policy"]
