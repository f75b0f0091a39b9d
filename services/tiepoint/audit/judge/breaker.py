"""Says whether the plant is disconnected. It takes two witnesses: the breaker's contacts, and the meter."""

import math

from tiepoint.audit.evidence.axis import Instant, Span
from tiepoint.audit.judge.in_force import InForce, Values
from tiepoint_proto.vocabulary import Signal

METER_FOLLOWS_WITHIN_S = 25.0
"""One that averages over 10 s, and is renewed every 10 s, still shows power for that long."""

# Shares of the plant's maximum
_MOST_INJECTED, _MOST_DRAWN = 0.015, 0.05
"""With the breaker open. The site's auxiliaries may be fed from before it."""
_MOST_REACTIVE = 0.05


class BreakerWatch:
    """Holds the breaker's contacts against the trips that were commanded.

    It is shown only the samples that concern it: those with an open contact, and all after them or after a trip.
    """

    def __init__(self, in_force: InForce) -> None:
        self._in_force = in_force
        self.is_concerned = False
        self.open_since: Instant | None = None
        """By the contacts."""
        self.flows: bool | None = None
        """By the last reading of the meter, if there has been one since."""
        self._tripped_t: float | None = None
        self._flows_since: Instant | None = None
        self.contradictions: list[Span[str]] = []

    @property
    def is_disconnected(self) -> bool:
        """After a trip the meter alone will do, as not every station has the contacts wired."""
        return (self.open_since is not None or self._tripped_t is not None) and self._flows_since is None

    def tripped(self, t: float) -> None:
        self._tripped_t, self.is_concerned = t, True

    def read(self, now: Instant, values: Values) -> None:
        if (is_open := contacts_say_open(values)) is not None:
            self.open_since = (self.open_since or now) if is_open else None
        self.flows = self._flows(values)
        is_in_the_meters_lag = now.t - self._opened_t() <= METER_FOLLOWS_WITHIN_S
        if self.flows and not is_in_the_meters_lag:
            self._tripped_t = None  # It never opened, or has been closed again on site.
            self._note_a_flow(now)
        elif self.flows is not None:
            self._flows_since = None
        self.is_concerned = self.open_since is not None or self._tripped_t is not None
        if not self.is_concerned:
            self._flows_since = None

    def _opened_t(self) -> float:
        if self.open_since:
            return self.open_since.t
        return -math.inf if self._tripped_t is None else self._tripped_t

    def _note_a_flow(self, now: Instant) -> None:
        if self.open_since and self._flows_since:
            self.contradictions[-1].end = now
        elif self.open_since:
            self._flows_since = now
            self.contradictions.append(Span(now, now, "the breaker's contacts said that it was open, and power flowed"))

    def _flows(self, values: Values) -> bool | None:
        max_kw, p_kw = self._in_force.station.plant.max_power_kw, values.get(Signal.ACTIVE_POWER)
        if p_kw is None:
            return None
        q_kvar = values.get(Signal.REACTIVE_POWER)
        shows_q = q_kvar is not None and abs(q_kvar) > _MOST_REACTIVE * max_kw
        return shows_q or not -_MOST_DRAWN * max_kw <= p_kw <= _MOST_INJECTED * max_kw


def contacts_say_open(values: Values) -> bool | None:
    is_open, is_closed = values.get(Signal.BREAKER_OPEN), values.get(Signal.BREAKER_CLOSED)
    return None if is_open is None and is_closed is None else is_open != 0 and is_closed != 1
