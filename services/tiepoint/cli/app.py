"""Puts the subcommands together, and turns bad input into exit code 2."""

import io
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from tiepoint.cli import (
    audit,
    backup,
    commission,
    credentials,
    fleet,
    migrate,
    outside_limits,
    portfolio,
    replay,
    scada,
    simulate,
    site,
    stack,
    stations,
    status,
    telephone,
    tokens,
)
from tiepoint_proto.errors import BadInputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    *(simulate.demo, stack.up, stack.run, status.status, stations.check, stations.points),
    *(fleet.apply, fleet.history, fleet.rollback, fleet.replicas, fleet.health, outside_limits.clear_outside_limit),
    telephone.telephone_order,
    *(site.init, site.scan, site.read, commission.commission, scada.scada),
    *(audit.audit, audit.verify, replay.replay),
    *(portfolio.plan, portfolio.forecast, portfolio.backtest),
    *(migrate.migrate, backup.backup, backup.restore, credentials.secrets, simulate.simulate),
):
    app.command()(command)
app.add_typer(tokens.app)


def _show_version(asked: bool) -> None:
    if asked:
        print(version("tiepoint"))
        raise typer.Exit


@app.callback()
def tiepoint(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """The software at a power plant's grid connection."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Under PYTHONUNBUFFERED, Python drops the rest of a write that is interrupted. A buffer sends it all.
        if isinstance(sys.stdout.buffer, io.RawIOBase):
            whole = io.BufferedWriter(io.FileIO(sys.stdout.fileno(), "w", closefd=False))
            sys.stdout = io.TextIOWrapper(whole, line_buffering=True)
        sys.stdout.reconfigure(encoding="utf-8")  # JSON must be, and "cos φ" must not crash in an ASCII locale.
    try:
        app(prog_name="tiepoint")
    except BadInputError as error:
        print(f"tiepoint: {error}", file=sys.stderr)
        sys.exit(2)
