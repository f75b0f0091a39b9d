"""The running station against masters on other people's stacks: hat-drivers, and c104."""

import asyncio
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hat.drivers import iec104, net

from tests.iec104 import until
from tests.stations import with_devices
from tiepoint.gateway.iec60870.time_tags import from_utc
from tiepoint_proto.events import CommandConfirmed, CommandRefused

BAY = {
    "id": "bay",
    "role": "io",
    "signals": {"tap": {"input": 0, "type": "int16"}, "exported": {"input": 2, "type": "uint32"}},
}
POINTS = {
    "600": {"type": "M_ST_TB_1", "input": "tap", "group": 3},
    "700": {"type": "M_IT_TB_1", "input": "exported"},
}
HEADER = {"is_test": False, "originator_address": 9, "asdu_address": 1}
ACTIVATION, DEACTIVATION = iec104.CommandReqCause.ACTIVATION, iec104.CommandReqCause.DEACTIVATION


class Hat:
    def __init__(self, connection):
        self.connection, self.heard = connection, []

    async def listen(self):
        while True:
            self.heard += await self.connection.receive()

    async def asks(self, message, answers=1):
        """Returns the causes of the answers, with a minus for a negative one, and the data that came with them."""
        mark = len(self.heard)

        def of_its_kind():
            return [each for each in self.heard[mark:] if type(each) is type(message)]

        await self.connection.send([message])
        await until(lambda: len(of_its_kind()) >= answers)
        signs = [-1 if getattr(each, "is_negative_confirm", False) else 1 for each in of_its_kind()]
        data = [each for each in self.heard[mark:] if isinstance(each, iec104.DataMsg) and each.cause.value >= 20]
        causes = [sign * each.cause.value for sign, each in zip(signs, of_its_kind(), strict=True)]
        return causes, [(each.io_address, each.cause.value, each.data.value.value) for each in data]


def trip(select=False, cause=ACTIVATION, at=None):
    command, time = iec104.DoubleCommand(iec104.DoubleValue.OFF, select, 0), at and from_utc(at, ZoneInfo("UTC"))
    return iec104.CommandMsg(
        **HEADER, io_address=201, command=command, is_negative_confirm=False, time=time, cause=cause
    )


async def test_hat_drivers_uses_each_function_of_104(rig):
    await rig.start(operator={"select": "required"}, points=POINTS, device=with_devices(BAY))
    rig.site.devices["bay"].contacts |= {"tap": -3, "exported": 123_456_789}
    listen = rig.station.operator.listen
    hat = Hat(await iec104.connect(net.TcpAddress(listen.host, listen.port)))
    rig.push_async_callback(hat.connection.async_close)
    rig.callback(asyncio.create_task(hat.listen()).cancel)
    asked = {**HEADER, "is_negative_confirm": False, "cause": ACTIVATION}

    await until(
        lambda: any(getattr(each, "io_address", 0) == 600 and each.data.value.value == -3 for each in hat.heard)
    )
    assert hat.heard[0].cause is iec104.InitializationResCause.LOCAL_POWER
    assert await hat.asks(iec104.InterrogationMsg(**asked, request=23), 2) == ([7, 10], [(600, 23, -3)])

    async def reads_the_counter():
        counters = iec104.CounterInterrogationMsg(**asked, request=5, freeze=iec104.FreezeCode.READ)
        return await hat.asks(counters, 2) == ([7, 10], [(700, 37, 123_456_789)])

    await until(reads_the_counter)
    assert await hat.asks(iec104.ResetMsg(**HEADER, qualifier=1, cause=iec104.ActivationReqCause.ACTIVATION)) == (
        [7],
        [],
    )
    await until(lambda: any(each.cause is iec104.InitializationResCause.REMOTE_RESET for each in hat.heard))

    # The master's clock is years ahead of the host's, and is the one that counts.
    then = datetime(2031, 5, 6, tzinfo=UTC)
    tag, cause = from_utc(then, ZoneInfo("UTC")), iec104.ActivationReqCause.ACTIVATION
    await hat.asks(iec104.ClockSyncMsg(**HEADER, time=tag, is_negative_confirm=False, cause=cause))
    for message, answer in (
        (trip(), -7),
        (trip(select=True, at=then - timedelta(minutes=5)), -7),
        (trip(select=True), 7),
        (trip(select=True, cause=DEACTIVATION), 9),
        (trip(select=True, at=then), 7),
    ):
        assert (await hat.asks(message))[0] == [answer]
    assert await rig.events(CommandConfirmed) == []
    assert (await hat.asks(trip(at=then), 2))[0] == [7, 10]
    assert [each.data.value.name for each in hat.heard if getattr(each, "io_address", 0) == 100][-1] == "OFF"
    assert ["old" in each.reason for each in await rig.events(CommandRefused)] == [False, True]


@pytest.mark.parametrize(
    "link",
    [
        {},
        {"protocol": "iec101", "cause_octets": 1, "common_address_octets": 1, "ioa_octets": 2},
        {"protocol": "iec101", "balanced": True, "link_address_octets": 0},
    ],
    ids=["c104", "hat-narrow", "hat-balanced"],
)
async def test_the_test_master_selects_and_executes_on_each_link(rig, link):
    await rig.start(operator={"select": "required", **link}, points=POINTS, device=with_devices(BAY))
    rig.site.devices["bay"].contacts["tap"] = -3
    operator = await rig.operator()
    assert not await operator.sets("limit_percent", 101)
    assert await operator.sets("limit_percent", 30)
    await operator.is_told("active_power", 596, within=6)
    await operator.reads("input:tap", -3)
    assert [each.command.value for each in await rig.events(CommandConfirmed)] == [30]
