"""A simulated device as Modbus sees it: memory, and the answer to one request. Subclasses connect it to the plant."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from pymodbus.constants import ExcCodes

from tiepoint.runtime import clock
from tiepoint.simulator.devices.quirks import Quirks
from tiepoint.simulator.devices.readout import Readout
from tiepoint.simulator.physics import Power
from tiepoint_proto.device_model import Table

TABLES: dict[int, Table] = {1: "coil", 5: "coil", 15: "coil", 2: "discrete", 4: "input"}
"""By function code. The others are of the holding registers."""


class RefusalError(Exception):
    """A Modbus exception."""

    def __init__(self, code: ExcCodes) -> None:
        super().__init__(code.name)
        self.code = code


@dataclass
class SimulatedDevice:
    """A Modbus unit that is plain memory, with its quirks and a list of the writes that it took."""

    memory: dict[Table, dict[int, int]] = field(default_factory=dict)
    quirks: Quirks = field(default_factory=Quirks)
    readout: Readout = field(default_factory=Readout)
    writes: list[tuple[float, int, list[int]]] = field(default_factory=list)
    """Monotonic time, address and values."""
    controls: Sequence[int] = ()
    """The holding registers of its set-points."""
    _earlier_controls: deque[tuple[float, dict[int, int]]] = field(default_factory=deque)
    """What those held, each with the time until which they did."""

    def serve(self, function: int, span: range, written: Sequence[int] | None = None) -> list[int]:
        """The values in `span`, after writing them if this is a write."""
        table, quirks = TABLES.get(function, "holding"), self.quirks
        memory = self.memory.get(table, {})
        if quirks.only_function_6 and function == 16:
            raise RefusalError(ExcCodes.ILLEGAL_FUNCTION)
        if not all(map(memory.__contains__, span)):
            raise RefusalError(ExcCodes.ILLEGAL_ADDRESS)
        if written is not None:
            self._wear()
            self.before_controls_change()
            self.write(table, span.start, written)
            self.refresh()
            return list(written)
        if quirks.unreadable_controls and table == "holding" and any(each in span for each in self.controls):
            raise RefusalError(ExcCodes.ILLEGAL_ADDRESS)
        self.refresh()
        if quirks.all_ones:
            return [0xFFFF] * len(span)
        if table == "holding" and (late := self._late_controls()):
            return [late.get(address, memory[address]) for address in span]
        return list(map(memory.__getitem__, span))

    def true_power(self) -> Power:
        """What its `readout` is given."""
        return Power(0, 0)

    def refresh(self) -> None:
        """Called with each request, before it is answered."""

    def tick(self) -> None:
        """Called as time passes."""
        if self.readout.is_sampled:
            self.readout.sample(clock.monotonic(), self.true_power())

    def write(self, table: Table, address: int, values: Sequence[int]) -> None:
        self.writes.append((clock.monotonic(), address, list(values)))
        self.memory[table].update(enumerate(values, address))

    def before_controls_change(self) -> None:
        never_shows = self.quirks.reads_back_after_s == math.inf
        if self.quirks.reads_back_after_s and not (never_shows and self._earlier_controls):
            held = {address: self.memory["holding"][address] for address in self.controls}
            self._earlier_controls.append((clock.monotonic(), held))

    def _late_controls(self) -> dict[int, int]:
        earlier = self._earlier_controls
        while earlier and clock.monotonic() - earlier[0][0] >= self.quirks.reads_back_after_s:
            earlier.popleft()
        return earlier[0][1] if earlier else {}

    def _wear(self) -> None:
        if self.quirks.flash_writes is not None:
            if self.quirks.flash_writes <= 0:
                raise RefusalError(ExcCodes.DEVICE_FAILURE)
            self.quirks.flash_writes -= 1
