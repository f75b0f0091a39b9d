import asyncio
import contextlib

import pytest
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, WriteSingleRegisterRequest

from tests.iec104 import until
from tiepoint.devices.drivers.errors import DeviceError
from tiepoint.devices.drivers.line import Line
from tiepoint.devices.drivers.schedule import Priority, Timing
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator.devices.modbus_server import ModbusEndpoint
from tiepoint.simulator.devices.registers import SimulatedDevice
from tiepoint_proto.values import Endpoint


class Bench:
    def __init__(self):
        self.units = {number: SimulatedDevice({"holding": {0: 0}}) for number in (1, 2)}
        self.endpoint = ModbusEndpoint(Endpoint.parse(f"tcp://127.0.0.1:{free_port()}"), self.units)
        self.may_write, self.answered = True, []
        self.line = Line(self.endpoint.endpoint, lambda: self.may_write)

    async def read(self, unit=1, timeout_s=20):
        await self.line.ask(ReadHoldingRegistersRequest(dev_id=unit, count=1), Priority.POLL, Timing(timeout_s))
        self.answered.append("read")

    async def cut(self):
        await self.line.ask(WriteSingleRegisterRequest(dev_id=1, registers=[0]), Priority.CUT, Timing(20))
        self.answered.append("cut")


@pytest.fixture
async def bench():
    bench = Bench()
    await bench.endpoint.start()
    with contextlib.closing(bench.line):
        yield bench
    await bench.endpoint.stop()


async def test_both_writes_of_a_cut_go_before_the_polls_that_were_waiting(bench):
    async def cut_in_two_steps():
        await bench.cut()
        await bench.cut()

    await asyncio.gather(bench.read(), bench.read(), cut_in_two_steps())
    assert bench.answered == ["cut", "cut", "read", "read"]


async def test_a_replica_that_is_unsure_of_its_lease_reads_but_does_not_write(bench):
    bench.may_write = False
    cutting = asyncio.create_task(bench.cut())
    await bench.read()
    await bench.read()
    assert bench.units[1].writes == []
    bench.may_write = True
    await cutting
    assert len(bench.units[1].writes) == 1


async def test_a_silent_unit_holds_up_no_other_and_times_out_by_itself(bench):
    bench.units[2].quirks.silent = True
    waiting = asyncio.create_task(bench.read(2))
    await until(lambda: bench.endpoint.requests)
    await bench.read(1)
    assert waiting.cancel()
    with pytest.raises(DeviceError, match=r"no answer within 0\.1 s"):
        await bench.read(2, timeout_s=0.1)
