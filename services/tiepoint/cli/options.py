"""The arguments and options that several subcommands take."""

from pathlib import Path
from typing import Annotated

import typer

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
StationFiles = Annotated[Path, typer.Argument(metavar="FILE_OR_FOLDER", help="A station file, or a folder of them.")]

# Where the bus and the record are.
Data = Annotated[
    Path | None,
    typer.Option(metavar="DIR", envvar="TIEPOINT_DATA", help="The folder of a `tiepoint up`, running or not."),
]
Nats = Annotated[str | None, typer.Option(metavar="URL", envvar="TIEPOINT_NATS", help="NATS with JetStream.")]
Db = Annotated[str | None, typer.Option(metavar="URL", envvar="TIEPOINT_DB", help="PostgreSQL or TimescaleDB.")]

# A period of the record.
From = Annotated[str | None, typer.Option("--from", metavar="TIME", help="By default the first recorded event.")]
To = Annotated[
    str | None, typer.Option("--to", metavar="TIME", help="By default the last. A day or a month means its end.")
]
Zone = Annotated[str | None, typer.Option(metavar="NAME", help="For times without a zone. By default this machine's.")]

# Testing a station, as its master or on a simulated plant.
TestedFile = Annotated[Path, typer.Argument(help="The station file. For another maker's station it needs no devices.")]
Connect = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="HOST:PORT if not its `listen`, or a port like /dev/ttyS0:9600:8E1."),
]
OpenBreaker = Annotated[bool, typer.Option("--open-breaker", help="Allow commands that open the breaker.")]
Faults = Annotated[
    list[str] | None,
    typer.Option("--fault", metavar="DEVICE:FAULT[=N][@AFTER]", help="Such as inverter-1:silent@30s. Repeatable."),
]
