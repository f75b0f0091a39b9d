"""An operator's point list, as it is sent, read into the tables that a profile has for its points."""

import re
from pathlib import Path
from typing import Any

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.sheets import Row, Sheet, plain

_COLUMNS = {
    "address": ("ioa", "object address", "information object address", "addr", "adresse", "aadress"),
    "type": ("type id", "type identification", "asdu", "asdu type", "ti", "typ", "typkennung", "tk"),
    "name": ("signal", "signal name", "description", "bezeichnung", "text"),
    "unit": ("units", "einheit"),
    "scale": ("factor", "faktor"),
    "full_scale": ("full scale",),
    "meaning": ("key",),
}
_TYPES = {
    1: "M_SP_NA_1", 3: "M_DP_NA_1", 5: "M_ST_NA_1", 9: "M_ME_NA_1", 11: "M_ME_NB_1", 13: "M_ME_NC_1",
    30: "M_SP_TB_1", 31: "M_DP_TB_1", 32: "M_ST_TB_1", 34: "M_ME_TD_1", 35: "M_ME_TE_1", 36: "M_ME_TF_1",
    15: "M_IT_NA_1", 37: "M_IT_TB_1",
    45: "C_SC_NA_1", 46: "C_DC_NA_1", 48: "C_SE_NA_1", 49: "C_SE_NB_1", 50: "C_SE_NC_1",
    58: "C_SC_TA_1", 59: "C_DC_TA_1", 61: "C_SE_TA_1", 62: "C_SE_TB_1", 63: "C_SE_TC_1",
}  # fmt: skip
_TO_OUR_UNIT = {
    **dict.fromkeys(("mw", "mvar", "mwh", "mw/min", "ka"), 1000),
    **dict.fromkeys(("w", "var", "wh", "v", "mhz"), 0.001),
}


def read_point_list(path: Path, only: dict[str, Any]) -> list[dict[str, Any]]:
    """`only` keeps the rows that have these values in these columns. `per_unit` is the list's unit in ours."""
    try:
        sheet = Sheet(path, _COLUMNS, ("address", "type", *map(plain, only)))
        points = [
            _point(sheet, row)
            for row in sheet.rows
            # A row with neither a type nor a number is a title or a remark.
            if (sheet.cell(row, "type") or re.fullmatch(r"[\d\s.,]+", sheet.cell(row, "address")))
            and all(plain(sheet.cell(row, plain(column))) == plain(str(value)) for column, value in only.items())
        ]
        if not points:
            raise BadInputError("it has no points" + " that match `only`" * bool(only))
    except BadInputError as error:
        raise BadInputError(f"{path}: {error}") from None
    return points


def _point(sheet: Sheet, row: Row) -> dict[str, Any]:
    ioa, per_unit = _address(sheet.cell(row, "address"), row), _TO_OUR_UNIT.get(plain(sheet.cell(row, "unit")), 1)
    name = " ".join(sheet.cell(row, "name").split()) or f"Point {ioa}"
    point = {"ioa": ioa, "type": _type(sheet.cell(row, "type"), row), "name": name}
    point |= {key: sheet.number(row, key) * per_unit for key in ("scale", "full_scale") if sheet.cell(row, key)}
    point |= {"per_unit": per_unit} if sheet.cell(row, "unit") else {}
    if meaning := sheet.cell(row, "meaning").lower():
        point["meaning"] = meaning
    return point


def _address(text: str, row: Row) -> int:
    digits = re.sub(r"\s|'|[.,]0{1,2}$", "", text.lower())
    if re.fullmatch(r"0x[0-9a-f]{1,6}", digits):
        return int(digits, 16)
    if re.fullmatch(r"\d{1,8}|[1-9]\d{0,2}[.,]\d{3}", digits):
        return int(re.sub(r"[.,]", "", digits))
    advice = "write it as one number: low octet + 256 × middle + 65536 × high" if text else "give it one, or remove it"
    raise BadInputError(f"row {row.number}: the address is {text[:40]!r}; {advice}")


def _type(text: str, row: Row) -> str:
    if named := re.search(r"[MC][_ -][A-Z]{2}[_ -][A-Z]{2}", text.upper()):
        found: str | None = re.sub(r"[ -]", "_", named[0]) + "_1"
    else:
        numbered = re.fullmatch(r"\D*(\d{1,3})(?:[.,]0+)?\D*", text)
        found = _TYPES.get(int(numbered[1])) if numbered else None
    if found is None or found not in _TYPES.values():
        raise BadInputError(f"row {row.number}: the type is {text[:40]!r}; use one like M_ME_NC_1 or 13")
    return found
