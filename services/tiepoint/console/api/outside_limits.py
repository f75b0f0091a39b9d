"""The routes by which an administrator clears a limit that was wrongly taken for someone else's."""

import msgspec
from litestar import Router, delete
from litestar.params import FromPath
from msgspec import Struct

from tiepoint.console.api.guard import ApiRequest, console_of
from tiepoint.console.grants import Right
from tiepoint.runtime.bus import calls
from tiepoint.runtime.log.command_intake import STORE_WITHIN_S
from tiepoint_proto.questions import ClearOutsideLimit


class Cleared(Struct):
    """The limits that were cleared, in percent of its rating for each inverter."""

    inverters: dict[str, float]


@delete(summary="Clear the outside limits of all inverters", status_code=200)
async def clear_all(request: ApiRequest, station: FromPath[str]) -> Cleared:
    """They are released, and the record says by whom. 404 if there is none."""
    return await _clear(request, station, None)


@delete("/{device:str}", summary="Clear one inverter's outside limit", status_code=200)
async def clear_one(request: ApiRequest, station: FromPath[str], device: FromPath[str]) -> Cleared:
    """It is released, and the record says by whom. 404 if it has none."""
    return await _clear(request, station, device)


async def _clear(request: ApiRequest, station: str, device: str | None) -> Cleared:
    question = ClearOutsideLimit(request.user.name, device)
    answer = await calls.ask(console_of(request).bus, "devices", station, question, STORE_WITHIN_S)
    return Cleared(msgspec.json.decode(answer, type=dict[str, float]))


router = Router(
    "/stations/{station:str}/outside-limits",
    route_handlers=[clear_all, clear_one],
    opt={"right": Right.CLEAR},
    tags=["Commands"],
)
