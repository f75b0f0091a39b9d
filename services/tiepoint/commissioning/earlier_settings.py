"""The grid operator's settings from before a rehearsal, to which the station is brought back afterwards."""

from collections.abc import Collection

from tiepoint.commissioning.master_session import MasterSession
from tiepoint.commissioning.procedure import Step
from tiepoint.masters.point_list import PointList
from tiepoint.runtime.bus.connection import Bus
from tiepoint_proto import events
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import subject
from tiepoint_proto.vocabulary import CURVES, OPERATOR, Control


async def settings_in_force(bus: Bus, station: Station) -> dict[int, float] | None:
    """The count of each command point by its IOA, from the station's last decision. None if the bus has none."""
    message = await bus.last(subject(station.id, events.TargetDecided))
    if not message:
        return None
    standing, points = events.decode(message.body).event.standing, PointList(station)
    values = {command.key: command.value for command in (*standing.in_force, *standing.deferred)}
    return {
        point.ioa: points.count(point, values.get((OPERATOR, point.control, point.slot)))
        for point in station.profile.points
        if point.control and (point.control is not Control.U_KV or (OPERATOR, point.control, point.slot) in values)
    }


def unknown_settings(session: MasterSession, steps: list[Step], known: Collection[int]) -> list[Point]:
    """The points that `steps` command, whose earlier setting is neither among `known` nor echoed by the station."""
    points = session.points
    sent = {points.by_key[str(action.key)].ioa for step in steps for action in step.actions if action.send}
    not_given = [points.by_ioa[ioa] for ioa in sorted(sent) if ioa not in known]
    need_no_echo = (Control.OPEN_BREAKER, *CURVES)
    return [point for point in not_given if not points.echo(point) and point.control not in need_no_echo]
