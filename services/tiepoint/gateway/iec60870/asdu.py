"""ASDUs as bytes (IEC 60870-5-101 clause 7). hat-drivers lays out headers, addresses and time tags."""

import struct
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from hat.drivers.iec60870.encodings import common, encoder

from tiepoint.gateway.counts import Element

BROADCAST = 0xFFFF
_NEGATIVE, _TEST = 0x40, 0x80
_HEADER, _ADDRESS, _TIME_TAG, _MAX_LENGTH = 6, 3, 7, 249


class MalformedError(Exception):
    """An ASDU whose length does not fit its header."""


class Cause(IntEnum):
    """The cause of transmission."""

    PERIODIC = 1
    SPONTANEOUS = 3
    REQUEST = 5
    ACTIVATION = 6
    CONFIRMATION = 7
    TERMINATION = 10
    INTERROGATED = 20
    UNKNOWN_TYPE = 44
    UNKNOWN_CAUSE = 45
    UNKNOWN_COMMON_ADDRESS = 46
    UNKNOWN_ADDRESS = 47


class Type(NamedTuple):
    """A type identification, with the layout of its information objects."""

    id: int
    layout: str
    """One element, for `struct`."""
    plain_id: int
    """The same without a time tag."""
    tagged: bool = False


def _family(plain: str, plain_id: int, tagged: str, tagged_id: int, layout: str) -> dict[str, Type]:
    return {plain: Type(plain_id, layout, plain_id), tagged: Type(tagged_id, layout, plain_id, tagged=True)}


TYPES = {
    **_family("M_SP_NA_1", 1, "M_SP_TB_1", 30, "<B"),
    **_family("M_DP_NA_1", 3, "M_DP_TB_1", 31, "<B"),
    **_family("M_ME_NA_1", 9, "M_ME_TD_1", 34, "<hB"),
    **_family("M_ME_NB_1", 11, "M_ME_TE_1", 35, "<hB"),
    **_family("M_ME_NC_1", 13, "M_ME_TF_1", 36, "<fB"),
    **_family("C_SC_NA_1", 45, "C_SC_TA_1", 58, "<B"),
    **_family("C_DC_NA_1", 46, "C_DC_TA_1", 59, "<B"),
    **_family("C_SE_NA_1", 48, "C_SE_TA_1", 61, "<hB"),
    **_family("C_SE_NB_1", 49, "C_SE_TB_1", 62, "<hB"),
    **_family("C_SE_NC_1", 50, "C_SE_TC_1", 63, "<fB"),
    "C_IC_NA_1": (INTERROGATION := Type(100, "<B", 100)),
    "C_RD_NA_1": (READ := Type(102, "<", 102)),
    "C_CS_NA_1": (CLOCK := Type(103, "<", 103, tagged=True)),
    "C_TS_NA_1": (PLAIN_TEST := Type(104, "<H", 104)),
    "C_TS_TA_1": (TEST := Type(107, "<H", 107, tagged=True)),
}
BY_ID = {kind.id: kind for kind in TYPES.values()}
COMMAND_IDS = range(45, 65)


class Item(NamedTuple):
    """An information object: its address, its element and its time tag."""

    ioa: int
    element: Element
    time: common.Time | None = None


def _decode_element(data: bytes, type_id: int) -> tuple[Element, bytes]:
    layout = BY_ID[type_id].layout
    return struct.unpack_from(layout, data), data[struct.calcsize(layout) :]


_ENCODER = encoder.Encoder(
    cause_size=common.CauseSize.TWO,
    asdu_address_size=common.AsduAddressSize.TWO,
    io_address_size=common.IoAddressSize.THREE,
    asdu_type_time_sizes={kind.id: common.TimeSize.SEVEN for kind in TYPES.values() if kind.tagged},
    inverted_sequence_bit=False,
    decode_io_element_cb=_decode_element,
    encode_io_element_cb=lambda element, type_id: struct.pack(BY_ID[type_id].layout, *element),
)


class Request:
    """An ASDU from the master. Only its header is trusted until `item` is asked for, so any type can be mirrored."""

    def __init__(self, raw: bytes) -> None:
        if len(raw) < _HEADER + _ADDRESS:
            raise MalformedError(f"an ASDU of {len(raw)} octets is too short")
        self.raw = raw
        self.type_id, _, cause, self.originator, self.common_address = struct.unpack_from("<BBBBH", raw)
        self.cause, self.is_test = cause & ~_TEST, bool(cause & _TEST)
        self.ioa = int.from_bytes(raw[_HEADER : _HEADER + _ADDRESS], "little")

    def item(self) -> Item:
        if self.raw[1] & 0x7F != 1 or len(self.raw) != _HEADER + _size(BY_ID[self.type_id]):
            raise MalformedError(f"an ASDU of type {self.type_id} does not hold exactly one whole object")
        (found,) = _ENCODER.decode_asdu(self.raw)[0].ios
        return Item(found.address, found.elements[0], found.time)

    def mirror(self, cause: Cause, *, negative: bool = False, common_address: int | None = None) -> bytes:
        """The same ASDU with another cause, which is how a station answers."""
        octet = cause | _NEGATIVE * negative | _TEST * self.is_test
        address = self.common_address if common_address is None else common_address
        return self.raw[:2] + struct.pack("<BBH", octet, self.originator, address) + self.raw[_HEADER:]


def items_in(raw: bytes) -> list[Item]:
    """Those of an ASDU of a known type, each with its own address."""
    if raw[0] not in BY_ID or len(raw) != _HEADER + raw[1] * _size(BY_ID[raw[0]]):
        raise MalformedError("its objects cannot be read")
    return [Item(each.address, each.elements[0], each.time) for each in _ENCODER.decode_asdu(raw)[0].ios]


def capacity(kind: Type) -> int:
    """How many objects of this type one ASDU holds."""
    return (_MAX_LENGTH - _HEADER) // _size(kind)


def pack(kind: Type, cause: Cause, common_address: int, items: Sequence[Item], originator: int = 0) -> Iterator[bytes]:
    """As few ASDUs as hold `items`."""
    for first in range(0, len(items), capacity(kind)):
        objects = [common.IO(item.ioa, [item.element], item.time) for item in items[first : first + capacity(kind)]]
        yield _ENCODER.encode_asdu(common.ASDU(kind.id, cause | originator << 8, common_address, objects))


def _size(kind: Type) -> int:
    return _ADDRESS + struct.calcsize(kind.layout) + _TIME_TAG * kind.tagged
