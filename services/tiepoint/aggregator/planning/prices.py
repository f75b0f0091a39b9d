"""The file of prices and penalties: EUR/MWh for energy, and EUR/MW/h for the rest."""

from collections import defaultdict
from datetime import tzinfo
from pathlib import Path

from tiepoint.aggregator.portfolio import naming
from tiepoint.aggregator.series import TIME_HEADINGS, Entry, Series, regular, times_in
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.sheets import Row, Sheet, plain
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.market import PRODUCTS, Service
from tiepoint_proto.plans import STEP_S

Prices = dict[str, Series]
"""By product, with a column for the price and one for the penalty."""

_LARGEST = 1e6


def product_in(sheet: Sheet, row: Row) -> str:
    typed = plain(sheet.cell(row, "service")).replace(" ", "_")
    return choose(typed[:40], (Service.ENERGY, *PRODUCTS), f"row {row.number}", "service")


def read_prices(path: Path, zone: tzinfo) -> Prices:
    with naming(path):
        columns = {"start": TIME_HEADINGS, "service": ("product",), "price": (), "penalty": ()}
        sheet, entries = Sheet(path, columns, ("start", "service", "price")), defaultdict[str, list[Entry]](list)
        times = times_in(sheet, "start", zone, lambda row: product_in(sheet, row))
        for row in sheet.rows:
            price, penalty = sheet.number(row, "price"), sheet.number(row, "penalty", sheet.cell(row, "penalty") or "0")
            if not (abs(price) <= _LARGEST and 0 <= penalty <= _LARGEST):
                raise BadInputError(
                    f"row {row.number}: a price is within {_LARGEST:,.0f} of 0, and a penalty 0 to that"
                )
            entries[product_in(sheet, row)].append(Entry(times[row.number], row.number, (price, penalty)))
        several = {name: regular(each, f"the price of {name}") for name, each in entries.items() if len(each) > 1}
        usual_s = min((each.every_s for each in several.values()), default=STEP_S)
        return {name: several.get(name) or regular(each, name, usual_s) for name, each in entries.items()}
