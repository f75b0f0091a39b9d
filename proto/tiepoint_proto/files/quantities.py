"""Numbers of a table in the units that the program works in, from whatever the table says about its own."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.headings import Column, Heading, says_nothing
from tiepoint_proto.files.sheets import Header, Row, Sheet
from tiepoint_proto.files.typed_numbers import number_and_unit
from tiepoint_proto.files.units import Unit, may_be_a_unit, ratios_in, unit, unit_named, units_in


def _is_surely_a_unit(cell: str) -> bool:
    """A column of single letters could be phases or classes."""
    return cell == "%" or (len(cell) > 1 and not cell[0].isdigit() and bool(unit_named(cell)))


UNIT = Column(
    ("units", "einheit", "einheiten", "μονάδα", "μονάδες", "ühik", "unità", "uom", "dimension", "dim", "egu"),
    pattern=r"^(eng\w*|phys\w*|meas\w*|si|price|value)\.? ?(units?|einheit)$|^units? of|ma(ss|ß)einheit|^μοναδ\w+ μετρ",
    holds=_is_surely_a_unit,
    is_single=True,
)
MULTIPLIER = Column(("factor", "faktor", "multiplikator", "mult", "συντελεστής", "πολλαπλασιαστής", "kordaja"))
DIVISOR = Column(("divider", "teiler", "divide by", "διαιρέτης"), is_single=True)
ABOUT_QUANTITIES = {
    "currency": Column(("währung", "νόμισμα"), is_single=True),
    "unit": UNIT,
    "multiplier": MULTIPLIER._replace(headings=(*MULTIPLIER.headings, "scale", "scale factor", "scaling factor")),
    "divisor": DIVISOR,
}
"""The columns that any table of quantities may have."""

_SCALES = r"scal(?:e|ed|ing)|(?<!capacity )(?<!power )factor|\w*faktor|multipli\w+|divisor|divided"
_A_SCALE = re.compile(
    rf"(?i)(?:\b(?:{_SCALES})(?: by)?[\s:=;]*|(?<!\w)[x×] ?(?=10))\d[\d.,]*|\bin (?:thousands?|tausend|tsd|tenths)\b"
)


class Quantity(NamedTuple):
    """A value, and which of the wanted units it is in."""

    value: float
    unit: str


class Quantities:
    """Reads the numbers of one sheet."""

    def __init__(self, sheet: Sheet, *, only_announced: bool = False) -> None:
        """With `only_announced`, a title must say "in MW": in a German point list, MW alone means measurements."""
        self._sheet, self._only_announced = sheet, only_announced
        self._conversions: dict[tuple[object, ...], Quantity] = {}

    def read(self, row: Row, column: str | int, *wanted: str, like: str = "") -> Quantity:
        """In the first of the `wanted` units that fits. A column that states no unit has that of the column `like`."""
        heading = row.header.of(column)
        what = column if isinstance(column, str) else f"column {column + 1}"
        digits, beside = number_and_unit(row.cell(column))
        if beside and not unit_named(beside) and not may_be_a_unit(beside):
            digits = row.cell(column)
        number = self._sheet.number(row, what, digits)
        for name in ("multiplier", "divisor"):
            if row.cell(name) and self._sheet.number(row, name, row.cell(name)) != 1:
                raise BadInputError(f"{row.header.place}: a {name} is not applied here; work it into the numbers")
        in_the_row = (beside, row.cell("unit"), row.cell("currency"))
        if not number or not heading:
            return Quantity(number, wanted[0])
        borrowed = number_and_unit(row.cell(like))[1] if like else ""
        key = (row.header, column, wanted, in_the_row, borrowed)
        if key not in self._conversions:
            stated = self.stated(row, column, unit(wanted[0]), in_the_row)
            if not stated and like:
                stated = self.stated(row, like, unit(wanted[0]), [borrowed])
                if stated and isinstance(column, str) and not stated.is_like(unit(wanted[0])):
                    self._sheet.warn(f"{column} names no unit, and is read in that of {like}, {stated.text}")
            self._conversions[key] = _conversion(stated, wanted, f"{row.header.place}: {what}")
            heading.understood[_in_words(stated, self._conversions[key])] = None
        factor, name = self._conversions[key]
        return Quantity(number if factor == 1 else float(f"{number * factor:.14g}"), name)

    def stated(self, row: Row, column: str | int, ours: Unit, in_the_row: Iterable[str]) -> Unit | None:
        """The one unit that the table gives to a cell, which is expected to be of the family of `ours`."""
        header, heading = row.header, row.header.of(column)
        what = column if isinstance(column, str) else f"column {column + 1}"
        found = [_understood(text, f"{row.place}: {what}") for text in in_the_row if not says_nothing(text)]
        where = f"{row.place if found else header.place}: {what}"
        if heading:
            found += self._of_the_heading(header, heading, ours)
        found = _whole(found, ours, where)
        in_titles = _of_the_titles(header, ours, self._only_announced)
        if not found:
            in_the_name = _of_the_family([f"({heading.text})", heading.text] if heading else [], ours)
            found = _whole([*in_the_name, *in_titles], ours, where)
        elif in_titles and not any(each.is_like(found[0]) or _is_the_currency(each, ours) for each in in_titles):
            self._sheet.warn(f"a title says {in_titles[0].text}, but {what} is read in its own {found[0].text}")
        for other in found[1:]:
            if not other.is_like(found[0]):
                raise BadInputError(f"{where} is said to be in {found[0].text} and in {other.text}; keep one")
        return found[0] if found else None

    def _of_the_heading(self, header: Header, heading: Heading, ours: Unit) -> Iterator[Unit]:
        for remark in heading.remarks:
            parts = [remark] if unit_named(remark) else re.split(r"[,;]\s|\s(?:or|oder|bzw\.)\s", remark)
            for part in parts:
                if ours.currency and re.match(r"(?i)(per|pro|je) |/", part):
                    part = f"{ours.currency} {part}"
                found = unit_named(part)
                is_the_interval = found and not found.family and found.bases
                if not is_the_interval and (found or may_be_a_unit(part)):
                    yield _understood(part, f"{header.place}: {heading.text!r}")
                else:
                    self._sheet.warn(f"in the heading {heading.text!r}, {part!r} is taken for a remark")


def _understood(text: str, where: str) -> Unit:
    if found := unit_named(text):
        return found
    raise BadInputError(f"{where}: the unit {text[:40]!r} is not understood; write one like kW, 0.1 kV or EUR/MWh")


def _of_the_titles(header: Header, ours: Unit, only_announced: bool) -> list[Unit]:
    for title in header.titles:
        if scale := _A_SCALE.search(title):
            raise BadInputError(
                f"a title says {scale[0]!r}, which is not applied; work it into the numbers or the unit"
            )
    found = _of_the_family(header.titles, ours, only_announced)
    for word, parts in (each for title in header.titles for each in ratios_in(title)):
        is_a_price = any(part.currency or part.family == {"W"} for part in parts)
        if ours.currency and is_a_price and not any(word.strip(".") in each.text for each in found):
            _understood(word, "a title")
    return found


def _of_the_family(sentences: list[str], ours: Unit, only_announced: bool = False) -> list[Unit]:
    found = (each for sentence in sentences for each in units_in(sentence, only_announced=only_announced))
    return [each for each in found if ours.family and each.family == ours.family]


def _is_the_currency(stated: Unit, ours: Unit) -> bool:
    return bool(ours.currency and stated.is_like(unit(ours.currency)))


def _whole(units: list[Unit], ours: Unit, where: str) -> list[Unit]:
    """Without those that only confirm the currency, as "Price (EUR)" does."""
    for each in units:
        if ours.currency and each.currency not in (None, ours.currency):
            raise BadInputError(f"{where} is in {each.text}, and no exchange rate is known; convert it to {ours.text}")
    return [each for each in units if not _is_the_currency(each, ours)]


def _conversion(stated: Unit | None, wanted: Sequence[str], where: str) -> Quantity:
    """What one of the table's units is worth."""
    if stated is None:
        return Quantity(1, wanted[0])
    for name in wanted:
        if factor := stated.worth_in(unit(name)):
            return Quantity(factor, name)
    raise BadInputError(f"{where} is in {stated.text}, which cannot be converted to {wanted[0]}")


def _in_words(stated: Unit | None, conversion: Quantity) -> str:
    if stated is None:
        return f"taken to be in {conversion.unit}"
    return f"in {stated.text}" + (f" (× {conversion.value:g} for {conversion.unit})" if conversion.value != 1 else "")
