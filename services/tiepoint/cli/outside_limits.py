"""The subcommand that clears a limit which was wrongly taken for someone else's."""

from http import HTTPStatus
from typing import Annotated

import msgspec
import typer

from tiepoint.cli.fleet import bus_at
from tiepoint.cli.output import AsJson, print_json, say
from tiepoint.cli.record import Data, finish
from tiepoint.cli.stack import Nats
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.questions import ClearOutsideLimit


def clear_outside_limit(
    station: Annotated[str, typer.Argument(help="Its id.")],
    device: Annotated[str | None, typer.Option(metavar="ID", help="Only this inverter.")] = None,
    data: Data = None,
    nats: Nats = None,
    as_json: AsJson = False,
) -> None:
    """Release a limit in the inverters that was wrongly taken for someone else's. Exits with 1 if there is none."""
    from tiepoint.runtime.bus import calls
    from tiepoint.runtime.fleet import settings
    from tiepoint.runtime.log.command_intake import STORE_WITHIN_S

    async def clear() -> dict[str, float]:
        async with bus_at(data, nats) as bus:
            fleet = (await settings.History.read(bus)).fleet()
            if not fleet:
                raise BadInputError("no station is set up there; give the --data or --nats of a running stack")
            found = fleet[choose(station, fleet, "", "station")]
            inverter = None
            if device is not None:
                inverter = choose(device, [each.id for each in found.devices if each.produces], "--device", "inverter")
            question = ClearOutsideLimit(settings.who(), inverter)
            try:
                answer = await calls.ask(bus, "devices", found.id, question, STORE_WITHIN_S)
            except calls.RefusalError as refusal:
                if refusal.status == HTTPStatus.NOT_FOUND:
                    return {}
                raise BadInputError(f"{refusal}; see `tiepoint status`") from None
        return msgspec.json.decode(answer, type=dict[str, float])

    cleared = finish(clear())
    if as_json:
        print_json({"inverters": cleared})
    elif cleared:
        for name, percent in cleared.items():
            say(f"{name}: the outside limit of {percent:g} % is cleared.")
    else:
        say(f"{device or station} has no outside limit.")
    raise typer.Exit(0 if cleared else 1)
