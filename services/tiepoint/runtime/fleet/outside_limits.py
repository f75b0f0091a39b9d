"""Asks the devices service to release a limit in the inverters that it took for someone else's."""

from http import HTTPStatus

import msgspec

from tiepoint.runtime.bus import calls
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet import settings
from tiepoint.runtime.log.command_intake import STORE_WITHIN_S
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.questions import ClearOutsideLimit


async def clear(bus: Bus, station: str, device: str | None) -> dict[str, float]:
    """Returns the limit that was cleared in each inverter, in percent. With `device`, only that one is asked."""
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
