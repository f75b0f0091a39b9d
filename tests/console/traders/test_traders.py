"""The Modbus server for traders, through pymodbus's client; and third parties' reactive set-points over HTTP."""

import asyncio
import contextlib

import pytest
from pymodbus.client import AsyncModbusTcpClient

from tests.iec104 import set_point, single, until
from tests.rig import CONTROL
from tiepoint.runtime.sockets import free_port
from tiepoint_proto.events import CommandConfirmed, CommandRefused


async def trader(rig, *services, **settings):
    port = {"listen": f"127.0.0.1:{(number := free_port())}", "allow": ["127.0.0.1"]} | settings
    await rig.start(
        "console", *(services or CONTROL), party=lambda parties: [parties[0] | {"modbus": port}, *parties[1:]]
    )
    client = AsyncModbusTcpClient("127.0.0.1", port=number, timeout=15, retries=0, reconnect_delay=0)
    await until(client.connect)
    rig.callback(client.close)
    return client


async def live(client):
    words = (await client.read_input_registers(100, count=20)).registers
    return [*words[:2], *client.convert_from_registers(words[2:], client.DATATYPE.INT32)]


async def test_a_trader_limits_reads_live_values_and_lifts(rig):
    client = await trader(rig)
    assert await (await rig.master()).request(set_point(301, 1000))
    for _ in range(3):
        assert not (await client.write_registers(0, [2000, 77])).isError()
        await rig.settles_at(400)
    version, holder, p, _, limit, operators, maximum, available, hz, volts, capacity = await live(client)
    assert (version, holder, limit, operators, maximum, available) == (1, 2, 4000, 10000, 20000, -(2**31))
    assert (3700 <= p <= 4030, hz, volts, capacity) == (True, 50000, 20000, 10000)
    assert (await client.read_holding_registers(0, count=4)).registers == [2000, 77, 0xFFFF, 0xFFFF]
    assert len(await rig.events(CommandConfirmed)) == 2, "a repeated value is no new command"

    await client.write_registers(2, [0, 7005])
    await rig.settles_at(700.5)
    await client.write_register(0, 0xFFFF)
    await rig.settles_at(1000)
    assert (await live(client))[1] == 1


@pytest.mark.parametrize(("settings", "kw"), [({}, None), ({"fallback_percent": 50}, 1000)])
async def test_a_trader_that_falls_silent_gets_its_fallback(rig, settings, kw):
    client = await trader(rig, "arbiter", keep_alive="3s", **settings)
    await client.write_register(0, 2000)

    async def limit_is(wanted):
        return (await rig.target()).limit_kw == wanted

    await until(lambda: limit_is(400))
    for count in range(20):
        await client.write_register(1, count)
        await asyncio.sleep(0.2)
    assert await limit_is(400)
    await until(lambda: limit_is(kw))


async def test_a_bad_request_gets_its_exception_and_changes_nothing(rig):
    client = await trader(rig, "arbiter")
    answers = [
        await client.write_register(0, 10001),
        await client.write_registers(0, [100, 0, 0, 100]),
        await client.write_register(3, 5),
        await client.write_register(102, 0),
        await client.read_holding_registers(3, count=2),
        await client.write_coil(0, True),
    ]
    assert [answer.exception_code for answer in answers] == [3, 3, 2, 2, 2, 1]
    assert (len(await rig.events(CommandRefused)), await rig.events(CommandConfirmed)) == (2, [])


@pytest.mark.parametrize(
    ("source", "frame"),
    [("127.0.0.2", "0001 0000 0006 01 06 0000 0000"), ("127.0.0.1", "0001 1234 0006 01 06 0000 0000")],
)
async def test_a_stranger_and_a_frame_that_is_not_modbus_are_hung_up_on(rig, source, frame):
    client = await trader(rig, "arbiter")
    reader, writer = await asyncio.open_connection("127.0.0.1", client.comm_params.port, local_addr=(source, 0))
    writer.write(bytes.fromhex(frame))
    with contextlib.suppress(ConnectionResetError), contextlib.closing(writer):
        assert await reader.read() == b""
    assert ((await live(client))[0], await rig.events(CommandConfirmed)) == (1, [])


async def test_a_third_partys_reactive_function_is_signalled_and_gives_way_to_the_operators(rig):
    await rig.start("console", *CONTROL)
    master, plant = await rig.master(), rig.site.plant

    async def signalled():
        points = await master.interrogate()
        return [points[ioa].value for ioa in range(124, 128)]

    async def comes_to(expected):
        async def holds():
            return await signalled() == expected

        await until(holds)

    for index, body in enumerate([{"kvar": 9}, {"cos_phi": -0.9}, {"curve": "cos_phi_of_p"}, {"curve": "q_of_u"}]):
        assert await rig.trader.reactive(**body) == 200
        await comes_to([int(index == each) for each in range(4)])
    assert await rig.trader.reactive(kvar=200) == 200
    await until(lambda: abs(plant.q_kvar - 200) < 10)
    for command in (single(203, 1), set_point(303, 300), set_point(305, 1)):
        assert await master.request(command)
    await until(lambda: abs(plant.q_kvar + 300) < 10)
    await comes_to([0] * 4)
    assert await master.request(set_point(305, 0))
    await until(lambda: abs(plant.q_kvar - 200) < 10)
    assert await rig.trader.reactive() == 204
    await comes_to([0] * 4)
    for body in ({"cos_phi": 0}, {"cos_phi": 1.1}, {"kvar": 1, "curve": "q_of_u"}, {"curve": "other"}, {"kvar": "5"}):
        assert await rig.trader.reactive(**body) == 400
