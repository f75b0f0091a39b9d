"""A grid operator's master on IEC 60870-5-104, without a socket. It shares no code with the gateway."""

import asyncio
import struct
from collections import deque
from collections.abc import Callable
from typing import Any

_START, _STARTED, _TEST, _TESTED = 0x07, 0x0B, 0x43, 0x83
_ACTIVATION, _CONFIRMATION, _NEGATIVE = 6, 7, 0x40
_SINGLE, _DOUBLE, _SCALED = 45, 46, 49
_ONE_WAY_S, _ANSWER_WITHIN_S = 0.001, 15.0


def single(ioa: int, state: int) -> bytes:
    return _asdu(_SINGLE, ioa, bytes([state]))


def double(ioa: int, state: int) -> bytes:
    return _asdu(_DOUBLE, ioa, bytes([state]))


def scaled(ioa: int, count: float) -> bytes:
    return _asdu(_SCALED, ioa, struct.pack("<hB", round(count), 0))


def _asdu(kind: int, ioa: int, element: bytes) -> bytes:
    return struct.pack("<BBBBH", kind, 1, _ACTIVATION, 0, 1) + ioa.to_bytes(3, "little") + element


class Master(asyncio.Transport):
    """One connection. To the gateway it is the transport."""

    def __init__(self, gateway: asyncio.Protocol, hear: Callable[[bytes], object] = lambda _: None) -> None:
        """`hear` is given each ASDU that arrives."""
        super().__init__()
        self._gateway, self._hear, self._loop = gateway, hear, asyncio.get_running_loop()
        self.is_open, self.is_started = True, False
        self._sent = self._received = 0
        self._outward, self._inward = deque[bytes](), deque[bytes]()
        """What is on its way. Timers that are due at one instant do not keep their order, and TCP does."""
        self._answer: asyncio.Future[bool | None] = self._loop.create_future()
        gateway.connection_made(self)
        self._send(bytes([0x68, 4, _START, 0, 0, 0]))

    async def command(self, asdu: bytes) -> bool | None:
        """None if no answer came, so that it may or may not be carried out."""
        self._answer = self._loop.create_future()
        self.send(asdu)
        await asyncio.wait([self._answer], timeout=_ANSWER_WITHIN_S)
        if not self._answer.done():
            self.hang_up()
        return self._answer.result()

    def send(self, asdu: bytes) -> None:
        self._send(struct.pack("<BBHH", 0x68, 4 + len(asdu), self._sent << 1, self._received << 1) + asdu)
        self._sent += 1

    def hang_up(self) -> None:
        if self.is_open:
            self.abort()
            self._gateway.connection_lost(None)

    def abort(self) -> None:
        self.is_open = self.is_started = False
        if not self._answer.done():
            self._answer.set_result(None)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._inward.append(bytes(data))
        self._loop.call_later(_ONE_WAY_S, lambda: self._receive(self._inward.popleft()))

    def is_closing(self) -> bool:
        return not self.is_open

    def get_write_buffer_size(self) -> int:
        return 0

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return ("127.0.0.1", 0)

    def _send(self, frame: bytes) -> None:
        self._outward.append(frame)
        self._loop.call_later(_ONE_WAY_S, lambda: self._arrive(self._outward.popleft()))

    def _arrive(self, frame: bytes) -> None:
        if self.is_open:
            self._gateway.data_received(frame)

    def _receive(self, data: bytes) -> None:
        received_before = self._received
        while data and self.is_open:
            frame, data = data[: 2 + data[1]], data[2 + data[1] :]
            self.is_started |= frame[2] == _STARTED
            if frame[2] == _TEST:
                self._send(bytes([0x68, 4, _TESTED, 0, 0, 0]))
            elif not frame[2] & 1:
                self._received += 1
                self._hear(frame[6:])
                kind, cause = frame[6], frame[8]
                is_an_answer = kind in (_SINGLE, _DOUBLE, _SCALED) and cause & ~_NEGATIVE == _CONFIRMATION
                if is_an_answer and not self._answer.done():
                    self._answer.set_result(not cause & _NEGATIVE)
        if self._received > received_before:
            self._send(struct.pack("<BBHH", 0x68, 4, 1, self._received << 1))
