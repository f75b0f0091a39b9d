"""A station's interoperability checklist, in the order of IEC 60870-5-104 clause 9 and IEC 60870-5-101 clause 8.

A grid operator holds it against its master before the two are connected. Every entry comes from the station's settings,
its point list, or the tables by which the session answers, so that it cannot say more than the station does.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from tiepoint.gateway.iec60870 import asdu, reports
from tiepoint.gateway.iec60870.asdu import TYPES, Cause, Type
from tiepoint.gateway.iec60870.session import COMMAND, services_of
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Operator, Station

_NAMES = {kind: name for name, kind in TYPES.items()}


class Entry(NamedTuple):
    """One line of the checklist. Its value is a tick, no tick, or a setting."""

    section: str
    item: str
    value: bool | int | str


def checklist(station: Station) -> list[Entry]:
    link = station.operator
    sections = {
        "System or device": _system(link),
        "Network and physical layer": _network(link),
        "Link layer": _link_of_104(link) if link.protocol == "iec104" else _link_of_101(link),
        "Application layer": _field_sizes(link),
        "Type identifications and their causes of transmission": _types(station),
        "Basic application functions": _functions(station),
        "Command transmission": _commands(station),
        "Transmission of integrated totals": _counters(station),
    }
    return [Entry(section, item, value) for section, lines in sections.items() for item, value in lines]


def causes_by_type(station: Station) -> dict[Type, set[int]]:
    """The causes with which each type crosses the link, in either direction. Those of refusals, 44 to 47, are apart."""
    causes: dict[Type, set[int]] = defaultdict(set)
    points = station.profile.points
    for point in points:
        if not point.control:
            for kind, cause in _ways_to_be_sent(point, station):
                causes[kind].add(cause)
    terminated = {TYPES[point.type].plain_id for point in points if point.control and point.terminates}
    terminated.add(asdu.INTERROGATION.id)
    if any(point.is_counter for point in points):
        terminated.add(asdu.COUNTER_INTERROGATION.id)
    answers = {Cause.ACTIVATION: Cause.CONFIRMATION, Cause.DEACTIVATION: Cause.DEACTIVATION_CONFIRMATION}
    for kind, service in services_of(station).items():
        causes[kind] |= {*service.causes, *(answers[cause] for cause in service.causes if cause in answers)}
        if kind.plain_id in terminated:
            causes[kind].add(Cause.TERMINATION)
    if station.operator.end_of_initialisation:
        causes[asdu.END_OF_INITIALISATION].add(Cause.INITIALISED)
    return dict(sorted(causes.items()))


_Lines = Iterator[tuple[str, bool | int | str]]


def _ways_to_be_sent(point: Point, station: Station) -> Iterator[tuple[Type, int]]:
    kind = TYPES[point.type]
    for group in {0, point.group or 0}:
        if point.is_counter:
            yield kind, Cause.COUNTERS_REQUESTED + group
        else:
            yield reports.untagged(point), Cause.INTERROGATED + group
    if not point.is_counter:
        yield kind, Cause.SPONTANEOUS
        yield kind, Cause.REQUEST
    if point.is_measurement and station.reporting.cycle:
        yield kind, reports.cause_of_the_cycle(point)


def _system(link: Operator) -> _Lines:
    yield "Standard", "IEC 60870-5-104" if link.protocol == "iec104" else "IEC 60870-5-101"
    yield "Controlled station", True
    yield "Controlling station", False


def _network(link: Operator) -> _Lines:
    if link.serial:
        _, rate, bits, parity, stop = link.serial.settings
        yield "Transmission speed, in bit/s", rate
        yield "Character frame", f"{bits}{parity}{stop}"
    else:
        yield "TCP port", link.listen.port
        yield "Connections at one time", link.max_connections
        yield "The connections are one redundancy group", link.redundant
        yield "TLS", link.tls is not None
    if link.protocol == "iec101":
        yield "Point-to-point", True
        yield "Multipoint party line", not link.balanced


def _link_of_104(link: Operator) -> _Lines:
    yield "t1, time-out of a sent or test frame", str(link.t1)
    yield "t2, time-out for acknowledging", str(link.t2)
    yield "t3, time-out for a test frame", str(link.t3)
    yield "k, most frames sent without an acknowledgement", link.k
    yield "w, most frames received before acknowledging", link.w


def _link_of_101(link: Operator) -> _Lines:
    yield "Frame format", "FT 1.2"
    yield "Balanced transmission", link.balanced
    yield "Unbalanced transmission", not link.balanced
    yield "Link address, in octets", link.link_address_octets
    if link.link_address_octets:
        yield "Link address", link.link_address
    yield "The single character E5H is sent", False
    yield "The link counts as lost after", str(link.t1)
    if link.balanced:
        yield "An unanswered frame is repeated after", str(link.repeat_after)
        yield "The status of an idle link is requested after", str(link.t3)
    else:
        yield "Class 2 data", "cyclic measurements, and class 1 data if there is any"


def _field_sizes(link: Operator) -> _Lines:
    yield "Order of octets", "least significant first"
    yield "Common address of ASDU, in octets", link.common_address_octets
    yield "Common address of ASDU", link.common_address
    yield "Information object address, in octets", link.ioa_octets
    yield "Cause of transmission, in octets", link.cause_octets
    yield "Originator address", link.cause_octets == 2
    yield "Longest ASDU that is sent, in octets", asdu.MAX_LENGTH
    yield "Time tags", f"CP56Time2a, in {link.time_zone}"
    yield "Day of the week and summer-time bit are sent", not link.plain_time_tags


def _types(station: Station) -> _Lines:
    for kind, causes in causes_by_type(station).items():
        yield f"<{kind.id}> {_NAMES[kind]}", ", ".join(str(int(cause)) for cause in sorted(causes))
    yield "A request that is not known", "mirrored, negative, with 44, 45, 46 or 47"


def _functions(station: Station) -> _Lines:
    link, services = station.operator, services_of(station)
    monitored = [point for point in station.profile.points if not point.control and not point.is_counter]
    yield "End of initialisation", link.end_of_initialisation
    yield "Remote initialisation, by a general reset of the process", asdu.RESET_PROCESS in services
    yield "Reset of the event buffer", False
    yield "Cyclic data transmission", str(station.reporting.cycle) if station.reporting.cycle else False
    yield "Read procedure", asdu.READ in services
    yield "Spontaneous transmission", True
    yield "The whole state is sent when the link comes up", link.image_unasked
    yield "Double transmission of spontaneous objects", False
    yield "Station interrogation", asdu.INTERROGATION in services
    yield "Group interrogation", _groups_in(monitored)
    yield "Clock synchronisation", asdu.CLOCK in services
    yield "Test procedure", asdu.TEST in services
    for absent in ("Parameter loading and activation", "File transfer", "Background scan", "Acquisition of delay"):
        yield absent, False


def _commands(station: Station) -> _Lines:
    link = station.operator
    commands = [point for point in station.profile.points if point.control]
    yield "Direct execute", _which([point for point in commands if link.select_of(point) != "required"], commands)
    selectable = [point for point in commands if link.select_of(point) != "refused"]
    yield "Select and execute", _which(selectable, commands)
    if selectable:
        yield "A selection ends after", str(link.select_timeout)
    yield "Activation termination", _which([point for point in commands if point.terminates], commands)
    if COMMAND in services_of(station).values():
        yield "Maximum allowable delay of a command with a time tag", str(link.command_max_age)
    yield "The qualifier of a command chooses the length of the pulse", False


def _counters(station: Station) -> _Lines:
    counters = [point for point in station.profile.points if point.is_counter]
    yield "Modes A, B and D", False
    yield "Mode C: frozen and sent on request", bool(counters)
    yield "Counter read, and counter freeze without reset", bool(counters)
    yield "Counter freeze with reset, and counter reset", False
    yield "Counter groups", _groups_in(counters)


def _groups_in(points: list[Point]) -> str | bool:
    return ", ".join(map(str, sorted({point.group for point in points if point.group}))) or False


def _which(some: list[Point], every: list[Point]) -> str | bool:
    """A tick for all of them, and otherwise their addresses."""
    if len(some) in (0, len(every)):
        return bool(some)
    return "only " + ", ".join(str(ioa) for ioa in sorted(point.ioa for point in some))
