"""An IEC 60870-5-101 master on hat-drivers, on a serial port or over TCP."""

import asyncio
import contextlib
import os
import tty
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

from hat.drivers import iec101, serial
from hat.drivers.iec60870 import link

from tiepoint.gateway.iec60870.time_tags import from_utc
from tiepoint.masters.base import ANSWER_WITHIN_S, CONNECT_WITHIN_S, Master, NoAnswerError
from tiepoint.runtime.sockets import why
from tiepoint_proto.station import Station
from tiepoint_proto.values import HostPort, SerialPort

_POLL_EVERY_S, _CONFIRMATION, _TERMINATION = 0.1, 7, 10
_TYPES = {
    iec101.SingleData: ("M_SP_NA_1", "M_SP_TB_1"),
    iec101.DoubleData: ("M_DP_NA_1", "M_DP_TB_1"),
    iec101.StepPositionData: ("M_ST_NA_1", "M_ST_TB_1"),
    iec101.NormalizedData: ("M_ME_NA_1", "M_ME_TD_1"),
    iec101.ScaledData: ("M_ME_NB_1", "M_ME_TE_1"),
    iec101.FloatingData: ("M_ME_NC_1", "M_ME_TF_1"),
}
_COMMANDS: dict[str, Any] = {
    "C_SC_NA_1": lambda count: iec101.SingleCommand(iec101.SingleValue(int(count)), False, 0),
    "C_DC_NA_1": lambda count: iec101.DoubleCommand(iec101.DoubleValue(int(count)), False, 0),
    "C_SE_NA_1": lambda count: iec101.NormalizedCommand(iec101.NormalizedValue(count / 32768), False),
    "C_SE_NB_1": lambda count: iec101.ScaledCommand(iec101.ScaledValue(int(count)), False),
    "C_SE_NC_1": lambda count: iec101.FloatingCommand(iec101.FloatingValue(count), False),
}


class Iec101Master(Master):
    """A master that talks to one station, on a balanced or an unbalanced link, and makes one request at a time."""

    protocol = "IEC 60870-5-101"

    def __init__(self, station: Station, address: HostPort | SerialPort) -> None:
        super().__init__(address)
        self._settings, self._points = station.operator, {point.ioa: point for point in station.profile.points}
        self._connection: Any = None
        self._answers: asyncio.Queue[Any] = asyncio.Queue()
        self._turn = asyncio.Lock()

    async def connect(self) -> None:
        if self._session and self._connection and self._connection.is_open:
            return
        await self.disconnect()
        self._session = session = contextlib.AsyncExitStack()
        try:
            async with asyncio.timeout(CONNECT_WITHIN_S):
                port, rate, bits, parity, stop = (await session.enter_async_context(self._port())).settings
                frame = {
                    "bytesize": serial.ByteSize(bits),
                    "parity": serial.Parity(parity),
                    "stopbits": serial.StopBits(stop),
                }
                opened = await self._open_the_link(session, port, baudrate=rate, **frame)
        except TimeoutError:
            raise NoAnswerError(f"{self.address}: link address {self._settings.link_address} does not answer") from None
        except Exception as error:  # hat-drivers raises plain ones.
            reason = why(error) if isinstance(error, OSError) else error
            raise NoAnswerError(f"{self.address}: cannot connect: {reason}") from None
        self._connection = iec101.Connection(
            opened,
            iec101.CauseSize(self._settings.cause_octets),
            iec101.AsduAddressSize(self._settings.common_address_octets),
            iec101.IoAddressSize(self._settings.ioa_octets),
        )
        session.callback(asyncio.create_task(self._read(self._connection)).cancel)

    async def _open_the_link(self, session: contextlib.AsyncExitStack, port: str, **line_settings: Any) -> Any:
        settings = self._settings
        create: Any = link.create_balanced_link if settings.balanced else link.create_master_link
        line = await create(port, link.AddressSize(settings.link_address_octets), **line_settings)
        session.push_async_callback(line.async_close)
        address = settings.link_address if settings.link_address_octets else 0
        if settings.balanced:
            return await line.open_connection(link.Direction.A_TO_B, address, response_timeout=1)
        polls = {"poll_class1_delay": _POLL_EVERY_S, "poll_class2_delay": 5 * _POLL_EVERY_S}
        return await line.open_connection(address, response_timeout=1, **polls)

    async def interrogate(self) -> bool:
        return await self._ask(iec101.InterrogationMsg, _TERMINATION, iec101.CommandReqCause, request=20)

    async def synchronise(self) -> bool:
        tag = from_utc(datetime.now(UTC), ZoneInfo(self._settings.time_zone), plain=self._settings.plain_time_tags)
        return await self._ask(iec101.ClockSyncMsg, _CONFIRMATION, iec101.ClockSyncReqCause, time=tag)

    async def command(self, ioa: int, count: float) -> bool:
        point = self._points[ioa]
        if not (build := _COMMANDS.get(point.type)):
            raise NoAnswerError(f"IEC 60870-5-101 has no {point.type}")
        send = partial(self._ask, iec101.CommandMsg, _CONFIRMATION, iec101.CommandReqCause, io_address=ioa)
        must_select = self._settings.select_of(point) == "required"
        if must_select and not await send(command=build(count)._replace(select=True)):
            return False
        return await send(command=build(count))

    async def _ask(self, kind: Any, ends_with: int, causes: Any, **fields: Any) -> bool:
        common = {"is_test": False, "originator_address": 0, "asdu_address": self._settings.common_address}
        try:
            async with self._turn, asyncio.timeout(ANSWER_WITHIN_S):
                if not (self._session and self._connection):
                    raise ConnectionError
                self._answers = answers = asyncio.Queue[Any]()
                await self._connection.send(
                    [kind(**common, **fields, is_negative_confirm=False, cause=causes.ACTIVATION)]
                )
                while True:
                    answer = await answers.get()
                    is_same_point = getattr(answer, "io_address", None) == fields.get("io_address")
                    is_ours = isinstance(answer, kind) and is_same_point
                    if ends_with == _CONFIRMATION and _number(answer.cause) == _TERMINATION:
                        continue  # It ends an earlier command.
                    if is_ours and (answer.is_negative_confirm or _number(answer.cause) == ends_with):
                        return not answer.is_negative_confirm
        except TimeoutError:
            raise NoAnswerError(f"{self.address}: no answer within {ANSWER_WITHIN_S} s") from None
        except ConnectionError:
            raise NoAnswerError(f"{self.address}: the link is down") from None

    async def _read(self, connection: Any) -> None:
        with contextlib.suppress(ConnectionError):
            while True:
                for message in await connection.receive():
                    if not isinstance(message, iec101.DataMsg):
                        self._answers.put_nowait(message)
                    elif type(message.data) in _TYPES:
                        self._take(message)

    def _take(self, message: Any) -> None:
        data = message.data
        untagged, time_tagged = _TYPES[type(data)]
        count = data.value.value
        if isinstance(data, iec101.NormalizedData):
            count = round(count * 32768)
        kind = time_tagged if message.time else untagged
        self._hear(message.io_address, kind, count, not data.quality.invalid, _number(message.cause))

    @contextlib.asynccontextmanager
    async def _port(self) -> AsyncIterator[SerialPort]:
        """hat-drivers needs a serial port, so a TCP connection is put behind a pseudo-terminal."""
        if not isinstance(self.address, HostPort):
            yield SerialPort(self.address)
            return
        loop = asyncio.get_running_loop()
        reader, writer = await asyncio.open_connection(self.address.host, self.address.port)
        ours, theirs = os.openpty()

        async def pass_on() -> None:
            with contextlib.suppress(OSError):
                while data := await reader.read(1024):
                    os.write(ours, data)

        def pass_back() -> None:
            if (data := os.read(ours, 1024)) and not writer.is_closing():
                writer.write(data)

        tty.setraw(theirs)
        loop.add_reader(ours, pass_back)
        passing = asyncio.create_task(pass_on())
        try:
            yield SerialPort(f"{os.ttyname(theirs)}:9600:8N1")
        finally:
            passing.cancel()
            loop.remove_reader(ours)
            writer.close()
            os.close(ours)
            os.close(theirs)


def _number(cause: Any) -> int:
    return int(getattr(cause, "value", cause))
