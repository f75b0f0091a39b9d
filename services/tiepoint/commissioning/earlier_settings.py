"""The grid operator's settings from before a rehearsal, to which the station is brought back afterwards."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from tiepoint.commissioning.master_session import MasterSession
from tiepoint.commissioning.procedure import Step
from tiepoint.masters.point_list import PointList
from tiepoint.runtime.bus.connection import Bus
from tiepoint_proto import events
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import subject
from tiepoint_proto.vocabulary import BY_TELEPHONE, CURVES, OPERATOR, Control


class InForce(NamedTuple):
    """The operator's settings at a station."""

    counts: dict[int, float]
    """Of each command point, by its IOA."""
    telephone_percent: float | None
    """Of the order by telephone that stands, if one does."""


async def settings_in_force(bus: Bus, station: Station) -> InForce | None:
    """From the station's last decision. None if the bus has none."""
    message = await bus.last(subject(station.id, events.TargetDecided))
    if not message:
        return None
    standing, points = events.decode(message.body).event.standing, PointList(station)
    values = {command.key: command.value for command in (*standing.in_force, *standing.deferred)}
    counts = {
        point.ioa: points.count(point, values.get((OPERATOR, point.control, point.slot)))
        for point in station.profile.points
        if point.control and (point.control is not Control.U_KV or (OPERATOR, point.control, point.slot) in values)
    }
    return InForce(counts, values.get((OPERATOR, Control.LIMIT_PERCENT, BY_TELEPHONE)))


def unknown_settings(session: MasterSession, steps: list[Step], known: Collection[int]) -> list[Point]:
    """The points that `steps` command, whose earlier setting is neither among `known` nor echoed by the station."""
    points = session.points
    sent = {points.by_key[str(action.key)].ioa for step in steps for action in step.actions if action.send}
    not_given = [points.by_ioa[ioa] for ioa in sorted(sent) if ioa not in known]
    need_no_echo = (Control.OPEN_BREAKER, *CURVES)
    return [point for point in not_given if not points.echo(point) and point.control not in need_no_echo]


def cautions(session: MasterSession, steps: list[Step], known: Collection[int], *, is_read: bool) -> Iterator[str]:
    """What the engineer must know before agreeing to `steps`. `is_read` says that `known` came from the station."""
    station = session.station
    if lifted := [f"{point.ioa} = {session.earlier(point):g}" for point in unknown_settings(session, steps, known)]:
        yield f"The station does not tell every setting. These will be left lifted: {', '.join(lifted)}."
        yield "If the operator has one of them in force, stop, and give --earlier or --data."
    if station.profile.telephone_orders and not is_read and any(step.ends_a_telephone_order for step in steps):
        yield "If an order by telephone stands, this ENDS it, and cannot put it back. With --data, that is looked up."
    for step in steps:
        if not station.services and any(action.hand in ("charge", "discharge") for action in step.actions):
            yield (
                f"The step {step.id} needs the storage to run on request, which Tiepoint does only for an aggregator. "
                "Give the running station [services] and a party with that role, or skip the step."
            )
