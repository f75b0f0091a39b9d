"""The subcommand by which an administrator enters a limit that the grid operator has ordered by telephone."""

from typing import Annotated

import typer

from tiepoint.cli.connections import bus_at
from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import AsJson, Data, Nats
from tiepoint.cli.output import print_json, say


def telephone_order(
    station: Annotated[str, typer.Argument(help="Its id.")],
    percent: Annotated[float, typer.Option(metavar="N", help="The limit, as on the link. 100 ends the order.")],
    caller: Annotated[str, typer.Option(metavar="TEXT", help="Who gave the order.")],
    data: Data = None,
    nats: Nats = None,
    as_json: AsJson = False,
) -> None:
    """Enter a limit that the grid operator has ordered by telephone. The record names the caller and you."""
    from tiepoint.runtime.fleet import telephone_orders

    async def enter() -> None:
        async with bus_at(data, nats) as bus:
            await telephone_orders.enter(bus, station, percent, caller)

    finish(enter())
    if as_json:
        print_json({"percent": percent, "caller": caller.strip()})
    elif percent == 100:
        say(f"{station}: no order by telephone stands now.")
    else:
        say(f"{station}: the limit of {percent:g} % stands until the next order, or the next limit over the link.")
