"""Stations for tests: the demo's, changed where a test needs it."""

import tomllib

from tiepoint.simulator.demo.station import station_text
from tiepoint_proto.files.profile_file import profile_names
from tiepoint_proto.station_file import parse_station

TOKEN = "token-of-the-trader"


def station_table(**changes):
    table = tomllib.loads(
        station_text(TOKEN, changes.get("profile", "hedno") if changes.get("profile") in profile_names() else "hedno")
    )
    table["party"] += [{"id": "owner", "role": "owner"}, {"id": "agent", "role": "mv_representative"}]
    for key, change in changes.items():
        if callable(change):
            table[key] = change(table[key])
        else:
            table[key] = table.get(key, {}) | change if isinstance(change, dict) else change
    return table


def make_station(**changes):
    """A dict is merged into its section, a function is applied to it, and anything else replaces it."""
    return parse_station(station_table(**changes))


def with_devices(*more, inverters=None):
    """For `device=`: the demo's devices, with changes to its two inverters, and others at the same address."""

    def change(devices):
        for device, changes in zip(devices, inverters or (), strict=False):
            device |= changes
        return devices + [{"address": devices[0]["address"], "unit": unit} | each for unit, each in enumerate(more, 10)]

    return change


BATTERY = {"id": "battery", "role": "storage", "model": "sunspec", "rated_kw": 500, "capacity_kwh": 1000}
