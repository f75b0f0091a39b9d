"""The ISO transport service on TCP: packets of RFC 1006, each with one TPDU of ISO 8073, class 0."""

import struct

from tiepoint.gateway.iec61850.mms.ber import MalformedError

_HEADER = struct.Struct(">BxH")
_VERSION = 3
_CONNECTION_REQUEST, _CONNECTION_CONFIRM, _DISCONNECT_REQUEST, _DATA = 0xE0, 0xD0, 0x80, 0xF0
_TPDU_SIZE, _CALLING_SELECTOR, _CALLED_SELECTOR = 0xC0, 0xC1, 0xC2
_SMALLEST_EXPONENT, _LARGEST_EXPONENT = 7, 13
"""A TPDU's size is agreed as a power of two."""
_LONGEST_SELECTOR = 32
_OUR_REFERENCE, _CLASS_0 = b"\0\1", b"\0"
_END_OF_MESSAGE = 0x80
_DATA_HEADER_OCTETS, _REQUEST_HEADER_OCTETS = 3, 7
_LONGEST_MESSAGE = 66_000


class DisconnectedError(Exception):
    """The client has ended the connection in the protocol's own way. The message says how."""


class Transport:
    """The responder's end of one transport connection. It confirms the connection itself."""

    def __init__(self) -> None:
        self._input, self._message, self._output = bytearray(), bytearray(), bytearray()
        self._tpdu_octets: int | None = None
        """The agreed size. None until the connection is confirmed."""

    def receive(self, data: bytes) -> None:
        self._input += data

    def next_message(self) -> bytes | None:
        """None until a whole one has been received."""
        while (tpdu := self._next_tpdu()) is not None:
            code = tpdu[1] & 0xF0
            if code == _DISCONNECT_REQUEST:
                raise DisconnectedError("the client closed the connection")
            if code == _CONNECTION_REQUEST and not self._tpdu_octets:
                self._confirm(tpdu)
                continue
            if code != _DATA or not self._tpdu_octets or tpdu[0] != _DATA_HEADER_OCTETS - 1:
                raise MalformedError(f"an unexpected TPDU with the code {code:02x}")
            self._message += tpdu[_DATA_HEADER_OCTETS:]
            if len(self._message) > _LONGEST_MESSAGE:
                raise MalformedError(f"a message of more than {_LONGEST_MESSAGE} octets")
            if tpdu[2] & _END_OF_MESSAGE:
                message = bytes(self._message)
                self._message.clear()
                return message
        return None

    def send(self, message: bytes) -> None:
        assert self._tpdu_octets
        room = self._tpdu_octets - _DATA_HEADER_OCTETS
        for start in range(0, len(message), room):
            is_last = start + room >= len(message)
            self._send_tpdu(bytes([_DATA, _END_OF_MESSAGE * is_last]), message[start : start + room])

    def take_output(self) -> bytes:
        output = bytes(self._output)
        self._output.clear()
        return output

    def _next_tpdu(self) -> bytes | None:
        if len(self._input) < _HEADER.size:
            return None
        version, length = _HEADER.unpack_from(self._input)
        if version != _VERSION or length < _HEADER.size + _DATA_HEADER_OCTETS:
            raise MalformedError("it is no packet of RFC 1006")
        if len(self._input) < length:
            return None
        tpdu = bytes(self._input[_HEADER.size : length])
        del self._input[:length]
        return tpdu

    def _confirm(self, request: bytes) -> None:
        if not _REQUEST_HEADER_OCTETS <= request[0] + 1 <= len(request):
            raise MalformedError("a connection request is cut short")
        parameters = _parameters(request[_REQUEST_HEADER_OCTETS : request[0] + 1])
        proposed = int.from_bytes(parameters.get(_TPDU_SIZE, b""))
        exponent = min(max(proposed, _SMALLEST_EXPONENT), _LARGEST_EXPONENT)
        self._tpdu_octets = 1 << exponent
        their_reference = request[4:6]
        header = bytes([_CONNECTION_CONFIRM]) + their_reference + _OUR_REFERENCE + _CLASS_0
        header += bytes([_TPDU_SIZE, 1, exponent])
        for code in _CALLING_SELECTOR, _CALLED_SELECTOR:
            if selector := parameters.get(code, b"")[:_LONGEST_SELECTOR]:
                header += bytes([code, len(selector)]) + selector
        self._send_tpdu(header)

    def _send_tpdu(self, header: bytes, data: bytes = b"") -> None:
        tpdu = bytes([len(header)]) + header + data
        self._output += _HEADER.pack(_VERSION, _HEADER.size + len(tpdu)) + tpdu


def _parameters(data: bytes) -> dict[int, bytes]:
    found = {}
    while data:
        if len(data) < 2 or len(data) < 2 + data[1]:
            raise MalformedError("a parameter of the connection request is cut short")
        code, end = data[0], 2 + data[1]
        found[code], data = data[2:end], data[end:]
    return found
