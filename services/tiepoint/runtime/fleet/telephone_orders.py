"""Hands the console a limit that the grid operator has ordered by telephone."""

from tiepoint.runtime import clock
from tiepoint.runtime.bus import calls
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet import settings
from tiepoint.runtime.log.command_intake import STORE_WITHIN_S
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.questions import OrderByTelephone

_LONGEST_CALLER = 200


async def enter(bus: Bus, station: str, percent: float, caller: str) -> None:
    """Returns once the order is stored, in the name of this host's user. 100 % ends the order."""
    if not 0 <= percent <= 100:
        raise BadInputError(f"--percent: give a number from 0 to 100, not {percent:g}")
    if not caller.strip() or len(caller) > _LONGEST_CALLER:
        raise BadInputError(f"--caller: say who gave the order, in at most {_LONGEST_CALLER} characters")
    fleet = (await settings.History.read(bus)).fleet()
    if not fleet:
        raise BadInputError("no station is set up there; give the --data or --nats of a running stack")
    found = fleet[choose(station, fleet, "", "station")]
    order = OrderByTelephone(None if percent == 100 else percent, caller.strip(), clock.now(), settings.who())
    try:
        await calls.ask(bus, "console", found.id, order, STORE_WITHIN_S + 1)
    except calls.RefusalError as refusal:
        raise BadInputError(str(refusal)) from None
