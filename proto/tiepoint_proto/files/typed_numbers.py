"""Numbers in cells: with a decimal point or comma, with separators between thousands, and with a unit beside them."""

import math
import re
from collections.abc import Iterable

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_WITH_A_UNIT = re.compile(
    r"(?P<sign>[-+−]?)(?P<before>[€$£]|[A-Z]{3}\b)?\s*"
    r"(?P<number>[-+−]?\s*[.,]?\d(?:[\d.,'\N{RIGHT SINGLE QUOTATION MARK}]|\s(?=\d))*(?:[eE][-+]?\d+)?)\s*(?P<after>.*)"
)


class AmbiguousNumberError(ValueError):
    """Its one separator could be decimal, or stand between thousands."""


def number_and_unit(cell: str) -> tuple[str, str]:
    """ "2,5 ct/kWh" is "2,5" and "ct/kWh", and "€20/MWh" is "20" and "€/MWh"."""
    if len(cell) > 80 or not (found := _WITH_A_UNIT.fullmatch(cell)):
        return cell, ""
    return found["sign"] + found["number"], (found["before"] or "") + found["after"]


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some cell shows beyond doubt."""
    marks = set()
    for cell in cells:
        if len(cell) < 30 and ("." in cell or "," in cell):
            number, rest = number_and_unit(cell)
            digits = _digits(number)
            found = re.fullmatch(r"[-+]?(\d+|\d{1,3}(?:[.,]\d{3})+)([.,])\d+", digits)
            is_a_quantity = not rest or re.fullmatch(r"[€$£%]|\S*(Wh?|V|Hz|var|A)", rest)
            if found and is_a_quantity and found[2] not in found[1] and not _GROUPED.fullmatch(digits):
                marks.add(found[2])
    return marks


def could_be_thousands(text: str) -> bool:
    return bool(_GROUPED.fullmatch(_digits(text)))


def parse_number(text: str, known_marks: set[str]) -> float:
    """Where 1,234 could be either, the `known_marks` of the other cells must tell."""
    digits = _digits(text)
    marks = re.findall(r"[.,]", digits)
    decimal = marks[-1] if marks and marks.count(marks[-1]) == 1 else None
    if grouped := _GROUPED.fullmatch(digits):
        if len(known_marks) != 1 and (known_marks or grouped[1] == ","):
            raise AmbiguousNumberError
        decimal = grouped[1] if known_marks <= {grouped[1]} else None
    whole, _, fraction = digits.rpartition(decimal) if decimal else (digits, "", "")
    if re.search(r"[.,]", whole) and not re.fullmatch(r"[-+]?\d{1,3}([.,]\d{3})+", whole):
        raise ValueError
    value = float(re.sub(r"[.,]", "", whole) + (f".{fraction}" if decimal else ""))
    if not math.isfinite(value):
        raise ValueError
    return value


def _digits(text: str) -> str:
    return re.sub(r"[\s'\N{RIGHT SINGLE QUOTATION MARK}]", "", text).replace("\N{MINUS SIGN}", "-")
