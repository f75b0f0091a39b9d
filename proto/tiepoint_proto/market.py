"""What an aggregator sells, and what it asks of a station for that."""

from collections.abc import Mapping
from enum import StrEnum, auto
from typing import Annotated, Self

from msgspec import Meta, Struct

Kw = Annotated[float, Meta(ge=0, le=1e9)]
SignedKw = Annotated[float, Meta(ge=-1e9, le=1e9)]


class Service(StrEnum):
    """What can be sold: energy, a reserve in one direction, or support of the local grid."""

    ENERGY = auto()
    FCR_UP = auto()
    FCR_DOWN = auto()
    FFR = auto()
    AFRR_UP = auto()
    AFRR_DOWN = auto()
    RAMP_RATE = auto()
    PEAK_SHAVING = auto()
    VOLTAGE = auto()


class Asset(StrEnum):
    """The parts of a station that can each be given duties."""

    GENERATION = auto()
    STORAGE = auto()
    LOADS = auto()


RESERVES: tuple[Service, ...] = tuple(service for service in Service if service is not Service.ENERGY)
UP = (Service.FCR_UP, Service.FFR, Service.AFRR_UP, Service.RAMP_RATE)
DOWN = (Service.FCR_DOWN, Service.AFRR_DOWN, Service.RAMP_RATE, Service.PEAK_SHAVING)
BALANCING = (Service.FCR_UP, Service.FCR_DOWN, Service.FFR, Service.AFRR_UP, Service.AFRR_DOWN)
SMOOTHING = (Service.RAMP_RATE, Service.PEAK_SHAVING)
"""At one station these would undo the balancing services, and the meter could not tell them apart."""
OF_ASSET = {
    Asset.GENERATION: (*BALANCING, Service.VOLTAGE),
    Asset.STORAGE: RESERVES,
    Asset.LOADS: (Service.AFRR_UP,),
}
PRODUCTS: dict[str, tuple[Service, ...]] = {
    **{service: (service,) for service in RESERVES},
    "fcr": (Service.FCR_UP, Service.FCR_DOWN),
    "afrr": (Service.AFRR_UP, Service.AFRR_DOWN),
}
"""What can have a price beside energy, and the services that each kW of it takes."""


class Duties(Struct, frozen=True, omit_defaults=True):
    """What one asset is asked to do. A reserve is the kW held for it, and voltage support the kvar."""

    energy: SignedKw | None = None
    """What the storage gives, what the loads shed, or the most that the generation makes and holds back."""
    fcr_up: Kw = 0
    fcr_down: Kw = 0
    ffr: Kw = 0
    afrr_up: Kw = 0
    afrr_down: Kw = 0
    ramp_rate: Kw = 0
    peak_shaving: Kw = 0
    voltage: Kw = 0
    activation: SignedKw = 0
    """How much of the aFRR is called for."""
    simulated_hz: Annotated[float, Meta(ge=40, le=70)] | None = None
    """For a test: FCR and FFR follow this and not the meter. The grid operator's functions never do."""

    @classmethod
    def of(cls, energy: float | None, shares: Mapping[Service, float]) -> Self:
        return cls(energy, **{service.value: round(kw, 3) for service, kw in shares.items() if round(kw, 3)})

    def kw(self, *services: Service) -> float:
        return sum(getattr(self, service) or 0 for service in services)
