"""Several devices of a station that answer as one Modbus unit, such as a meter behind an inverter."""

from collections import ChainMap
from collections.abc import Sequence
from typing import cast

from pymodbus.constants import ExcCodes

from tiepoint.simulator.devices.registers import TABLES, RefusalError, SimulatedDevice


class SharedUnit(SimulatedDevice):
    """Each request goes to the members that have its registers. The unit is silent or slow when the first one is."""

    def __init__(self, members: Sequence[SimulatedDevice]) -> None:
        super().__init__(quirks=members[0].quirks)
        self._members = members
        for table in {table for member in members for table in member.memory}:
            # A view, so that it shows what the members hold now.
            view = ChainMap(*(member.memory[table] for member in members if table in member.memory))
            self.memory[table] = cast(dict[int, int], view)

    def serve(self, function: int, span: range, written: Sequence[int] | None = None) -> list[int]:
        table = TABLES.get(function, "holding")
        owners = [each for each in self._members if all(address in each.memory.get(table, {}) for address in span)]
        if owners:
            # Members may have different bits of one word.
            answers = [owner.serve(function, span, written) for owner in owners]
            return [_all_bits(words) for words in zip(*answers, strict=True)]
        if written is not None:
            raise RefusalError(ExcCodes.ILLEGAL_ADDRESS)
        return super().serve(function, span)

    def refresh(self) -> None:
        for member in self._members:
            member.refresh()


def _all_bits(words: Sequence[int]) -> int:
    joined = 0
    for word in words:
        joined |= word
    return joined
