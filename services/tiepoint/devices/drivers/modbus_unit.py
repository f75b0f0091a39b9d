"""One Modbus unit, read and written by the names in its model."""

import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Callable

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from tiepoint.devices.drivers import registers
from tiepoint.devices.drivers.errors import DeviceError, IllegalFunctionError, IllegalValueError, RefusedError
from tiepoint.devices.drivers.line import Line
from tiepoint.devices.drivers.read_ahead import ReadAhead
from tiepoint.devices.drivers.registers import Block
from tiepoint.devices.drivers.schedule import Priority, Timing
from tiepoint.devices.drivers.unit import Readings, Unit
from tiepoint_proto.device_model import Register, Step, Table
from tiepoint_proto.station import Device

_READS: dict[Table, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
_REFUSALS_IN_A_ROW, _THEN_ASKED_EVERY = 3, 30
"""Polls. A control that cannot be read would otherwise cost a request in each."""
_ALL_ONES = 0xFFFF


class ModbusUnit(Unit):
    """One unit id on a `Line`."""

    def __init__(
        self, line: Line, device: Device, complain: Callable[[str], None], read_ahead: ReadAhead | None = None
    ) -> None:
        super().__init__(device, complain)
        self._line = line
        self._read_ahead = read_ahead
        self._known: dict[int, int] = {}
        """Holding registers that have been read ahead."""
        self._just_read: dict[int, int] = {}
        """Those of them that came with the very last request. They are still fresh enough for the first poll."""
        self._needed: list[range] | None = None
        self._write_function: int | None = None
        """The one that it has been seen to take, where that is not its model's."""
        self._is_blank = False
        """Its last long answer was all ones, as in a reboot. That would pass for a scale factor of -1."""
        self._set_every_bit: set[int] = set()
        """Registers of outputs that are rightly all ones, by our own last write."""
        self.refused: set[str] = set()
        """The names that the last `read` was refused."""
        self._unread: Counter[Register] = Counter()
        """For how many polls in a row each control has been refused."""
        self._units: dict[Register, float | None] = {}
        self._last: dict[tuple[Table, range], tuple[Block, list[int], Readings]] = {}

    @property
    def _timing(self) -> Timing:
        model, device = self.model, self.device
        pause_s = model.pause_after_connect if device.pause_after_connect is None else device.pause_after_connect
        return Timing(device.timeout, pause_s, model.request_spacing, model.write_spacing)

    def hang_up(self, reason: str) -> None:
        self._line.drop(reason)

    @contextlib.asynccontextmanager
    async def reading_ahead(self) -> AsyncIterator[None]:
        """For its discovery. A device that does not take the long requests is not sent them again."""
        if (read_ahead := self._read_ahead) is None:
            yield
            return
        spans, discovered_by = await read_ahead.spans(), []
        try:
            self._read_ahead = None
            with contextlib.suppress(RefusedError):
                for span in spans:
                    words = await self._ask_for("holding", span, Priority.POLL)
                    self._just_read = dict(zip(span, words, strict=True))
                    self._known |= self._just_read
                self._read_ahead = read_ahead
            self._needed = []
            yield
            discovered_by = self._needed
        finally:
            read_ahead.tell(discovered_by)
            self._known, self._needed = {}, None
            if not discovered_by:
                self._just_read = {}

    async def words(self, table: Table, span: range, priority: Priority = Priority.POLL) -> list[int]:
        if self._needed is None or table != "holding":
            return await self._ask_for(table, span, priority)
        is_known = all(address in self._known for address in span)
        words = [self._known[address] for address in span] if is_known else await self._ask_for(table, span, priority)
        self._needed.append(span)
        return words

    async def _ask_for(self, table: Table, span: range, priority: Priority) -> list[int]:
        self._just_read = {}
        request = _READS[table](dev_id=self.device.unit, address=span.start, count=len(span))
        reply = await self._line.ask(request, priority, self._timing)
        words = list(map(int, reply.bits[: len(span)])) if table in ("coil", "discrete") else reply.registers
        if len(words) != len(span):
            raise DeviceError(f"it answered with {len(words)} values where {len(span)} were asked for")
        if len(words) > 2:
            self._is_blank = words.count(_ALL_ONES) == len(words)
        return list(words)

    async def read(self, blocks: list[Block], priority: Priority = Priority.POLL) -> Readings:
        """A block that is refused is split, in place, so that one wrong address spoils only its own value."""
        readings: Readings = {}
        refusals, index = [], 0
        self.refused.clear()
        fresh = {} if self._needed is not None else self._take_what_was_just_read()
        while index < len(blocks):
            block = blocks[index]
            if self._unread and self._is_skipped(block):
                readings |= dict.fromkeys(block.registers)
                index += 1
                continue
            try:
                if fresh and block.table == "holding" and all(address in fresh for address in block.span):
                    words = [fresh[address] for address in block.span]
                else:
                    words = await self.words(block.table, block.span, priority)
            except RefusedError as refusal:
                if len(block.registers) > 1:
                    blocks[index : index + 1] = [
                        Block(block.table, register.span, {name: register})
                        for name, register in block.registers.items()
                    ]
                    continue
                refusals.append(refusal)
                self.refused.update(block.registers)
                readings |= dict.fromkeys(block.registers)
                self._unread.update(each for each in block.registers.values() if isinstance(each, Step))
                self._complain(f"{next(iter(block.registers))} cannot be read: {refusal}")
            else:
                readings |= self._decoded(block, words)
                for register in block.registers.values() if self._unread else ():
                    del self._unread[register]
            index += 1
        if blocks and len(refusals) == len(blocks):
            raise refusals[0]
        return readings

    def _is_skipped(self, block: Block) -> bool:
        register, *others = block.registers.values()
        polls = self._unread[register]
        if others or polls < _REFUSALS_IN_A_ROW or polls % _THEN_ASKED_EVERY == 0:
            return False
        self._unread[register] += 1
        return True

    def _take_what_was_just_read(self) -> dict[int, int]:
        fresh, self._just_read = self._just_read, {}
        return fresh

    def _decoded(self, block: Block, words: list[int]) -> Readings:
        """Settings and contacts seldom change, and are decoded only when they do."""
        place, first, order = (block.table, block.span), block.span.start, self.word_order
        if (last := self._last.get(place)) and last[0] is block and last[1] == words:
            return last[2]
        readings = {}
        for name, register in block.registers.items():
            readings[name] = registers.decode(register, words, first, order)
            if isinstance(register, Step) and not self._is_blank:
                self._units[register] = registers.unit_of(register, words, first)
        self._last[place] = block, words, readings
        return readings

    def count_is(self, register: Register) -> float | None:
        return register.scale if register.scale_factor is None else self._units.get(register)

    async def write(self, register: Register, value: float, priority: Priority) -> None:
        if register.table == "coil":
            await self._send(
                bit_message.WriteSingleCoilRequest(bits=[bool(value) != register.invert]), register, priority
            )
            return
        words = registers.encode(register, value, await self._count_to_write(register, priority), self.word_order)
        await self._write_words(register, words, priority)

    async def switch(self, output: Register, priority: Priority, *, on: bool) -> None:
        if output.table == "coil":
            await self.write(output, on, priority)
        elif output.mask:
            async with self._line.changing_a_bit[self.device.unit]:
                await self._switch_a_bit(output, priority, on=on)
        elif (count := registers.count_for(output, on=on)) is not None:
            await self._write_words(output, registers.words_of(output, count, self.word_order), priority)

    async def _switch_a_bit(self, output: Register, priority: Priority, *, on: bool) -> None:
        """The all ones of a reboot are not written back: that would switch on every other output."""
        found = await self.words("holding", range(output.address, output.address + output.width), priority)
        if set(found) == {_ALL_ONES} and output.address not in self._set_every_bit:
            raise DeviceError("it answers with all ones")
        words = registers.switched(output, found, self.word_order, on=on)
        if set(words) == {_ALL_ONES}:
            self._set_every_bit.add(output.address)
        await self._write_words(output, words, priority)
        if set(words) != {_ALL_ONES}:
            self._set_every_bit.discard(output.address)

    async def _write_words(self, register: Register, words: list[int], priority: Priority) -> None:
        """A device that lacks a function may say so as "illegal address", as Kostal's do."""
        function = 16 if len(words) > 1 else self._write_function or self.model.write_function
        try:
            await self._send(_write_request(function, words), register, priority)
        except RefusedError as refusal:
            if len(words) > 1 or isinstance(refusal, IllegalValueError):
                raise
            other = 6 if function == 16 else 16
            try:
                await self._send(_write_request(other, words), register, priority)
            except IllegalFunctionError:
                raise refusal from None
            self._write_function = other
            self._complain(f"it does not take Modbus function {function}, so function {other} is used")

    async def _send(self, request: ModbusPDU, register: Register, priority: Priority) -> None:
        request.dev_id, request.address = self.device.unit, register.address
        await self._line.ask(request, priority, self._timing)

    async def _count_to_write(self, register: Register, priority: Priority) -> float:
        """A register that can be written but not read does not bring its scale factor along, so that is read alone."""
        if register.scale_factor is not None and register not in self._units and not self._is_blank:
            factor = register.scale_factor
            try:
                words = await self._scale_factor(register.table, factor, priority)
            except RefusedError:
                # No factor of a percentage is above 0, so this can only err low.
                self._complain(f"the scale factor of register {register.address} cannot be read, and is taken to be 0")
                words = [0]
            if (count := registers.unit_of(register, words, factor)) is not None:
                self._units[register] = count
        if (count := self.count_is(register)) is None:
            raise DeviceError(f"register {register.address} has no valid scale factor")
        return count

    async def _scale_factor(self, table: Table, address: int, priority: Priority) -> list[int]:
        """Alone, -1 looks just like the all ones of a reboot. It counts only before and after a sound long answer."""
        words = await self.words(table, range(address, address + 1), priority)
        if words != [_ALL_ONES] or not self._last:
            return words
        await self.words(*max(self._last, key=lambda place: len(place[1])), priority)
        if self._is_blank:
            raise DeviceError("it answers with all ones")
        return await self.words(table, range(address, address + 1), priority)


def _write_request(function: int, words: list[int]) -> ModbusPDU:
    if function == 6:
        return register_message.WriteSingleRegisterRequest(registers=words)
    return register_message.WriteMultipleRegistersRequest(registers=words, count=len(words))
