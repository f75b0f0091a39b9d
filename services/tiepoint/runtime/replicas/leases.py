"""Which replica holds which station, and for how long it may act on that. It reads no clock and does no I/O.

Theory of operation
-------------------
Each replica stores a heartbeat every second, which names the stations that it holds. The bus forgets a heartbeat after
`LEASE_S`, 5 s, so the heartbeat is the lease: one for the replica, however many stations it has. It is
ended sooner if the replica's connection has closed (`presence`).

**Who should hold a station** (`should_hold`). There is no leader, which would itself need electing. Each replica reads
all the heartbeats of its service, and ranks the replicas for the station by a hash, so that all come to the same
order. Those whose host cannot serve the station are left out, unless none can.

| The station is held by | This replica                                                                       |
| ---------------------- | ---------------------------------------------------------------------------------- |
| nobody                 | takes it if it ranks first                                                         |
| this replica           | gives it up if one that ranks ahead is steady, which means has run for a while     |
| another                | leaves it, whatever its rank: a station is given up before it is taken             |

Two replicas can read different heartbeats, and both try. The bus's fence lets only one store (`bus.connection`).

**Whether it may write to the plant** (`Lease`). Modbus has no fence, so a replica must stop itself. The obvious rule is
to stop when the lease cannot be renewed. But then an outage of the bus would leave every plant unregulated, just when
no successor can take over either. So the rule tells a bus that is silent from a process that has stood still, as when
it was frozen. A running process sees each renewal time out. One that stood still finds that 4 s have passed unseen.

| State     | May write | After a renewal | After a renewal that timed out           | After 4 s with neither |
| --------- | --------- | --------------- | ---------------------------------------- | ---------------------- |
| suspended | no        | leased          | suspended; the third makes it bridging   | suspended              |
| leased    | yes       | leased          | bridging                                 | suspended              |
| bridging  | yes       | leased          | bridging                                 | suspended              |

A replica starts suspended. The 4 s of a renewal count from when it was asked for, so they end at least a second before
the bus forgets the heartbeat. Once they have passed, the lease has `lapsed`, bridging or not. The next renewal then
counts only after `Replica` has asked the bus which of its stations were taken over, and has stopped those.

The price: a replica that is cut off from the bus alone cannot tell that from an outage, and bridges while a successor
takes over. The devices service sees to it that the lower limit then wins (`devices.cut_off`).
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b

from tiepoint.runtime.bus.streams import LEASE_S
from tiepoint.runtime.fleet.heartbeats import Heartbeat

_SURE_FOR_S = LEASE_S - 1
_SILENCES_OF_AN_OUTAGE = 3


def should_hold(station: str, me: Heartbeat, others: Sequence[Heartbeat]) -> bool:
    """A free station goes to the replica that ranks first for it. A held one moves only to a steady replica."""
    everyone = [me, *others]
    able = [each for each in everyone if station not in each.unable] or everyone
    ahead = able
    if me in able:
        ahead = [each for each in able if _rank(station, each) > _rank(station, me)]
    if me.holds(station):
        return not any(each.steady for each in ahead)
    return not ahead and not any(each.holds(station) for each in others)


def _rank(station: str, replica: Heartbeat) -> tuple[bytes, str]:
    """Rendezvous hashing: a replica that comes or goes moves only its own share."""
    return _hash(f"{replica.seed}/{station}"), replica.replica


@lru_cache(1 << 17)
def _hash(text: str) -> bytes:
    return blake2b(text.encode(), digest_size=8).digest()


class Lease:
    """A replica's own view of its lease: whether it may write to a plant. The table above has its states."""

    def __init__(self) -> None:
        self._renewed_at = -math.inf
        self._until = -math.inf
        """When it is suspended, unless a renewal is answered or times out before."""
        self._silences = 0
        """Renewals in a row that have timed out while it was suspended."""

    def holds(self, now: float) -> bool:
        """Whether the replica may write: it is leased or bridging."""
        return now < self._until

    def lapsed(self, now: float) -> bool:
        """Whether the lease may have run out since its last renewal."""
        return now >= self._renewed_at + _SURE_FOR_S

    def stored(self, asked_at: float) -> None:
        """The bus has a new heartbeat. That ends a lapse, but does not by itself let the replica write."""
        self._renewed_at = asked_at

    def renewed(self, asked_at: float) -> None:
        self.stored(asked_at)
        self._until = asked_at + _SURE_FOR_S
        self._silences = 0

    def unanswered(self, now: float) -> None:
        """A renewal has timed out. Just after standing still, one timeout says nothing about the bus."""
        self._silences += 1
        if self.holds(now) or self._silences >= _SILENCES_OF_AN_OUTAGE:
            self._until = now + _SURE_FOR_S
            self._silences = 0
