"""The frames of IEC 60870-5-101, in format FT 1.2: their bytes, and how they are found in a noisy stream."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

_FIXED, _VARIABLE, _END = 0x10, 0x68, 0x16
SINGLE_CHARACTER = b"\xe5"
"""A positive acknowledgement in one octet."""

# The bits of the control field. The two in the middle mean one thing in a request, and another in an answer.
FROM_MASTER, IS_REQUEST = 0x80, 0x40
COUNT_BIT, COUNT_VALID = 0x20, 0x10
ACCESS_DEMAND, FLOW_CONTROL = 0x20, 0x10

_PAUSE_S = 0.25
"""A frame has no pause in it. This is generous, as a serial server may split one."""


class PrimaryFunction(IntEnum):
    """The function code of a request."""

    RESET_LINK = 0
    RESET_PROCESS = 1
    TEST_LINK = 2
    SEND = 3
    SEND_WITHOUT_ANSWER = 4
    ACCESS_DEMAND = 8
    STATUS = 9
    CLASS_1 = 10
    CLASS_2 = 11


class SecondaryFunction(IntEnum):
    """The function code of an answer."""

    ACKNOWLEDGED = 0
    BUSY = 1
    DATA = 8
    NO_DATA = 9
    STATUS = 11
    NOT_IMPLEMENTED = 15


class Frame(NamedTuple):
    """The content of a frame. One of fixed length has no ASDU."""

    control: int
    address: int
    asdu: bytes = b""

    @classmethod
    def of(cls, raw: bytes, address_octets: int) -> "Frame":
        header = 1 if raw[0] == _FIXED else 4
        body = raw[header:-2]
        return cls(body[0], int.from_bytes(body[1 : 1 + address_octets], "little"), body[1 + address_octets :])

    def encode(self, address_octets: int) -> bytes:
        body = bytes([self.control]) + self.address.to_bytes(address_octets, "little") + self.asdu
        header = [_VARIABLE, len(body), len(body), _VARIABLE] if self.asdu else [_FIXED]
        checksum = sum(body) % 256
        return bytes(header) + body + bytes([checksum, _END])

    @property
    def function(self) -> int:
        return self.control & 0x0F

    def __str__(self) -> str:
        if self.control & IS_REQUEST:
            names = {each.value: each.name for each in PrimaryFunction}
            flag = f", FCB {bool(self.control & COUNT_BIT):d}" if self.control & COUNT_VALID else ""
        else:
            names = {each.value: each.name for each in SecondaryFunction}
            flag = ", ACD" if self.control & ACCESS_DEMAND else ""
        name = names.get(self.function, f"function {self.function}")
        return name.lower().replace("_", " ") + flag


def carries_no_data(raw: bytes) -> bool:
    """Such a frame is a poll, or an answer without an ASDU."""
    return raw[0] == _FIXED or raw == SINGLE_CHARACTER


class FrameReader:
    """Finds whole frames. Noise is dropped an octet at a time, so that a good frame behind it is still found."""

    def __init__(self, address_octets: int, now: float) -> None:
        self._address_octets = address_octets
        self._input, self._input_at = bytearray(), now
        self._is_in_noise = False

    def frames(self, data: bytes, now: float) -> Iterator[bytes]:
        if now - self._input_at > _PAUSE_S:
            self._input.clear()
            self._is_in_noise = False
        self._input += data
        self._input_at = now
        while self._input and (size := self._size_of_the_first()) <= len(self._input):
            if size and self._is_intact(size):
                frame = bytes(self._input[:size])
                del self._input[:size]
                self._is_in_noise = False
                yield frame
            else:
                del self._input[0]
                self._is_in_noise = True

    def _size_of_the_first(self) -> int:
        """How many octets are needed to judge the frame that starts here, or 0 if none does."""
        data = self._input
        if data[0] == _FIXED:
            return 4 + self._address_octets
        if data[0] == _VARIABLE and len(data) < 4:
            return 4
        if data[0] == _VARIABLE and data[3] == _VARIABLE and data[1] == data[2] > self._address_octets:
            return 6 + data[1]
        # It has no checksum, and any octet of a damaged frame could pass for it.
        return 1 if data[:1] == SINGLE_CHARACTER and not self._is_in_noise else 0

    def _is_intact(self, size: int) -> bool:
        data = self._input
        if size == 1:
            return True
        header = 1 if data[0] == _FIXED else 4
        return data[size - 1] == _END and data[size - 2] == sum(data[header : size - 2]) % 256
