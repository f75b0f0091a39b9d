"""What the server asks of a register map, and what it shows each of them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Command, Signal, Target


class IllegalAddressError(Exception):
    """Modbus exception 2: no such register, one that cannot be written, or half of a 32-bit value."""


class IllegalValueError(Exception):
    """Modbus exception 3: a value or a count of registers that is not allowed."""


class View(NamedTuple):
    """What one party may see of a station. Another party's name or limit is shown only as the limit in force."""

    station: Station
    party: str
    own: Command | None
    target: Target | None
    signals: Mapping[Signal, float]
    """Those that are not stale."""

    def limit_kw_of(self, party: str) -> float | None:
        """Its lowest."""
        target = self.target
        if target is None:
            return None
        if target.set_by == party:
            return target.limit_kw
        return next((claim.kw for claim in target.beat if claim.party == party), None)


class RegisterMap(Protocol):
    """One party's registers at one station. It does no I/O."""

    keep_alive_s: float | None
    """How long the party's limit holds without a write."""

    def write(self, address: int, words: Sequence[int]) -> Command | None:
        """Returns the limit that was written, if one was. A write that raises changes nothing."""

    def registers(self, view: View) -> dict[int, int]: ...
