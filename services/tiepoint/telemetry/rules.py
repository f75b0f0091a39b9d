"""When a value is sent: on a change beyond its deadband, on the cycle, and while the plant answers a command."""

import math
from collections.abc import Iterator

from tiepoint_proto.events import MeasurementsReported, Values
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import METERED, OPERATOR, Command, Signal

Changes = list[tuple[str, float | None]]

_FINE_BAND = 0.001
"""The deadband of P and Q after a command, as a share of the maximum."""
_FINE_EVERY_S = 0.4
_FOLLOWED = (Signal.ACTIVE_POWER, Signal.REACTIVE_POWER)


class Measurements:
    """The reporting of one station's measurements: what was last sent, and what is due now."""

    def __init__(self, station: Station, now: float) -> None:
        self._station = station
        self.points = [point for point in station.profile.points if point.is_measurement]
        self._deadbands = {
            p.key: p.deadband + p.deadband_percent * station.plant.nominal(p.signal) / 100 for p in self.points
        }
        self._sent: Values = {}
        self._cycled_at = now
        self._following_until: float | None = None
        self._followed_at = -math.inf
        self._first_report_due = False

    def commanded(self, now: float) -> None:
        """The plant is followed for the whole deadline: only then is it sure that a late, small step was seen."""
        if self._station.reporting.after_command:
            self._following_until = now + max(self._station.deadline_s, self._station.profile.reactive_deadline)
            self._first_report_due = True

    def reports(self, values: Values, now: float, fresh: bool) -> Iterator[MeasurementsReported]:
        """`fresh` says that the meter has just been read."""
        cycle = self._station.reporting.cycle
        if fresh and self._command_report_due(values, now):
            self._followed_at, self._first_report_due = now, False
            metered = {key: values[key] for key in (*METERED, Signal.POWER_FACTOR) if key in values}
            yield self._sending(MeasurementsReported({str(key): value for key, value in metered.items()}, "command"))
        if moved := {point.key: values[point.key] for point in self.points if self._moved(point, values[point.key])}:
            yield self._sending(MeasurementsReported(moved, "change"))
        if cycle and now - self._cycled_at >= cycle:
            self._cycled_at = now - (now - self._cycled_at) % cycle
            yield self._sending(MeasurementsReported(values, "cycle"))

    def _command_report_due(self, values: Values, now: float) -> bool:
        if self._following_until is None:
            return False
        if now >= self._following_until:
            self._following_until = None
            return True
        band = _FINE_BAND * self._station.plant.max_power_kw
        moving = any(_distance(key, values.get(key), self._sent.get(key)) > band for key in _FOLLOWED)
        return self._first_report_due or (moving and now - self._followed_at >= _FINE_EVERY_S)

    def _moved(self, point: Point, value: float | None) -> bool:
        if point.key not in self._sent:
            return True
        return _distance(point.key, value, self._sent[point.key]) > self._deadbands[point.key] + 1e-9

    def _sending(self, report: MeasurementsReported) -> MeasurementsReported:
        self._sent |= report.values
        return report


def _distance(key: str, one: float | None, other: float | None) -> float:
    if one is None or other is None:
        return 0 if one is other else math.inf
    if key == Signal.POWER_FACTOR and one * other < 0:
        return 2 - abs(one) - abs(other)  # The way from +0.99 to -0.99 leads through unity.
    return abs(one - other)


class Statuses:
    """The reporting of one station's status points: what was last told, and which receipts are still up."""

    def __init__(self, station: Station, told: Values) -> None:
        self.points = [point for point in station.profile.points if point.is_status]
        self.told = {point.key: told[point.key] for point in self.points if point.key in told}
        self._hold_s = station.reporting.receipt_hold
        self._receipts_until = {point.key: -math.inf for point in self.points if point.receipt_of}

    def receipt(self, command: Command, now: float) -> Changes:
        """Every receipt is a visible change, so one that is still up falls first."""
        changes: Changes = []
        for point in self.points:
            if command.party == OPERATOR and command.control in point.receipt_of:
                changes += self._tell({point.key: 0}) + self._tell({point.key: 1})
                self._receipts_until[point.key] = now + self._hold_s
        return changes

    def changes(self, values: Values, now: float) -> Changes:
        fallen_receipts = {key: 0 for key, until in self._receipts_until.items() if now >= until}
        return self._tell(values | fallen_receipts)

    def next_fall(self, now: float) -> float:
        """When the next receipt is to fall."""
        return min((until for until in self._receipts_until.values() if until > now), default=math.inf)

    def _tell(self, values: Values) -> Changes:
        changes = [(key, value) for key, value in values.items() if self.told.get(key) != value]
        self.told |= values
        return changes
