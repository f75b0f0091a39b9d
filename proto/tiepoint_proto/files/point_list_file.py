"""An operator's point list, as it is sent, read into the tables that a profile has for its points."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.headings import Column, plain
from tiepoint_proto.files.point_scales import SCALE_COLUMNS, scaled
from tiepoint_proto.files.sheets import Row, Sheet, read_table

Table = dict[str, Any]

_COLUMNS = {
    "address": Column(
        (
            *("ioa", "object address", "information object address", "addr", "adresse", "aadress"),
            *("ioa address", "objektadresse", "informationsobjektadresse", "διεύθυνση", "indirizzo"),
        )
    ),
    "type": Column(
        (
            *("type id", "type identification", "asdu", "asdu type", "ti", "typ", "typkennung", "tk"),
            *("data type", "datentyp", "τύπος", "tüüp", "tipo"),
        )
    ),
    "name": Column(
        (
            *("signal", "signal name", "description", "bezeichnung", "text"),
            *("datenpunkt", "beschreibung", "όνομα", "ονομασία", "περιγραφή", "σήμα", "nimetus", "nome"),
        )
    ),
    "meaning": Column(("key", "σημασία")),
    **SCALE_COLUMNS,
}
_TYPES = {
    1: "M_SP_NA_1", 3: "M_DP_NA_1", 5: "M_ST_NA_1", 9: "M_ME_NA_1", 11: "M_ME_NB_1", 13: "M_ME_NC_1",
    30: "M_SP_TB_1", 31: "M_DP_TB_1", 32: "M_ST_TB_1", 34: "M_ME_TD_1", 35: "M_ME_TE_1", 36: "M_ME_TF_1",
    15: "M_IT_NA_1", 37: "M_IT_TB_1",
    45: "C_SC_NA_1", 46: "C_DC_NA_1", 48: "C_SE_NA_1", 49: "C_SE_NB_1", 50: "C_SE_NC_1",
    58: "C_SC_TA_1", 59: "C_DC_TA_1", 61: "C_SE_TA_1", 62: "C_SE_TB_1", 63: "C_SE_TC_1",
}  # fmt: skip


def read_point_list(path: Path, only: Table, with_meaning: Callable[[Table], Table]) -> list[Table]:
    """`only` keeps the rows that have these values in these columns.

    A unit can only be converted once it is known what the point stands for, which `with_meaning` adds.
    """
    wanted = {plain(column): plain(str(value)) for column, value in only.items()}
    columns = _COLUMNS | {column: Column() for column in wanted if column not in _COLUMNS}
    with read_table(path, columns, ("address", "type", *wanted)) as sheet:
        rows = [
            row
            for row in sheet.rows
            if _is_a_point(sheet, row) and all(plain(row.cell(column)) == value for column, value in wanted.items())
        ]
        if not rows:
            raise BadInputError("it has no points" + " that match `only`" * bool(only))
        points = sheet.each(lambda row: scaled(sheet, row, with_meaning(_point(row))), rows)
    return list(points.values())


def _is_a_point(sheet: Sheet, row: Row) -> bool:
    if row.cell("type") or re.fullmatch(r"[\d\s.,]+", row.cell("address")):
        return True
    sheet.warn(f"{row.place} has neither an address nor a type, and is taken for a remark")
    return False


def _point(row: Row) -> Table:
    ioa = _address(row.cell("address"), row)
    name = " ".join(row.cell("name").split()) or f"Point {ioa}"
    point = {"ioa": ioa, "type": _type(row.cell("type"), row), "name": name}
    if meaning := row.cell("meaning").lower():
        point["meaning"] = meaning
    return point


def _address(text: str, row: Row) -> int:
    digits = re.sub(r"\s|'|[.,]0{1,2}$", "", text.lower())
    if re.fullmatch(r"0x[0-9a-f]{1,6}", digits):
        return int(digits, 16)
    if re.fullmatch(r"\d{1,8}|[1-9]\d{0,2}[.,]\d{3}", digits):
        return int(re.sub(r"[.,]", "", digits))
    advice = "write it as one number: low octet + 256 × middle + 65536 × high" if text else "give it one, or remove it"
    raise BadInputError(f"{row.place}: the address is {text[:40]!r}; {advice}")


def _type(text: str, row: Row) -> str:
    if named := re.search(r"[MC][_ -][A-Z]{2}[_ -][A-Z]{2}", text.upper()):
        found: str | None = re.sub(r"[ -]", "_", named[0]) + "_1"
    else:
        numbered = re.fullmatch(r"\D*(\d{1,3})(?:[.,]0+)?\D*", text)
        found = _TYPES.get(int(numbered[1])) if numbered else None
    if found is None or found not in _TYPES.values():
        raise BadInputError(f"{row.place}: the type is {text[:40]!r}; use one like M_ME_NC_1 or 13")
    return found
