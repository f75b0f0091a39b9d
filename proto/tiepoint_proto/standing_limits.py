"""Which limits a station's own settings put on it at an instant. Pure: time is an argument.

A limit applies whenever the plant's wall clock and calendar read within its window. Nothing is remembered and nothing
is counted down, so the answer is right after any restart or step of the clock. Two windows that meet on the wall
clock leave no gap between them, also on the days when the clocks change.
"""

from datetime import datetime, timedelta

from tiepoint_proto.calendar_values import DAY_S
from tiepoint_proto.station import StandingLimit, Station
from tiepoint_proto.vocabulary import AUTOMATIC, CONTRACTED_MAXIMUM, Command, Control


def contracted_maximum(station: Station) -> Command:
    return Command(AUTOMATIC, Control.LIMIT_KW, station.plant.max_power_kw, CONTRACTED_MAXIMUM)


def permanent_claims(station: Station) -> list[Command]:
    """Those of the limits that apply at all times, and so need no clock."""
    return [_claim(limit) for limit in station.limits if limit.is_permanent]


def claims_at(station: Station, at: datetime) -> list[Command]:
    """Those of all limits that apply at this instant."""
    if station.plant.time_zone is None:
        return permanent_claims(station)
    wall_clock = at.astimezone(station.plant.time_zone.rules)
    return [_claim(limit) for limit in station.limits if _applies(limit, wall_clock)]


def unchanged_until(station: Station, at: datetime) -> datetime:
    """`claims_at` gives the same until then. It is a minute later at most, as clocks are changed on the minute."""
    edges_s = [0, *(edge.seconds for limit in station.limits for edge in (limit.start, limit.until))]
    whole_s = min((edge_s - at.second - 1) % 60 + 1 for edge_s in edges_s)
    return at.replace(microsecond=0) + timedelta(seconds=whole_s)


def _applies(limit: StandingLimit, wall_clock: datetime) -> bool:
    """A window that runs past midnight belongs to the day on which it opened."""
    now_s = 3600 * wall_clock.hour + 60 * wall_clock.minute + wall_clock.second
    open_for_s = (now_s - limit.start.seconds) % DAY_S
    if open_for_s >= limit.length_s:
        return False
    opened_on = wall_clock.date()
    if now_s < limit.start.seconds:
        opened_on -= timedelta(days=1)
    on_its_day = limit.days is None or limit.days.includes(opened_on)
    in_its_season = limit.season is None or limit.season.includes(opened_on)
    return on_its_day and in_its_season


def _claim(limit: StandingLimit) -> Command:
    if limit.kw is None:
        return Command(AUTOMATIC, Control.LIMIT_PERCENT, limit.percent, limit.id)
    return Command(AUTOMATIC, Control.LIMIT_KW, limit.kw, limit.id)
