"""Which replica holds which station, and for how long it may act on that. Pure: each replica works out the same."""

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
    able = [each for each in (me, *others) if station not in each.unable] or [me, *others]
    ahead = [each for each in able if me not in able or _rank(station, each) > _rank(station, me)]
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
    """Modbus has no fence, so a replica writes to a plant only while it is sure that nobody has taken over.

    It cannot be sure while the bus is away, yet must go on. So only standing still ends its tenure, and a renewal or
    a lasting outage begins it again.
    """

    def __init__(self) -> None:
        self._renewed_at = self._until = -math.inf
        self._silences = 0

    def holds(self, now: float) -> bool:
        return now < self._until

    def lapsed(self, now: float) -> bool:
        """Whether the lease may have run out since its last renewal."""
        return now >= self._renewed_at + _SURE_FOR_S

    def renewed(self, asked_at: float) -> None:
        self._renewed_at, self._until, self._silences = asked_at, asked_at + _SURE_FOR_S, 0

    def unanswered(self, now: float) -> None:
        """Just after standing still, a timeout says nothing about the bus."""
        self._silences += 1
        if self.holds(now) or self._silences >= _SILENCES_OF_AN_OUTAGE:
            self._until, self._silences = now + _SURE_FOR_S, 0
