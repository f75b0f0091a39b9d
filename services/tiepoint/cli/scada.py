"""The subcommand that plays the operator by hand."""

import asyncio
import math
from datetime import UTC, datetime
from typing import Annotated

import typer

from tiepoint.cli.options import Connect, OpenBreaker, TestedFile
from tiepoint.cli.output import say
from tiepoint.cli.parsing import command_in, load_one
from tiepoint.masters import master_for
from tiepoint.masters.base import Master, NoAnswerError
from tiepoint.masters.point_list import PointList
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.values import Duration
from tiepoint_proto.vocabulary import Control


def scada(
    file: TestedFile,
    connect: Connect = None,
    send: Annotated[
        list[str] | None, typer.Option(metavar="IOA=COUNT", help="A command, such as 302=50. Repeatable.")
    ] = None,
    only: Annotated[list[str] | None, typer.Option(metavar="IOA", help="Show only this point. Repeatable.")] = None,
    watch: Annotated[
        str | None,
        typer.Option("--for", metavar="TIME", help="How long to watch, such as 30s.", show_default="until Ctrl-C"),
    ] = None,
    synchronise: Annotated[bool, typer.Option("--synchronise", help="Set the station's clock first.")] = False,
    open_breaker: OpenBreaker = False,
) -> None:
    """Act as the operator's master: read every point, send commands, and watch. Commands are not undone."""
    from tiepoint.runtime.replicas.process import run_until_stopped

    station = load_one(file)
    points, master = PointList(station), master_for(station, connect)
    commands = [command_in(text, points, "--send") for text in send or ()]
    shown = {int(choose(each, map(str, points.by_ioa), "--only", "point")) for each in only or ()}
    if not open_breaker and any(point.control is Control.OPEN_BREAKER for point, _ in commands):
        raise BadInputError("--send: that opens the breaker, and nothing here can close it; add --open-breaker")
    try:
        watch_s = Duration.parse(watch) if watch else math.inf
    except ValueError as error:
        raise BadInputError(f"--for: {error}") from None
    refused = []

    def answered(what: str, confirmed: bool) -> None:
        _show(master, points, shown)
        say(f"{_now()}  {what}: {'confirmed' if confirmed else 'REFUSED'}")
        refused.append(not confirmed)

    async def act() -> None:
        async with master.connected():
            if synchronise:
                answered("clock synchronisation", await master.synchronise())
            answered("interrogation", await master.interrogate())
            for point, count in commands:
                answered(f"{point.ioa} = {count:g} ({point.name})", await master.command(point.ioa, count))
            end = asyncio.get_running_loop().time() + watch_s
            while asyncio.get_running_loop().time() < end:
                await asyncio.sleep(0.1)
                _show(master, points, shown)
                await master.connect()

    try:
        run_until_stopped(act())
    except NoAnswerError as error:
        say(f"tiepoint: {error}", error=True)
        raise typer.Exit(1) from None
    raise typer.Exit(int(any(refused)))


def _show(master: Master, points: PointList, shown: set[int]) -> None:
    for told in master.told:
        if shown and told.ioa not in shown:
            continue
        point = points.by_ioa.get(told.ioa)
        value = points.in_words(point, points.value(point, told.count)) if point else ""
        name = point.name if point else "not in the list"
        quality = "" if told.valid else "invalid"
        received = f"{_now()}  {told.ioa:>7}  {told.type}  cause {told.cause:<2}  {told.count:>8g}"
        say(f"{received}  {value:>12}  {quality:7}  {name}")
    master.told.clear()


def _now() -> str:
    return f"{datetime.now(UTC):%T.%f}"[:12]
