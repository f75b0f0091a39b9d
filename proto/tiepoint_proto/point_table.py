"""A station's point list as the table that is handed to the grid operator."""

from tiepoint_proto.profile import NORMALISED, Point
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import CURVES, UNITS, Signal


def point_table(station: Station) -> list[dict[str, object]]:
    """A row for each point, in the order of the addresses."""
    return [_row(point) for point in sorted(station.profile.points, key=lambda point: point.ioa)]


def _row(point: Point) -> dict[str, object]:
    unit = UNITS.get(point.meaning, "") if point.meaning else ""
    values = _values(point, unit)
    if point.cancel is not None:
        values += f"; {point.cancel} cancels"
    row: dict[str, object] = {
        "ioa": point.ioa,
        "type": point.type,
        "name": point.name,
        "key": point.key,
        "scale": point.scale,
        "values": values,
        "deadband": _deadband(point, unit),
    }
    if point.group:
        row["group"] = point.group
    if point.ref:
        direction = "in" if point.control else "out"
        row |= {"ref": point.ref, "goose": direction if point.goose else None}
    return row


def _values(point: Point, unit: str) -> str:
    if point.states:
        return ", ".join(f"{count} = {_state(point, value)}" for count, value in point.states.items())
    if point.counts[1] <= 3 or "=" in unit:
        return unit or ("1 = on, 0 = off" if point.counts[1] == 1 else UNITS[Signal.BREAKER_POSITION])
    if point.control in CURVES:
        return "pairs, as in the station file"
    if point.type.startswith(NORMALISED) and point.scale != 1:
        return f"full scale (32768) = {32768 * point.scale:g} {unit}".strip()
    return f"1 count = {point.scale:g} {unit}".strip()


def _state(point: Point, value: float) -> str:
    if set(point.states.values()) <= {0, 1}:
        return "on" if value else "off"
    return f"{value:g}"


def _deadband(point: Point, unit: str) -> str | None:
    parts = []
    if point.deadband:
        parts.append(f"{point.deadband:g} {unit}".strip())
    if point.deadband_percent:
        parts.append(f"{point.deadband_percent:g} % of nominal")
    if parts:
        return " + ".join(parts)
    return "any change" if point.is_measurement else None
