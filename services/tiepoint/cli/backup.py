"""Subcommands that put the bus, the database and the signing key into one file, and take them out again."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tiepoint.cli.connections import source
from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import Data, Db, Nats
from tiepoint.cli.output import name_of, prepare_output, reading, warn, writing
from tiepoint_proto.errors import BadInputError

if TYPE_CHECKING:
    from tiepoint.stack.backup import Deployment

SigningKey = Annotated[
    Path | None, typer.Option(metavar="FILE", envvar="TIEPOINT_SIGNING_KEY", help="With --db: the audit's key.")
]


def backup(
    file: Annotated[Path, typer.Argument(readable=False, help="The file to write, or -. It holds the signing key.")],
    data: Data = None,
    nats: Nats = None,
    db: Db = None,
    signing_key: SigningKey = None,
) -> None:
    """Write the settings, the standing limits, the record and the signing key to one file, while all runs on."""
    from tiepoint.stack import backup as backups

    prepare_output(file, "backup", for_a_terminal=False)
    with writing(file, "backup") as draft, backups.new_archive(draft) as archive:
        saved = finish(backups.save(_deployment(data, nats, db, signing_key), archive))
    print(f"{name_of(file)} holds {saved.in_words()}.")


def restore(
    file: Annotated[Path, typer.Argument(readable=False, help="From `tiepoint backup`, or - for standard input.")],
    data: Annotated[Path | None, typer.Option(metavar="DIR", envvar="TIEPOINT_DATA", help="A new folder.")] = None,
    nats: Nats = None,
    db: Db = None,
    signing_key: SigningKey = None,
) -> None:
    """Put a backup into a new data folder, or into an empty bus and database. It overwrites nothing."""
    from tiepoint.stack import backup as backups

    with reading(file) as readable, backups.opened(readable) as whole:
        restored = finish(backups.restore(whole, _deployment(data, nats, db, signing_key)))
    print(f"Restored {restored.in_words()}, as of {whole.manifest.at:%F %T} UTC.")
    if restored.bus:
        warn("commands given since then are not in it: ask the operator and each party for their limits")


def _deployment(data: Path | None, nats: str | None, db: str | None, signing_key: Path | None) -> "Deployment":
    from tiepoint.stack.backup import Deployment

    if not (data or nats or db):
        raise BadInputError("give --data DIR, or --nats URL and --db URL")
    if data and (nats or db):
        data, _ = source(data, nats or db, "nats" if nats else "db")
    return Deployment(data, nats, db, signing_key)
