"""What one world is: a plant under a grid code, and acts that each end with what the physics must show."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from tiepoint_proto.station import SUNSPEC, Station
from tiepoint_proto.station_file import parse_station
from tiepoint_proto.vocabulary import Command

Source = Literal["pv", "wind", "gas", "storage"]
SOURCES: tuple[Source, ...] = ("pv", "wind", "gas", "storage")
ACT_S, DEADLINE_S = 60.0, 45.0
"""The profiles' deadlines are shortened to this, so that a world is soon over."""
BATTERY, TRADER = "battery", "trader"
SECOND_SOURCE = "biomass"


class Plant(NamedTuple):
    """Up to three generating units, a battery, or both, and whatever else a function needs."""

    source: Source
    max_kw: float
    units_kw: tuple[float, ...]
    battery_kw: float = 0
    sky: float = 1
    """The share of their ratings that the units could make."""
    is_measured: bool = True
    """Whether the station reads the power that the weather allows."""
    states_its_ratings: bool = True
    load_kw: float = 0
    lag_s: float = 0.5
    losses: float = 0.01
    second_source_kw: float = 0
    """The rating of one more unit, which runs on fuel and makes the plant a mixed one."""
    sheddable_kw: tuple[float, ...] = ()
    """Loads besides `load_kw`."""
    reserve_percent: float = 0
    """Kept for a low frequency, where the grid code keeps none by itself."""

    @property
    def installed_kw(self) -> float:
        return sum(self.units.values()) or self.battery_kw

    @property
    def possible_kw(self) -> float:
        """What the generation could put through the meter."""
        return self.at_the_meter_kw(self.sky * sum(self.units_kw) + self.second_source_kw)

    def at_the_meter_kw(self, made_kw: float) -> float:
        lost_kw = self.losses * made_kw**2 / (sum(self.units.values()) + self.battery_kw)
        return made_kw - lost_kw - self.load_kw - sum(self.sheddable_kw)

    @property
    def free_kw(self) -> float:
        """At the meter, while nobody asks for anything."""
        return min(self.possible_kw, self.max_kw)

    @property
    def highest_kw(self) -> float:
        return min(self.possible_kw + self.battery_kw * (1 - self.losses), self.max_kw)

    @property
    def units(self) -> dict[str, float]:
        units = {f"unit-{number}": kw for number, kw in enumerate(self.units_kw, 1)}
        return units | {SECOND_SOURCE: self.second_source_kw} if self.second_source_kw else units


class Act(NamedTuple):
    """What the grid operator sends and the grid does at its start, and where the plant must be at its end."""

    commands: dict[str, float | None]
    """By the key of each point, in the vocabulary's units. None sends the count that cancels."""
    p_kw: float | None = None
    q_kvar: float | None = None
    hz: float = 50
    voltage_percent: float = 100
    load_kw: float | None = None
    half_way_kw: float | None = None
    """Where a ramp must be in the middle of the act."""
    besides: tuple[Command, ...] = ()
    """Commands that are no count on a point: a curve, an order by telephone, or a third party's."""
    sets_the_scene: bool = False
    """It only brings the plant to where the function matters, so even units that will disobey follow it."""


class World(NamedTuple):
    """One function of one grid code, on one plant."""

    seed: int
    function: str
    profile: str
    plant: Plant
    acts: tuple[Act, ...]
    options: tuple[str, ...] = ()
    obeys: bool = True
    """If not, the units and the loads take every write and act on none."""

    def __str__(self) -> str:
        heading = f"{self.function} under {self.profile}{'' if self.obeys else ', on units that do not obey'}"
        acts = (f"{ACT_S * number:g} s: {act}" for number, act in enumerate(self.acts, 1))
        return "\n".join([heading, str(self.plant), *acts])

    def station(self) -> Station:
        plant = self.plant
        nominal_kv = 110 if "transmission" in self.profile else 20
        section: dict[str, Any] = {"technology": plant.source, "max_power_kw": plant.max_kw}
        section["nominal_voltage_kv"] = nominal_kv
        if plant.source == "pv" and plant.is_measured:
            section["pv_peak_kw"] = sum(plant.units_kw) / 0.9
        if plant.second_source_kw:
            sources_kw = {plant.source: sum(plant.units_kw), SECOND_SOURCE: plant.second_source_kw}
            section["sources"] = {source: kw for source, kw in sources_kw.items() if kw}
        devices = enumerate(_devices(plant), 1)
        return parse_station(
            {
                "id": "scenario",
                "profile": self.profile,
                "plant": section,
                "operator": {"common_address": 1, "options": list(self.options)},
                "reporting": {"after_command": False},
                "frequency": {"reserve_percent": plant.reserve_percent} if plant.reserve_percent else {},
                "party": [{"id": TRADER, "role": "aggregator"}],
                "device": [each | {"address": "tcp://127.0.0.1:5020", "unit": unit} for unit, each in devices],
            }
        )


def _devices(plant: Plant) -> Iterator[dict[str, Any]]:
    """As a station file has them, without their addresses."""
    yield {"id": "meter", "role": "meter", "model": SUNSPEC}
    for name, kw in plant.units.items():
        unit: dict[str, Any] = {"id": name, "role": "inverter", "model": SUNSPEC}
        source = SECOND_SOURCE if name == SECOND_SOURCE else plant.source
        if plant.second_source_kw:
            unit["source"] = source
        if source == "wind" and plant.is_measured:
            unit |= {"model": "sungrow-sg", "signals": {"available_power": {"input": 9000, "type": "uint32"}}}
        if plant.states_its_ratings:
            unit["rated_kw"] = kw
        yield unit
    if plant.battery_kw:
        size = {"rated_kw": plant.battery_kw, "capacity_kwh": 2 * plant.battery_kw}
        yield {"id": BATTERY, "role": "storage", "model": SUNSPEC, **size}
    if plant.source == "pv" and plant.is_measured:
        yield {"id": "weather", "role": "weather", "signals": {"irradiance": {"input": 0}}}
    for number, kw in enumerate(plant.sheddable_kw, 1):
        yield {"id": f"load-{number}", "role": "load", "rated_kw": kw, "signals": {"shed": {"coil": 0}}}
