"""Runs a subcommand's asynchronous work to its end."""

import logging
from collections.abc import Coroutine
from typing import Any, TypeVar

import typer

from tiepoint.cli.output import say

T = TypeVar("T")


def finish(work: Coroutine[Any, Any, T]) -> T:
    """Runs `work`. Interrupted, it still stops the servers that it started."""
    from tiepoint.audit.evidence.reading import DamagedError
    from tiepoint.runtime.replicas.process import run_until_stopped

    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    results = []

    async def keep() -> None:
        results.append(await work)

    try:
        if not run_until_stopped(keep()):
            raise typer.Exit(130)
    except DamagedError as error:
        say(f"tiepoint: the record is too damaged to be read: {error}", error=True)
        raise typer.Exit(1) from None
    return results[0]
