"""Finds the stretches in which the regulator did not trust the meter. Nothing about them can be proven."""

from tiepoint.audit.evidence.axis import Instant, Span
from tiepoint.audit.findings import Distrust
from tiepoint_proto.events import DeviceChanged, MeterFault

_FOUND_OUT_WITHIN_S = 180.0


class DistrustWatch:
    """A stretch runs from the first sample that says so to the next trusted reading of P."""

    def __init__(self) -> None:
        self.is_open = False
        self._spans: list[Span[MeterFault | None]] = []
        self._fault: MeterFault | None = None

    def begin(self) -> None:
        """What went before is outside the period."""
        self.is_open, self._spans = False, []

    def hear(self, change: DeviceChanged) -> None:
        """The cause is an event of its own, which may come just before the first sample or just after it."""
        if change.problems is None:
            return
        self._fault = change.meter_fault
        if self.is_open and self._spans[-1].value is None:
            self._spans[-1].value = self._fault

    def distrusted(self, now: Instant) -> None:
        if not self.is_open:
            self.is_open = True
            self._spans.append(Span(now, now, self._fault))
        self._spans[-1].end = now

    def trusted_again(self, now: Instant) -> None:
        self.is_open = False
        self._spans[-1].end = now

    def suspect_times(self) -> list[tuple[float, float]]:
        """A meter is wrong for a while before that can be shown."""
        return [(span.start.t - _FOUND_OUT_WITHIN_S, span.end.t) for span in self._spans]

    def findings(self) -> list[Distrust]:
        return [Distrust(*span.times, span.value) for span in self._spans]
