"""The route by which an administrator enters a limit that the grid operator has ordered by telephone."""

from typing import Annotated

import msgspec
from litestar import Router, put
from litestar.exceptions import ValidationException
from litestar.params import FromPath, JSONBody
from msgspec import Meta, Struct

from tiepoint.console.api.guard import ApiRequest, console_of
from tiepoint.console.grants import Right
from tiepoint.runtime import clock
from tiepoint_proto.questions import OrderByTelephone


class TelephoneOrder(Struct, forbid_unknown_fields=True):
    """A limit in the grid operator's name."""

    percent: Annotated[float, Meta(ge=0, le=100, description="As on the link. 100 ends the order.")]
    caller: Annotated[str, Meta(pattern=r"\S", max_length=200, description="Who gave the order.")]


@put(summary="Enter an order by telephone")
async def enter(request: ApiRequest, station: FromPath[str], data: JSONBody[TelephoneOrder]) -> TelephoneOrder:
    """It stands until the next order, or the next limit over the link. It never lifts a limit that came that way."""
    try:
        msgspec.json.decode(await request.body(), type=TelephoneOrder)  # Litestar alone would take "5" for a number.
    except msgspec.DecodeError as error:
        raise ValidationException(str(error)) from None
    percent = None if data.percent == 100 else data.percent
    order = OrderByTelephone(percent, data.caller.strip(), clock.now(), request.user.name)
    await console_of(request).routing.submit(station, order)
    return data


router = Router(
    "/stations/{station:str}/telephone-order",
    route_handlers=[enter],
    opt={"right": Right.TELEPHONE},
    tags=["Commands"],
)
