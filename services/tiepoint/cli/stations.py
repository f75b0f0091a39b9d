"""Subcommands that only read station files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from tiepoint.cli.output import AsJson, print_json, print_table, warn
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import load_profile, load_stations, warnings_for
from tiepoint_proto.vocabulary import UNITS

StationFiles = Annotated[Path, typer.Argument(metavar="FILE_OR_FOLDER", help="A station file, or a folder of them.")]


def warn_about(stations: Iterable[Station]) -> None:
    for station in stations:
        for warning in warnings_for(station):
            warn(f"station {station.id}: {warning}")


def load_one(path: Path) -> Station:
    station, *others = load_stations(path)
    if others:
        raise BadInputError(f"{path} holds several stations; name one file")
    return station


def check(path: StationFiles) -> None:
    """Validate station files."""
    warn_about(stations := load_stations(path))
    for station in stations:
        print(
            f"{station.id}: in order. Profile {station.profile.name}, {station.plant.max_power_kw:g} kW, "
            f"{len(station.devices)} devices, {len(station.parties)} third parties, on {station.operator.listen}."
        )


def points(
    file: Annotated[Path | None, typer.Argument(help="A station file, with its own overrides.")] = None,
    profile: Annotated[str | None, typer.Option(help="A profile, as shipped.")] = None,
    as_json: AsJson = False,
) -> None:
    """Print the point list to hand to the operator."""
    if (file is None) == (profile is None):
        raise BadInputError("give either a station file or --profile")
    listed = (load_one(file).profile if file else load_profile(profile)).points
    rows = [_describe(point) for point in sorted(listed, key=lambda point: point.ioa)]
    if as_json:
        print_json(rows)
    else:
        headings = ("IOA", "Type", "Name", "Values", "Deadband")
        print_table(headings, ([row[heading.lower()] for heading in headings] for row in rows))


def _describe(point: Point) -> dict[str, object]:
    meaning = point.signal or point.control or point.echo_of
    unit = UNITS.get(meaning, "") if meaning else ""
    if point.states:
        values = ", ".join(f"{count} = {_word(point, value)}" for count, value in point.states.items())
    elif point.is_status or point.type.startswith("C_SC"):
        values = unit or "1 = on, 0 = off"
    else:
        values = "1 count = " + ("1/32768" if point.scale == 1 / 32768 else f"{point.scale:g} {unit}".strip())
    if point.cancel is not None:
        values += f"; {point.cancel} cancels"
    deadband = [f"{point.deadband:g} {unit}".strip()] * bool(point.deadband)
    deadband += [f"{point.deadband_percent:g} % of nominal"] * bool(point.deadband_percent)
    return {
        "ioa": point.ioa,
        "type": point.type,
        "name": point.name,
        "key": point.key,
        "scale": point.scale,
        "values": values,
        "deadband": " + ".join(deadband) or ("any change" if point.is_measurement else None),
    }


def _word(point: Point, value: float) -> str:
    return ("off", "on")[int(value)] if set(point.states.values()) <= {0, 1} else f"{value:g}"
