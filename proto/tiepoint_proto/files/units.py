"""Units as people write them: `MW`, `0.1 kV`, `ct/kWh`, `€/MW per 4 h`.

A unit is a factor and the powers of its bases, so two units convert if their bases are the same. Every currency is a
base of its own: nothing here knows an exchange rate. Letter case is not trusted, as lists come in capitals. So `m` is
mega before a power or an energy, and milli before anything else.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

CURRENCIES = (
    "EUR", "USD", "GBP", "CHF", "DKK", "SEK", "NOK", "ISK", "PLN", "CZK", "HUF", "RON", "BGN", "RSD", "UAH",
    "CAD", "AUD", "NZD", "JPY", "CNY", "INR", "BRL", "ZAR", "kr",
)  # fmt: skip

_Meaning = tuple[float, dict[str, int]]
_LARGE = {"": 1, "k": 1e3, "kilo": 1e3, "m": 1e6, "mega": 1e6, "g": 1e9, "giga": 1e9}
_SMALL = {"": 1, "k": 1e3, "kilo": 1e3, "m": 1e-3, "milli": 1e-3}
_PREFIXED: tuple[tuple[str, dict[str, float], dict[str, int]], ...] = (
    ("w watt watts wp wel", _LARGE, {"W": 1}),
    ("var vars", _LARGE, {"var": 1}),
    ("va", _LARGE, {"VA": 1}),
    ("wh wattstunde wattstunden", _LARGE, {"W": 1, "h": 1}),
    ("varh", _LARGE, {"var": 1, "h": 1}),
    ("v volt volts", _SMALL, {"V": 1}),
    ("a amp amps ampere amperes", _SMALL, {"A": 1}),
    ("hz hertz", _SMALL, {"Hz": 1}),
    ("pa", {"": 1, "h": 100, "k": 1e3}, {"Pa": 1}),
    ("bar", {"": 1e5, "m": 100}, {"Pa": 1}),
)
_PLAIN: dict[str, _Meaning] = {
    "h hr hour hours std stunde stunden ώρα ώρες": (1, {"h": 1}),
    "min minute minutes minuten": (1 / 60, {"h": 1}),
    "s sec": (1 / 3600, {"h": 1}),
    "d day tag": (24, {"h": 1}),
    "week woche": (168, {"h": 1}),
    "m": (1, {"m": 1}),
    "km": (1e3, {"m": 1}),
    "m2 qm": (1, {"m": 2}),
    "% percent prozent pct": (0.01, {}),
    "‰": (0.001, {}),
    "pu p.u. p.u": (1, {}),
    "° deg degree degrees grad": (1, {"°": 1}),
    "°c c degc celsius": (1, {"°C": 1}),
    "°f": (1, {"°F": 1}),
    "hp ps": (1, {"hp": 1}),
    "€ euro euros ευρώ": (1, {"EUR": 1}),
    "ct ct. cts cent cents c€ €c €ct ct€ eurct eurocent eurocents €cent λεπτά": (0.01, {"EUR": 1}),
    "k€ keur t€ teur": (1e3, {"EUR": 1}),
    "$ us$ dollar dollars": (1, {"USD": 1}),
    "£ pound pounds": (1, {"GBP": 1}),
    "pence": (0.01, {"GBP": 1}),
    "rp rp. rappen": (0.01, {"CHF": 1}),
    "øre öre kr.": (0.01, {"kr": 1}),
    "lei leu": (1, {"RON": 1}),
    "ft forint": (1, {"HUF": 1}),
    "zł": (1, {"PLN": 1}),
    "kč": (1, {"CZK": 1}),
    **{name.lower(): (1, {name: 1}) for name in CURRENCIES},
}
_SYMBOLS: dict[str, _Meaning] = {
    **{
        prefix + word: (factor, bases)
        for words, prefixes, bases in _PREFIXED
        for word in words.split()
        for prefix, factor in prefixes.items()
    },
    **{word.casefold(): meaning for words, meaning in _PLAIN.items() for word in words.split()},
}
_SPELLINGS = {
    r"\b(?:net|netto|gross|brutto|block|(?:excl|incl|ex)\.? vat)\b": "",
    r"\s(?:and|und)\s": " ",
    r"\s(?:per|pro|je|ανά|for|für)\s": "/",
    r"(?:°|\bdeg(?:rees?)?|\bgrad)\s*c(?:elsius)?\b": "°c",
    r"(?:euro?|€)[ -](?:cents?|ct)\b": "ct",
    r"^c(?=\s*/)": "ct",
    r"^p(?=\s*/)": "pence",
    r"^(eur|ct|€)[ _-]+(?=[km]w)": r"\1/",
    r"(?<=/[km]wh)[\s,/]+(?:\d+ ?)?(?:h|hour|min|stunde|day|tag)$": "",  # "EUR/MWh per hour" only says how often.
    r", (?=\d)": " ",
    r"\^2": "2",
    r"\s*/\s*(?:bit|count|digit|lsb)$": "",
}
"""Each is replaced, in this order, before a unit is taken apart."""
_TOKEN = re.compile(r"/|\d+(?:[.,]\d+)?|[^\s/()\[\]*·×_-]+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SCALE_WORDS = re.compile(r"\b(?:thousands?|millions?|tausend|tsd|mio|tenths?|hundredths?)\b|(?<!\w)[x×*÷]\s*1|10\^")
_MOST_WORDS = 7


class Unit(NamedTuple):
    """What one of it is worth in its bases."""

    text: str
    factor: float
    bases: frozenset[tuple[str, int]]

    def worth_in(self, other: "Unit") -> float | None:
        """None if they measure different things."""
        return float(f"{self.factor / other.factor:.14g}") if self.bases == other.bases else None

    def is_like(self, other: "Unit") -> bool:
        return self.worth_in(other) == 1

    @property
    def currency(self) -> str | None:
        return next((base for base, _ in self.bases if base in CURRENCIES), None)

    @property
    def family(self) -> frozenset[str]:
        """What it is about, whatever the currency or the time: a kWh is of one family with a MW, and DKK with EUR."""
        return frozenset(["money"] if self.currency else [base for base, _ in self.bases if base != "h"])


def unit(text: str) -> Unit:
    """One that the program itself names."""
    found = unit_named(text)
    assert found, text
    return found


@lru_cache(maxsize=4096)
def unit_named(text: str) -> Unit | None:
    """None unless all of `text` is a unit. Whatever follows the first `/` divides."""
    spelled = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold().strip(" []()").removeprefix("in ")
    if len(spelled) > 40 or re.search(r"-\s*\d", spelled):
        return None
    for pattern, replacement in _SPELLINGS.items():
        spelled = re.sub(pattern, replacement, spelled)
    tokens = _TOKEN.findall(spelled)
    if not tokens or tokens[0] == "/" or tokens[-1] not in _SYMBOLS:
        return None
    factor, bases, power = 1.0, Counter[str](), 1
    for index, token in enumerate(tokens):
        if token == "/":
            power = -1
        elif token in _SYMBOLS:
            factor *= _SYMBOLS[token][0] ** power
            bases.update({base: times * power for base, times in _SYMBOLS[token][1].items()})
        elif _is_a_factor(token) and (index == 0 or power < 0):
            factor *= float(token.replace(",", ".")) ** power
        else:
            return None
    if not 0 < factor < math.inf:
        return None
    return Unit(text.strip(), factor, frozenset((base, times) for base, times in bases.items() if times))


def _is_a_factor(token: str) -> bool:
    return bool(re.fullmatch(r"[0-9]+([.,][0-9]+)?", token) and token.strip("0.,") and not _THOUSANDS.fullmatch(token))


def units_in(sentence: str, *, only_announced: bool = False) -> Iterator[Unit]:
    """Those of a title like "Prices in ct/kWh". The MW of "Wind farm, 12 MW" is a rating, and says nothing.

    A unit is announced by "in", a colon or a bracket. Without that, A could be a phase. MV is always medium voltage.
    """
    for number, phrase in enumerate(re.split(r",\s|[;:=\[\]]|\((?!\S*\)/)|\)(?!/)", sentence[:400])):
        words = phrase.replace("_", " ").strip(" .,").split()
        start = 0
        while start < len(words):
            ends = range(min(len(words), start + _MOST_WORDS), start, -1)
            end = next((end for end in ends if unit_named(" ".join(words[start:end]))), None)
            if end is None or words[start].casefold() == "in":
                start += 1
                continue
            found = unit(" ".join(words[start:end]))
            is_announced = (
                words[start - 1].casefold() in ("in", "σε") if start else number > 0 and end == len(words) == 1
            )
            is_a_word_too = len(found.text) == 1 and found.text.isalpha()
            is_a_rating = found.text[0].isdigit() or (start > 0 and _THOUSANDS.fullmatch(words[start - 1]))
            if is_announced:
                counts = start > 0 or not is_a_rating
            else:
                counts = not (only_announced or is_a_word_too or is_a_rating)
            if counts and found.text != "MV":
                yield found
            start = end


def ratios_in(sentence: str) -> Iterator[tuple[str, set[Unit]]]:
    """Each word like "EUR/therm" that is no unit, with those of its parts that are."""
    for word in re.findall(r"[^\s,;:=()\[\]]+", sentence[:400]):
        if "/" in word and not unit_named(word.strip(".")):
            parts = (unit_named(part) for part in word.strip(".").split("/") if len(part) > 1 or part == "€")
            yield word, {part for part in parts if part}


def may_be_a_unit(remark: str) -> bool:
    """Whether a remark that is not understood could change what a number means."""
    words = re.findall(r"[^\W\d_]{2,}|[%°]", remark.casefold())
    return bool(
        any(word in _SYMBOLS and _SYMBOLS[word][1].keys() != {"h"} for word in words)
        or any(unicodedata.category(letter) == "Sc" for letter in remark)
        or _SCALE_WORDS.search(remark.casefold())
        or re.fullmatch(r"[\d\s.,/:]+|[A-Z]{3}|[pc]|TL|\w?[JW]h?", remark)
    )
