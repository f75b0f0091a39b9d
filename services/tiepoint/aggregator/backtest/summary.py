"""A backtest's result for a reader: a few sentences, a table of the strategies, and charts."""

from itertools import accumulate

from tiepoint.aggregator.backtest.run import Backtest, Recording
from tiepoint.aggregator.planning.drawing import Chart, chart
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint_proto.market import RESERVES, Asset


def sentences(backtest: Backtest) -> list[str]:
    errors = ", ".join(f"{name} {percent} %" for name, percent in backtest.forecast_error_percent.items())
    return [
        f"From {backtest.start:%Y-%m-%d %H:%M} to {backtest.end:%Y-%m-%d %H:%M} UTC, on simulated plants.",
        f"Forecast error, as RMSE of the installed power: {errors or 'nothing is forecast'}.",
        f"Link availability: {backtest.link_availability_percent} %.",
    ]


def table(backtest: Backtest) -> list[list[str]]:
    """A column for each strategy. The first row holds the headings."""
    runs = backtest.runs
    percentages = {
        "Revenue increase": [run.revenue_increase_percent for run in runs],
        "Scheduling performance": [run.scheduling_performance_percent for run in runs],
        **{f"Delivery of {each}": [run.delivery_percent.get(each) for run in runs] for each in RESERVES},
        "Re-dispatch success": [run.redispatch_success_percent for run in runs],
    }
    rows = [
        ["", *(run.strategy.capitalize() for run in runs)],
        ["Revenue", *(f"{run.revenue_eur:,.0f} EUR" for run in runs)],
        ["After penalties of", *(f"{run.penalties_eur:,.0f} EUR" for run in runs)],
    ]
    for name, percents in percentages.items():
        if set(percents) != {None}:
            rows.append([name, *("" if percent is None else f"{percent} %" for percent in percents)])
    rows.append(["Runs that gave no plan", *(str(run.failed_plans) for run in runs)])
    return rows


def charts(backtest: Backtest, portfolio: Portfolio, recording: Recording) -> list[Chart]:
    runs, start = backtest.runs, backtest.start.timestamp()
    planned, usual_eur = runs[:2], runs[2].earned_eur

    def beyond_usual(earned_eur: list[float]) -> list[float]:
        return [*accumulate(earned - usual for earned, usual in zip(earned_eur, usual_eur, strict=True))]

    figures = {
        "Revenue so far, EUR": {run.strategy: [*accumulate(run.earned_eur)] for run in runs},
        "Beyond business as usual, EUR": {run.strategy: beyond_usual(run.earned_eur) for run in runs},
        "State of charge, %": {run.strategy: run.charge_percent for run in planned},
        "Available power, kW": {
            each.id: recording.of(each.id).means(start, len(usual_eur))[:, 0].tolist()
            for each in portfolio.of(Asset.GENERATION)
        },
    }
    return [chart(title, start, lines) for title, lines in figures.items() if lines]
