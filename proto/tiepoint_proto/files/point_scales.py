"""The scale of a point, from what its row in an operator's list says: a unit, a factor, a divisor or a resolution."""

import math
import re
from collections.abc import Sequence
from typing import Any

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.headings import Column, remarks_in, says_nothing
from tiepoint_proto.files.quantities import DIVISOR, MULTIPLIER, UNIT, Quantities
from tiepoint_proto.files.sheets import Row, Sheet
from tiepoint_proto.files.typed_numbers import number_and_unit
from tiepoint_proto.files.units import Unit, unit, unit_named
from tiepoint_proto.profile import NORMALISED
from tiepoint_proto.vocabulary import UNITS, Control, Signal

SCALE_COLUMNS = {
    "unit": UNIT,
    "full_scale": Column(("endwert", "messbereichsendwert", "πλήρης κλίμακα"), pattern=r"^full ?scale"),
    "scale": Column(
        ("scaling", "skalierung", "skala", "massstab", "κλίμακα", "κλιμάκωση", "scala"),
        pattern=r"^(?!.*(min|max|range|power|offset))(.*\b(scale|scaling)\b|skalierung|.*κλιμακ|.*(factor|faktor)$)",
        is_single=True,
    ),
    "resolution": Column(("auflösung", "wertigkeit", "lsb", "ανάλυση"), pattern=r"^(one|1) count|per (count|bit)$"),
    "multiplier": MULTIPLIER._replace(is_single=True),
    "divisor": DIVISOR,
    "gain": Column(("verstärkung",)),
    "offset": Column(),
}
MISSING_SCALE = "missing_scale"
"""A key of a point's table. It holds the fault that stands unless a profile or a station file gives the scale."""

_NOT_APPLIED = {
    "gain": (1, "some makers multiply by it and others divide; head the column Multiplier or Divisor"),
    "offset": (0, "a point has none; remove it"),
}
"""The only value that each may have, and why."""
_STATES = ("M_SP", "M_DP", "C_SC", "C_DC")
_WHOLE_NUMBERS = ("M_ME_NB", "M_ME_TE", "C_SE_NB", "C_SE_TB")
_RATIO = "p.u."
_OF_INPUTS = ("kW", "kvar", "kVA", "kWh", "kvarh", "kW/min", "kV", "A", "Hz")
_TOO_COARSE = ("kV", "Hz", _RATIO)
"""Nobody sends whole numbers of these."""
_CONFUSED = (("kW", "kvar", "kVA"), ("°C", "°"))


def scaled(sheet: Sheet, row: Row, point: dict[str, Any]) -> dict[str, Any]:
    """`point` has its meaning, and the scale of the known point that it was matched with, if any."""
    if point["type"].startswith(_STATES):
        for name in SCALE_COLUMNS:
            row.cell(name)  # A state has no unit, so a column that only states fill is not missed.
    for name, (neutral, why) in _NOT_APPLIED.items():
        if not says_nothing(row.cell(name)) and sheet.number(row, name, row.cell(name)) != neutral:
            raise BadInputError(f"{row.place}: the {name} is {row.cell(name)}, but {why}")
    ours, is_normalised = _our_unit(point), point["type"].startswith(NORMALISED)
    given = _given(sheet, row, point, ours)
    per_unit = None if given or is_normalised else _per_unit(sheet, row, "unit", "", point, ours)
    if not given and point["type"].startswith(_WHOLE_NUMBERS):
        given |= _doubt(sheet, row, point, ours, per_unit)
    if is_normalised and not given and not says_nothing(row.cell("unit")):
        sheet.warn(f"{row.place}: the unit {row.cell('unit')} says nothing without a full scale; compare its values")
    if per_unit:
        given["scale"] = per_unit
    if not given.keys() & {"scale", "full_scale"}:
        return point | given
    if isinstance(known := point.get("scale"), int | float) and known < 0 < given.get("scale", 0):
        sheet.warn(f"{row.place}: the profile flips the sign of this point, and the list's scale does not")
    return {key: value for key, value in point.items() if key not in ("scale", "full_scale")} | given


def _our_unit(point: dict[str, Any]) -> str | None:
    meaning: Any = point.get("signal") or point.get("control") or point.get("echo_of")
    if meaning in (Signal.POWER_FACTOR, Control.COS_PHI):
        return _RATIO
    name = UNITS.get(meaning) if isinstance(meaning, str) else None  # type: ignore[call-overload]
    return name if name and unit_named(name) else None


def _given(sheet: Sheet, row: Row, point: dict[str, Any], ours: str | None) -> dict[str, Any]:
    def worth(name: str) -> float:
        number, beside = _factor(sheet, row, name)
        return number * (_per_unit(sheet, row, name, beside, point, ours) or 1)

    filled = {name for name in SCALE_COLUMNS if not says_nothing(row.cell(name))}
    if re.fullmatch(r"(?i)\d+ ?-?bits?", row.cell("resolution")):
        filled.remove("resolution")
    scales: dict[str, float] = {name: worth(name) for name in ("scale", "resolution", "multiplier") if name in filled}
    if "divisor" in filled:
        divisor = sheet.number(row, "divisor", row.cell("divisor"))
        if not divisor:
            raise BadInputError(f"{row.place}: the divisor is 0")
        dividend = scales.pop("multiplier", None) or _per_unit(sheet, row, "unit", "", point, ours) or 1
        scales["divisor"] = dividend / divisor
    given = {"full_scale": worth("full_scale")} if "full_scale" in filled else {}
    for name, scale in scales.items():
        if not math.isclose(given.setdefault("scale", scale), scale):
            raise BadInputError(f"{row.place}: the {next(iter(scales))} and the {name} disagree; keep one")
    return given


def _factor(sheet: Sheet, row: Row, name: str) -> tuple[float, str]:
    """Of "0.1", "x 10", "1/10", "10^-2" or "1 count = 0.1 kV", and the unit beside it."""
    text = re.sub(r"(?i)^(?:1 ?(?:count|bit|digit|lsb) ?=|[x×*]) ?", "", row.cell(name))
    if power := re.fullmatch(r"10 ?\^ ?\(?([-+]?\d{1,2})\)?", text):
        return 10.0 ** int(power[1]), ""
    if fraction := re.fullmatch(r"(\d{1,9})? ?[/÷] ?([1-9]\d{0,8})\b ?([^\d.,].*)?", text):
        return int(fraction[1] or 1) / int(fraction[2]), fraction[3] or ""
    number, beside = number_and_unit(text)
    return sheet.number(row, name, number if unit_named(beside) else text), beside


def _per_unit(
    sheet: Sheet, row: Row, column: str, beside: str, point: dict[str, Any], ours: str | None
) -> float | None:
    """What the list's unit is worth in ours, if it names one."""
    typed = [text for text in (beside, row.cell("unit")) if not says_nothing(text)]
    if point["type"].startswith(_STATES):
        return 1 if typed else None
    if ours in (None, _RATIO) and typed and not all(map(unit_named, typed)):
        if not ours:
            sheet.warn(f"{row.place}: the unit {typed[0][:40]!r} is not known, so the value is passed on as it is")
        return 1
    in_the_name = [*remarks_in(point["name"]), *point["name"].rsplit(" in ", 1)[1:]]
    typed += [text for text in in_the_name if _fits(unit_named(text), [ours] if ours else _OF_INPUTS)]
    stated = Quantities(sheet, only_announced=True).stated(row, column, unit(ours or _RATIO), typed)
    if stated is None:
        return None
    for name in [ours] if ours else _OF_INPUTS:
        if factor := stated.worth_in(unit(name)):
            _note(row, f"{stated.text} is {factor:g} {name}" if factor != 1 else "")
            return factor
    if not ours:
        return 1
    for name in next((names for names in _CONFUSED if ours in names), ()):
        if factor := stated.worth_in(unit(name)):
            sheet.warn(f"{row.place}: {point['name']} is in {stated.text}, but its meaning is in {ours}")
            return factor
    raise BadInputError(f"{row.place}: {point['name']} is in {stated.text}, which cannot be converted to {ours}")


def _fits(found: Unit | None, names: Sequence[str]) -> bool:
    """In a name, "20 kV" and "MV" are voltage levels, and "A" is a phase."""
    if not found or found.text[0].isdigit() or found.text in ("MV", "A"):
        return False
    return any(found.worth_in(unit(name)) for name in names)


def _note(row: Row, text: str) -> None:
    if text and (heading := row.header.of("unit") or row.header.of("name")):
        heading.understood[text] = None


def _doubt(sheet: Sheet, row: Row, point: dict[str, Any], ours: str | None, per_unit: float | None) -> dict[str, Any]:
    """A whole number on the wire has no scale in the list. One count is then one unit, which may not be meant."""
    known = point.get("scale")
    if per_unit is None and known is not None:
        return {}
    has_the_column = any(row.header.of(name) for name in ("scale", "resolution", "multiplier", "divisor"))
    count = per_unit or 1
    is_unlikely = (ours in _TOO_COARSE and count >= 1) or (isinstance(known, int | float) and abs(known) != count)
    if has_the_column and is_unlikely:
        return {MISSING_SCALE: f"its scale is empty in {row.place} of the list; fill it in, with 1 if that is meant"}
    if has_the_column or is_unlikely:
        sheet.warn(f"{row.place}: {point['name']} has no scale, so one count is {count:g} {ours or ''}".strip())
    return {}
