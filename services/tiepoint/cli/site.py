"""Subcommands for connecting a plant. None of them writes to a device."""

import asyncio
import re
import time
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import AsJson
from tiepoint.cli.output import is_a_stream, print_json, print_table, say, warn, writing
from tiepoint.cli.parsing import load_one
from tiepoint_proto import events
from tiepoint_proto.device_model import EXPORT_ENERGY, IMPORT_ENERGY
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.station import ID_PATTERN
from tiepoint_proto.values import Duration, Endpoint, parse_units
from tiepoint_proto.vocabulary import UNITS

_UNITS = {str(name): unit for name, unit in UNITS.items()} | {f"phase_voltage_{phase}": "kV" for phase in (1, 2, 3)}
_UNITS |= dict.fromkeys((IMPORT_ENERGY, EXPORT_ENERGY), "kWh")


def init(
    file: Annotated[Path, typer.Argument(readable=False, help="Its name becomes the station's id.")] = Path(
        "station.toml"
    ),
    portfolio: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the reference portfolio into a new folder instead.")
    ] = None,
) -> None:
    """Write a commented station file to start from."""
    if portfolio:
        _write_example(portfolio)
        return
    name = file.stem if re.match(ID_PATTERN, file.stem) else "station"
    text = (resources.files(__package__) / "new_station.toml").read_text(encoding="utf-8")
    if is_a_stream(file):
        with writing(file, "init") as draft:
            draft.write_text(text, encoding="utf-8")
        return
    try:
        with file.open("x", encoding="utf-8") as output:
            output.write(text.replace('id = "station"', f'id = "{name}"', 1))
    except FileExistsError:
        raise BadInputError(f"{file} is there already; give another name") from None
    except OSError as error:
        raise BadInputError(f"cannot write {file}: {error.strerror}") from None
    say(f"Wrote {file}. Fill it in, find the devices with `tiepoint scan ADDRESS`, then run `tiepoint read {file}`.")


def _write_example(folder: Path) -> None:
    from tiepoint.simulator.demo.reference_portfolio import write_reference

    try:
        folder.mkdir()
        write_reference(folder, time.time())
    except OSError as error:
        raise BadInputError(f"cannot make the folder {folder}: {error.strerror}") from None
    say(f"Wrote {folder}, with made-up prices and weather. Try `tiepoint plan {folder / 'portfolio.toml'}`.")


def scan(
    address: Annotated[
        str, typer.Argument(help="Such as 192.0.2.10, rtu+tcp://HOST:PORT or rtu:///dev/ttyUSB0:9600:8E1.")
    ],
    units: Annotated[str, typer.Option(metavar="RANGE", help="The unit ids to ask.")] = "0-32, 126, 247",
    timeout: Annotated[str, typer.Option(help="How long each may take to answer.")] = "500ms",
    pause: Annotated[str, typer.Option(help="After connecting, for a device that needs it.")] = "0s",
    prefix: Annotated[str, typer.Option(help="Starts each id, so that several scans can go into one file.")] = "",
) -> None:
    """Ask one Modbus endpoint what is there, and print entries for the station file. Exits with 1 if nothing is."""
    from tiepoint.devices.drivers.scan import Found, entries
    from tiepoint.devices.drivers.scan import scan as ask

    try:
        endpoint = Endpoint.parse(address if "://" in address else f"tcp://{address}")
        numbers = parse_units(units)
        timeout_s, pause_s = Duration.parse(timeout), Duration.parse(pause)
        if endpoint.scheme == "iec104" or not timeout_s:
            raise ValueError("a scan needs a Modbus address and a timeout above 0")
        if not re.fullmatch(r"([A-Za-z0-9][A-Za-z0-9_-]{0,39})?", prefix):
            raise ValueError("--prefix: use letters, digits, - and _ only, at most 40")
    except ValueError as error:
        raise BadInputError(str(error)) from None
    found: list[tuple[int, Found]] = []

    async def look() -> None:
        say(f"Asking {len(numbers)} units at {endpoint}.", error=True)
        async for each in ask(endpoint, numbers, timeout_s, pause_s):
            found.append(each)

    finish(look())
    if not found:
        say("No unit answered. Try other --units, a longer --timeout, or --pause 2s.", error=True)
        raise typer.Exit(1)
    print(entries(endpoint, found, pause_s, prefix))


def _shown(name: str, value: float) -> str:
    """A counter keeps all its digits, to be compared with the meter's display."""
    return f"{value:.3f}" if name in (IMPORT_ENERGY, EXPORT_ENERGY) else f"{value:g}"


def read(
    file: Annotated[Path, typer.Argument(help="A station file.")],
    device: Annotated[str | None, typer.Option(metavar="ID", help="Only this device.")] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Again each second; with --json, a line each time.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show live values, to check signs and scales. Exits with 1 if a device cannot be read."""
    from tiepoint.devices.equipment.field import Field
    from tiepoint.devices.likely_mistakes import likely_mistakes
    from tiepoint.devices.survey import survey

    station = load_one(file)
    names = [each.id for each in station.devices]
    wanted = [choose(device, names, "--device", "device")] if device else names

    async def show() -> bool:
        with Field().devices(station, warn) as devices:
            while True:
                chosen = {name: devices[name] for name in wanted}
                found = await survey(station, chosen)
                if as_json and watch:
                    print(events.encode(found).decode(), flush=True)
                elif as_json:
                    print_json(found)
                else:
                    rows = [(each.device, "problem", each.problem, "") for each in found if each.problem]
                    rows += [
                        (each.device, name, "invalid" if value is None else _shown(name, value), _UNITS.get(name, ""))
                        for each in found
                        for name, value in each.values.items()
                    ]
                    print_table(("Device", "Signal", "Value", "Unit"), rows)
                for mistake in likely_mistakes(station, chosen):
                    warn(mistake)
                if not watch:
                    return not any(each.problem for each in found)
                await asyncio.sleep(1)

    raise typer.Exit(0 if finish(show()) else 1)
