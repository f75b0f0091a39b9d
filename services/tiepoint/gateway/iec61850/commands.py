"""Hands in what came over MMS or GOOSE."""

import math

from tiepoint.gateway import counts
from tiepoint.gateway.outstation import Outstation
from tiepoint_proto.events import Moment, Wire
from tiepoint_proto.profile import Point
from tiepoint_proto.vocabulary import OPERATOR, Pairs


class NotStoredError(Exception):
    """A valid command that was refused because the bus did not store it."""


async def hand_in(
    outstation: Outstation,
    point: Point,
    count: float | Pairs,
    peer: str,
    *,
    via: str = "remote",
    is_test: bool = False,
    arrived: Moment | None = None,
) -> bool:
    """True once the command is stored, and False if it is refused as invalid.

    It raises `NotStoredError` if the bus did not store it, and `InDoubtError` if that is not known.
    """
    arrived, what = arrived or outstation.clock.now(), "GOOSE" if via == "local" else "MMS"
    number = len(count) if isinstance(count, tuple) else count
    wire = Wire(point.ioa, number if math.isfinite(number) else None, peer, "")
    try:
        command = counts.command_for(point, count, outstation.station.operator, via)
        counts.require_allowed(point, outstation.image, is_test=is_test)
    except counts.RefusedError as refusal:
        outstation.monitor.note(peer, f"{what}, refused: {refusal}", f"{point.ref} {point.name} = {count}")
        await outstation.intake.refuse(OPERATOR, str(refusal), wire)
        return False
    outstation.monitor.note(peer, what, f"{point.ref} {point.name} = {count}")
    if not await outstation.intake.submit(command, arrived, wire=wire):
        raise NotStoredError
    return True
