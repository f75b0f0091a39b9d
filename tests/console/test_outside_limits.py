"""Clearing an outside limit over HTTP and from the command line. The test stands in for the devices service."""

import asyncio
import json

from tests.console.outside import devices_with_outside_limits
from tests.system.stack import tiepoint
from tiepoint.runtime.fleet import settings
from tiepoint_proto.events import OutsideLimitCleared
from tiepoint_proto.questions import ClearOutsideLimit
from tiepoint_proto.wording import event_in_words

ROUTE = "/stations/demo/outside-limits"


async def test_only_an_administrator_clears_an_outside_limit_and_is_named(rig):
    await rig.start("console")
    ada = await rig.client("Ada", "administrator")
    assert (await ada.delete(ROUTE)).status_code == 503
    asked = await devices_with_outside_limits(rig, {"inverter-1": 10, "inverter-2": 30})
    for client in (await rig.client("Viewer", "viewer"), await rig.client("Trader", "party", party="trader")):
        assert [(await client.delete(path)).status_code for path in (ROUTE, f"{ROUTE}/inverter-1")] == [403, 403]
    assert (await ada.delete(f"{ROUTE}/inverter-2")).json() == {"inverters": {"inverter-2": 30}}
    assert (await ada.delete(ROUTE)).json() == {"inverters": {"inverter-1": 10}}
    assert (await ada.delete(ROUTE)).status_code == 404
    assert asked == [ClearOutsideLimit("Ada", "inverter-2"), ClearOutsideLimit("Ada"), ClearOutsideLimit("Ada")]


async def test_the_command_clears_one_or_all_and_says_when_there_is_nothing_to_clear(rig):
    async def clear(*arguments):
        done = await asyncio.to_thread(tiepoint, "clear-outside-limit", *arguments, "--nats", rig.nats.url)
        return done.returncode, done.stdout or done.stderr

    await rig.join()
    await rig.apply(rig.station)
    assert await clear("demo") == (2, "tiepoint: no devices service is running for demo; see `tiepoint status`\n")
    asked = await devices_with_outside_limits(rig, {"inverter-1": 10, "inverter-2": 30})
    code, complaint = await clear("demo", "--device", "inverter2")
    assert (code, "did you mean inverter-2?" in complaint) == (2, True)
    assert await clear("Demo", "--device", "Inverter-2") == (0, "inverter-2: the outside limit of 30 % is cleared.\n")
    code, printed = await clear("demo", "--json")
    assert (code, json.loads(printed)) == (0, {"inverters": {"inverter-1": 10}})
    assert await clear("demo") == (1, "demo has no outside limit.\n")
    assert {question.by for question in asked} == {settings.who()}


def test_the_record_says_who_cleared_what():
    cleared = OutsideLimitCleared("Ada", {"inverter-1": 10, "inverter-2": 12.5})
    assert event_in_words(cleared) == "Ada cleared the outside limit of inverter-1 (10 %), inverter-2 (12.5 %)"
