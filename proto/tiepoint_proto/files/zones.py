"""Time zones as people name them: `Europe/Athens`, `UTC+2`, `MEZ/MESZ`, `local time`."""

import re
import zoneinfo
from collections.abc import Iterator
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from typing import NamedTuple

_WINTER_AND_SUMMER = (
    ("WET WEZ", "WEST WESZ", 0, "Europe/Lisbon"),
    ("CET MEZ", "CEST MESZ CEDT", 1, "Europe/Berlin"),
    ("EET OEZ", "EEST OESZ", 2, "Europe/Athens"),
)
"""The abbreviations, the hours ahead of UTC in winter, and a place whose clocks change so."""
OFFSETS_H = {
    **dict.fromkeys(("UTC", "GMT", "Z"), 0),
    **{name: hours for winter, _, hours, _ in _WINTER_AND_SUMMER for name in winter.split()},
    **{name: hours + 1 for _, summer, hours, _ in _WINTER_AND_SUMMER for name in summer.split()},
}
_PLACES = {
    **{name: place for winter, _, _, place in _WINTER_AND_SUMMER for name in winter.split()},
    **dict.fromkeys(("CENTRAL EUROPEAN TIME", "GERMAN TIME", "DEUTSCHE ZEIT", "CE(S)T", "ME(S)Z"), "Europe/Berlin"),
    **dict.fromkeys(("EASTERN EUROPEAN TIME", "GREEK TIME", "ΏΡΑ ΕΛΛΆΔΑΣ", "ΏΡΑ ΕΛΛΆΔΟΣ", "EE(S)T"), "Europe/Athens"),
}
_COUNTRIES = {
    "GERMANY": "Europe/Berlin",
    "GREECE": "Europe/Athens",
    "ESTONIA": "Europe/Tallinn",
    "ITALY": "Europe/Rome",
}
_LABELLED = re.compile(r"(?i)(?:time ?zone|zeitzone|ζώνη ώρας)\s*[:=;]\s*([^,;()]+)")
_LOCAL = r"local(?: time)?|localtime|LT|Ortszeit|lokal(?:e? ?zeit)?|τοπική(?: ώρα)?"
_OFFSET = r"(?:(?:UTC|GMT) ?)?([-+−]) ?(\d{1,2})(?::?([0-5]\d))?(?: ?h)?"
_ABBREVIATION = "|".join(name for name in OFFSETS_H if name != "Z")
_IN_A_SENTENCE = re.compile(
    r"(?<![^\W_])(?:(?:UTC|GMT) ?[-+−] ?[\d:]+|(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|Etc)/[\w/+-]+"
    rf"|(?:{_ABBREVIATION})(?: ?/ ?(?:{_ABBREVIATION}))?|{'|'.join(map(re.escape, _PLACES))}"
    r"|local time|Ortszeit|Lokalzeit|τοπική ώρα|[ECMP][SD]T|BST|IST|MSK"
    r"|(?:\w+ ){0,2}(?:summer|winter|standard|daylight) time|(?:Sommer|Winter|Normal)zeit)(?![^\W_])",
    re.IGNORECASE,
)
_WORDS_TOO = ("west", "wet", "ist", "est")


class Zone(NamedTuple):
    """A zone, as it was named."""

    text: str
    rules: tzinfo | None
    """None for "local time", which only the reader's settings can tell."""
    names_winter_time: bool = False
    """Such as CET. Markets use that name all year for the clock on the wall, and so it is read."""


@lru_cache(maxsize=1024)
def zone_named(text: str) -> Zone | None:
    """None unless all of `text` names a zone."""
    name = re.sub(r"^(?:in|time ?zone:?|zeitzone:?) | time$(?<=[A-Z]{3} time)", "", text.strip(" []"))
    if name.startswith("(") and name.endswith(")"):
        name = name[1:-1]
    upper = name.upper()
    if re.fullmatch(_LOCAL, name, re.IGNORECASE):
        return Zone(name, None)
    if upper in _PLACES:
        return Zone(name, zoneinfo.ZoneInfo(_PLACES[upper]), names_winter_time=upper in OFFSETS_H)
    if upper in OFFSETS_H:
        return Zone(name, timezone(timedelta(hours=OFFSETS_H[upper])) if OFFSETS_H[upper] else UTC)
    halves = set(re.split(r" ?[/-] ?", upper))
    for winter, summer, _, place in _WINTER_AND_SUMMER:
        if len(halves) == 2 and halves & {*winter.split()} and halves & {*summer.split()}:
            return Zone(name, zoneinfo.ZoneInfo(place))
    if (offset := re.fullmatch(_OFFSET, name, re.IGNORECASE)) and int(offset[2]) <= 14:
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return Zone(name, timezone(ahead if offset[1] == "+" else -ahead))
    if name[:1].isalpha() and (place_name := _places().get(upper.removesuffix(" TIME").replace(" ", "_"))):
        return Zone(name, zoneinfo.ZoneInfo(place_name))
    return None


def zones_in(sentence: str) -> Iterator[str]:
    """The names in a title, known or not. That of "Exported at 09:30 CET" is not about the table."""
    if (labelled := _LABELLED.search(sentence[:400])) and not _IN_A_SENTENCE.search(labelled[1]):
        yield labelled[1].strip(" .")
    for found in _IN_A_SENTENCE.finditer(sentence[:400]):
        is_a_word = found[0].lower() in _WORDS_TOO and not found[0].isupper()
        is_a_place = found[0] == "WEST" and not re.search(r"time|zeit|zone", sentence, re.IGNORECASE)
        if not (is_a_word or is_a_place or re.search(r"\d:\d\d ?\(?$", sentence[: found.start()])):
            yield found[0]


def may_be_a_zone(remark: str) -> bool:
    """Whether a remark that is not understood could change what a time means."""
    pattern = r"^[A-Z]{2,5}$|/|[-+] ?\d|(?i:\w time\b|\wzeit\b|zone|\bend(ing|e)?\b|ώρα)"
    return bool(re.search(pattern, remark) or any(zones_in(remark)))


@cache
def _places() -> dict[str, str]:
    """By their full names, by their cities, and the countries served by theirs."""
    names = [name for name in zoneinfo.available_timezones() if "/" in name]
    cities = {name.partition("/")[2].upper(): name for name in names if name.startswith(("Europe/", "America/"))}
    return cities | _COUNTRIES | {name.upper(): name for name in names}
