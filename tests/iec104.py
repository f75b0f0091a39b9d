"""IEC 60870-5-104 from the master's side, written from the standard and sharing no code with the gateway."""

import asyncio
import struct
from typing import NamedTuple

STARTDT, STARTDT_CON, STOPDT, STOPDT_CON, TESTFR, TESTFR_CON = 0x07, 0x0B, 0x13, 0x23, 0x43, 0x83
INVALID, OVERFLOW = 0x80, 0x01
_ELEMENTS = {
    1: "B",
    3: "B",
    5: "BB",
    9: "hB",
    11: "hB",
    13: "fB",
    15: "iB",
    70: "B",
    30: "B7s",
    31: "B7s",
    32: "BB7s",
    35: "hB7s",
    36: "fB7s",
    37: "iB7s",
}


class Object(NamedTuple):
    type: int
    cause: int
    negative: bool
    ioa: int
    value: float | None
    quality: int = 0
    time: bytes = b""


def u_frame(function):
    return bytes([0x68, 4, function, 0, 0, 0])


def s_frame(received):
    return struct.pack("<BBHH", 0x68, 4, 1, received % 32768 << 1)


def i_frame(sent, received, asdu):
    return struct.pack("<BBHH", 0x68, 4 + len(asdu), sent % 32768 << 1, received % 32768 << 1) + asdu


def frames(data):
    while data:
        assert data[0] == 0x68
        yield data[: 2 + data[1]]
        data = data[2 + data[1] :]


def asdu(type_id, ioa, element=b"", cause=6, common_address=1):
    return struct.pack("<BBBBH", type_id, 1, cause, 0, common_address) + ioa.to_bytes(3, "little") + element


def set_point(ioa, count, type_id=49, qualifier=0):
    return asdu(type_id, ioa, struct.pack("<hB", count, qualifier))


def single(ioa, state):
    return asdu(45, ioa, bytes([state]))


def double(ioa, state):
    return asdu(46, ioa, bytes([state]))


def time_tag(time, summer=False):
    milliseconds = time.second * 1000 + time.microsecond // 1000
    return struct.pack(
        "<H5B", milliseconds, time.minute, time.hour | 0x80 * summer, time.day, time.month, time.year % 100
    )


INTERROGATION = asdu(100, 0, b"\x14")


def objects(data):
    type_id, count, cause, negative = data[0], data[1], data[2] & 0x3F, bool(data[2] & 0x40)
    if type_id not in _ELEMENTS:
        return [Object(type_id, cause, negative, int.from_bytes(data[6:9], "little"), None)]
    found = []
    for address, value, *rest in struct.iter_unpack("<3s" + _ELEMENTS[type_id], data[6:]):
        if type_id in (1, 3, 30, 31):
            value, rest = value & 3, [value & 0xF0, *rest]
        found.append(Object(type_id, cause, negative, int.from_bytes(address, "little"), value, *rest))
    assert len(found) == count
    return found


async def until(holds, timeout_s=30):
    """Waits for a condition, and returns its value."""
    deadline = asyncio.get_running_loop().time() + timeout_s
    while not (value := await result if asyncio.iscoroutine(result := holds()) else result):
        assert asyncio.get_running_loop().time() < deadline, "the condition did not come to hold"
        await asyncio.sleep(0.02)
    return value


class Master:
    def __init__(self, reader, writer):
        self.writer = writer
        self.objects, self.controls = [], []
        self.sent = self.received = self.acknowledged = 0
        self.acknowledging = True
        self.reading = asyncio.create_task(self._read(reader))

    @classmethod
    async def connect(cls, station, start=True, source=None, acknowledging=True, tls=None):
        place = station.operator.listen
        master = cls(*await asyncio.open_connection(place.host, place.port, local_addr=source and (source, 0), ssl=tls))
        master.acknowledging = acknowledging
        if start:
            master.writer.write(u_frame(STARTDT))
            await until(lambda: STARTDT_CON in master.controls or master.closed)
            if STARTDT_CON not in master.controls:
                raise ConnectionResetError("the station hung up before it confirmed STARTDT")
        return master

    @property
    def closed(self):
        return self.reading.done()

    def close(self):
        self.writer.close()

    async def request(self, data):
        """True for a positive confirmation."""
        mark, (asked,) = len(self.objects), objects(data)
        self.writer.write(i_frame(self.sent, self.acknowledged, data))
        self.sent += 1
        answers = await until(lambda: [o for o in self.objects[mark:] if o.type == asked.type and o.cause != 10])
        return answers[0].cause == 7 and not answers[0].negative

    async def interrogate(self):
        mark = len(self.objects)
        assert await self.request(INTERROGATION)
        await until(lambda: any((o.type, o.cause) == (100, 10) for o in self.objects[mark:]))
        return {o.ioa: o for o in self.objects[mark:] if o.cause == 20}

    def values(self, ioa):
        """What was sent without being asked for."""
        return [o.value for o in self.objects if o.ioa == ioa and o.cause in (1, 3)]

    def latest(self, ioa):
        return next((o for o in reversed(self.objects) if o.ioa == ioa), Object(0, 0, False, ioa, None))

    async def _read(self, reader):
        try:
            while True:
                frame = await reader.readexactly((await reader.readexactly(2))[1])
                if frame[0] & 1 == 0:
                    assert int.from_bytes(frame[:2], "little") >> 1 == self.received % 32768
                    self.received += 1
                    self.objects += objects(frame[4:])
                    if self.acknowledging:
                        self.acknowledged = self.received
                        self.writer.write(s_frame(self.received))
                elif frame[0] & 3 == 3:
                    self.controls.append(frame[0])
                    if frame[0] == TESTFR and self.acknowledging:
                        self.writer.write(u_frame(TESTFR_CON))
        except (asyncio.IncompleteReadError, OSError):
            self.writer.close()
