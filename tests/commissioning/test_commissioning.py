"""Commissioning on the wall clock: the command line, and a few short steps with each real master."""

import asyncio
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
from tiepoint.commissioning.earlier_settings import settings_in_force
from tiepoint.commissioning.manual_actions import SimulatedActions
from tiepoint.commissioning.master_session import MasterSession
from tiepoint.commissioning.procedure import load_procedure
from tiepoint.commissioning.protocol import protocol_page
from tiepoint.commissioning.rehearsal import Allowed, Rehearsal
from tiepoint.masters import master_for
from tiepoint.runtime.bus import calls
from tiepoint.runtime.fleet import telephone_orders
from tiepoint.simulator.demo.station import station_text
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import CommandConfirmed
from tiepoint_proto.station_file import stand_in


async def rehearse(rig, *only):
    steps = [step for step in load_procedure(rig.station).steps if step.id in only]
    engineer = SimulatedActions(rig.site, "trader", lambda request: calls.ask(rig.bus, "console", "demo", request, 10))
    rehearsal = Rehearsal(MasterSession(rig.station, master_for(rig.station), {}), engineer, steps)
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


@pytest.mark.slow(35)
def test_a_simulated_rehearsal_passes_over_104_and_writes_its_protocol(file):
    html, steps = file.with_suffix(".html"), ("points", "clock", "bad-values", "limit-kw")
    done = tiepoint(
        "commission", file, "--simulate", "--html", html, "--json", *(f"--only={s}" for s in steps), timeout=110
    )
    report = json.loads(done.stdout)
    assert [(step["id"], step["reason"]) for step in report["steps"] if step["result"] != "pass"] == []
    assert (done.returncode, report["verdict"], len(report["steps"])) == (0, "pass", 4)
    assert [point["declared_absent"] for point in report["invalid_points"]] == [True] * 14
    page = html.read_text()
    assert ("not the grid operator's own form" in page, page.count("<svg"), page.count("<td>Tiepoint ")) == (True, 4, 3)


@pytest.mark.slow(20)
async def test_steps_pass_over_101(rig):
    await rig.start(*CONTROL, "console", profile="loebau")
    await until(rig.target)
    rehearsal = await rehearse(rig, "points", "clock", "telephone")
    assert (results(rehearsal), rehearsal.verdict) == (dict.fromkeys(("points", "clock", "telephone"), "pass"), "pass")


@pytest.mark.slow(15)
async def test_steps_pass_over_mms_and_a_written_curve_is_put_back(rig):
    await rig.start(profile="enel")
    operator = await rig.operator()
    ioa = operator.points.by_key["p_of_f_curve"].ioa
    before = await operator.master.read_curve(ioa)
    rehearsal = await rehearse(rig, "points", "p-of-f-edited")
    assert results(rehearsal) == {"points": "pass", "p-of-f-edited": "pass"}
    assert (await operator.master.read_curve(ioa), [y for _, y in before]) == (before, [100, 0])
    # The station has not yet run for the ten minutes of its means.
    assert {bool(each.point.mean) for each in rehearsal.invalid_points if not each.is_declared} == {True}


async def test_a_wrong_type_fails_at_the_points(rig):
    await rig.start(points={"501": {"type": "M_ME_NC_1"}})
    rig.station = replace(rig.station, profile=stand_in("hedno").profile)
    assert "501 is M_ME_NC_1, not M_ME_NB_1" in (await rehearse(rig, "points")).outcomes[0].reason


async def test_an_order_by_telephone_that_stands_is_found_and_not_ended(rig):
    await rig.start(*CONTROL, "console", profile="loebau")
    await until(rig.target)
    assert (await settings_in_force(rig.bus, rig.station)).telephone_percent is None
    await telephone_orders.enter(rig.bus, "demo", 30, "control room")

    async def is_found():
        return (await settings_in_force(rig.bus, rig.station)).telephone_percent == 30

    await until(is_found)
    allowed = Allowed(changes=True, breaker=True, long=True, ending_an_order=False)
    spared = {step.id for step in load_procedure(rig.station).steps if allowed.objection(step)}
    assert spared == {"limit", "third-party", "telephone", "link-loss"}


async def test_a_station_that_does_not_answer_fails_each_step_with_the_cause(rig):
    await rig.start(*(name for name in CONTROL if name != "gateway"))
    rehearsal = await rehearse(rig, "points", "clock")
    assert results(rehearsal) == {"points": "fail", "clock": "fail"}
    assert all("connection refused" in outcome.reason for outcome in rehearsal.outcomes)
    rehearsal.outcomes[0].reason = "<script>"
    assert "<script>" not in protocol_page(rehearsal, load_procedure(rig.station), [], simulated=False)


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
