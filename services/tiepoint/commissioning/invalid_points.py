"""The points of the operator's list that a station does not serve. Only a declaration in its file excuses one."""

from typing import NamedTuple

from tiepoint.commissioning.master_session import MasterSession, first_time
from tiepoint.runtime import clock
from tiepoint_proto.profile import Point
from tiepoint_proto.vocabulary import Control

_RECOVERS_WITHIN_S = 10


class InvalidPoint(NamedTuple):
    """A point without a valid value, why it has none, and whether the station file declares it absent."""

    point: Point
    why: str
    is_declared: bool


def invalid_points(session: MasterSession) -> list[InvalidPoint]:
    """As the master was last told. The echo of a voltage set-point is rightly invalid until one has been given."""
    station, heard = session.station, session.master.latest
    found = [
        (point, session.reading(point))
        for point in session.points.monitored
        if heard and session.value(point) is None and point.echo_of is not Control.U_KV
    ]
    counters = [point for point in station.profile.points if point.is_counter and station.devices]
    found += [(point, "not wired") for point in counters if not station.wired(point.input)]
    return [InvalidPoint(point, why, point.ioa in session.absent) for point, why in found]


async def take_a_last_look(session: MasterSession) -> None:
    """A point that was valid earlier gets a while to come back, as it may only be so while no limit acts."""
    were_valid = {told.ioa for told in session.master.told if told.valid}

    def all_are_back() -> bool:
        return not any(each.point.ioa in were_valid and not each.is_declared for each in invalid_points(session))

    await session.hear_the_station_out()
    async with session.asking(not all_are_back()):
        await first_time(all_are_back, clock.monotonic() + _RECOVERS_WITHIN_S)
