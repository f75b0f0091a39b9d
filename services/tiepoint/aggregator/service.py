"""Dispatches twice a second, plans again beside that, and answers the console."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from tiepoint.aggregator.dispatch.merit_order import Dispatch, Dispatcher, View
from tiepoint.aggregator.dispatch.standing_command import StandingCommand
from tiepoint.aggregator.dispatch.views import view_of
from tiepoint.aggregator.planning.manual import read_manual_plan
from tiepoint.aggregator.planning.run import plan_from_files
from tiepoint.aggregator.portfolio import Portfolio, Resource, load_portfolio
from tiepoint.aggregator.state import StateStore
from tiepoint.runtime.bus.calls import RefusalError, answering
from tiepoint.runtime.bus.connection import Bus, FencedError
from tiepoint.runtime.fleet.heartbeats import FLEET
from tiepoint.runtime.fleet.sites import StationsInReach
from tiepoint.runtime.service import Context, Health, Service
from tiepoint_proto import questions
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.market import OF_ASSET, RESERVES, Asset, Duties
from tiepoint_proto.plans import STEP_S, Plan, PortfolioView, ResourceView, ServiceView, Step
from tiepoint_proto.subjects import PORTFOLIO
from tiepoint_proto.vocabulary import Command, Control

logger = logging.getLogger("aggregator")

_TICK_S, _TRACE_EVERY_S = 0.5, 5
_SIGNAL_LASTS_S = 60.0
_SETTLES_S, _FIRST_REPORTS_S = 2.0, 10.0
_SHOWN_STEPS = 24


def service(context: Context) -> Service:
    if not (path := context.portfolio):
        raise BadInputError("the aggregator needs a portfolio: give --portfolio or TIEPOINT_PORTFOLIO")
    portfolio = load_portfolio(path)

    async def work(_: str, health: Health) -> None:
        while True:
            try:
                await Aggregator(context.bus, portfolio, health, context.sites).run()
            except* FencedError:
                logger.warning("another replica has stored a plan; starting over from that")

    return Service(for_the_fleet=work)


class Aggregator:
    """The running service for one portfolio: it joins the stations' states, the planner and the dispatcher."""

    def __init__(self, bus: Bus, portfolio: Portfolio, health: Health, sites: Sequence[str]) -> None:
        self._bus, self._portfolio, self._health = bus, portfolio, health
        self._stations = StationsInReach(bus, portfolio.sites, sites)
        self._store, self._dispatcher = StateStore(bus), Dispatcher(portfolio)
        self._duty_commands = {each.id: self._standing_command(each.site, each) for each in portfolio.resources}
        self._voltage_commands = {site: self._standing_command(site) for site in portfolio.sites}
        self._views: dict[str, View] = {}
        self._dispatched = Dispatch({}, {}, {}, {})
        self._afrr_share = 0.0
        self._afrr_received_at = -math.inf
        self._trace = deque[tuple[float, float | None, float]](maxlen=3600 // _TRACE_EVERY_S)
        """The time, the kW planned and the kW given, for the last hour."""
        self._problem: str | None = None

    def _standing_command(self, site: str, resource: Resource | None = None) -> StandingCommand:
        portfolio = self._portfolio
        is_load = resource and resource.asset is Asset.LOADS
        lasts_s = portfolio.loads_stay_shed_for if is_load else portfolio.services_stop_after
        same_kw = 0.01 * resource.power_kw if resource else 0
        return StandingCommand(self._stations, site, lasts_s, same_kw)

    async def run(self) -> None:
        await self._store.recall()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._stations.run())
            for standing_command in (*self._duty_commands.values(), *self._voltage_commands.values()):
                tasks.create_task(standing_command.run())
            # Else the first plan would be made, and its offers fixed, as if the stations were not there.
            ends = time.monotonic() + _FIRST_REPORTS_S
            while not all(view.rating_kw for view in self._current_views().values()) and time.monotonic() < ends:
                await asyncio.sleep(0.1)
            self._dispatch()
            tasks.create_task(self._keep_planning())
            async with answering(self._bus, "aggregator", PORTFOLIO, self._answer):
                self._health.ready = True
                while True:
                    await asyncio.sleep(_TICK_S)
                    self._dispatch()

    def _current_views(self) -> dict[str, View]:
        """A resource whose station refuses its duties counts as out of service."""
        views = {}
        for each in self._portfolio.resources:
            view = view_of(each, self._stations.state(each.site))
            if refusal := self._duty_commands[each.id].refusal:
                view = view._replace(rating_kw=0, problem=refusal)
            views[each.id] = view
        return views

    def _in_force(self, t: float) -> tuple[Plan, Step] | tuple[None, None]:
        """A manual plan goes first, for the steps that it has."""
        for plan in self._store.state.manual, self._store.state.plan:
            if plan and (step := plan.step_at(t)):
                return plan, step
        return None, None

    def _dispatch(self) -> None:
        t, now, party = time.time(), time.monotonic(), self._portfolio.party
        plan, step = self._in_force(t)
        self._views = self._current_views()
        activation = self._afrr_share if now - self._afrr_received_at < _SIGNAL_LASTS_S else 0
        self._dispatched = self._dispatcher.dispatch(
            step or Step(datetime.now(UTC)),
            plan.merit_order if plan else {},
            self._views,
            self._store.state.direct,
            activation,
            now,
        )
        duties = self._dispatched.duties
        for site, resources in self._portfolio.sites.items():
            standing = self._stations.state(site).standing.in_force
            for each in resources:
                own = None if duties[each.id] == Duties() else duties[each.id]
                command = Command(party, Control.SERVICES, 1 if own else None, each.asset, duties=own)
                self._duty_commands[each.id].want(command, standing)
            on = 1 if any(duties[each.id].voltage for each in resources) else None
            self._voltage_commands[site].want(Command(party, Control.Q_OF_U_ON, on, "voltage"), standing)
        if not self._trace or t - self._trace[-1][0] >= _TRACE_EVERY_S:
            planned_kw = round(sum(step.power_kw.values()), 1) if step and len(step.power_kw) == len(duties) else None
            self._trace.append((round(t, 1), planned_kw, sum(view.power_kw or 0 for view in self._views.values())))

    def _circumstances(self) -> dict[str, object]:
        """A change of any is a reason to plan again, in those words."""
        portfolio, state = self._portfolio, self._store.state
        files = filter(None, (portfolio.prices, *(each.forecast for each in portfolio.resources)))
        return {
            "a limit has changed": {name: view.limit_kw for name, view in self._views.items()},
            "a resource has dropped out or come back": set(self._dispatched.problems),
            "a person has taken or given back control": (set(state.direct), state.manual is None),
            "a file has changed": [_written_at(Path(name)) for name in files],
            "it was time": time.time() // portfolio.plan_every,
        }

    async def _keep_planning(self) -> None:
        reason = "the aggregator has started"
        while True:
            known = self._circumstances()
            await self._plan(reason)
            while not (reason := self._first_change_since(known)):
                await asyncio.sleep(_TICK_S)
            await asyncio.sleep(_SETTLES_S)

    def _first_change_since(self, known: dict[str, object]) -> str:
        """Empty if there is none."""
        for reason, circumstance in self._circumstances().items():
            if circumstance != known[reason]:
                return reason
        return ""

    async def _plan(self, reason: str) -> None:
        unusable = {*self._dispatched.problems, *self._store.state.direct}
        views = {name: view._replace(rating_kw=0) if name in unusable else view for name, view in self._views.items()}
        planning = partial(plan_from_files, self._portfolio, logger.warning, time.time(), views, self._store.state.plan)
        try:
            plan = await asyncio.to_thread(planning)
        except BadInputError as error:
            logger.error("the last plan stays in force: %s", error)
            self._problem, self._health.problems = str(error), {FLEET: f"cannot plan: {error}"}
        else:
            await self._store.change("aggregator", plan=plan, planned_at=datetime.now(UTC), planned_because=reason)
            self._problem, self._health.problems = None, {}
            logger.info("planned %.0f EUR over %d steps, as %s", plan.revenue_eur, len(plan.steps), reason)

    async def _answer(self, _: str, asked: questions.OfThePortfolio) -> PortfolioView:
        if asked.party not in (None, self._portfolio.party):
            raise RefusalError(403, "the portfolio is another party's")
        match asked:
            case questions.SetManualPlan(csv=csv):
                reading = partial(
                    read_manual_plan, csv or "", self._portfolio, time.time(), self._views, self._store.state.plan
                )
                await self._store.change(asked.by, manual=None if csv is None else await asyncio.to_thread(reading))
            case questions.TakeControl(resource=name, duties=duties):
                self._require_able(name, duties or Duties())
                await self._store.change(asked.by, direct={name: duties})
            case questions.Activate(share=share):
                self._afrr_share, self._afrr_received_at = share, time.monotonic()
        if not isinstance(asked, questions.ShowPortfolio):
            self._dispatch()
        return self._view()

    def _require_able(self, name: str, duties: Duties) -> None:
        if not (resource := next((each for each in self._portfolio.resources if each.id == name), None)):
            raise RefusalError(404, f"there is no resource {name}")
        for service in filter(duties.kw, RESERVES):
            if service not in OF_ASSET[resource.asset]:
                raise RefusalError(400, f"a resource of kind {resource.kind} cannot give {service}")
        if max(abs(duties.energy or 0), *map(duties.kw, RESERVES)) > resource.power_kw:
            raise RefusalError(400, f"{name} has only {resource.power_kw:g} kW")
        if resource.asset is not Asset.STORAGE and (duties.energy or 0) < 0:
            raise RefusalError(400, "only a battery's energy can be negative")

    def _view(self) -> PortfolioView:
        t, state = time.time(), self._store.state
        duties, short_kw, _, problems = self._dispatched
        plan, step = self._in_force(t)
        return PortfolioView(
            at=datetime.now(UTC),
            mode="no plan" if not plan else "manual" if plan is state.manual else "normal",
            planned_at=state.planned_at,
            planned_because=state.planned_because,
            problem=self._problem,
            revenue_eur=state.plan.revenue_eur if state.plan else None,
            has_manual_plan=bool(state.manual and state.manual.steps[-1].start.timestamp() + STEP_S > t),
            resources=[
                ResourceView(
                    each.id,
                    each.kind,
                    each.site,
                    duties[each.id],
                    each.id in state.direct,
                    self._views[each.id].power_kw,
                    self._views[each.id].charge,
                    problems.get(each.id),
                )
                for each in self._portfolio.resources
            ],
            services=[
                ServiceView(each, round(kw, 1), round(kw - short_kw[each], 1))
                for each in RESERVES
                if step and (kw := step.owed_kw(each))
            ],
            steps=[each for index in range(_SHOWN_STEPS) if (each := self._in_force(t + index * STEP_S)[1])],
            delivered=list(self._trace),
        )


def _written_at(file: Path) -> int | None:
    try:
        return file.stat().st_mtime_ns
    except OSError:
        return None
