"""The audit of what the real services did to a simulated plant over Modbus."""

import asyncio
from datetime import datetime, timedelta
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from tests.audit.story import KEY
from tests.iec104 import set_point, until
from tiepoint.arbiter.rules import Arbiter
from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.examine import examine
from tiepoint.audit.service import catch_up
from tiepoint.audit.store import sealer, stored
from tiepoint.runtime import clock

SHORT = {"deadline": "3s"}


async def audit(rig, db):
    await catch_up(db, rig.bus)
    await sealer.seal_all(db, KEY)
    question = Question(rig.station.id)
    return (await examine(Reading(await stored.excerpt_for(db, question), question))).audit


async def audit_once(rig, db, holds=lambda command: command.outcome != "pending"):
    async def attempt():
        await asyncio.sleep(0.3)
        found = await audit(rig, db)
        return found if found.commands and holds(found.commands[-1]) else None

    return await until(attempt, 60)


@pytest.mark.parametrize("fault", [{"ramp_percent_s": 1}, {"ignores_limit": True}])
async def test_a_slow_plant_and_inverters_that_accept_a_limit_and_ignore_it_are_convicted(rig, db, fault):
    await rig.start(operator=SHORT)
    for inverter in rig.site.plant.inverters:
        vars(inverter).update(fault)
    assert await (await rig.master()).request(set_point(301, 500))
    # Between the deadline and the first reading after it, the command is unproven.
    found = await audit_once(rig, db, lambda command: command.outcome not in ("pending", "unproven"))
    assert (found.verdict, found.commands[0].outcome, found.breaches[0].limit_kw) == ("fail", "missed", 500)
    assert all(inverter.limit_percent <= 25.5 for inverter in rig.site.plant.inverters), "the registers looked right"


async def test_a_wrong_arbiter_is_convicted_although_its_replay_agrees(rig, db, monkeypatch):
    right = Arbiter.target.fget
    monkeypatch.setattr(Arbiter, "target", property(lambda self: replace(right(self), limit_kw=None, set_by=None)))
    await rig.start(operator=SHORT)
    assert await (await rig.master()).request(set_point(301, 500))
    found = await audit_once(rig, db)
    assert (found.verdict, found.replay.divergences, len(found.disagreements)) == ("fail", 0, 1)


async def test_without_a_meter_a_plant_that_obeys_is_still_unproven(rig, db):
    await rig.start(operator=SHORT, device=lambda devices: [each for each in devices if each["role"] != "meter"])
    assert await (await rig.master()).request(set_point(301, 500))
    await rig.settles_at(500)
    found = await audit_once(rig, db)
    assert (found.verdict, found.commands[0].outcome) == ("unproven", "unproven")


async def test_a_step_of_the_hosts_clock_in_mid_command_changes_no_outcome(rig, db, monkeypatch):
    step = timedelta()

    monkeypatch.setattr(clock, "datetime", SimpleNamespace(now=lambda zone: datetime.now(zone) + step))
    await rig.start()
    assert await (await rig.master()).request(set_point(301, 500))
    step = timedelta(hours=2)
    await rig.settles_at(500)

    found = await audit_once(rig, db, lambda command: command.stages[-1].name == "measurement_acknowledged")
    (command,) = found.commands
    assert (found.verdict, command.outcome, [round(each.step_s) for each in found.clock_steps]) == (
        "pass",
        "met",
        [7200],
    )
    assert {stage.name for stage in command.stages} >= {
        *("confirmed", "receipt_sent", "decided", "written", "reached", "measurement_acknowledged")
    }
    assert command.settled_after_s < 60
