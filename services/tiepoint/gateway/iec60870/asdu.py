"""ASDUs as bytes (IEC 60870-5-101 clause 7). hat-drivers lays out headers, addresses and time tags."""

import struct
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import cache
from typing import NamedTuple

from hat.drivers.iec60870.encodings import common, encoder

from tiepoint.gateway.counts import Element
from tiepoint_proto.station import Operator

MAX_LENGTH = 249
_NEGATIVE, _TEST = 0x40, 0x80
_TIME_TAG, _MOST_OBJECTS = 7, 127


class MalformedError(Exception):
    """An ASDU whose length does not fit its header."""


class Cause(IntEnum):
    """The cause of transmission."""

    PERIODIC = 1
    SPONTANEOUS = 3
    INITIALISED = 4
    REQUEST = 5
    ACTIVATION = 6
    CONFIRMATION = 7
    DEACTIVATION = 8
    DEACTIVATION_CONFIRMATION = 9
    TERMINATION = 10
    INTERROGATED = 20
    """Group 1 is the next number, and so on to group 16."""
    COUNTERS_REQUESTED = 37
    """Likewise, to group 4."""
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
    **_family("M_ST_NA_1", 5, "M_ST_TB_1", 32, "<BB"),
    **_family("M_ME_NA_1", 9, "M_ME_TD_1", 34, "<hB"),
    **_family("M_ME_NB_1", 11, "M_ME_TE_1", 35, "<hB"),
    **_family("M_ME_NC_1", 13, "M_ME_TF_1", 36, "<fB"),
    **_family("M_IT_NA_1", 15, "M_IT_TB_1", 37, "<iB"),
    **_family("C_SC_NA_1", 45, "C_SC_TA_1", 58, "<B"),
    **_family("C_DC_NA_1", 46, "C_DC_TA_1", 59, "<B"),
    **_family("C_SE_NA_1", 48, "C_SE_TA_1", 61, "<hB"),
    **_family("C_SE_NB_1", 49, "C_SE_TB_1", 62, "<hB"),
    **_family("C_SE_NC_1", 50, "C_SE_TC_1", 63, "<fB"),
    "M_EI_NA_1": (END_OF_INITIALISATION := Type(70, "<B", 70)),
    "C_IC_NA_1": (INTERROGATION := Type(100, "<B", 100)),
    "C_CI_NA_1": (COUNTER_INTERROGATION := Type(101, "<B", 101)),
    "C_RD_NA_1": (READ := Type(102, "<", 102)),
    "C_CS_NA_1": (CLOCK := Type(103, "<", 103, tagged=True)),
    "C_TS_NA_1": (PLAIN_TEST := Type(104, "<H", 104)),
    "C_RP_NA_1": (RESET_PROCESS := Type(105, "<B", 105)),
    "C_TS_TA_1": (TEST := Type(107, "<H", 107, tagged=True)),
}
BY_ID = {kind.id: kind for kind in TYPES.values()}
COMMAND_IDS = range(45, 65)


class Item(NamedTuple):
    """An information object: its address, its element and its time tag."""

    ioa: int
    element: Element
    time: common.Time | None = None


class Codec:
    """Packs and unpacks ASDUs, with one link's field sizes. Those of 104 are fixed; those of 101 are agreed."""

    def __init__(self, cause_octets: int, common_address_octets: int, ioa_octets: int) -> None:
        self.cause_octets, self.common_address_octets, self.ioa_octets = cause_octets, common_address_octets, ioa_octets
        self.header_octets = 2 + cause_octets + common_address_octets
        self.broadcast_address = 256**common_address_octets - 1
        self._encoder = encoder.Encoder(
            cause_size=common.CauseSize(cause_octets),
            asdu_address_size=common.AsduAddressSize(common_address_octets),
            io_address_size=common.IoAddressSize(ioa_octets),
            asdu_type_time_sizes={kind.id: common.TimeSize.SEVEN for kind in TYPES.values() if kind.tagged},
            inverted_sequence_bit=False,
            decode_io_element_cb=_decode_element,
            encode_io_element_cb=lambda element, type_id: struct.pack(BY_ID[type_id].layout, *element),
        )

    def items_in(self, raw: bytes) -> list[Item]:
        """Those of an ASDU of a known type, each with its own address."""
        count = raw[1] & 0x7F
        is_sequence = raw[1] & 0x80 and count != 1
        if raw[0] not in BY_ID or is_sequence or len(raw) != self.header_octets + count * self._size(BY_ID[raw[0]]):
            raise MalformedError(f"the objects in an ASDU of type {raw[0]} cannot be read")
        return [Item(each.address, each.elements[0], each.time) for each in self._encoder.decode_asdu(raw)[0].ios]

    def capacity(self, kind: Type) -> int:
        """How many objects of this type one ASDU holds."""
        return min((MAX_LENGTH - self.header_octets) // self._size(kind), _MOST_OBJECTS)

    def pack(
        self, kind: Type, cause: int, common_address: int, items: Sequence[Item], originator: int = 0
    ) -> Iterator[bytes]:
        """As few ASDUs as hold `items`."""
        capacity = self.capacity(kind)
        for first in range(0, len(items), capacity):
            objects = [common.IO(item.ioa, [item.element], item.time) for item in items[first : first + capacity]]
            yield self._encoder.encode_asdu(common.ASDU(kind.id, cause | originator << 8, common_address, objects))

    def _size(self, kind: Type) -> int:
        return self.ioa_octets + struct.calcsize(kind.layout) + _TIME_TAG * kind.tagged


_shared_codec = cache(Codec)


def codec_of(link: Operator) -> Codec:
    return _shared_codec(link.cause_octets, link.common_address_octets, link.ioa_octets)


def _decode_element(data: bytes, type_id: int) -> tuple[Element, bytes]:
    layout = BY_ID[type_id].layout
    return struct.unpack_from(layout, data), data[struct.calcsize(layout) :]


class Request:
    """An ASDU from the master. Only its header is trusted until `item` is asked for, so any type can be mirrored."""

    def __init__(self, raw: bytes, codec: Codec) -> None:
        header = codec.header_octets
        if len(raw) < header + codec.ioa_octets:
            raise MalformedError(f"an ASDU of {len(raw)} octets is too short")
        self.raw, self._codec = raw, codec
        self.type_id = raw[0]
        self.cause, self.is_test = raw[2] & ~_TEST, bool(raw[2] & _TEST)
        self.originator = raw[3] if codec.cause_octets == 2 else 0
        self.common_address = int.from_bytes(raw[2 + codec.cause_octets : header], "little")
        self.ioa = int.from_bytes(raw[header : header + codec.ioa_octets], "little")

    def item(self) -> Item:
        if self.raw[1] & 0x7F != 1:
            raise MalformedError(f"an ASDU of type {self.type_id} does not hold exactly one object")
        (found,) = self._codec.items_in(self.raw)
        return found

    def mirror(self, cause: Cause, *, negative: bool = False, common_address: int | None = None) -> bytes:
        """The same ASDU with another cause, which is how a station answers."""
        codec, mirrored = self._codec, bytearray(self.raw)
        mirrored[2] = cause | _NEGATIVE * negative | _TEST * self.is_test
        if common_address is not None:
            address = common_address.to_bytes(codec.common_address_octets, "little")
            mirrored[2 + codec.cause_octets : codec.header_octets] = address
        return bytes(mirrored)
