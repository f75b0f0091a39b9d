"""The subcommand that sets up the database."""

from pathlib import Path
from typing import Annotated

import typer

from tiepoint.cli.connections import record_at
from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import Data, Db
from tiepoint.cli.parsing import duration
from tiepoint.runtime.urls import secret_in
from tiepoint_proto.errors import BadInputError


def migrate(
    data: Data = None,
    db: Db = None,
    writer: Annotated[str | None, typer.Option(metavar="ROLE", help="Let this role read and append, only.")] = None,
    writer_password_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Make that role, or set its password.")
    ] = None,
    keep_samples: Annotated[
        str | None, typer.Option(metavar="AGE", help='Such as 400d, or "forever". Commands are always kept.')
    ] = None,
    shrink: Annotated[
        bool, typer.Option("--shrink", help="Give the room of packed samples back to the disk. Recording waits for it.")
    ] = False,
) -> None:
    """Bring the database up to date, as its owner, and set who may write and how long samples stay."""
    from tiepoint.audit.store import database

    keep = None
    if keep_samples is not None and keep_samples.strip().lower() != "forever":
        keep = duration(keep_samples, "--keep-samples")
    if writer_password_file and not writer:
        raise BadInputError("--writer-password-file needs --writer")
    password = secret_in(writer_password_file) if writer_password_file else None

    async def set_up() -> None:
        async with record_at(data, db) as connection:
            for name in await database.migrate(connection):
                print(f"Applied {name}.")
            if keep_samples:
                await database.keep_samples(connection, keep)
            if writer:
                await database.allow_appending(connection, writer, password)
                print(f"{writer} may read and append.")
            if shrink:
                print(f"{await database.shrink(connection) / 1e6:,.0f} MB were given back to the disk.")
            kept = await connection.fetchval("SELECT keep_samples FROM tiepoint.retention")
            how_long = f"for {kept.days} days" if kept else "for ever"
            print(f"The database is up to date. Samples are kept {how_long}.")

    finish(set_up())
