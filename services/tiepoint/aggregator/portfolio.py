"""The portfolio file: the resources, where they are, and how they are to be planned."""

import math
import zoneinfo
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import replace

from tiepoint_proto.files.faults import naming
from tiepoint_proto.files.toml_file import convert, read_toml
from tiepoint_proto.market import OF_ASSET, Asset, Kw, Service
from tiepoint_proto.station import Id, Positive
from tiepoint_proto.values import Duration, Section

Share = Annotated[float, Meta(ge=0, le=1)]
Moment = Annotated[datetime, Meta(tz=True)]

MOST_RESOURCES = 50
FFR_OF_A_ROTOR = 0.1
"""The share of its rating that a turbine can give from its inertia."""
_ASSETS = {"battery": Asset.STORAGE, "wind": Asset.GENERATION, "pv": Asset.GENERATION, "load": Asset.LOADS}
_USUAL = OF_ASSET | {Asset.GENERATION: (Service.FCR_DOWN, Service.AFRR_DOWN, Service.VOLTAGE)}


class Resource(Section, frozen=True, kw_only=True):
    """A battery, a wind farm, a PV plant or a group of loads that the aggregator plans as one."""

    id: Id
    kind: Literal["battery", "wind", "pv", "load"]
    power_kw: Positive
    station: Id | None = None
    services: tuple[Service, ...] | None = None
    reactive_kvar: Kw = 0
    cost_eur_mwh: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    """Of what a battery gives, or a load sheds. A load without one is shed only for a reserve."""
    forecast: str | None = None
    energy_kwh: Positive | None = None
    round_trip_efficiency: Annotated[float, Meta(ge=0.01, le=1)] = 1
    state_of_charge: Share = 0.5
    final_state_of_charge: Share | None = None
    min_state_of_charge: Share = 0
    max_state_of_charge: Share = 1

    def __post_init__(self) -> None:
        if (self.kind == "battery") != (self.energy_kwh is not None):
            raise ValueError("a battery, and nothing else, needs energy_kwh")
        if foreign := set(self.services or ()) - {Service.ENERGY, *OF_ASSET[self.asset]}:
            raise ValueError(f"services: a resource of kind {self.kind} cannot give {min(foreign)}")
        if not self.min_state_of_charge <= self.final_charge <= self.max_state_of_charge:
            raise ValueError("the final state of charge must be from min_state_of_charge to max_state_of_charge")

    @property
    def asset(self) -> Asset:
        return _ASSETS[self.kind]

    @property
    def site(self) -> str:
        return self.station or self.id

    @property
    def reserves(self) -> tuple[Service, ...]:
        able = _USUAL[self.asset] if self.services is None else self.services
        return tuple(each for each in OF_ASSET[self.asset] if each in able)

    @property
    def each_way(self) -> float:
        return math.sqrt(self.round_trip_efficiency)

    @property
    def final_charge(self) -> float:
        return self.state_of_charge if self.final_state_of_charge is None else self.final_state_of_charge

    def spare_kwh(self, charge: float) -> tuple[float, float]:
        """What a battery can still give and take at its terminals."""
        kwh = self.energy_kwh or 0
        return (
            max(0.0, charge - self.min_state_of_charge) * kwh * self.each_way,
            max(0.0, self.max_state_of_charge - charge) * kwh / self.each_way,
        )

    def drawn(self, kw: float, hours: float) -> float:
        """How far that power lowers a battery's state of charge."""
        return (kw / self.each_way if kw > 0 else kw * self.each_way) * hours / (self.energy_kwh or math.inf)


class Limit(Section, frozen=True, kw_only=True):
    """A limit on a station that the grid operator has announced."""

    station: Id
    kw: Kw
    start: Moment | None = field(default=None, name="from")
    until: Moment | None = None

    @property
    def span(self) -> tuple[float, float]:
        return self.start.timestamp() if self.start else 0, self.until.timestamp() if self.until else math.inf


class Portfolio(Section, frozen=True, kw_only=True):
    """A portfolio file: the resources, the announced limits, and the settings of planning and dispatch."""

    party: Id = "aggregator"
    prices: str | None = None
    time_zone: str = "UTC"
    gate_closes_at: Annotated[int, Meta(ge=0, le=23)] = 12
    scenarios: Annotated[int, Meta(ge=1, le=50)] = 1
    risk_aversion: Share = 0
    reserve_lasts: Duration = Duration(900)
    plan_every: Duration = Duration(900)
    services_stop_after: Duration = Duration(300)
    loads_stay_shed_for: Duration = Duration(900)
    resources: Annotated[tuple[Resource, ...], Meta(min_length=1, max_length=MOST_RESOURCES)] = field(name="resource")
    limits: tuple[Limit, ...] = field(default=(), name="limit")

    def __post_init__(self) -> None:
        self._require_positive("plan_every", "loads_stay_shed_for")
        if not 1 <= self.services_stop_after <= 1800:
            raise ValueError("services_stop_after must be from 1s to 1800s")
        try:
            zoneinfo.ZoneInfo(self.time_zone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f'time_zone {self.time_zone!r} is unknown; use a name like "Europe/Paris"') from None
        for name, count in Counter(each.id.lower() for each in self.resources).items():
            if count > 1:
                raise ValueError(f"resource.id: two resources are called {name}; change one")
        for (site, asset), count in Counter((each.site, each.asset) for each in self.resources).items():
            if count > 1:
                raise ValueError(f"resource.station: two resources are the {asset} of {site}; make them one")
        if unknown := {limit.station for limit in self.limits} - set(self.sites):
            raise ValueError(f"limit.station: no resource is at {min(unknown)}")

    @property
    def zone(self) -> zoneinfo.ZoneInfo:
        return zoneinfo.ZoneInfo(self.time_zone)

    @property
    def sites(self) -> dict[str, list[Resource]]:
        return {one.site: [each for each in self.resources if each.site == one.site] for one in self.resources}

    def of(self, asset: Asset) -> list[Resource]:
        return [each for each in self.resources if each.asset is asset]


def load_portfolio(path: Path) -> Portfolio:
    """The files that it names are looked for beside it."""

    def beside(name: str | None) -> str | None:
        return name and str((path.parent / name.replace("\\", "/").replace("\0", "")).absolute())

    with naming(path):
        found = convert(read_toml(path), Portfolio)
    resources = tuple(replace(each, forecast=beside(each.forecast)) for each in found.resources)
    return replace(found, prices=beside(found.prices), resources=resources)
