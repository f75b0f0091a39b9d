"""Sets a backtest up from its files."""

from pathlib import Path

from tiepoint.aggregator.backtest.run import Backtester, Recording
from tiepoint.aggregator.input_files import series_in
from tiepoint.aggregator.planning.prices import read_prices
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint_proto.station_file import load_stations


def set_up(
    portfolio: Portfolio, prices: Path, series: Path, frequency: Path | None, stations: Path | None, every_s: float
) -> tuple[Backtester, Recording]:
    """A backtest that plans again every `every_s`, and the recorded series that it runs over."""
    frequency_hz = series_in(frequency, portfolio.zone, "hz", gaps=False) if frequency else None
    recording = Recording(series, portfolio, frequency_hz)
    settings = {station.id: station for station in load_stations(stations)} if stations else {}
    return Backtester(portfolio, read_prices(prices, portfolio.zone), recording, settings, every_s), recording
