"""Stations for tests: the demo's, changed where a test needs it."""

import tomllib

from tiepoint.testbench.demo import station_text
from tiepoint_proto.station_file import parse_station

TOKEN = "token-of-the-trader"


def station_table(**changes):
    table = tomllib.loads(station_text(TOKEN))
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
