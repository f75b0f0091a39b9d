"""`tiepoint audit`, `verify`, `replay` and `migrate`, as a user runs them."""

import asyncio
import gzip
import json

import pytest

from tests.audit.story import PUBLIC, a_good_day
from tests.stations import TOKEN
from tests.system.stack import tiepoint
from tiepoint.audit.store import database
from tiepoint.simulator.demo.station import station_text
from tiepoint_proto.events import DeviceChanged


@pytest.fixture
def run(db_url):
    """On a database with two stations, one of which went over its limit."""

    async def fill():
        faulty = a_good_day(id="faulty")
        faulty.post(DeviceChanged("inverter-1", "no answer"))
        faulty.limit(100)
        faulty.meter(900, 1200)
        async with database.connect(db_url) as db:
            await database.migrate(db)
            await a_good_day().store(db)
            await faulty.store(db)

    asyncio.run(fill())
    return lambda *arguments: tiepoint(*arguments, "--db", db_url)


@pytest.mark.parametrize(("station", "status", "verdict"), [("demo", 0, "pass"), ("faulty", 1, "fail")])
def test_the_evidence_file_gives_the_same_findings_with_no_database(run, tmp_path, station, status, verdict):
    period = "--from", "01.06.2026 13:10", "--to", "2026-06-01T10:50Z", "--zone", "Europe/Athens"
    period = period[:2] + period[4:] if station == "demo" else period
    audited = run("audit", station, *period, "--json", "--key", PUBLIC, "--export", tmp_path / "evidence.gz")
    verified = tiepoint("verify", tmp_path / "evidence.gz", "--json", "--key", PUBLIC.upper())
    assert (audited.returncode, verified.returncode, json.loads(audited.stdout)["verdict"]) == (status, status, verdict)
    assert json.loads(verified.stdout) == json.loads(audited.stdout)
    assert json.loads(verified.stdout)["from"] == "2026-06-01T10:10:00Z"


def test_damage_is_said_before_anything_that_rests_on_the_record(run, tmp_path):
    run("audit", "faulty", "--export", file := tmp_path / "evidence.gz")
    file.write_bytes(gzip.decompress(file.read_bytes()).replace(b"no answer", b"an answer", 1))
    done = tiepoint("verify", file)
    assert (done.returncode, done.stdout.splitlines()[1].startswith("THE RECORD IS DAMAGED")) == (1, True)


def test_the_terminal_shows_the_breach_the_tolerance_and_the_verdict(run):
    shown = run("audit", "faulty", "--tolerance", "1").stdout
    assert "breach of operator's 100 kW, up to 900 kW (2.4.3 ii, ix)" in shown
    assert "Tolerance: 1 % of the maximum (20 kW)" in shown
    assert "Verdict: fail\n  1 command missed the deadline." in shown


def test_the_fleet_summary_puts_the_worst_first(run, tmp_path):
    done = run("audit", "--json", "--html", tmp_path / "fleet.html", "--csv", tmp_path / "fleet.csv")
    assert [(each["station"], each["verdict"]) for each in json.loads(done.stdout)["stations"]] == [
        *[("faulty", "fail"), ("demo", "pass")]
    ]
    assert (done.returncode, "Audit of the fleet: fail" in (tmp_path / "fleet.html").read_text()) == (1, True)
    assert (tmp_path / "fleet.csv").read_text().count(",verdict,") == 2


def test_replay_shows_the_timeline_and_the_state_at_an_instant(run):
    assert "target decided         400 kW by trader, over operator (1000 kW)" in run("replay", "demo").stdout
    kinds = [
        each["event"]["kind"]
        for each in json.loads(run("replay", "demo", "--to", "2026-06-01 10:00:02Z", "--samples", "--json").stdout)
    ]
    assert kinds == ["station_configured", "target_decided", "link_changed", "sampled"]
    state = json.loads(run("replay", "faulty", "--at", "2026-06-01 10:53Z", "--json").stdout)
    assert (state["target"]["limit_kw"], state["signals"]["active_power"]["value"]) == (100, 900)
    assert (state["device_problems"], state["link_up"]) == ({"inverter-1": "no answer"}, True)
    assert "400 kW by trader" in run("replay", "demo", "--at", "2026-06-01 10:15Z").stdout


def test_what_if_tries_the_same_commands_under_another_station_file(run, tmp_path):
    (tmp_path / "smaller.toml").write_text(station_text(TOKEN).replace("max_power_kw = 2000", "max_power_kw = 600"))
    found = json.loads(run("replay", "demo", "--what-if", tmp_path / "smaller.toml", "--json").stdout)
    assert [
        (each["decided"]["set_by"], each["instead"]["set_by"], each["instead"]["limit_kw"])
        for each in found["decisions"]
    ] == [*[("operator", "operator", 300), ("trader", "operator", 300), ("operator", "operator", 300)]]
    assert [each["instead"]["outcome"] for each in found["commands"]] == ["missed"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["audit", "dem"], "unknown station 'dem'; did you mean demo?"),
        (["audit", "demo", "--from", "2026-07-01"], "nothing is recorded for demo from"),
        (["audit", "demo", "--from", "2026-07-01", "--to", "2026-06-01"], "the period is empty"),
        (["audit", "demo", "--html", "/no/such/folder/report.html"], "--html: cannot write"),
        (["replay", "demo", "--at", "2020-01-01"], "nothing is recorded"),
        (["migrate", "--keep-samples", "2d"], "give at least 30d"),
        (["migrate", "--writer", "nobody; --"], "has no role"),
    ],
)
def test_bad_input_gets_a_message(run, arguments, message):
    done = run(*arguments)
    assert (done.returncode, message in done.stderr, "Traceback" in done.stderr) == (2, True, False), done.stderr
