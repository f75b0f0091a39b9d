"""The subcommand that sets up the database."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from tiepoint.cli.record import Data, finish, record
from tiepoint.cli.stack import Db
from tiepoint.runtime.urls import secret_in
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.values import Duration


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
) -> None:
    """Bring the database up to date, as its owner, and set who may write and how long samples stay."""
    from tiepoint.audit.store import database

    try:
        forever = keep_samples is None or keep_samples.strip().lower() == "forever"
        keep = None if forever else timedelta(seconds=Duration.parse(keep_samples))
    except (ValueError, OverflowError) as error:
        raise BadInputError(f"--keep-samples: {error}") from None

    if writer_password_file and not writer:
        raise BadInputError("--writer-password-file needs --writer")
    password = secret_in(writer_password_file) if writer_password_file else None

    async def set_up() -> None:
        async with record(data, db) as connection:
            for name in await database.migrate(connection):
                print(f"Applied {name}.")
            if keep_samples:
                await database.keep_samples(connection, keep)
            if writer:
                await database.allow_appending(connection, writer, password)
                print(f"{writer} may read and append.")
            kept = await connection.fetchval("SELECT keep_samples FROM tiepoint.retention")
            print(f"The database is up to date. Samples are kept {f'for {kept.days} days' if kept else 'for ever'}.")

    finish(set_up())
