"""Times as people type them. What names a period, such as a day, a week or "last month", has a start and an end."""

import re
import warnings
from datetime import UTC, datetime, timedelta, tzinfo

from dateutil import parser, tz
from dateutil.relativedelta import MO, relativedelta

from tiepoint_proto.calendar_values import TimeZone
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files import zones
from tiepoint_proto.values import Duration

_EXAMPLES = '"2027-01-04 10:00", "2027-01-04T10:00+02:00", "2026-11", "last month", "yesterday 14:30" or "2h ago"'
_AGO = re.compile(r"(?:-\s*(.+)|(.+?)\s+ago)")
_DAY_AND_MONTH = re.compile(r"(?<![\d/.:-])(\d{1,2})([/.-])(\d{1,2})\2\d{2,4}")
_LENGTHS = {
    "day": relativedelta(days=1),
    "week": relativedelta(weeks=1),
    "month": relativedelta(months=1),
    "quarter": relativedelta(months=3),
    "year": relativedelta(years=1),
}
_STEPS_BACK = {"this": 0, "current": 0, "last": 1, "previous": 1}
_YEAR = r"(?P<year>(?:19|2\d)\d\d)"
_NUMBERED = (
    rf"{_YEAR}",
    rf"{_YEAR}[-/.](?P<month>\d\d?)",
    rf"(?P<month>\d\d?)[-/.]{_YEAR}",
    rf"{_YEAR}[- ]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[-/ ]{_YEAR}",
    rf"{_YEAR}[- ]?(?:w|kw ?|week )(?P<week>\d\d?)",
    rf"(?:w|[kc]w ?|week )(?P<week>\d\d?),?[-/ ]{_YEAR}",
)

_Period = tuple[datetime, relativedelta]
"""Its start, and its length. An instant has none."""


def zone_named(name: str | None) -> tzinfo:
    """By default this machine's."""
    if name is None:
        return tz.tzlocal()
    try:
        return TimeZone.parse(name).rules
    except ValueError as error:
        if zone := zones.zone_named(name):
            return zone.rules or tz.tzlocal()
        raise BadInputError(str(error)) from None


def parse_time(text: str, flag: str, zone: tzinfo, now: datetime, *, end_of_day: bool = False) -> datetime:
    """`zone` applies where the text names none. A period stands for its start, or with `end_of_day` for its end."""
    try:
        time = _parse(" ".join(text.split()), zone, now, end_of_day)
        if not 1970 <= time.year < 3000:
            raise OverflowError
        return time.astimezone(UTC)
    except BadInputError as error:
        raise BadInputError(f"{flag}: {text!r}: {error}") from None
    except (ValueError, OverflowError, parser.UnknownTimezoneWarning):
        raise BadInputError(f"{flag}: {text!r} is not understood as a time; write it like {_EXAMPLES}") from None


def _parse(text: str, zone: tzinfo, now: datetime, at_its_end: bool) -> datetime:
    if text.lower() == "now":
        return now
    if ago := _AGO.fullmatch(text.lower()):
        return _before(now.astimezone(zone), ago[1] or ago[2])
    rest, _, last_word = text.rpartition(" ")
    # dateutil takes a zone's abbreviation only after a time of day.
    follows_a_date = last_word[:1].isalpha() and not re.search(r"(?i):|[ap]m", rest) and zones.zone_named(last_word)
    if rest and (follows_a_date or re.fullmatch(r"[A-Za-z]+/[A-Za-z_/-]+", last_word)):
        text, zone = rest, zone_named(last_word)
    today = now.astimezone(zone).replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
    start, length = _relative(text.lower(), today) or _numbered(text.lower()) or _written_out(text, today)
    time = start + length if at_its_end else start
    if time.tzinfo is None:
        time = time.replace(tzinfo=zone)
        if not tz.datetime_exists(time) or tz.datetime_ambiguous(time):
            raise BadInputError("the clocks were changed then; add the offset, as in 03:30+03:00")
    return time


def _before(now: datetime, span: str) -> datetime:
    if found := re.fullmatch(r"(\d{1,4}|an?|one) ?(week|month|year)s?", span):
        return now - _LENGTHS[found[2]] * (int(found[1]) if found[1].isdigit() else 1)
    with_short_unit = re.sub(r"(?<=[a-z])(ay|our|ute|econd)s?$", "", span)
    return now.astimezone(UTC) - timedelta(seconds=Duration.parse(with_short_unit))


def _relative(text: str, today: datetime) -> _Period | None:
    """Such as "last month", by the calendar. A week begins on Monday."""
    which, _, name = text.removeprefix("the ").replace("-", " ").partition(" ")
    if which not in _STEPS_BACK or name not in _LENGTHS:
        return None
    starts = {
        "day": today,
        "week": today + relativedelta(weekday=MO(-1)),
        "month": today.replace(day=1),
        "quarter": today.replace(month=today.month - (today.month - 1) % 3, day=1),
        "year": today.replace(month=1, day=1),
    }
    return starts[name] - _LENGTHS[name] * _STEPS_BACK[which], _LENGTHS[name]


def _numbered(text: str) -> _Period | None:
    """Such as 2026, 2026-11, 2026-Q4 or 2026-W45."""
    match = next(filter(None, (re.fullmatch(pattern, text) for pattern in _NUMBERED)), None)
    if not match:
        return None
    numbers = {name: int(digits) for name, digits in match.groupdict().items()}
    if "week" in numbers:
        return datetime.fromisocalendar(numbers["year"], numbers["week"], 1), _LENGTHS["week"]
    name = next(name for name in ("month", "quarter", "year") if name in numbers)
    month = 3 * numbers["quarter"] - 2 if name == "quarter" else numbers.get("month", 1)
    return datetime(numbers["year"], month, 1), _LENGTHS[name]  # noqa: DTZ001


def _written_out(text: str, today: datetime) -> _Period:
    for word, days in (("today", 0), ("yesterday", 1)):
        text = re.sub(word, f"{today - timedelta(days=days):%Y-%m-%d}", text, flags=re.IGNORECASE)
    # dateutil reads UTC+2 as POSIX does, as two hours behind.
    text = re.sub(r"(?:UTC|GMT) ?(?=[+-])", "", text.upper())
    if not text or re.fullmatch(r"\d{1,7}", text):
        raise ValueError
    if re.search(r"(?<![\d:.])\d\d?\.\d\d?\.?(?: |$)", text):
        raise BadInputError("write the date with its year, as in 2027-01-04, and a time with a colon")
    numeric = _DAY_AND_MONTH.search(text)
    if numeric and _is_ambiguous(numeric):
        raise BadInputError("the day and the month could be either way round; write the year first, as in 2027-01-04")
    text, days_later = re.subn(r"(?<![^ T])24:00(?::00)?(?![:\d])", "00:00", text)

    def read(default: datetime) -> datetime:
        with warnings.catch_warnings():
            warnings.simplefilter("error", parser.UnknownTimezoneWarning)
            offsets = {name: 3600 * hours for name, hours in zones.OFFSETS_H.items()}
            return parser.parse(text, default=default, dayfirst=bool(numeric), tzinfos=offsets)

    # Only a text that leaves out the hour, or the day, gives two times for two defaults.
    time = read(today)
    if time == read(today.replace(hour=1)):
        return time + timedelta(days=days_later), relativedelta()
    first, eighth = read(today.replace(day=1)), read(today.replace(day=8))
    if first == eighth:
        return time, _LENGTHS["day"]
    names_a_weekday = any(parser.parserinfo().weekday(word) is not None for word in re.findall("[A-Z]+", text))
    if names_a_weekday:
        return (time if time.date() == today.date() else time - timedelta(weeks=1)), _LENGTHS["day"]
    has_no_year = first != read(today.replace(year=today.year - 1, day=1))
    is_still_to_come = has_no_year and first.replace(tzinfo=None) > today
    return first - _LENGTHS["year"] * is_still_to_come, _LENGTHS["month"]


def _is_ambiguous(date: re.Match[str]) -> bool:
    """With dots the day comes first. With slashes or dashes it depends on the country."""
    first, separator, second = int(date[1]), date[2], int(date[3])
    return separator != "." and first != second and max(first, second) <= 12
