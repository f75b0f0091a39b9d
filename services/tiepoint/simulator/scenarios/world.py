"""What happens in one scenario: a plant, and a script. It is plain data, so that it can be printed, shrunk and kept.

A step of the script is `WHO:WHAT[=AMOUNT]`. For a device, it is a fault of `tiepoint simulate`. The others are:

| Step                                  | Means                                                         |
| ------------------------------------- | ------------------------------------------------------------- |
| `operator:limit=KW`, `trader:limit=KW`| That party limits the plant. `owner` is a third party too.    |
| `operator:lift`                       | It lifts its limit.                                           |
| `operator:cut=1`, `operator:cut=0`    | A full cut, and its end.                                      |
| `operator:q=KVAR`                     | Reactive power is to be held.                                 |
| `operator:storage=KW`                 | The battery is to discharge, or with a minus sign to charge.  |
| `tiepoint:restart=S`                  | The services are killed, and start again after that long.     |
| `bus:stall=S`                         | The bus stores nothing for that long, and then all it was sent|
"""

from typing import Any, NamedTuple

from msgspec.structs import replace

from tiepoint_proto.station import SUNSPEC, Station
from tiepoint_proto.station_file import parse_station

METER, BATTERY = "meter", "battery"
PARTIES = ("operator", "trader", "owner")
IN_FLASH, WRITES_PER_DAY = "huawei-sun2000", 240
"""In a scenario, this model keeps its limit in flash."""
NOT_READ_BACK = "sma-tripower"
HIDE_THE_LIMIT = ("no-read-back", "unreadable-controls")
UNITS_AT_ONE_ENDPOINT = 25


class Step(NamedTuple):
    """One line of the script. Those at second 0 are the plant's habits."""

    at_s: float
    who: str
    what: str
    amount: float = 1

    def __str__(self) -> str:
        return f"{self.at_s:g} {self.who}:{self.what}={self.amount:g}"

    @staticmethod
    def parse(line: str) -> "Step":
        at, text = line.split()
        who, _, rest = text.partition(":")
        what, _, amount = rest.partition("=")
        return Step(float(at), who, what, float(amount or 1))


class Unit(NamedTuple):
    """One inverter."""

    rated_kw: float
    model: str = SUNSPEC
    steps_percent: tuple[float, ...] = ()


class World(NamedTuple):
    """The inverters are named `inverter-1` and so on."""

    units: tuple[Unit, ...]
    max_kw: float
    script: tuple[Step, ...]
    seconds: float
    battery_kw: float = 0
    absorbs_excess: bool = False
    losses: float = 0.015
    poll_s: float = 1
    seed: int = 0

    def __str__(self) -> str:
        settings = {name: value for name, value in self._asdict().items() if name not in ("units", "script")}
        units = ", ".join(f"{unit.rated_kw:g} kW {unit.model}" for unit in self.units)
        return "\n".join([units, str(settings), *map(str, self.script)])

    @property
    def inverters(self) -> dict[str, Unit]:
        return {f"inverter-{number}": unit for number, unit in enumerate(self.units, 1)}

    @property
    def can_exceed_its_contract(self) -> bool:
        return sum(unit.rated_kw for unit in self.units) + self.battery_kw > self.max_kw

    def reads_back(self, name: str) -> bool:
        """Whether that inverter's limit can be seen in its register."""
        hides_it = any(step.who == name and step.what in HIDE_THE_LIMIT for step in self.script)
        return not hides_it and self.inverters[name].model != NOT_READ_BACK

    def station(self, *more_devices: dict[str, Any]) -> Station:
        """It states none of the devices' habits."""
        devices: list[dict[str, Any]] = [{"id": METER, "role": "meter", "model": SUNSPEC, **_place(0, 1)}]
        devices += [each | _place(0, unit) for unit, each in enumerate(more_devices, 3)]
        if self.battery_kw:
            size = {"rated_kw": self.battery_kw, "capacity_kwh": 2 * self.battery_kw}
            devices.append({"id": BATTERY, "role": "storage", "model": SUNSPEC, **size, **_place(0, 2)})
        for index, (name, unit) in enumerate(self.inverters.items()):
            endpoint, number = divmod(index, UNITS_AT_ONE_ENDPOINT)
            devices.append({"id": name, "role": "inverter", "model": unit.model, **_place(1 + endpoint, 1 + number)})
            if unit.steps_percent:
                devices[-1]["steps_percent"] = unit.steps_percent
            if unit.model == NOT_READ_BACK:
                devices[-1]["rated_kvar"] = 0.6 * unit.rated_kw
        plant = {"technology": "pv", "max_power_kw": self.max_kw, "nominal_voltage_kv": 20}
        table = {
            "id": "scenario",
            "profile": "hedno",
            "plant": plant | {"poll_every": f"{self.poll_s:g}s"},
            "operator": {"listen": "127.0.0.1:2404", "common_address": 1},
            "storage": {"absorbs_excess": self.absorbs_excess},
            "party": [{"id": "trader", "role": "aggregator"}, {"id": "owner", "role": "owner"}],
            "device": devices,
        }
        station = parse_station(table)
        models = dict(station.models)
        if IN_FLASH in models:
            models[IN_FLASH] = replace(models[IN_FLASH], writes_per_day=WRITES_PER_DAY)
        return replace(station, models=models)


def _place(endpoint: int, unit: int) -> dict[str, Any]:
    return {"address": f"tcp://127.0.0.1:{5020 + endpoint}", "unit": unit}
