"""Files that are given beside a portfolio file: other prices and forecasts, and series of numbers."""

from datetime import tzinfo
from pathlib import Path

from msgspec.structs import replace

from tiepoint.aggregator.portfolio import Portfolio, naming
from tiepoint.aggregator.series import TIME_HEADINGS, Series, read_columns
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.sheets import Sheet
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.market import Asset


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


def without_forecasts(portfolio: Portfolio) -> Portfolio:
    return replace(portfolio, resources=tuple(replace(each, forecast=None) for each in portfolio.resources))


def series_in(file: Path, zone: tzinfo, only: str | None = None, *, gaps: bool = True) -> Series:
    """Every column of the file. With `only`, the column that is called so, or that stands alone."""
    with naming(file):
        sheet = Sheet(file, {"start": TIME_HEADINGS}, ("start",))
        if only and only in sheet.headings:
            names = [only]
        else:
            names = [name for name in sheet.headings if name not in ("start", "")]
        if not names or (only and len(names) > 1):
            raise BadInputError(f"it needs a column {only or 'of numbers'} beside start")
        return read_columns(sheet, names, zone, gaps=gaps)
