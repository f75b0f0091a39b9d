"""A point list as the operator reads it. Written apart from the gateway's conversions, which it is there to check."""

from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import REACTIVE, UNITS, Control


class PointList:
    """A station's points, with the conversions between counts on the wire and values in Tiepoint's units."""

    def __init__(self, station: Station) -> None:
        self._flips = station.operator.positive_reactive == "absorbing"
        self._without_effect = {Control.LIMIT_PERCENT: 100.0} | station.profile.initially
        self.by_ioa = {point.ioa: point for point in station.profile.points}
        self.by_key = {point.key: point for point in station.profile.points}
        self.monitored = [point for point in station.profile.points if not point.control and not point.is_counter]
        """What an interrogation returns."""

    def value(self, point: Point, count: float) -> float:
        return point.states.get(int(count), count) if point.states else count * self._scale(point)

    def count(self, point: Point, value: float | None) -> float:
        """None is the count that leaves the plant free."""
        if point.cancel is not None and (value is None or (point.states and value not in point.states.values())):
            return point.cancel
        if value is None:
            value = self._without_effect.get(point.control, 0) if point.control else 0
        count = next((count for count, each in point.states.items() if each == value), value / self._scale(point))
        if point.is_float:
            return count
        lowest, highest = point.counts
        return min(max(round(count), lowest), highest)

    def echo(self, command: Point) -> Point | None:
        return next((p for p in self.monitored if (p.echo_of, p.slot) == (command.control, command.slot)), None)

    def receipt(self, command: Point) -> Point | None:
        return next((point for point in self.monitored if command.control in point.receipt_of), None)

    def in_words(self, point: Point, value: float) -> str:
        unit = UNITS.get(point.meaning, "") if point.meaning else ""
        if "=" in unit:  # A list of states, and no unit.
            unit = ""
        decimals = 3 if abs(value) < 100 else 1
        return f"{round(value, decimals) + 0:g} {unit}".strip()

    def _scale(self, point: Point) -> float:
        return -point.scale if self._flips and point.meaning in REACTIVE else point.scale
