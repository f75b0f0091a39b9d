"""Where a station's settings ask less of the plant than its grid code does.

`tiepoint check` warns of these, and an audit puts them at its top. The grid code is always this release's own profile
of it, so that a station cannot bring its own yardstick along.
"""

from collections.abc import Iterator
from pathlib import Path

from tiepoint_proto.files.profile_file import Table, profile_names, read_profile
from tiepoint_proto.profile import Technology
from tiepoint_proto.station import Station
from tiepoint_proto.values import Duration

_WIDEST_THRESHOLD_HZ, _STEEPEST_DROOP_PERCENT = 0.5, 12
"""Commission Regulation (EU) 2016/631, 13(2)."""


def leniencies(station: Station) -> Iterator[str]:
    code = _grid_code(station)
    yield from _of_the_deadlines(station, code)
    frequency = station.frequency
    if frequency.over_by_hz > _WIDEST_THRESHOLD_HZ or frequency.droop_percent > _STEEPEST_DROOP_PERCENT:
        yield "the frequency response is weaker than Regulation (EU) 2016/631, 13(2) allows: 0.5 Hz and a droop of 12 %"
    if code is None:
        return
    if station.profile.accuracy_percent > (allowed := code.get("accuracy_percent", 1)):
        yield f"the meter's tolerance is {station.profile.accuracy_percent:g} %; the grid code allows {allowed:g} %"
    owed_percent = code["defaults"].get("reactive", {}).get("max_percent", 0)
    if station.reactive.max_percent < owed_percent:
        yield f"reactive.max_percent is {station.reactive.max_percent:g}; the grid code asks for {owed_percent:g}"
    yield from _of_the_options(station, code)


def _of_the_options(station: Station, code: Table) -> Iterator[str]:
    declared = station.reactive.max_absorbed_percent
    for option in station.operator.options:
        owed = code.get("defaults_with", {}).get(option.lower(), {}).get("reactive", {}).get("max_absorbed_percent", 0)
        if declared is not None and declared < owed:
            yield f"reactive.max_absorbed_percent is {declared:g}; the grid code asks for {owed:g}"


def _grid_code(station: Station) -> Table | None:
    """Settings that an earlier release recorded name only their own profile."""
    name = station.profile.grid_code or station.profile.name
    return read_profile(name, Path()) if name in profile_names() else None


def _of_the_deadlines(station: Station, code: Table | None) -> Iterator[str]:
    profile, technology = station.profile, station.plant.technology
    if code is None:
        allowed = {"active power": profile.deadlines.get(technology) or profile.deadlines[Technology.OTHER]}
    else:
        by_technology: Table = code.get("deadlines_by_agreement") or code["deadlines"]
        allowed = {
            "active power": Duration.parse(by_technology.get(technology) or by_technology["other"]),
            "reactive power": Duration.parse(code["reactive_deadline"]),
            "the breaker": Duration.parse(code["breaker_deadline"]),
        }
    given = {
        "active power": station.deadline_s,
        "reactive power": profile.reactive_deadline,
        "the breaker": profile.breaker_deadline,
    }
    for what, allowed_s in allowed.items():
        if given[what] > allowed_s:
            yield f"the deadline for {what} is {given[what]:g} s; the grid code allows at most {allowed_s:g} s"
