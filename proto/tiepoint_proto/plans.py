"""A portfolio's plan, and how its delivery is shown. docs/aggregator.md explains the fields."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from tiepoint_proto.market import PRODUCTS, Duties, Service

STEP_S, MOST_STEPS = 900, 192
STEP_H = STEP_S / 3600


class Step(Struct):
    """A quarter of an hour of a plan: what is sold, and what each resource does for it."""

    start: datetime
    offers: dict[str, float] = {}
    """The kW sold of each product, and of energy."""
    duties: dict[str, Duties] = {}
    """By resource, as are the next two."""
    power_kw: dict[str, float] = {}
    state_of_charge: dict[str, float] = {}
    """At the step's end."""
    prices: dict[str, float] = {}

    def owed_kw(self, service: Service) -> float:
        return sum(kw for product, kw in self.offers.items() if service in PRODUCTS.get(product, ()))


class Plan(Struct, kw_only=True):
    """A portfolio's steps for up to 48 hours, with how they were found and what they are expected to earn."""

    method: Literal["deterministic", "stochastic", "manual"]
    revenue_eur: float = 0
    shortfall_risk: float = 0
    """The share of the offered reserves that is expected not to be there."""
    gap: float = 0
    build_s: float = 0
    solve_s: float = 0
    merit_order: dict[Service, list[str]] = {}
    steps: list[Step]

    def step_at(self, t: float) -> Step | None:
        index = int((t - self.steps[0].start.timestamp()) // STEP_S)
        return self.steps[index] if 0 <= index < len(self.steps) else None


class ResourceView(Struct):
    """One resource as it is now: its duties, its power and any problem."""

    id: str
    kind: str
    station: str
    duties: Duties
    direct: bool
    power_kw: float | None
    state_of_charge: float | None
    problem: str | None


class ServiceView(Struct):
    """How much of one reserve is offered now, and how much of that the resources have been given."""

    service: Service
    offered_kw: float
    placed_kw: float


class PortfolioView(Struct):
    """The aggregator's answer to every question: the portfolio as it is now."""

    at: datetime
    mode: Literal["normal", "manual", "no plan"]
    planned_at: datetime | None
    planned_because: str
    problem: str | None
    """Why the last planning run gave no plan."""
    revenue_eur: float | None
    has_manual_plan: bool
    resources: list[ResourceView]
    services: list[ServiceView]
    steps: list[Step]
    """The coming six hours."""
    delivered: list[tuple[float, float | None, float]]
    """For the last hour, every 5 s: seconds since 1970, the kW planned, and the kW given."""
