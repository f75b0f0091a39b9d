"""Subcommands that only read station files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from tiepoint.cli.output import AsJson, print_json, print_table, warn
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.profile import NORMALISED, Point
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import load_stations, stand_in, warnings_for
from tiepoint_proto.vocabulary import CURVES, UNITS, Signal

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
            f"{len(station.devices)} devices, {len(station.parties)} third parties, on {station.operator.place}."
        )


def points(
    file: Annotated[Path | None, typer.Argument(help="A station file, with its own overrides.")] = None,
    profile: Annotated[str | None, typer.Option(help="A profile's every point, scaled for 2,000 kW.")] = None,
    scl: Annotated[bool, typer.Option("--scl", help="Print the SCL file of an IEC 61850 station.")] = False,
    as_json: AsJson = False,
) -> None:
    """Print the point list to hand to the operator."""
    if (file is None) == (profile is None):
        raise BadInputError("give either a station file or --profile")
    station = load_one(file) if file else stand_in(profile)
    if scl:
        from tiepoint.gateway.iec61850.scl import Model

        if as_json or station.operator.protocol != "iec61850":
            raise BadInputError("--scl is for a station on IEC 61850, and does not go with --json")
        print(Model(station).scl(), end="")
        return
    rows = [_describe(point) for point in sorted(station.profile.points, key=lambda point: point.ioa)]
    if as_json:
        print_json(rows)
    else:
        headings = ("IOA", "Type", "Name", "Values", "Deadband", "Ref", "GOOSE", "Key")
        shown = [heading for heading in headings if any(row.get(heading.lower()) for row in rows)]
        print_table(shown, ([row.get(heading.lower()) for heading in shown] for row in rows))


def _describe(point: Point) -> dict[str, object]:
    unit = UNITS.get(point.meaning, "") if point.meaning else ""
    if point.states:
        values = ", ".join(f"{count} = {_word(point, value)}" for count, value in point.states.items())
    elif point.counts[1] <= 3 or "=" in unit:
        values = unit or ("1 = on, 0 = off" if point.counts[1] == 1 else UNITS[Signal.BREAKER_POSITION])
    elif point.control in CURVES:
        values = "pairs, as in the station file"
    elif point.type.startswith(NORMALISED) and point.scale != 1:
        values = f"full scale (32768) = {32768 * point.scale:g} {unit}".strip()
    else:
        values = f"1 count = {point.scale:g} {unit}".strip()
    if point.cancel is not None:
        values += f"; {point.cancel} cancels"
    deadband = [f"{point.deadband:g} {unit}".strip()] * bool(point.deadband)
    deadband += [f"{point.deadband_percent:g} % of nominal"] * bool(point.deadband_percent)
    goose = ("in" if point.control else "out") if point.goose else None
    return {
        "ioa": point.ioa,
        "type": point.type,
        "name": point.name,
        "key": point.key,
        "scale": point.scale,
        "values": values,
        "deadband": " + ".join(deadband) or ("any change" if point.is_measurement else None),
    } | ({"ref": point.ref, "goose": goose} if point.ref else {})


def _word(point: Point, value: float) -> str:
    return ("off", "on")[int(value)] if set(point.states.values()) <= {0, 1} else f"{value:g}"
