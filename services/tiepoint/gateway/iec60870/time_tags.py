"""CP56Time2a to UTC and back. The zone is a setting of the link, never the host's."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from hat.drivers.iec60870.encodings.common import Time, TimeSize


def to_utc(tag: Time, zone: ZoneInfo, near: datetime) -> datetime:
    """In the hour that autumn repeats, the summer bit decides; without it, whichever is nearer to `near`."""
    if tag.invalid or tag.years > 99:
        raise ValueError("the time is marked invalid")
    seconds, milliseconds = divmod(tag.milliseconds, 1000)
    local = datetime(
        2000 + tag.years, tag.months, tag.day_of_month, tag.hours, tag.minutes, seconds, milliseconds * 1000, zone
    )
    first, second = (local.replace(fold=fold).astimezone(UTC) for fold in (0, 1))
    return first if tag.summer_time else min(first, second, key=lambda time: abs(time - near))


def from_utc(time: datetime, zone: ZoneInfo, *, plain: bool = False) -> Time:
    local = time.astimezone(zone)
    return Time(
        size=TimeSize.SEVEN,
        milliseconds=local.second * 1000 + local.microsecond // 1000,
        invalid=False,
        substituted=False,
        minutes=local.minute,
        summer_time=bool(local.dst()) and not plain,
        hours=local.hour,
        day_of_week=0 if plain else local.isoweekday(),
        day_of_month=local.day,
        months=local.month,
        years=local.year % 100,
    )
