"""Turns what was typed into values, for more than one subcommand. An error names the flag."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tiepoint.masters.point_list import PointList
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.profile import Point
from tiepoint_proto.station import ID_PATTERN, Station
from tiepoint_proto.station_file import load_stations
from tiepoint_proto.values import Duration


def load_one(path: Path) -> Station:
    station, *others = load_stations(path)
    if others:
        raise BadInputError(f"{path} holds several stations; name one file")
    return station


def period(start: str | None, end: str | None, zone: str | None) -> tuple[datetime | None, datetime | None]:
    from tiepoint.runtime.typed_times import parse_time, zone_named

    now, local = datetime.now(UTC), zone_named(zone)
    first = None if start is None else parse_time(start, "--from", local, now)
    last = None if end is None else parse_time(end, "--to", local, now, end_of_day=True)
    if first and last and last <= first:
        raise BadInputError("--to is not after --from, so the period is empty")
    return first, last


def duration(text: str, flag: str) -> timedelta:
    try:
        return timedelta(seconds=Duration.parse(text))
    except (ValueError, OverflowError) as error:
        raise BadInputError(f"{flag}: {error}") from None


def site_name(text: str, flag: str = "--site") -> str:
    if not re.match(ID_PATTERN, text):
        raise BadInputError(f"{flag}: use letters, digits, - and _ only, at most 63")
    return text


def command_in(text: str, points: PointList, flag: str) -> tuple[Point, float]:
    """The command point and the count that IOA=COUNT stands for."""
    ioa, _, typed = text.partition("=")
    commands = [str(point.ioa) for point in points.by_ioa.values() if point.control]
    point = points.by_ioa[int(choose(ioa, commands, flag, "command"))]
    try:
        count = float(typed)
        if point.carries(count) and point.type != "CSG":
            return point, count
    except ValueError:
        pass
    raise BadInputError(f"{flag} {text}: write IOA=COUNT, with a count that {point.type} can carry")
