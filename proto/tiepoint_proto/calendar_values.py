"""Times of day, weekdays, seasons and time zones, as people write them in a settings file.

Each is kept as text in one spelling, so that two files which mean the same give the same settings.
"""

import calendar
import difflib
import re
import zoneinfo
from datetime import date, time
from functools import cached_property
from typing import Self

DAY_S = 86400

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MONTHS = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip
_GROUPS_OF_DAYS = {
    **dict.fromkeys(("weekday", "weekdays"), "mon-fri"),
    **dict.fromkeys(("weekend", "weekends"), "sat-sun"),
    **dict.fromkeys(("daily", "all", "every day"), "mon-sun"),
}
_A_LEAP_YEAR = 2024

_TIME = re.compile(r"(?P<hour>\d{1,2})(?:[:.](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?)?\s*(?P<half>am|pm)?")
_AND = re.compile(r"[,;&+]|\band\b")
_TO = re.compile(r"[-–—−]|\.\.(?!\.)|\b(?:to|until|through)\b")
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?"
_MONTH_NAME = r"(?P<month>[a-z]+)\.?"
_DATES = (
    re.compile(rf"(?:{_DAY}\s*)?{_MONTH_NAME}"),
    re.compile(rf"{_MONTH_NAME}\s*{_DAY}"),
    re.compile(r"(?P<day>\d{1,2})\.(?P<month>\d{1,2})\."),
)

MonthAndDay = tuple[int, int]


class TimeOfDay(str):
    """What a clock on the wall shows, from "00:00" to "24:00"."""

    @classmethod
    def parse(cls, given: object) -> Self:
        wrong = ValueError(
            f'{str(given)!r} is not a time of day; write one from "00:00" to "24:00", without a date or a zone'
        )
        if not isinstance(given, str | time) or not (match := _TIME.fullmatch(str(given).strip().lower())):
            raise wrong
        hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
        if match["half"]:
            if not 1 <= hour <= 12:
                raise wrong
            hour %= 12
            if match["half"] == "pm":
                hour += 12
        if (hour, minute, second) > (24, 0, 0):
            raise wrong
        if second:
            return cls(f"{hour:02}:{minute:02}:{second:02}")
        return cls(f"{hour:02}:{minute:02}")

    @cached_property
    def seconds(self) -> int:
        """Since midnight."""
        return sum(int(part) * unit_s for part, unit_s in zip(self.split(":"), (3600, 60, 1), strict=False))


class Weekdays(str):
    """Days of the week, written as "Mon-Fri", "Sat, Sun" or a list."""

    @classmethod
    def parse(cls, given: object) -> Self:
        numbers: set[int] = set()
        try:
            for item in _items(given):
                first, last = (_position(word, _WEEKDAYS) for word in _ends(_GROUPS_OF_DAYS.get(item, item)))
                days_after = (last - first) % 7
                numbers.update((first + step) % 7 for step in range(days_after + 1))
        except ValueError as error:
            raise ValueError(f'{error}; name the days in English, such as "Mon-Fri" or "Sat, Sun"') from None
        return cls(", ".join(_WEEKDAYS[number][:3] for number in sorted(numbers)))

    def includes(self, day: date) -> bool:
        return _WEEKDAYS[day.weekday()][:3] in self


class Season(str):
    """Parts of every year, each with its first and last day: "Apr-Sep", or "15 Oct - 14 Mar" across New Year."""

    @classmethod
    def parse(cls, given: object) -> Self:
        try:
            parts = _parts_of_the_year(given)
        except ValueError as error:
            advice = 'name the months in English and give no year, such as "Apr-Sep" or "15 Oct - 14 Mar"'
            raise ValueError(f"{error}; {advice}") from None
        return cls(", ".join(f"{_date_in_words(first)} - {_date_in_words(last)}" for first, last in parts))

    def includes(self, day: date) -> bool:
        today = day.month, day.day
        for first, last in self._parts:
            if first <= today <= last:
                return True
            crosses_new_year = last < first
            if crosses_new_year and (today >= first or today <= last):
                return True
        return False

    @cached_property
    def _parts(self) -> list[tuple[MonthAndDay, MonthAndDay]]:
        return _parts_of_the_year(self)


class TimeZone(str):
    """A name from the IANA database, which knows when each country changes its clocks."""

    @classmethod
    def parse(cls, given: object) -> Self:
        typed = str(given).strip().replace(" ", "_")
        try:
            return cls(zoneinfo.ZoneInfo(typed).key)
        except (KeyError, ValueError, OSError):
            spellings = {name.lower(): name for name in zoneinfo.available_timezones()}
        if typed.lower() in spellings:
            return cls(spellings[typed.lower()])
        # "UTC+2" is nearest to "Etc/GMT+2", which is two hours behind, so only the names of places are suggested.
        places = [name for name in spellings if "/" in name and not name.startswith("etc/")]
        if nearest := difflib.get_close_matches(typed.lower(), places, n=1):
            raise ValueError(f"unknown time zone {given!r}; did you mean {spellings[nearest[0]]}?")
        raise ValueError(f'unknown time zone {given!r}; use a name like "Europe/Athens"')

    @cached_property
    def rules(self) -> zoneinfo.ZoneInfo:
        return zoneinfo.ZoneInfo(str(self))


def _items(given: object) -> list[str]:
    """Those of a TOML list, or of text with commas."""
    text = str(given)
    if isinstance(given, list):
        text = ",".join(map(str, given))
    items = [item.strip() for item in _AND.split(text.lower()) if item.strip()]
    if not items:
        raise ValueError("it is empty")
    return items


def _ends(item: str) -> tuple[str, str]:
    """The first and the last of a range. One word is a range of its own."""
    ends = [end.strip() for end in _TO.split(item)]
    if len(ends) > 2 or not all(ends):
        raise ValueError(f"{item!r} is not understood")
    return ends[0], ends[-1]


def _position(word: str, names: tuple[str, ...]) -> int:
    """Of the only name that begins with `word`."""
    fitting = [number for number, name in enumerate(names) if name.lower().startswith(word.removesuffix("."))]
    if len(fitting) != 1:
        raise ValueError(f"{word!r} is not understood")
    return fitting[0]


def _parts_of_the_year(given: object) -> list[tuple[MonthAndDay, MonthAndDay]]:
    ranges = map(_ends, _items(given))
    return [(_days_named(first)[0], _days_named(last)[1]) for first, last in ranges]


def _days_named(text: str) -> tuple[MonthAndDay, MonthAndDay]:
    """The first and the last: a whole month, or one day. "01/02" is refused, as countries read it differently."""
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _DATES)), None)
    if not match:
        raise ValueError(f"{text!r} is not understood")
    month = int(match["month"]) if match["month"].isdigit() else _position(match["month"], _MONTHS) + 1
    if not 1 <= month <= 12:
        raise ValueError(f"{text!r} is not a day of the year")
    _, last_day = calendar.monthrange(_A_LEAP_YEAR, month)
    if match["day"] is None:
        return (month, 1), (month, last_day)
    day = int(match["day"])
    if not 1 <= day <= last_day:
        raise ValueError(f"{text!r} is not a day of the year")
    return (month, day), (month, day)


def _date_in_words(month_and_day: MonthAndDay) -> str:
    month, day = month_and_day
    return f"{day} {_MONTHS[month - 1][:3]}"
