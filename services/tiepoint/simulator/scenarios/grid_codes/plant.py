"""What one world is: a plant under a grid code, and acts that each end with what the physics must show."""

from typing import Any, Literal, NamedTuple

from tiepoint_proto.station import SUNSPEC, Station
from tiepoint_proto.station_file import parse_station

Source = Literal["pv", "wind", "gas", "storage"]
SOURCES: tuple[Source, ...] = ("pv", "wind", "gas", "storage")
ACT_S, DEADLINE_S = 60.0, 45.0
"""The profiles' deadlines are shortened to this, so that a world is soon over."""
BATTERY = "battery"


class Plant(NamedTuple):
    """Up to three generating units, a battery, or both."""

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

    @property
    def installed_kw(self) -> float:
        return sum(self.units_kw) or self.battery_kw

    @property
    def possible_kw(self) -> float:
        """What the generation could put through the meter."""
        made_kw = self.sky * sum(self.units_kw)
        return made_kw - self.losses * made_kw**2 / (sum(self.units_kw) + self.battery_kw) - self.load_kw

    @property
    def free_kw(self) -> float:
        """At the meter, while nobody asks for anything."""
        return min(self.possible_kw, self.max_kw)

    @property
    def highest_kw(self) -> float:
        return min(self.possible_kw + self.battery_kw * (1 - self.losses), self.max_kw)

    @property
    def units(self) -> dict[str, float]:
        return {f"unit-{number}": kw for number, kw in enumerate(self.units_kw, 1)}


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


class World(NamedTuple):
    """One function of one grid code, on one plant."""

    seed: int
    function: str
    profile: str
    plant: Plant
    acts: tuple[Act, ...]
    options: tuple[str, ...] = ()
    obeys: bool = True
    """If not, the units take every write and act on none."""

    def __str__(self) -> str:
        heading = f"{self.function} under {self.profile}{'' if self.obeys else ', on units that do not obey'}"
        acts = (f"{ACT_S * number:g} s: {act}" for number, act in enumerate(self.acts, 1))
        return "\n".join([heading, str(self.plant), *acts])

    def station(self) -> Station:
        plant = self.plant
        devices: list[dict[str, Any]] = [{"id": "meter", "role": "meter", "model": SUNSPEC}]
        for name, kw in plant.units.items():
            devices.append({"id": name, "role": "inverter", "model": SUNSPEC})
            if plant.source == "wind" and plant.is_measured:
                devices[-1] |= {
                    "model": "sungrow-sg",
                    "signals": {"available_power": {"input": 9000, "type": "uint32"}},
                }
            if plant.states_its_ratings:
                devices[-1]["rated_kw"] = kw
        if plant.battery_kw:
            size = {"rated_kw": plant.battery_kw, "capacity_kwh": 2 * plant.battery_kw}
            devices.append({"id": BATTERY, "role": "storage", "model": SUNSPEC, **size})
        nominal_kv = 110 if "transmission" in self.profile else 20
        section = {"technology": plant.source, "max_power_kw": plant.max_kw, "nominal_voltage_kv": nominal_kv}
        if plant.source == "pv" and plant.is_measured:
            devices.append({"id": "weather", "role": "weather", "signals": {"irradiance": {"input": 0}}})
            section["pv_peak_kw"] = sum(plant.units_kw) / 0.9
        return parse_station(
            {
                "id": "scenario",
                "profile": self.profile,
                "plant": section,
                "operator": {"common_address": 1, "options": list(self.options)},
                "reporting": {"after_command": False},
                "device": [each | {"address": "tcp://127.0.0.1:5020", "unit": n} for n, each in enumerate(devices, 1)],
            }
        )
