"""A point list as the operator reads it. Written apart from the gateway's conversions, which it is there to check."""

from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import REACTIVE, UNITS, Control

_NO_EFFECT = {Control.LIMIT_PERCENT: 100}
_COUNTS = {"C_SC": (0, 1), "C_DC": (0, 3)}


class PointList:
    def __init__(self, station: Station) -> None:
        self._flips = station.operator.positive_reactive == "absorbing"
        self.by_ioa = {point.ioa: point for point in station.profile.points}
        self.by_key = {point.key: point for point in station.profile.points}
        self.monitored = [point for point in station.profile.points if not point.control]

    def value(self, point: Point, count: float) -> float:
        return point.states.get(int(count), count) if point.states else count * self._scale(point)

    def count(self, point: Point, value: float | None) -> float:
        """None is the count that leaves the plant free."""
        if value is None:
            if point.cancel is not None:
                return point.cancel
            value = _NO_EFFECT.get(point.control, 0) if point.control else 0
        count = next((count for count, each in point.states.items() if each == value), value / self._scale(point))
        return count if _is_float(point) else min(max(round(count), -32768), 32767)

    def echo(self, command: Point) -> Point | None:
        return next((p for p in self.monitored if (p.echo_of, p.slot) == (command.control, command.slot)), None)

    def receipt(self, command: Point) -> Point | None:
        return next((point for point in self.monitored if command.control in point.receipt_of), None)

    def in_words(self, point: Point, value: float) -> str:
        unit = UNITS.get(meaning, "") if (meaning := point.signal or point.control or point.echo_of) else ""
        return f"{round(value, 3 if abs(value) < 100 else 1) + 0:g} {'' if '=' in unit else unit}".strip()

    def _scale(self, point: Point) -> float:
        return (
            -point.scale
            if self._flips and (point.signal or point.control or point.echo_of) in REACTIVE
            else point.scale
        )


def fits(point: Point, count: float) -> bool:
    """Whether the command's type can carry the count."""
    if _is_float(point):
        return abs(count) < 3.4e38
    lowest, highest = _COUNTS.get(point.type[:4], (-32768, 32767))
    return lowest <= count <= highest and count == int(count)


def _is_float(point: Point) -> bool:
    return point.type[:7] in ("C_SE_NC", "C_SE_TC")
