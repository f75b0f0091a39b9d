"""The file of prices and penalties: EUR/MWh for energy, and EUR/MW/h for the rest."""

from collections import defaultdict
from datetime import tzinfo
from pathlib import Path

from tiepoint.aggregator.series import SHARED_COLUMNS, Entry, Series, regular
from tiepoint.aggregator.table_times import START, times_in
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.faults import Faults
from tiepoint_proto.files.headings import Column, plain
from tiepoint_proto.files.quantities import Quantities, Quantity
from tiepoint_proto.files.sheets import Row, Sheet, read_table
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.market import PRODUCTS, Service
from tiepoint_proto.plans import STEP_S

Prices = dict[str, Series]
"""By product, with a column for the price and one for the penalty."""

SERVICE = Column(("product", "produkt", "dienst", "υπηρεσία", "προϊόν"))
_COLUMNS = SHARED_COLUMNS | {
    "start": START,
    "service": SERVICE,
    "price": Column(("preis", "τιμή")),
    "penalty": Column(("pönale", "strafe", "ποινή")),
}
_PER_HOUR, _PER_ANY_TIME = "EUR/MWh", "EUR/MW"
"""EUR/MW/h is the same unit as the first. Markets write the second for an hour, or for a whole block."""
_LARGEST, _LARGEST_USUAL = 1e6, 15_000


def product_in(row: Row) -> str:
    typed = plain(row.cell("service")).replace(" ", "_")
    return choose(typed[:40], (Service.ENERGY, *PRODUCTS), row.place, "service")


def read_prices(path: Path, zone: tzinfo) -> Prices:
    with read_table(path, _COLUMNS, ("start", "service", "price")) as sheet:
        quantities, faults = Quantities(sheet), Faults()
        with faults.gathering():
            times = times_in(sheet, "start", zone, lambda row: plain(row.cell("service")))
        with faults.gathering():
            products = sheet.each(product_in)
        with faults.gathering():
            amounts = sheet.each(lambda row: _price_and_penalty(sheet, quantities, row))
        faults.raise_any()
        entries = defaultdict[str, list[Entry]](list)
        for row in sheet.rows:
            entries[products[row]].append(Entry(times[row], row.place, [each.value for each in amounts[row]]))
        prices = _series(entries)
        for row in sheet.rows:
            if prices[products[row]].every_s != 3600 and any(each.unit == _PER_ANY_TIME for each in amounts[row]):
                raise BadInputError(
                    f"{row.place}: a price in {_PER_ANY_TIME} could be for an hour or for the whole row; "
                    "write EUR/MW/h, or such as EUR/MW per 4 h"
                )
        return prices


def _price_and_penalty(sheet: Sheet, quantities: Quantities, row: Row) -> tuple[Quantity, Quantity]:
    price, penalty = quantities.read(row, "price", _PER_HOUR, _PER_ANY_TIME), Quantity(0, _PER_HOUR)
    if row.cell("penalty"):
        penalty = quantities.read(row, "penalty", _PER_HOUR, _PER_ANY_TIME, like="price")
    if not (abs(price.value) <= _LARGEST and 0 <= penalty.value <= _LARGEST):
        raise BadInputError(f"{row.place}: a price is within {_LARGEST:,.0f} of 0, and a penalty 0 to that")
    if abs(price.value) > _LARGEST_USUAL:
        sheet.warn(f"a price is beyond {_LARGEST_USUAL:,} {_PER_HOUR}; check its unit")
    return price, penalty


def _series(entries: dict[str, list[Entry]]) -> Prices:
    several, faults = {}, Faults()
    for name, each in entries.items():
        if len(each) > 1:
            with faults.gathering():
                several[name] = regular(each, f"the price of {name}")
    faults.raise_any()
    usual_s = min((each.every_s for each in several.values()), default=STEP_S)
    return {name: several.get(name) or regular(each, name, usual_s) for name, each in entries.items()}
