"""Subcommands that plan, forecast and backtest a portfolio from files."""

import time
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec.structs import replace

from tiepoint.cli.output import AsJson, print_json, print_table, require_writable, say, warn
from tiepoint.cli.record import Data, Zone, finish, progress_bar, record, writing
from tiepoint.cli.stack import Db
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.market import RESERVES, Asset
from tiepoint_proto.station_file import load_stations
from tiepoint_proto.values import Duration

if TYPE_CHECKING:
    from datetime import tzinfo

    from tiepoint.aggregator.planning.drawing import Chart
    from tiepoint.aggregator.portfolio import Portfolio
    from tiepoint.aggregator.series import Series

PortfolioFile = Annotated[Path, typer.Argument(metavar="PORTFOLIO", help="The portfolio file.")]
Prices = Annotated[Path | None, typer.Option(metavar="FILE", help="In place of the one that the portfolio names.")]
Forecasts = Annotated[
    list[str] | None, typer.Option("--forecast", metavar="[RESOURCE=]FILE", help="A file of quantiles. Repeatable.")
]
Html = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a page with charts.")]


def plan(
    file: PortfolioFile,
    prices: Prices = None,
    forecasts: Forecasts = None,
    scenarios: Annotated[int | None, typer.Option(min=1, max=50, help="With 1, the plan is deterministic.")] = None,
    manual: Annotated[Path | None, typer.Option(metavar="FILE", help="Only check and draw this manual plan.")] = None,
    html: Html = None,
    as_json: AsJson = False,
) -> None:
    """Plan a portfolio for up to 48 h from its first price, and draw the plan."""
    from tiepoint.aggregator.planning.drawing import chart, figures_of, spark
    from tiepoint.aggregator.planning.manual import read_manual_plan
    from tiepoint.aggregator.planning.run import plan_from_files
    from tiepoint.aggregator.portfolio import load_portfolio, naming

    portfolio = _with_files(load_portfolio(file), prices, forecasts)
    if html:
        require_writable(html, "--html")
    if manual:
        with naming(manual):
            made = read_manual_plan(manual, portfolio, None, {})
    else:
        made = plan_from_files(replace(portfolio, scenarios=scenarios or portfolio.scenarios), warn)
    start, figures = made.steps[0].start, figures_of(made)
    lines = [f"A {made.method} plan of {len(made.steps)} steps of 15 min, from {start:%Y-%m-%d %H:%M} UTC."] + [
        f"Expected revenue: {made.revenue_eur:,.2f} EUR, with {made.shortfall_risk:.1%} of the reserves at risk.",
        f"Built in {made.build_s:.2f} s, and solved to a gap of {made.gap:.2%} in {made.solve_s:.2f} s.",
    ] * (not manual)
    if html:
        _write_page(html, "Plan", lines, [], [chart(title, start.timestamp(), each) for title, each in figures.items()])
    if as_json:
        return print_json(made)
    say(lines[0])
    print_table(
        ("", "", "Over time", "Lowest", "Highest"),
        (
            (title * (not index), name, spark(each), f"{min(each):.0f}", f"{max(each):.0f}")
            for title, values in figures.items()
            for index, (name, each) in enumerate(values.items())
        ),
    )
    for line in lines[1:]:
        say(line)
    return None


def forecast(
    history: Annotated[
        str, typer.Argument(help="A file with the columns start and kw; or with --data or --db a station.")
    ],
    power_kw: Annotated[float, typer.Option(min=0.001, max=1e9, help="The installed power.")],
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the 48 h after the history here.")] = None,
    weather: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Weather forecasts, past and coming: start, and any numbers.")
    ] = None,
    data: Data = None,
    db: Db = None,
    zone: Zone = "UTC",
    as_json: AsJson = False,
) -> None:
    """Learn the output of wind or PV, score that on unseen data against persistence, and forecast 21 quantiles."""
    from tiepoint.aggregator.forecasting.forecaster import Forecaster, held_out
    from tiepoint.aggregator.forecasting.quantiles import forecast_text
    from tiepoint.aggregator.portfolio import naming
    from tiepoint.runtime.typed_times import zone_named

    from_record = (data or db) and not Path(history).is_file()
    past = finish(_recorded(history, data, db)) if from_record else _columns(Path(history), zone_named(zone), "kw")
    outlook = _columns(weather, zone_named(zone)) if weather else None
    with naming(history):
        if output:
            ahead = Forecaster(past, power_kw, outlook).forecast(past.end)
            if outlook and outlook.end < ahead.end:
                warn(f"{weather} ends before the forecast does, which is less sure from there")
            with writing(output, "--output") as draft:
                draft.write_text(forecast_text(ahead, ahead.start))
        try:
            scores = Forecaster(past, power_kw, outlook, held_out(past)).scores()
        except BadInputError as error:
            if not output:
                raise
            scores = []
            warn(f"it is not scored: without the last quarter, {error}")
    if as_json:
        print_json({"scores": scores})
    elif scores:
        rows = (
            (s.lead, f"{s.error_percent} %", f"{s.persistence_percent} %", f"{s.within_90_percent} %") for s in scores
        )
        print_table(("Ahead", "RMSE of the installed power", "Persistence", "Within the 90 % band"), rows)


def backtest(
    file: PortfolioFile,
    series: Annotated[Path, typer.Option(metavar="FILE", help="What each generator could make, and more.")],
    prices: Prices = None,
    forecasts: Forecasts = None,
    frequency: Annotated[Path | None, typer.Option(metavar="FILE", help="A series in Hz, which repeats.")] = None,
    stations: Annotated[Path | None, typer.Option(metavar="FILE_OR_FOLDER", help="For their [services].")] = None,
    every: Annotated[str, typer.Option(help="How often to plan again.")] = "3h",
    html: Html = None,
    as_json: AsJson = False,
) -> None:
    """Run a portfolio over recorded series: stochastic, deterministic, business as usual and perfect foresight."""
    from tiepoint.aggregator.backtest.run import Recording, Tester
    from tiepoint.aggregator.planning.drawing import chart
    from tiepoint.aggregator.planning.prices import read_prices
    from tiepoint.aggregator.portfolio import load_portfolio

    portfolio = load_portfolio(file)
    unnamed = replace(portfolio, resources=tuple(replace(each, forecast=None) for each in portfolio.resources))
    portfolio = _with_files(unnamed, prices, forecasts)
    try:
        if not 900 <= (every_s := Duration.parse(every)) <= 43200:
            raise ValueError("it must be from 15m to 12h")
    except ValueError as error:
        raise BadInputError(f"--every: {error}") from None
    if not portfolio.prices:
        raise BadInputError("give --prices")
    if html:
        require_writable(html, "--html")
    recording = Recording(
        series, portfolio, _columns(frequency, portfolio.zone, "hz", gaps=False) if frequency else None
    )
    settings = {station.id: station for station in load_stations(stations)} if stations else {}
    tester = Tester(portfolio, read_prices(Path(portfolio.prices), portfolio.zone), recording, settings, every_s)
    with progress_bar("Backtest", 1000) as progress:
        found = tester.compare(lambda share: progress(round(1000 * share)))
    runs, errors = found.runs, ", ".join(f"{name} {each} %" for name, each in found.forecast_error_percent.items())
    lines = [
        f"From {found.start:%Y-%m-%d %H:%M} to {found.end:%Y-%m-%d %H:%M} UTC, on simulated plants.",
        f"Forecast error, as RMSE of the installed power: {errors or 'nothing is forecast'}.",
        f"Link availability: {found.link_availability_percent} %.",
    ]
    percentages = {
        "Revenue increase": [run.revenue_increase_percent for run in runs],
        "Scheduling performance": [run.scheduling_performance_percent for run in runs],
        **{f"Delivery of {each}": [run.delivery_percent.get(each) for run in runs] for each in RESERVES},
        "Re-dispatch success": [run.redispatch_success_percent for run in runs],
    }
    table = [
        ["", *(run.strategy.capitalize() for run in runs)],
        ["Revenue", *(f"{run.revenue_eur:,.0f} EUR" for run in runs)],
        ["After penalties of", *(f"{run.penalties_eur:,.0f} EUR" for run in runs)],
        *(
            [name, *("" if x is None else f"{x} %" for x in row)]
            for name, row in percentages.items()
            if set(row) != {None}
        ),
        ["Runs that gave no plan", *(str(run.failed_plans) for run in runs)],
    ]
    if html:
        usual = runs[2].earned_eur
        figures = {
            "Revenue so far, EUR": {run.strategy: [*accumulate(run.earned_eur)] for run in runs},
            "Beyond business as usual, EUR": {
                run.strategy: [*accumulate(a - b for a, b in zip(run.earned_eur, usual, strict=True))] for run in runs
            },
            "State of charge, %": {run.strategy: run.charge_percent for run in runs[:2]},
            "Available power, kW": {
                each.id: recording.of(each.id).means(found.start.timestamp(), len(usual))[:, 0].tolist()
                for each in portfolio.of(Asset.GENERATION)
            },
        }
        charts = [chart(title, found.start.timestamp(), each) for title, each in figures.items() if each]
        _write_page(html, "Backtest", lines, table, charts)
    if as_json:
        return print_json(found)
    print_table(table[0], table[1:])
    for line in lines:
        say(line)
    return None


def write_example(folder: Path) -> None:
    from tiepoint.simulator.demo.reference_portfolio import write_reference

    try:
        folder.mkdir()
        write_reference(folder, time.time())
    except OSError as error:
        raise BadInputError(f"cannot make the folder {folder}: {error.strerror}") from None
    say(f"Wrote {folder}, with made-up prices and weather. Try `tiepoint plan {folder / 'portfolio.toml'}`.")


def _with_files(portfolio: "Portfolio", prices: Path | None, forecasts: list[str] | None) -> "Portfolio":
    generators, files = [each.id for each in portfolio.of(Asset.GENERATION)], {}
    for text in forecasts or ():
        name, _, file = ("", "", text) if "=" not in text or Path(text).is_file() else text.partition("=")
        if not generators:
            raise BadInputError("--forecast: the portfolio has no wind or PV")
        if not name and len(generators) > 1:
            raise BadInputError(f"--forecast: say whose it is, as in --forecast {generators[0]}={text}")
        files[choose(name or generators[0], generators, "--forecast", "resource")] = file
    resources = tuple(replace(each, forecast=files.get(each.id, each.forecast)) for each in portfolio.resources)
    return replace(portfolio, prices=str(prices) if prices else portfolio.prices, resources=resources)


def _columns(file: Path, zone: "tzinfo", only: str | None = None, *, gaps: bool = True) -> "Series":
    """All of them, or the one that is called `only` or stands alone."""
    from tiepoint.aggregator.portfolio import naming
    from tiepoint.aggregator.series import TIME_HEADINGS, read_columns
    from tiepoint_proto.files.sheets import Sheet

    with naming(file):
        sheet = Sheet(file, {"start": TIME_HEADINGS}, ("start",))
        names = (
            [only]
            if only and only in sheet.headings
            else [name for name in sheet.headings if name not in ("start", "")]
        )
        if not names or (only and len(names) > 1):
            raise BadInputError(f"it needs a column {only or 'of numbers'} beside start")
        return read_columns(sheet, names, zone, gaps=gaps)


async def _recorded(station: str, data: Path | None, db: str | None) -> "Series":
    from tiepoint.aggregator.series import Entry, regular
    from tiepoint.audit.store.stored import power_by_quarter

    async with record(data, db) as connection:
        rows = await power_by_quarter(connection, station)
    if not rows:
        raise BadInputError(f"nothing is recorded for {station}")
    return regular([Entry(at.timestamp(), number, [kw]) for number, (at, kw) in enumerate(rows, 1)], station, gaps=True)


def _write_page(file: Path, title: str, lines: list[str], table: Sequence[list[str]], charts: "list[Chart]") -> None:
    from tiepoint.aggregator.planning.drawing import HEIGHT, WIDTH
    from tiepoint.audit.report.page import templates

    page = templates("tiepoint.aggregator.planning").get_template("page.html")
    with writing(file, "--html") as draft:
        text = page.render(title=title, lines=lines, table=table, charts=charts, width=WIDTH, height=HEIGHT)
        draft.write_text(text, encoding="utf-8")
