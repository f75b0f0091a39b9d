"""Commissioning against stations that are wrong in one way each."""

import asyncio
import contextlib
import json
import signal
import subprocess
import tomllib

import pytest
from msgspec.structs import replace

from tests.iec104 import set_point, until
from tests.rig import CONTROL
from tests.stations import TOKEN
from tests.system.stack import TIEPOINT, tiepoint
from tiepoint.commissioning.manual_actions import SimulatedActions
from tiepoint.commissioning.master_session import MasterSession
from tiepoint.commissioning.procedure import load_procedure
from tiepoint.commissioning.protocol import protocol_page
from tiepoint.commissioning.rehearsal import Allowed, Rehearsal
from tiepoint.masters import master_for
from tiepoint.simulator.demo.station import station_text
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import CommandConfirmed
from tiepoint_proto.station_file import stand_in


async def rehearse(rig, *only, manual=SimulatedActions):
    """By the point list that the operator was given, whatever the station does."""
    station = replace(rig.station, profile=stand_in("hedno").profile)
    steps = [step for step in load_procedure(station).steps if step.id in only]
    rehearsal = Rehearsal(MasterSession(station, master_for(station), {}), manual(rig.site, rig.trader), steps)
    await rehearsal.run(Allowed(changes=True, breaker=True, long=False), lambda _: None)
    return rehearsal


def results(rehearsal):
    return {outcome.step.id: outcome.result for outcome in rehearsal.outcomes}


@pytest.fixture
def file(tmp_path):
    (tmp_path / "plant.toml").write_text(station_text(TOKEN))
    return tmp_path / "plant.toml"


async def started(rig, file):
    await rig.start(**tomllib.loads(file.read_text()))
    await until(rig.target)
    return file


@pytest.mark.timeout(600)
@pytest.mark.slow(290)
def test_every_step_passes_on_the_demo_station(file):
    html = file.with_suffix(".html")
    done = tiepoint("commission", file, "--simulate", "--html", html, "--json", timeout=580)
    report = json.loads(done.stdout)
    assert [(step["id"], step["reason"]) for step in report["steps"] if step["result"] != "pass"] == []
    assert (done.returncode, report["verdict"], len(report["steps"])) == (0, "pass", 23)
    assert float(report["measured"]["Lowest cos φ, inductive"]) == pytest.approx(-0.85, abs=0.01)
    assert "not the grid operator's own form" in html.read_text()


@pytest.mark.parametrize("profile", ["elering-d-transmission-park", "loebau", "enel"])
@pytest.mark.slow(120)
async def test_every_step_of_the_other_operators_passes(rig, profile):
    await rig.start(*CONTROL, "console", profile=profile, reactive={"q_of_u_lag": "1s"})
    session = MasterSession(rig.station, master_for(rig.station), {})
    engineer = SimulatedActions(rig.site, rig.trader, lambda: contextlib.nullcontext(rig.bus))
    rehearsal = Rehearsal(session, engineer, load_procedure(rig.station).steps)
    await rehearsal.run(Allowed(changes=True, breaker=False, long=False), lambda _: None)
    assert [(each.step.id, each.reason) for each in rehearsal.outcomes if each.result != "pass"] == []
    assert (len(rehearsal.outcomes) >= 9, rehearsal.verdict, (await rig.target()).limit_kw) == (True, "pass", None)


async def test_a_slow_plant_fails_at_the_limit_and_is_left_free(rig):
    await rig.start(operator={"deadline": "5s"})
    for inverter in ("inverter-1", "inverter-2"):
        rig.inject(f"{inverter}:slow-ramp")
    rehearsal = await rehearse(rig, "points", "measurements", "limit-kw", "switches")
    assert results(rehearsal) == {"points": "pass", "measurements": "pass", "limit-kw": "fail", "switches": "pass"}
    assert "within 5 s" in rehearsal.outcomes[2].reason
    assert ((await rig.target()).limit_kw, rehearsal.left_to_do) == (None, [])


async def test_a_wrong_scale_fails_at_the_measurements(rig):
    await rig.start(points={"506": {"scale": 0.1}})
    rehearsal = await rehearse(rig, "points", "clock", "measurements")
    assert results(rehearsal) == {"points": "pass", "clock": "pass", "measurements": "fail"}
    assert "506: 2 kV, not from 17 to 23 kV" in rehearsal.outcomes[2].reason


async def test_a_wrong_type_fails_at_the_points(rig):
    await rig.start(points={"501": {"type": "M_ME_NC_1"}})
    assert "501 is M_ME_NC_1, not M_ME_NB_1" in (await rehearse(rig, "points")).outcomes[0].reason


async def test_a_station_that_shows_local_mode_and_trips_anyway_fails_there(rig):
    class AtTheWrongSwitch(SimulatedActions):
        async def do(self, hand, kw):
            if hand == "close_breaker":
                await until(lambda: not rig.site.plant.connected)
                rig.site.plant.connected = True
            rig.cabinet.contacts["breaker_local"] = hand == "local"

    def with_that_switch(devices):
        devices[-1]["signals"]["breaker_local"] = {"discrete": 4}
        return devices

    await rig.start(
        points={"101": {"signal": "local_mode"}, "103": {"signal": "breaker_local"}}, device=with_that_switch
    )
    rehearsal = await rehearse(rig, "points", "local-breaker", manual=AtTheWrongSwitch)
    assert results(rehearsal) == {"points": "pass", "local-breaker": "fail"}
    assert rehearsal.outcomes[1].reason == "201 = 1 (Open the breaker) is refused: confirmed"
    assert (len(rig.cabinet.pulses["trip_breaker"]), rig.site.plant.connected) == (1, True)


async def test_a_station_that_does_not_answer_fails_each_step_with_the_cause(rig):
    await rig.start(*(name for name in CONTROL if name != "gateway"))
    rehearsal = await rehearse(rig, "points", "clock")
    assert results(rehearsal) == {"points": "fail", "clock": "fail"}
    assert all("connection refused" in outcome.reason for outcome in rehearsal.outcomes)
    rehearsal.outcomes[0].reason = "<script>"
    assert "<script>" not in protocol_page(rehearsal, load_procedure(rig.station), simulated=False)


async def test_without_consent_nothing_is_commanded(rig, file):
    arguments = "commission", await started(rig, file), "--json", "--only=points", "--only=full-cut", "--only=breaker"
    done = await asyncio.to_thread(tiepoint, *arguments, input="n\n", cwd=file.parent)
    report = json.loads(done.stdout)
    assert (done.returncode, report["verdict"], "REAL plant" in done.stderr) == (1, "incomplete", True)
    assert [step["reason"] for step in report["steps"]] == [
        "",
        "changing the plant was not agreed to",
        "it can open the breaker; give --open-breaker",
    ]
    assert await rig.events(CommandConfirmed) == []


async def test_an_interruption_puts_the_earlier_limit_back(rig, file):
    await started(rig, file)
    assert await (await rig.master()).request(set_point(302, 80))
    arguments = "commission", file, "--yes", "--earlier", "302=80", "--only", "full-cut", "--json"
    process = await asyncio.create_subprocess_exec(TIEPOINT, *arguments, stdout=subprocess.PIPE, cwd=file.parent)

    async def limit_is(kw):
        return (await rig.target()).limit_kw == kw

    await until(lambda: limit_is(0), 60)
    process.send_signal(signal.SIGINT)
    report = json.loads((await process.communicate())[0])
    assert (process.returncode, report["verdict"], report["left_to_do"]) == (1, "incomplete", [])
    await until(lambda: limit_is(1600))
    assert (file.parent / report["protocol"]).exists()


async def test_scada_sends_a_command_shows_a_point_and_guards_the_breaker(rig, file):
    arguments = "scada", await started(rig, file), "--for", "1s", "--only", "100"
    done = await asyncio.to_thread(tiepoint, *arguments, "--send", "302=50", "--send", "302=101")
    assert [line.rpartition(": ")[2] for line in done.stdout.splitlines()[-2:]] == ["confirmed", "REFUSED"]
    assert (done.returncode, "Breaker position" in done.stdout, (await rig.target()).limit_kw) == (1, True, 1000)
    done = await asyncio.to_thread(tiepoint, *arguments, "--send", "201=1")
    assert (done.returncode, "--open-breaker" in done.stderr, rig.site.plant.connected) == (2, True, True)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ('{ send = "limit_kv", value = 1 }', "step[1].do[1]: unknown point 'limit_kv'; did you mean limit_kw?"),
        ('{ send = "limit_kw" }', "send needs value or count"),
        ('{ send = "limit_kw", value = "half" }', "'half' is not an amount"),
        ('{ send = "q_on", count = 2 }', "C_SC_NA_1 cannot carry 2"),
        ('{ check = "clock", hand = "local" }', "give exactly one of"),
        ('{ hand = "telephone" }', "hand needs value"),
        ('{ expect = "active_power", at_most = 0, from_mark = true }', 'it needs mark = "active_power" before it'),
        ('{ expect = "active_power", curve = "fsm" }', 'it needs mark = "active_power" before it'),
        ('{ restore = "open_breaker" }', "nothing closes the breaker"),
    ],
)
def test_a_mistake_in_the_steps_is_named(station, tmp_path, action, message):
    (tmp_path / "steps.toml").write_text(f'[[step]]\nid = "a"\ntitle = "A"\nclause = "1"\ndo = [{action}]')
    with pytest.raises(BadInputError) as refusal:
        load_procedure(station, tmp_path / "steps.toml")
    assert message in str(refusal.value)
