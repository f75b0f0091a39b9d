"""An entry as MMS information reports (IEC 61850-8-1): one, or several segments if the PDU size demands it."""

from enum import IntFlag
from typing import NamedTuple

from tiepoint.gateway.iec61850.data_sets import DataSet
from tiepoint.gateway.iec61850.directory import BASIC_TYPES, Trigger
from tiepoint.gateway.iec61850.mms import answers, ber
from tiepoint.gateway.iec61850.mms.variables import BINARY_TIME_EPOCH, Kind
from tiepoint.gateway.iec61850.report_buffer import Entry, Inclusion

_LENGTHS_GROW_BY = 6
"""A report is three elements within each other, and the length of each can take two more octets as it fills."""
_A_NUMBER_GROWS_BY = 4


class Option(IntFlag):
    """The bits of OptFlds."""

    SEQUENCE_NUMBER = 1 << 8
    REPORT_TIME_STAMP = 1 << 7
    REASON_FOR_INCLUSION = 1 << 6
    DATA_SET_NAME = 1 << 5
    DATA_REFERENCE = 1 << 4
    BUFFER_OVERFLOW = 1 << 3
    ENTRY_ID = 1 << 2
    CONF_REVISION = 1 << 1
    SEGMENTATION = 1


class Heading(NamedTuple):
    """What a report takes from its control block."""

    report_id: str
    options: int
    data_set: DataSet
    conf_rev: int
    sequence_number: int
    buffer_overflow: bool


def reports(heading: Heading, entry: Entry, pdu_size: int) -> list[bytes]:
    """A member is never split, so `can_carry` must hold."""
    whole = _report(heading, entry)
    if len(whole) <= pdu_size:
        return [whole]
    segments: list[list[Inclusion]] = []
    room = 0
    for inclusion in entry.inclusions:
        needed = _octets_of(heading, inclusion)
        if needed > room:
            segments.append([])
            room = _room_in_a_segment(heading, pdu_size)
        segments[-1].append(inclusion)
        room -= needed
    return [
        _report(heading, entry._replace(inclusions=inclusions), segment=(number, number < len(segments) - 1))
        for number, inclusions in enumerate(segments)
    ]


def can_carry(heading: Heading, pdu_size: int) -> bool:
    """Whether each member fits into a segment, whatever value it comes to have."""
    room = _room_in_a_segment(heading, pdu_size)
    for position, (variable, _) in enumerate(heading.data_set.members):
        numbers = sum(leaf.type.kind in (Kind.INTEGER, Kind.UNSIGNED) for leaf in variable.leaves())
        as_it_is = _octets_of(heading, Inclusion(position, Trigger.INTEGRITY, variable.encode()))
        if as_it_is + numbers * _A_NUMBER_GROWS_BY > room:
            return False
    return True


def _room_in_a_segment(heading: Heading, pdu_size: int) -> int:
    longest = heading._replace(sequence_number=0xFFFF)
    empty = _report(longest, Entry(0, BINARY_TIME_EPOCH, []), segment=(len(heading.data_set.members), True))
    return pdu_size - len(empty) - _LENGTHS_GROW_BY


def _octets_of(heading: Heading, inclusion: Inclusion) -> int:
    return len(_reference(heading, inclusion)) + len(inclusion.value) + len(_reason(heading, inclusion))


def _report(heading: Heading, entry: Entry, segment: tuple[int, bool] | None = None) -> bytes:
    """`segment` is its number, and whether more follow."""
    options = heading.options | Option.SEGMENTATION if segment else heading.options
    optional = {
        Option.SEQUENCE_NUMBER: ber.integer(Kind.UNSIGNED, heading.sequence_number),
        Option.REPORT_TIME_STAMP: BASIC_TYPES["EntryTime"].encode(entry.time),
        Option.DATA_SET_NAME: ber.text(Kind.VISIBLE_STRING, heading.data_set.reference),
        Option.BUFFER_OVERFLOW: ber.boolean(Kind.BOOLEAN, heading.buffer_overflow),
        Option.ENTRY_ID: ber.encode(Kind.OCTET_STRING, entry.id.to_bytes(8)),
        Option.CONF_REVISION: ber.integer(Kind.UNSIGNED, heading.conf_rev),
    }
    fields = [ber.text(Kind.VISIBLE_STRING, heading.report_id), BASIC_TYPES["OptFlds"].encode(options)]
    fields += [field for option, field in optional.items() if options & option]
    if segment:
        fields += [ber.integer(Kind.UNSIGNED, segment[0]), ber.boolean(Kind.BOOLEAN, segment[1])]
    members = len(heading.data_set.members)
    included = sum(1 << (members - 1 - each.position) for each in entry.inclusions)
    fields.append(ber.bits(Kind.BIT_STRING, included, members))
    fields += [_reference(heading, each) for each in entry.inclusions]
    fields += [each.value for each in entry.inclusions]
    fields += [_reason(heading, each) for each in entry.inclusions]
    return answers.list_report("RPT", fields)


def _reference(heading: Heading, inclusion: Inclusion) -> bytes:
    if not heading.options & Option.DATA_REFERENCE:
        return b""
    return ber.text(Kind.VISIBLE_STRING, heading.data_set.members[inclusion.position].variable.name)


def _reason(heading: Heading, inclusion: Inclusion) -> bytes:
    if not heading.options & Option.REASON_FOR_INCLUSION:
        return b""
    return BASIC_TYPES["TrgOps"].encode(inclusion.reason)
