"""Subcommands that plan, forecast and backtest a portfolio from files."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec.structs import replace

from tiepoint.cli.connections import record_at
from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import AsJson, Data, Db, Zone
from tiepoint.cli.output import prepare_output, print_json, print_table, progress_bar, say, warn, writing
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files import notes
from tiepoint_proto.files.faults import naming
from tiepoint_proto.values import Duration

if TYPE_CHECKING:
    from tiepoint.aggregator.planning.drawing import Chart
    from tiepoint.aggregator.series import Series

PortfolioFile = Annotated[Path, typer.Argument(metavar="PORTFOLIO", help="The portfolio file.")]
Prices = Annotated[Path | None, typer.Option(metavar="FILE", help="In place of the one that the portfolio names.")]
Forecasts = Annotated[
    list[str] | None, typer.Option("--forecast", metavar="[RESOURCE=]FILE", help="A file of quantiles. Repeatable.")
]
Html = Annotated[Path | None, typer.Option(metavar="FILE", readable=False, help="Write a page with charts.")]


@notes.listening(warn)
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
    from tiepoint.aggregator.input_files import with_files
    from tiepoint.aggregator.planning.drawing import chart, figures_of, spark
    from tiepoint.aggregator.planning.manual import read_manual_plan
    from tiepoint.aggregator.planning.run import plan_from_files
    from tiepoint.aggregator.portfolio import load_portfolio

    portfolio = with_files(load_portfolio(file), prices, forecasts)
    prepare_output(html, "--html")
    if manual:
        made = read_manual_plan(manual, portfolio, None, {})
    else:
        made = plan_from_files(replace(portfolio, scenarios=scenarios or portfolio.scenarios), warn)
    start, figures = made.steps[0].start, figures_of(made)
    lines = [f"A {made.method} plan of {len(made.steps)} steps of 15 min, from {start:%Y-%m-%d %H:%M} UTC."]
    if not manual:
        lines += [
            f"Expected revenue: {made.revenue_eur:,.2f} EUR, with {made.shortfall_risk:.1%} of the reserves at risk.",
            f"Built in {made.build_s:.2f} s, and solved to a gap of {made.gap:.2%} in {made.solve_s:.2f} s.",
        ]
    if html:
        _write_page(html, "Plan", lines, [], [chart(title, start.timestamp(), each) for title, each in figures.items()])
    if as_json:
        print_json(made)
        return
    say(lines[0])
    print_table(
        ("", "", "Over time", "Lowest", "Highest"),
        (
            (title if index == 0 else "", name, spark(each), f"{min(each):.0f}", f"{max(each):.0f}")
            for title, values in figures.items()
            for index, (name, each) in enumerate(values.items())
        ),
    )
    for line in lines[1:]:
        say(line)


@notes.listening(warn)
def forecast(
    history: Annotated[
        str, typer.Argument(help="A file with the columns start and kw; or with --data or --db a station.")
    ],
    power_kw: Annotated[float, typer.Option(min=0.001, max=1e9, help="The installed power.")],
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", readable=False, help="Write the 48 h after the history here.")
    ] = None,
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
    from tiepoint.aggregator.input_files import series_in
    from tiepoint.runtime.typed_times import zone_named

    prepare_output(output, "--output")
    if (data or db) and not Path(history).is_file():
        past = finish(_recorded(history, data, db))
    else:
        past = series_in(Path(history), zone_named(zone), "kw")
    outlook = series_in(weather, zone_named(zone)) if weather else None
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


@notes.listening(warn)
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
    from tiepoint.aggregator.backtest import summary
    from tiepoint.aggregator.backtest.from_files import set_up
    from tiepoint.aggregator.input_files import with_files, without_forecasts
    from tiepoint.aggregator.portfolio import load_portfolio

    portfolio = with_files(without_forecasts(load_portfolio(file)), prices, forecasts)
    try:
        every_s = Duration.parse(every)
        if not 900 <= every_s <= 43200:
            raise ValueError("it must be from 15m to 12h")
    except ValueError as error:
        raise BadInputError(f"--every: {error}") from None
    if not portfolio.prices:
        raise BadInputError("give --prices")
    prepare_output(html, "--html")
    tester, recording = set_up(portfolio, Path(portfolio.prices), series, frequency, stations, every_s)
    with progress_bar("Backtest", 1000) as progress:
        found = tester.compare(lambda share: progress(round(1000 * share)))
    lines, table = summary.sentences(found), summary.table(found)
    if html:
        _write_page(html, "Backtest", lines, table, summary.charts(found, portfolio, recording))
    if as_json:
        print_json(found)
        return
    print_table(table[0], table[1:])
    for line in lines:
        say(line)


async def _recorded(station: str, data: Path | None, db: str | None) -> "Series":
    from tiepoint.aggregator.series import Entry, regular
    from tiepoint.aggregator.table_times import When
    from tiepoint.audit.store.stored import power_by_quarter

    async with record_at(data, db) as connection:
        rows = await power_by_quarter(connection, station)
    if not rows:
        raise BadInputError(f"nothing is recorded for {station}")
    entries = [Entry(When(at.timestamp()), f"row {number}", [kw]) for number, (at, kw) in enumerate(rows, 1)]
    return regular(entries, station, gaps=True)


def _write_page(file: Path, title: str, lines: list[str], table: Sequence[list[str]], charts: "list[Chart]") -> None:
    from tiepoint.aggregator.planning.drawing import HEIGHT, WIDTH
    from tiepoint.audit.report.page import templates

    page = templates("tiepoint.aggregator.planning").get_template("page.html")
    with writing(file, "--html") as draft:
        text = page.render(title=title, lines=lines, table=table, charts=charts, width=WIDTH, height=HEIGHT)
        draft.write_text(text, encoding="utf-8")
