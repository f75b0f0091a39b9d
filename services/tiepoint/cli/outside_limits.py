"""The subcommand that clears a limit which was wrongly taken for someone else's."""

from typing import Annotated

import typer

from tiepoint.cli.connections import bus_at
from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import AsJson, Data, Nats
from tiepoint.cli.output import print_json, say


def clear_outside_limit(
    station: Annotated[str, typer.Argument(help="Its id.")],
    device: Annotated[str | None, typer.Option(metavar="ID", help="Only this inverter.")] = None,
    data: Data = None,
    nats: Nats = None,
    as_json: AsJson = False,
) -> None:
    """Release a limit in the inverters that was wrongly taken for someone else's. Exits with 1 if there is none."""
    from tiepoint.runtime.fleet import outside_limits

    async def clear() -> dict[str, float]:
        async with bus_at(data, nats) as bus:
            return await outside_limits.clear(bus, station, device)

    cleared = finish(clear())
    if as_json:
        print_json({"inverters": cleared})
    elif cleared:
        for name, percent in cleared.items():
            say(f"{name}: the outside limit of {percent:g} % is cleared.")
    else:
        say(f"{device or station} has no outside limit.")
    raise typer.Exit(0 if cleared else 1)
