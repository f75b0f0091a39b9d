"""Runs a portfolio over recorded series on simulated time, once for each way of planning."""

import math
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from tiepoint.aggregator.backtest.earnings import TICK_S, Ledger, Run, percent_of
from tiepoint.aggregator.backtest.ideal_plants import IdealPlants, Instant
from tiepoint.aggregator.dispatch.merit_order import Dispatcher, View
from tiepoint.aggregator.forecasting.forecaster import Forecaster
from tiepoint.aggregator.forecasting.quantiles import LEVELS, read_forecast
from tiepoint.aggregator.planning.outlook import look_ahead
from tiepoint.aggregator.planning.prices import Prices
from tiepoint.aggregator.planning.run import checked_plan
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint.aggregator.series import SHARED_COLUMNS, Series, minute, read_columns
from tiepoint.aggregator.table_times import START
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files import notes
from tiepoint_proto.files.faults import naming
from tiepoint_proto.files.headings import Column
from tiepoint_proto.files.sheets import read_table
from tiepoint_proto.market import Asset, Service
from tiepoint_proto.plans import MOST_STEPS, STEP_S, Plan, Step
from tiepoint_proto.station import Station

MOST_DAYS = 370
USUAL, PERFECT = "business as usual", "perfect foresight"


class Backtest(Struct, rename={"start": "from", "end": "to"}):
    """The result of a backtest: its period, how good its forecasts and links were, and a run for each strategy."""

    start: datetime
    end: datetime
    forecast_error_percent: dict[str, float]
    link_availability_percent: float
    runs: list[Run]


class Recording:
    """The series file: what each generator could have made, with any outages, frequency, aFRR signal and weather."""

    def __init__(self, path: Path, portfolio: Portfolio, frequency: Series | None) -> None:
        self._generators, self._frequency = portfolio.of(Asset.GENERATION), frequency
        needed = [each.id for each in self._generators]
        known: dict[str, str | None] = {**dict.fromkeys(needed, "kW"), "frequency": "Hz", "afrr": "p.u."}
        known |= dict.fromkeys(f"out:{each.id}" for each in portfolio.resources)
        columns = {"start": START} | SHARED_COLUMNS | dict.fromkeys(known, Column())
        with read_table(path, columns, ("start", *needed)) as sheet:
            self.weather = [name for name in sheet.names if name.startswith("weather") and name not in known]
            units = {name: unit for name, unit in known.items() if name in sheet.names} | dict.fromkeys(self.weather)
            self._names = list(units)
            self.series = read_columns(sheet, units, portfolio.zone, gaps=True)
        self._path = path

    def of(self, *names: str) -> Series:
        return self.series._replace(values=self.series.values[:, [self._names.index(name) for name in names]])

    def require(self, start: float, end: float) -> None:
        """Gaps are allowed only in what is learned from."""
        for name in (name for name in self._names if name not in self.weather):
            for index in np.flatnonzero(np.isnan(self.of(name).means(start, int((end - start) // STEP_S)))):
                raise BadInputError(f"{self._path}: {name} has a gap at {minute(start + index * STEP_S)}")

    def at(self, t: float) -> Instant:
        row = dict(zip(self._names, self.series.at(t).tolist(), strict=True))
        return Instant(
            {each.id: max(0.0, min(row[each.id], each.power_kw)) for each in self._generators},
            frozenset(name.removeprefix("out:") for name, value in row.items() if name.startswith("out:") and value),
            float(self._frequency.at(t)[0]) if self._frequency else row.get("frequency"),
            max(-1.0, min(row.get("afrr", 0), 1.0)),
        )


class Backtester:
    """Runs a backtest: the same recording under four strategies, each with fresh plants and its own ledger."""

    def __init__(
        self,
        portfolio: Portfolio,
        prices: Prices,
        recording: Recording,
        stations: Mapping[str, Station],
        every_s: float,
    ) -> None:
        """A generator without a forecast file gets a forecaster, which learns from the series before the prices."""
        if Service.ENERGY not in prices:
            raise BadInputError("a backtest needs prices of energy")
        self._portfolio, self._prices, self._recording, self._stations = portfolio, prices, recording, stations
        self._every_s, self._generators = every_s, portfolio.of(Asset.GENERATION)
        self._start = STEP_S * math.ceil(prices[Service.ENERGY].start / STEP_S)
        self._end = min(prices[Service.ENERGY].end, recording.series.end) // STEP_S * STEP_S
        if not self._start < self._end <= self._start + MOST_DAYS * 86400:
            raise BadInputError(f"the prices and the series must have from one step to {MOST_DAYS} days in common")
        recording.require(self._start, self._end)
        weather = recording.of(*recording.weather) if recording.weather else None
        self._forecasters: dict[str, Forecaster] = {}
        for each in (each for each in self._generators if not each.forecast):
            with naming(f"{each.id}, before the first price"):
                self._forecasters[each.id] = Forecaster(recording.of(each.id), each.power_kw, weather, self._start)
        self._issued = cache(self._issue)

    def compare(self, progress: Callable[[float], object]) -> Backtest:
        """`progress` is told what share is done."""
        whole, energy = self._portfolio, {str(Service.ENERGY): self._prices[Service.ENERGY]}
        single = replace(whole, scenarios=1)
        limits = tuple(each for each in whole.limits if any(one.site == each.station for one in self._generators))
        strategies = {
            "stochastic": (whole if whole.scenarios > 1 else replace(whole, scenarios=10), self._prices),
            "deterministic": (single, self._prices),
            USUAL: (replace(single, resources=tuple(self._generators), limits=limits), energy),
            PERFECT: (single, self._prices),
        }
        runs = {
            name: self._run(name, *given, lambda share, done=done: progress((done + share) / len(strategies)))  # type: ignore[misc]
            for done, (name, given) in enumerate(strategies.items())
        }
        for run in runs.values():
            run.revenue_increase_percent = percent_of(
                run.revenue_eur - runs[USUAL].revenue_eur, runs[USUAL].revenue_eur
            )
            run.scheduling_performance_percent = percent_of(run.revenue_eur, runs[PERFECT].revenue_eur)
        outs = [len(self._recording.at(t).out) for t in np.arange(self._start, self._end, TICK_S)]
        return Backtest(
            datetime.fromtimestamp(self._start, UTC),
            datetime.fromtimestamp(self._end, UTC),
            {each.id: round(100 * self._error_kw(each.id) / each.power_kw, 1) for each in self._generators},
            round(100 - 100 * float(np.mean(outs)) / len(whole.resources), 2),
            list(runs.values()),
        )

    def _issue(self, t: float) -> dict[str, Series]:
        return {
            each.id: read_forecast(Path(each.forecast), notes.warn, t, self._portfolio.zone)
            if each.forecast
            else self._forecasters[each.id].forecast(t)
            for each in self._generators
        }

    def _truth(self, t: float) -> dict[str, Series]:
        count = min(MOST_STEPS, int((self._end - t) // STEP_S))
        steps = {each.id: self._recording.of(each.id).means(t, count) for each in self._generators}
        return {name: Series(t, STEP_S, each.repeat(len(LEVELS) + 1, axis=1)) for name, each in steps.items()}

    def _error_kw(self, name: str) -> float:
        """Over every lead of every forecast."""
        misses = []
        for t in np.arange(self._start, self._end, self._every_s) // STEP_S * STEP_S:
            true_kw = self._truth(t)[name].values[:, 0]
            forecast_kw = self._issued(t)[name].means(t, len(true_kw))[:, 0]
            misses.append(forecast_kw - true_kw)
        return float(np.sqrt(np.nanmean(np.concatenate(misses) ** 2)))

    def _run(self, strategy: str, portfolio: Portfolio, prices: Prices, progress: Callable[[float], object]) -> Run:
        plants, dispatcher = IdealPlants(self._portfolio, self._stations), Dispatcher(self._portfolio)
        ledger = Ledger(self._portfolio, prices)
        failed = 0
        planned_for: tuple[float, frozenset[str]] | None = None
        plan: Plan | None = None
        out = self._recording.at(self._start).out
        for t in map(float, range(int(self._start), int(self._end), TICK_S)):
            instant = self._recording.at(t)
            views = plants.views(instant, t)
            period = (t - self._start) // self._every_s
            if (period, out) != planned_for and portfolio.resources:
                planned_for = period, out
                before = plan
                plan = self._plan(portfolio, prices, t, views, before, perfect=strategy == PERFECT)
                if plan is before:
                    failed += 1
                progress((t - self._start) / (self._end - self._start))
            out = instant.out  # A reserve is moved first, and the plan follows a tick later.
            step = (plan and plan.step_at(t)) or Step(datetime.fromtimestamp(t, UTC))
            sent = dispatcher.dispatch(step, plan.merit_order if plan else {}, views, {}, instant.activation, t)
            ledger.enter(step, sent, views, plants.step(sent.duties, instant, t, TICK_S))
            if (t + TICK_S) % STEP_S == 0:
                ledger.settle(step, t + TICK_S - STEP_S, plants.charges)
        return replace(ledger.result(strategy, plants.charges), failed_plans=failed)

    def _plan(
        self,
        portfolio: Portfolio,
        prices: Prices,
        t: float,
        views: Mapping[str, View],
        before: Plan | None,
        *,
        perfect: bool,
    ) -> Plan | None:
        """As in the service, the last good plan stays."""
        step_start = t - t % STEP_S
        if perfect:
            forecasts = self._truth(step_start)
            views = {name: view._replace(available_kw=None) for name, view in views.items()}
        else:
            forecasts = self._issued(step_start)
        try:
            return checked_plan(portfolio, look_ahead(portfolio, prices, forecasts, lambda _: None, t, views, before))
        except BadInputError:
            if before is None:
                raise
            return before
