"""Files that are given beside a portfolio file: other prices and forecasts, and series of numbers."""

from datetime import tzinfo
from pathlib import Path

from msgspec.structs import replace

from tiepoint.aggregator.forecasting.quantiles import read_forecast
from tiepoint.aggregator.planning.prices import read_prices
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint.aggregator.series import SHARED_COLUMNS, Series, read_columns
from tiepoint.aggregator.table_times import ABOUT_TIMES, START
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files import notes
from tiepoint_proto.files.faults import Faults
from tiepoint_proto.files.headings import Column
from tiepoint_proto.files.sheets import read_table
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.market import Asset

_MEASURED = {
    "kw": ("kW", Column(("mw", "power", "active power", "leistung", "wirkleistung", "ισχύς"))),
    "hz": ("Hz", Column(("frequency", "frequenz", "συχνότητα"))),
}


def with_files(portfolio: Portfolio, prices: Path | None, forecasts: list[str] | None) -> Portfolio:
    """The portfolio with these files in place of those that it names. A forecast is FILE or RESOURCE=FILE."""
    generators = [each.id for each in portfolio.of(Asset.GENERATION)]
    files = {}
    for text in forecasts or ():
        if "=" not in text or Path(text).is_file():
            name, file = "", text
        else:
            name, _, file = text.partition("=")
        if not generators:
            raise BadInputError("--forecast: the portfolio has no wind or PV")
        if not name and len(generators) > 1:
            raise BadInputError(f"--forecast: say whose it is, as in --forecast {generators[0]}={text}")
        files[choose(name or generators[0], generators, "--forecast", "resource")] = file
    resources = tuple(replace(each, forecast=files.get(each.id, each.forecast)) for each in portfolio.resources)
    return replace(portfolio, prices=str(prices) if prices else portfolio.prices, resources=resources)


def faults_of_files(portfolio: Portfolio) -> Faults:
    """Reads the prices and every forecast that the portfolio names."""
    faults = Faults()
    if portfolio.prices:
        with faults.gathering():
            read_prices(Path(portfolio.prices), portfolio.zone)
    for each in portfolio.resources:
        if each.forecast:
            with faults.gathering():
                read_forecast(Path(each.forecast), notes.warn, local=portfolio.zone, power_kw=each.power_kw)
    return faults


def without_forecasts(portfolio: Portfolio) -> Portfolio:
    return replace(portfolio, resources=tuple(replace(each, forecast=None) for each in portfolio.resources))


def series_in(file: Path, zone: tzinfo, only: str | None = None, *, gaps: bool = True) -> Series:
    """Every column of the file. With `only`, the column that is called so, or that stands alone."""
    unit, column = _MEASURED[only] if only else (None, Column())
    columns = {"start": START} | (SHARED_COLUMNS | {only: column} if only else ABOUT_TIMES)
    with read_table(file, columns, ("start",)) as sheet:
        names = [only] if only and only in sheet.names else [name for name in sheet.names if name not in columns]
        if not names or (only and len(names) > 1):
            raise BadInputError(f"it needs a column {only or 'of numbers'} beside start")
        return read_columns(sheet, dict.fromkeys(names, unit), zone, gaps=gaps)
