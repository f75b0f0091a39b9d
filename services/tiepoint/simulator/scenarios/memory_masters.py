"""Masters without a socket, with which a whole acceptance test runs on simulated time.

Those in `tiepoint.masters` are other people's stacks, with threads and processes that keep the host's time.
"""

import asyncio
import contextlib
import struct
from zoneinfo import ZoneInfo

from tiepoint.gateway import counts
from tiepoint.gateway.iec60870 import asdu, time_tags
from tiepoint.gateway.iec60870.asdu import Cause
from tiepoint.gateway.iec60870.connection import Connection
from tiepoint.gateway.iec61850.commands import hand_in
from tiepoint.gateway.image import Reading
from tiepoint.gateway.outstation import Outstation
from tiepoint.masters.base import ANSWER_WITHIN_S, INTERROGATED, Master, NoAnswerError
from tiepoint.runtime import clock
from tiepoint.simulator.scenarios.station import master as link
from tiepoint_proto.vocabulary import CURVES, Pairs

_NAMES = {kind.id: name for name, kind in asdu.TYPES.items()}
_NEGATIVE, _CAUSE, _WHOLE_STATION = 0x40, 0x3F, 20


class Memory104Master(Master):
    """It exchanges the frames of IEC 60870-5-104 with the gateway's own protocol stack."""

    protocol = "IEC 60870-5-104, in memory"

    def __init__(self, outstation: Outstation) -> None:
        super().__init__("memory")
        self._outstation, self._settings = outstation, outstation.station.operator
        self._codec = asdu.codec_of(self._settings)
        self._types = {point.ioa: point.type for point in outstation.station.profile.points}
        self._answers: asyncio.Queue[tuple[int, int]] = asyncio.Queue()

    async def connect(self) -> None:
        if not (self._session and self._link.is_open):
            self._link: link.Master = link.Master(Connection(self._outstation), self._receive)
            self._session = contextlib.AsyncExitStack()
            self._session.callback(self._link.hang_up)

    async def interrogate(self) -> bool:
        return await self._ask(asdu.INTERROGATION, asdu.Item(0, (_WHOLE_STATION,)), Cause.TERMINATION)

    async def synchronise(self) -> bool:
        now = time_tags.from_utc(clock.now().at, ZoneInfo(self._settings.time_zone))
        return await self._ask(asdu.CLOCK, asdu.Item(0, (), now))

    async def command(self, ioa: int, count: float) -> bool:
        kind = asdu.TYPES[self._types[ioa]]
        number = count if "f" in kind.layout else round(count)
        return await self._ask(kind, asdu.Item(ioa, (number,) if kind.layout == "<B" else (number, 0)))

    async def _ask(self, kind: asdu.Type, item: asdu.Item, ends_with: Cause = Cause.CONFIRMATION) -> bool:
        self._answers = answers = asyncio.Queue[tuple[int, int]]()
        self._link.send(*self._codec.pack(kind, Cause.ACTIVATION, self._settings.common_address, [item]))
        try:
            async with asyncio.timeout(ANSWER_WITHIN_S):
                while True:
                    type_id, cause = await answers.get()
                    is_refusal = bool(cause & _NEGATIVE) and cause & _CAUSE != Cause.TERMINATION
                    if type_id == kind.id and (is_refusal or cause == ends_with):
                        return not is_refusal
        except TimeoutError:
            raise NoAnswerError("the station did not answer") from None

    def _receive(self, raw: bytes) -> None:
        type_id, count, cause = raw[:3]
        if type_id >= asdu.COMMAND_IDS.start:
            self._answers.put_nowait((type_id, cause))
            return
        objects = raw[self._codec.header_octets :]
        for start in range(0, len(objects), len(objects) // count):
            ioa = int.from_bytes(objects[start : start + 3], "little")
            *value, quality = struct.unpack_from(asdu.BY_ID[type_id].layout, objects, start + 3)
            self._hear(ioa, _NAMES[type_id], value[0] if value else quality & 3, not quality & counts.INVALID, cause)


class ImageMaster(Master):
    """It stands where the MMS server does: it reads the gateway's process image, and hands commands in."""

    protocol = "the gateway's process image"

    def __init__(self, outstation: Outstation) -> None:
        super().__init__("memory")
        self._outstation, self._settings = outstation, outstation.station.operator
        self._points = {point.ioa: point for point in outstation.station.profile.points}
        self._written: dict[int, Pairs] = {}
        self._buffer = outstation.image.open_buffer()

    async def connect(self) -> None:
        if not self._session:
            self._session = contextlib.AsyncExitStack()
            self._session.callback(setattr, self._outstation, "on_change", self._outstation.on_change)
            self._outstation.on_change = self._take_reports

    async def interrogate(self) -> bool:
        for key in self._outstation.image.points:
            self._take(self._outstation.image.reading(key), INTERROGATED)
        return True

    async def synchronise(self) -> bool:
        return False

    async def command(self, ioa: int, count: float) -> bool:
        return await hand_in(self._outstation, self._points[ioa], count, "memory")

    async def read_curve(self, ioa: int) -> Pairs:
        control = self._points[ioa].control
        assert control
        of_the_file = counts.signed(control, self._outstation.station.curve(CURVES[control]), self._settings)
        return self._written.get(ioa, of_the_file)

    async def write_curve(self, ioa: int, pairs: Pairs) -> bool:
        if is_stored := await hand_in(self._outstation, self._points[ioa], pairs, "memory"):
            self._written[ioa] = pairs
        return is_stored

    def _take_reports(self) -> None:
        while self._buffer.changes:
            self._take(self._buffer.changes.popleft().reading, Cause.SPONTANEOUS)
        while self._buffer.due:
            self._take(self._outstation.image.reading(self._buffer.due.popitem()[0]), Cause.SPONTANEOUS)

    def _take(self, reading: Reading, cause: int) -> None:
        count, _ = counts.count_for(reading.point, reading.value, self._settings)
        self._hear(reading.point.ioa, reading.point.type, count, reading.valid, cause)
