"""`tiepoint telephone-order`, as an administrator runs it."""

import asyncio
import math

import pytest

from tests.iec104 import until
from tests.system.stack import tiepoint
from tiepoint.runtime.fleet import settings, telephone_orders
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import RequestReceived

CALLER = "control room, desk 2"


async def test_an_order_limits_the_plant_names_the_caller_and_the_user_and_ends_at_100_percent(rig):
    await rig.start("console", "arbiter", profile="loebau")

    async def limit_is(kw):
        return (await rig.target()).limit_kw == kw

    arguments = "telephone-order", "demo", "--percent", "30", "--caller", CALLER, "--nats", rig.nats.url
    done = await asyncio.to_thread(tiepoint, *arguments)
    assert (done.returncode, "the limit of 30 % stands" in done.stdout) == (0, True), done.stderr
    await until(lambda: limit_is(600))
    for station, percent, caller, message in (
        ("demo", 101, CALLER, "--percent"),
        ("demo", -1, CALLER, "--percent"),
        ("demo", math.nan, CALLER, "--percent"),
        ("demo", 30, " ", "--caller"),
        ("demo", 30, "x" * 201, "--caller"),
        ("dmeo", 30, CALLER, "unknown station"),
    ):
        with pytest.raises(BadInputError, match=message):
            await telephone_orders.enter(rig.bus, station, percent, caller)
    assert [(each.caller, each.by) for each in await rig.events(RequestReceived)] == [(CALLER, settings.who())]
    await telephone_orders.enter(rig.bus, "demo", 100, CALLER)
    await until(lambda: limit_is(None))


async def test_a_profile_without_such_orders_refuses_one(rig):
    await rig.start("console")
    with pytest.raises(BadInputError, match="has no orders by telephone"):
        await telephone_orders.enter(rig.bus, "demo", 30, CALLER)
