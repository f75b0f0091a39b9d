"""Times as people type them."""

import re
import warnings
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from dateutil import parser, tz

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.values import Duration

_EXAMPLES = '"2027-01-04 10:00", "2027-01-04T10:00+02:00", "yesterday 14:30" or "2h ago"'
_OFFSETS_H = {"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_AGO = re.compile(r"(?:-\s*(.+)|(.+?)\s+ago)")
_DAY_AND_MONTH = re.compile(r"(?<![\d/.:-])(\d{1,2})([/.-])(\d{1,2})\2\d{2,4}")


def zone_named(name: str | None) -> tzinfo:
    """By default this machine's."""
    if name is None:
        return tz.tzlocal()
    zones = available_timezones()
    if name.strip().lower() not in map(str.lower, zones):
        raise BadInputError(f'unknown time zone {name!r}; use a name like "Europe/Athens" or "UTC"')
    return ZoneInfo(choose(name, zones, ""))


def parse_time(text: str, flag: str, zone: tzinfo, now: datetime, *, end_of_day: bool = False) -> datetime:
    """`zone` applies where the text names none. With `end_of_day`, a date alone stands for the end of that day."""
    try:
        time = _parse(" ".join(text.split()), zone, now, end_of_day)
        if not 1970 <= time.year < 3000:
            raise OverflowError
        return time.astimezone(UTC)
    except BadInputError as error:
        raise BadInputError(f"{flag}: {text!r}: {error}") from None
    except (ValueError, OverflowError, parser.UnknownTimezoneWarning):
        raise BadInputError(f"{flag}: {text!r} is not understood as a time; write it like {_EXAMPLES}") from None


def _parse(text: str, zone: tzinfo, now: datetime, end_of_day: bool) -> datetime:
    if text.lower() == "now":
        return now
    if ago := _AGO.fullmatch(text.lower()):
        with_short_unit = re.sub(r"(?<=[a-z])(ay|our|ute|econd)s?$", "", ago[1] or ago[2])
        return now - timedelta(seconds=Duration.parse(with_short_unit))
    if named := re.search(r" ([A-Za-z]+/[A-Za-z_/-]+)$", text):
        text, zone = text[: named.start()], zone_named(named[1])
    today = now.astimezone(zone).replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
    for word, days in (("today", 0), ("yesterday", 1)):
        text = re.sub(word, f"{today - timedelta(days=days):%Y-%m-%d}", text, flags=re.IGNORECASE)
    # dateutil reads UTC+2 as POSIX does, as two hours behind.
    text = re.sub(r"(?:UTC|GMT) ?(?=[+-])", "", text, flags=re.IGNORECASE)
    if not text or re.fullmatch(r"\d{1,7}", text):
        raise ValueError
    numeric = _DAY_AND_MONTH.search(text)
    if numeric and _is_ambiguous(numeric):
        raise BadInputError("the day and the month could be either way round; write the year first, as in 2027-01-04")
    with warnings.catch_warnings():
        warnings.simplefilter("error", parser.UnknownTimezoneWarning)
        offsets = {name: 3600 * hours for name, hours in _OFFSETS_H.items()}
        # Only a text without an hour gives two times for two default hours.
        time, probe = (
            parser.parse(text.upper(), default=today.replace(hour=hour), dayfirst=bool(numeric), tzinfos=offsets)
            for hour in (0, 1)
        )
    if end_of_day and time != probe:
        time += timedelta(days=1)
    if time.tzinfo is None:
        time = time.replace(tzinfo=zone)
        if not tz.datetime_exists(time) or tz.datetime_ambiguous(time):
            raise BadInputError("the clocks were changed then; add the offset, as in 03:30+03:00")
    return time


def _is_ambiguous(date: re.Match[str]) -> bool:
    """With dots the day comes first. With slashes or dashes it depends on the country."""
    first, separator, second = int(date[1]), date[2], int(date[3])
    return separator != "." and first != second and max(first, second) <= 12
