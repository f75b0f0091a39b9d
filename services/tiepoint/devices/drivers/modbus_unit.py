"""One Modbus unit, read and written by the names in its model."""

from collections.abc import Callable

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from tiepoint.devices.drivers import registers
from tiepoint.devices.drivers.line import DeviceError, Line, Manners, Priority, RefusedError
from tiepoint.devices.drivers.registers import Block
from tiepoint.devices.drivers.unit import Readings, Unit
from tiepoint_proto.device_model import Register, Step, Table, WordOrder
from tiepoint_proto.station import Device

_READS: dict[Table, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}


class ModbusUnit(Unit):
    def __init__(self, line: Line, device: Device, complain: Callable[[str], None]) -> None:
        super().__init__(device, complain)
        self._line = line
        self._units: dict[Register, float | None] = {}
        self._last: dict[tuple[Table, range], tuple[Block, list[int], Readings]] = {}

    @property
    def _order(self) -> WordOrder:
        return self.device.word_order or self.model.word_order

    @property
    def _manners(self) -> Manners:
        model, device = self.model, self.device
        pause_s = model.pause_after_connect if device.pause_after_connect is None else device.pause_after_connect
        return Manners(device.timeout, pause_s, model.request_spacing, model.write_spacing)

    def hang_up(self, reason: str) -> None:
        self._line.drop(reason)

    async def words(self, table: Table, span: range, priority: Priority = Priority.POLL) -> list[int]:
        request = _READS[table](dev_id=self.device.unit, address=span.start, count=len(span))
        reply = await self._line.ask(request, priority, self._manners)
        words = list(map(int, reply.bits[: len(span)])) if table in ("coil", "discrete") else reply.registers
        if len(words) != len(span):
            raise DeviceError(f"it answered with {len(words)} values where {len(span)} were asked for")
        return list(words)

    async def read(self, blocks: list[Block], priority: Priority = Priority.POLL) -> Readings:
        """A block that is refused is split, in place, so that one wrong address spoils only its own value."""
        readings: Readings = {}
        refusals, index = [], 0
        while index < len(blocks):
            block = blocks[index]
            try:
                words = await self.words(block.table, block.span, priority)
            except RefusedError as refusal:
                if len(block.registers) > 1:
                    blocks[index : index + 1] = [
                        Block(block.table, register.span, {name: register})
                        for name, register in block.registers.items()
                    ]
                    continue
                refusals.append(refusal)
                readings |= dict.fromkeys(block.registers)
                self._complain(f"{next(iter(block.registers))} cannot be read: {refusal}")
            else:
                readings |= self._decoded(block, words)
            index += 1
        if blocks and len(refusals) == len(blocks):
            raise refusals[0]
        return readings

    def _decoded(self, block: Block, words: list[int]) -> Readings:
        """Settings and contacts seldom change, and are decoded only when they do."""
        place, first, order = (block.table, block.span), block.span.start, self._order
        if (last := self._last.get(place)) and last[0] is block and last[1] == words:
            return last[2]
        readings = {}
        for name, register in block.registers.items():
            readings[name] = registers.decode(register, words, first, order)
            if isinstance(register, Step):
                self._units[register] = registers.unit_of(register, words, first)
        self._last[place] = block, words, readings
        return readings

    def count_is(self, register: Register) -> float | None:
        return register.scale if register.scale_factor is None else self._units.get(register)

    async def write(self, register: Register, value: float, priority: Priority) -> None:
        request: ModbusPDU
        if register.table == "coil":
            request = bit_message.WriteSingleCoilRequest(bits=[bool(value) != register.invert])
        elif (unit := self.count_is(register)) is None:
            raise DeviceError(f"register {register.address} has no valid scale factor")
        else:
            words = registers.encode(register, value, unit, self._order)
            if len(words) == 1 and self.model.write_function == 6:
                request = register_message.WriteSingleRegisterRequest(registers=words)
            else:
                request = register_message.WriteMultipleRegistersRequest(registers=words, count=len(words))
        request.dev_id, request.address = self.device.unit, register.address
        await self._line.ask(request, priority, self._manners)
