"""The times of a table's rows, in seconds since 1970.

A row's time is one cell, or a date and a time of day in two. A cell may be a span, which gives the row's end too.
Some things can only be told from the whole column: whether the day or the month comes first, whether `00:00-01:00` is
a span or has an offset, and which of two rows in the hour that autumn repeats is the later one.

A time's zone is the first of these that is given: its own offset, a column of zones, the heading, a title line, and
the reader's default.
"""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple

from dateutil import parser

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.headings import DATE_FORMAT, Column
from tiepoint_proto.files.sheets import Header, Row, Sheet
from tiepoint_proto.files.zones import OFFSETS_H, Zone, may_be_a_zone, zone_named, zones_in

START = Column(
    (
        *("time", "timestamp", "datetime", "date time", "from", "measured on"),
        *("start time", "begin", "date/time", "date and time", "time stamp", "interval", "period"),
        *("beginn", "von", "zeitstempel", "zeitpunkt", "zeit", "uhrzeit", "zeitraum", "έναρξη", "από", "χρόνος", "ώρα"),
        *("hour", "stunde"),
    ),
    or_else="date",
)
ABOUT_TIMES = {
    "date": Column(("datum", "ημερομηνία", "start date", "delivery date", "delivery day", "day", "tag", "ημέρα")),
    "end": Column(("to", "until", "end time", "ende", "bis", "λήξη", "έως"), or_else="end_date"),
    "end_date": Column(),
    "time_zone": Column(
        ("timezone", "tz", "zeitzone", "ζώνη ώρας", "utc offset"),
        holds=lambda cell: cell[0].isalpha() and any(zones_in(cell)) and zone_named(cell),
    ),
}
"""The columns that may stand beside that of the start."""

_CLOCK = r"\d{1,2}[AB]?:\d\d(?::\d\d)?"
_TIME_OF_DAY = re.compile(rf"({_CLOCK})(?: ?[AP]M| ?UHR| [AB])?")
_LOOSE_SPAN = re.compile(r"(.*\d.*?)(?: (?:-|TO|BIS|ΈΩΣ) | ?[–—] ?)(.*\d.*)")
_TIGHT_SPAN = re.compile(r"(.*?(?<![\d:])(\d{1,2}:\d\d)(:\d\d)?) ?- ?((\d{1,2}:\d\d)(?::\d\d)?( ?[A-Z(+].*)?)")
_DAY_AND_MONTH = re.compile(r"(?<![\d/.:-])(\d{1,2})([/.-])(\d{1,2})\2\d{2,4}")
_SERIAL = re.compile(r"\d{5}([.,]\d+)?|\d\.\d+E\+04")
_SERIAL_ZERO = datetime(1899, 12, 30)  # noqa: DTZ001
_MIDNIGHT = re.compile(r"[T ]00:00(:00)?$")
_REPEATED_HOUR = re.compile(r"(?<=[T ]0[123])([AB])(?=:)|(?<= [123])([AB])(?=:)|(?<=[123]:\d\d) ([AB])$")
_IN_ENGLISH = {
    r"\bJ[AÄ]N(?:UAR|NER)\b": "JAN", r"\bFEBRUAR\b": "FEB", r"\bM(?:ÄRZ?|RZ)\b": "MAR", r"\bMAI\b": "MAY",
    r"\bJUNI\b": "JUN", r"\bJULI\b": "JUL", r"\bOKT(?:OBER)?\b": "OCT", r"\bDEZ(?:EMBER)?\b": "DEC", r" ?UHR\b": "",
    r"Π\.?Μ\.?": "AM", r"Μ\.?Μ\.?": "PM",  # noqa: RUF001
}  # fmt: skip


class When(NamedTuple):
    """A row's start, and its end if the table gives one."""

    start: float
    end: float | None = None


class _Typed(NamedTuple):
    """A row's times as the clock on the wall showed them, unless they have an offset."""

    start: datetime
    end: datetime | None


def times_in(
    sheet: Sheet,
    column: str,
    zone: tzinfo,
    key: Callable[[Row], Hashable] = lambda _: None,
    *,
    local: tzinfo | None = None,
    alone: bool = False,
) -> dict[Row, When]:
    """`zone` is the default, and what "local time" means unless `local` is given.

    Where the clocks go back, the second row with a time and `key` is the later one. With `alone`, the columns of the
    date and the end are not about this one.
    """
    if not sheet.rows:
        raise BadInputError("there is no row under the headings")
    typed = _typed(sheet, column, alone)
    zones = _Zones(sheet, column, zone, local or zone)
    first, last = (typed[row].start.replace(tzinfo=None) for row in (sheet.rows[0], sheet.rows[-1]))
    counts, seen = Counter((key(row), each.start) for row, each in typed.items()), set[tuple[Hashable, datetime]]()

    def when(row: Row) -> When:
        start, end = typed[row]
        rules, mark = zones.of(row, start), (key(row), start)
        if start.tzinfo is None:
            begins = start.replace(tzinfo=rules, fold=start.fold or mark in seen)
            seen.add(mark)
            if begins.astimezone(UTC).astimezone(rules).replace(tzinfo=None) != start:
                raise BadInputError(f"{row.place}: there was no {start:%Y-%m-%d %H:%M} in {rules}; add its offset")
        else:
            begins = start
        start_s = float(round(begins.timestamp()))
        if end is None:
            return When(start_s)
        if end.tzinfo is None and start.tzinfo is None and counts[mark] > 1 and end > start:
            return When(start_s, start_s + (end - start).total_seconds())
        ends = [end.replace(tzinfo=end.tzinfo or begins.tzinfo, fold=fold).timestamp() for fold in (0, 1)]
        return When(start_s, float(round(next((each for each in ends if each > start_s), ends[0]))))

    return sheet.each(when, reversed(sheet.rows) if first > last else sheet.rows)


class _Zones:
    """Tells the zone of each row of one column."""

    def __init__(self, sheet: Sheet, column: str, default: tzinfo, local: tzinfo) -> None:
        self._sheet, self._column, self._default, self._local = sheet, column, default, local
        self._stated: dict[Header, Zone | None] = {}

    def of(self, row: Row, time: datetime) -> tzinfo:
        heading = row.header.of(self._column)
        assert heading
        if time.tzinfo:
            heading.understood["with its own offset"] = None
            return time.tzinfo
        if row.header not in self._stated:
            self._stated[row.header] = self._above(row.header)
        zone = self._stated[row.header]
        if cell := row.cell("time_zone"):
            zone = _known(cell, row.place)
            if cell.upper() in OFFSETS_H:  # Beside each time, CET and CEST tell winter from summer.
                zone = Zone(cell, timezone(timedelta(hours=OFFSETS_H[cell.upper()])))
        if zone is None:
            heading.understood[f"taken to be in {self._default}"] = None
            return self._default
        if zone.rules is None and str(self._local) == "UTC":
            raise BadInputError(
                f"{row.header.place}: the times are in {zone.text!r}, and no place is known; name its zone, "
                "such as Europe/Athens, in the heading, in the portfolio's time_zone or with --zone"
            )
        rules = zone.rules or self._local
        heading.understood[f"in {rules}"] = None
        if zone.names_winter_time and rules.dst(time):
            self._sheet.warn(
                f"{zone.text} is read as the clock of {rules}, with summer time; "
                f"for winter time all year, write UTC+{OFFSETS_H[zone.text.upper()]}"
            )
        return rules

    def _above(self, header: Header) -> Zone | None:
        names = []
        for heading in filter(None, (header.of(self._column), header.of("date"))):
            for remark in (DATE_FORMAT.sub("", each).strip(" ,;-") for each in heading.remarks):
                parts = [remark] if zone_named(remark) else re.split(r"[,;=] ?", remark)
                for part in filter(None, map(str.strip, parts)):
                    if zone_named(part) or may_be_a_zone(part):
                        names.append(part)
                    else:
                        self._sheet.warn(f"in the heading {heading.text!r}, {part!r} is taken for a remark")
        names = names or [name for title in header.titles for name in zones_in(title)]
        zones = sorted((_known(name, header.place) for name in names), key=lambda zone: zone.rules is None)
        placed = [zone for zone in zones if zone.rules]
        for other in placed[1:]:
            if not _agree(placed[0], other):
                raise BadInputError(f"{header.place}: the times are in {placed[0].text} and in {other.text}; keep one")
        # In "CET (UTC+1)" the offset says more, and in "CET (Europe/Paris)" the place.
        return min(placed or zones, key=lambda zone: zone.names_winter_time, default=None)


def _agree(one: Zone, other: Zone) -> bool:
    winter = datetime(2027, 1, 1)  # noqa: DTZ001
    return bool(one.rules and other.rules and one.rules.utcoffset(winter) == other.rules.utcoffset(winter))


def _known(name: str, place: str) -> Zone:
    if zone := zone_named(name):
        return zone
    raise BadInputError(
        f"{place}: {name[:40]!r} is not understood as a time zone; write one like Europe/Athens or UTC+2"
    )


def _typed(sheet: Sheet, column: str, alone: bool) -> dict[Row, _Typed]:
    starts = {row: _tidy(row.cell(column)) for row in sheet.rows}
    if not alone and "date" in sheet.names:
        starts = _with_their_dates(sheet, starts)
    are_spans = _are_spans(starts)
    day_first = _is_day_first(sheet, column, starts)

    def read(row: Row) -> _Typed:
        start_text, end_text = _ends_of(starts[row], are_spans)
        is_a_span = bool(end_text)
        if not alone:
            end_text = _tidy(row.cell("end")) or end_text
            if _TIME_OF_DAY.match(end_text) and row.cell("end_date"):
                end_text = f"{_MIDNIGHT.sub('', _tidy(row.cell('end_date')))} {end_text}"
        start = _time(row, column, start_text, day_first)
        if not end_text:
            if "24:00" in start_text:
                sheet.warn(f"{row.place}: 24:00 is read as the start of the next day; a time must not be a row's end")
            return _Typed(start, None)
        if not _TIME_OF_DAY.match(end_text):
            end = _time(row, "end", end_text, day_first)
        else:
            end = _time(row, "end", f"{start:%Y-%m-%d} {end_text}", day_first)
            if _is_on_the_next_day(start, end):
                end += timedelta(days=1)
        return _Typed(start.replace(tzinfo=start.tzinfo or end.tzinfo) if is_a_span else start, end)

    return sheet.each(read)


def _is_on_the_next_day(start: datetime, end: datetime) -> bool:
    """In autumn, 02:45 to 02:00 is a quarter of an hour."""
    ahead = end.replace(tzinfo=None) - start.replace(tzinfo=None)
    return ahead <= timedelta(hours=-1) or (ahead <= timedelta() and not end.hour)


def _tidy(cell: str) -> str:
    """In capitals, with plain hyphens, and with "04.01.2027 00-01" as a span of hours."""
    text = re.sub("[\u2010\u2011\u2212]", "-", " ".join(cell[:120].upper().split()))
    return re.sub(r"(?<=\d) (\d\d?)-(\d\d?)$", r" \1:00 - \2:00", text)


def _with_their_dates(sheet: Sheet, starts: dict[Row, str]) -> dict[Row, str]:
    """Joins the column of dates to the times of day. Either column may also have all by itself."""
    undated = [
        row for row, text in starts.items() if row.header.of("date") and not re.search(r"\d{4}|\d[./]\d+[./]", text)
    ]
    dates = {row: _tidy(row.cell("date")) for row in undated}
    if any(":" in _MIDNIGHT.sub("", text) for text in dates.values()):
        return starts | dates
    has_hour_zero = any(re.match(r"00?(?!\d)", starts[row]) for row in undated)

    def joined(row: Row) -> str:
        date, clock = _MIDNIGHT.sub("", dates[row]), starts[row]
        if hours := re.fullmatch(r"(\d{1,2})(?: ?[-–] ?(\d{1,2}))?", clock):
            if not hours[2] and not has_hour_zero:
                raise BadInputError(
                    f"{row.header.place}: an hour's number could be its start or its end; write times like 00:00"
                )
            clock = " - ".join(f"{hour}:00" for hour in hours.groups() if hour)
        if not re.match(_CLOCK, clock):
            raise BadInputError(f"{row.place}: the time of day is {clock[:40]!r}; write one like 10:00")
        if _SERIAL.fullmatch(date):
            date = f"{_time(row, 'date', date, day_first=False):%Y-%m-%d}"
        return f"{date} {clock}"

    return starts | sheet.each(joined, undated)


def _are_spans(texts: dict[Row, str]) -> bool:
    """Whether `00:00-01:00` is from one hour to the next. An offset stays as the time goes on, and an end moves."""
    doubtful = ((row, _TIGHT_SPAN.fullmatch(text)) for row, text in texts.items() if " - " not in text)
    found = {row: match for row, match in doubtful if match}
    pairs = {(match[2].zfill(5), match[5].zfill(5).replace("00:00", "24:00")) for match in found.values()}
    starts, ends = {start for start, _ in pairs}, {end for _, end in pairs}
    if 2 * sum(start < end for start, end in pairs) <= len(pairs) or (len(ends) <= 2 and len(starts) > len(ends)):
        return False
    if len(ends) > 2 or (len(ends) == 2 and starts & ends):
        return True
    row, match = next(iter(found.items()))
    if re.search(r"\dT\d", match[1]) or (match[3] and match[4].count(":") == 1):
        return False
    if max(ends) > "12:00" or match[6] or row.header.of("date"):
        return True
    raise BadInputError(
        f"{row.place}: -{match[5]} could be an end or an offset; write a span with spaces, as in 00:00 - 01:00, "
        "or an offset as in 2027-01-04T00:00-01:00"
    )


def _ends_of(text: str, are_spans: bool) -> tuple[str, str]:
    if loose := _LOOSE_SPAN.fullmatch(text):
        is_a_date_and_its_time = ":" not in loose[1] and _TIME_OF_DAY.match(loose[2])
        if not is_a_date_and_its_time:
            return loose[1], loose[2]
    if are_spans and (tight := _TIGHT_SPAN.fullmatch(text)):
        return tight[1], tight[4]
    if two_dates := re.fullmatch(rf"(.*{_CLOCK}Z?)[-/](\d+[-./]\d+[-./]\d+[T ]{_CLOCK}.*)", text):
        return two_dates[1], two_dates[2]
    return text, ""


def _is_day_first(sheet: Sheet, column: str, texts: dict[Row, str]) -> bool:
    dates = [(row, found) for row, text in texts.items() if (found := _DAY_AND_MONTH.search(text))]
    if stated := _stated_order(sheet.headers, column):
        return stated != "MM"
    if any(found[2] == "." or int(found[1]) > 12 for _, found in dates):
        return True
    if not any(int(found[3]) > 12 for _, found in dates):
        for row, found in dates:
            if int(found[1]) != int(found[3]):
                raise BadInputError(
                    f"{row.place}: in {found[0]} the day and the month could be either way round; "
                    "write the year first, as in 2027-01-04"
                )
    return False


def _stated_order(headers: Iterable[Header], column: str) -> str | None:
    """What comes first by a heading like "Date (DD/MM/YYYY)"."""
    headings = filter(None, (header.of(name) for header in headers for name in (column, "date")))
    remarks = " ".join(remark for heading in headings for remark in heading.remarks).upper()
    found = re.search(r"(?<![-./\w])(DD|TT|MM)[-./](?:DD|MM)[-./]", remarks)
    return found[1] if found else None


def _time(row: Row, column: str, text: str, day_first: bool) -> datetime:
    try:
        time = _parsed(text, day_first)
        if not 1971 <= (time - (time.utcoffset() or timedelta())).year < 3000:
            raise ValueError
    except (ValueError, OverflowError, KeyError):
        typed = row.cell(column) or text
        raise BadInputError(f"{row.place}: {column} is {typed[:40]!r}, not a time like 2027-01-04T10:00Z") from None
    return time


def _parsed(text: str, day_first: bool) -> datetime:
    if _SERIAL.fullmatch(text):
        return _SERIAL_ZERO + timedelta(seconds=round(float(text.replace(",", ".")) * 86400))
    if end_of_day := re.search(r"(?<=[T ])24(?=:00(?::00)?(?![:\d]))", text):
        return _parsed(f"{text[: end_of_day.start()]}00{text[end_of_day.end() :]}", day_first) + timedelta(days=1)
    if repeated := _REPEATED_HOUR.search(text):
        return _parsed(_REPEATED_HOUR.sub("", text), day_first).replace(fold=repeated[0].endswith("B"))
    if re.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]+(Z|[-+][\d:]+)?)?", text) and not re.search(r" \d(:|$)", text):
        return datetime.fromisoformat(text)
    if (place := re.fullmatch(r"(.+) [(\[]?([A-Z]+/[A-Z_/-]+)[)\]]?", text)) and (zone := zone_named(place[2])):
        time = _parsed(place[1], day_first)
        return time.replace(tzinfo=time.tzinfo or zone.rules)
    text = re.sub(r"(?:UTC|GMT) ?(?=[+-])", "", re.sub(r"\((.*)\)$", r"\1", text))  # dateutil turns UTC+2 round.
    for pattern, english in _IN_ENGLISH.items():
        text = re.sub(pattern, english, text)
    day_first = day_first and bool(_DAY_AND_MONTH.search(text))
    time, again = (
        parser.parse(text, default=default, dayfirst=day_first, tzinfos=_offset)
        for default in (_SERIAL_ZERO, _SERIAL_ZERO + timedelta(days=3))
    )
    if time != again:
        raise ValueError
    return time


def _offset(name: str | None, seconds: int | None) -> Any:
    return 3600 * OFFSETS_H[name] if name and seconds is None else seconds
