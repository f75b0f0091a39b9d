"""Subcommands that only read station files."""

from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer

from tiepoint.cli.options import AsJson
from tiepoint.cli.output import print_json, print_table, say, warn, warn_about
from tiepoint.cli.parsing import load_one
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files import notes
from tiepoint_proto.files.faults import Faults
from tiepoint_proto.files.toml_file import read_toml
from tiepoint_proto.point_table import point_table
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import stand_in, survey


def check(
    path: Annotated[
        Path, typer.Argument(metavar="FILE_OR_FOLDER", help="A station file, a folder of them, or a portfolio file.")
    ],
) -> None:
    """Validate station files, or a portfolio file, and say how each table that they name is understood."""
    warnings, tables = list[str](), list[str]()
    with notes.listening(warnings.append, tables.append):
        faults = _check_portfolio(path) if _is_a_portfolio(path) else _check_stations(path)
    for line in tables:
        say(line)
    for line in warnings:
        say(f"warning: {line}", error=True)
    for line in faults.lines:
        say(f"tiepoint: {line}", error=True)
    if faults.lines:
        raise typer.Exit(2)


def _check_stations(path: Path) -> Faults:
    stations, faults = survey(path)
    warn_about(stations.values())
    for file, station in stations.items():
        if not any(line.startswith(f"{file}: ") for line in faults.lines):
            print(
                f"{station.id}: in order. Profile {station.profile.name}, {station.plant.max_power_kw:g} kW, "
                f"{len(station.devices)} devices, {len(station.parties)} third parties, on {station.operator.place}."
            )
    return faults


def _is_a_portfolio(path: Path) -> bool:
    try:
        with notes.listening(lambda _: None):
            keys = {key.lower() for key in read_toml(path)}
    except BadInputError:
        return False
    return "resource" in keys and "plant" not in keys


def _check_portfolio(path: Path) -> Faults:
    from tiepoint.aggregator.input_files import faults_of_files
    from tiepoint.aggregator.portfolio import load_portfolio

    faults = Faults()
    with faults.gathering():
        portfolio = load_portfolio(path)
        faults_of_files(portfolio).raise_any()
        say(f"{path}: in order. {len(portfolio.resources)} resources at {len(portfolio.sites)} stations.")
    return faults


@notes.listening(warn)
def points(
    file: Annotated[Path | None, typer.Argument(help="A station file, with its own overrides.")] = None,
    profile: Annotated[str | None, typer.Option(help="A profile's every point, scaled for 2,000 kW.")] = None,
    scl: Annotated[bool, typer.Option("--scl", help="Print the SCL file of an IEC 61850 station.")] = False,
    interoperability: Annotated[
        bool, typer.Option("--interoperability", help="Print the checklist of IEC 60870-5-104 or 101 instead.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Print the point list to hand to the operator."""
    if (file is None) == (profile is None):
        raise BadInputError("give either a station file or --profile")
    station = load_one(file) if file else stand_in(profile)
    if interoperability:
        if scl or station.operator.protocol == "iec61850":
            raise BadInputError("--interoperability is for IEC 60870-5-104 and 101; for IEC 61850 give only --scl")
        _print_the_checklist(station, as_json)
        return
    if scl:
        from tiepoint.gateway.iec61850.model import Model
        from tiepoint.gateway.iec61850.scl import scl_file

        if as_json or station.operator.protocol != "iec61850":
            raise BadInputError("--scl is for a station on IEC 61850, and does not go with --json")
        print(scl_file(Model(station)), end="")
        return
    rows = point_table(station)
    if as_json:
        print_json(rows)
    else:
        headings = ("IOA", "Type", "Name", "Values", "Deadband", "Group", "Ref", "GOOSE", "Key")
        shown = [heading for heading in headings if any(row.get(heading.lower()) for row in rows)]
        print_table(shown, ([row.get(heading.lower()) for heading in shown] for row in rows))


def _print_the_checklist(station: Station, as_json: bool) -> None:
    from tiepoint.gateway.iec60870.interoperability import checklist

    entries = checklist(station)
    if as_json:
        print_json([entry._asdict() for entry in entries])
        return
    say(f"Interoperability of {station.id}: {station.profile.title}")
    for section, lines in groupby(entries, key=lambda entry: entry.section):
        say()
        say(section)
        for _, item, value in lines:
            setting = "" if isinstance(value, bool) else f": {value}"
            say(f"  [{' ' if value is False else 'X'}] {item}{setting}")
