"""An IEC 61850 client on the `iec61850` package: it reads, operates, and takes the station's reports."""

import asyncio
import contextlib
from collections.abc import Iterator
from typing import Any

import iec61850
from iec61850 import FC

from tiepoint.gateway.iec61850.model import REPORTS, Model
from tiepoint.gateway.iec61850.templates import CLASSES, INSTANT_VALUES, VALUES
from tiepoint.masters.base import ANSWER_WITHIN_S, CONNECT_WITHIN_S, INTERROGATED, Master, NoAnswerError
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.values import HostPort
from tiepoint_proto.vocabulary import Pairs

_SPONTANEOUS = 3


class MmsMaster(Master):
    """A master that speaks MMS. It names each data object by the running number that the profile gives it."""

    protocol = "IEC 61850"

    def __init__(self, station: Station, address: HostPort) -> None:
        super().__init__(address)
        self._model, self._points = Model(station), {point.ioa: point for point in station.profile.points}
        self.client: Any = None

    async def connect(self) -> None:
        if self._session and self.client and self.client.is_connected:
            return
        await self.disconnect()
        self._session = session = contextlib.AsyncExitStack()
        with self._asking():
            self.client = await iec61850.IedConnection.connect(
                str(self.address), timeout_ms=1000 * CONNECT_WITHIN_S, request_timeout_ms=1000 * ANSWER_WITHIN_S
            )
            session.push_async_callback(self._hang_up, self.client)
            for fc, (_, name) in REPORTS.items():
                await self._subscribe(self._model.block("BR" if fc == "ST" else "RP", name), self._model.members(fc))
            session.push_async_callback(self.client.spawn_report_dispatcher(interval_ms=20).aclose)

    async def interrogate(self) -> bool:
        points = self._model.monitored
        objects = [(self._model.ied + point.ref, FC(VALUES[self._model.data_class(point)][0])) for point in points]
        with self._asking():
            found = await self.client.read_multiple(objects, strict=False)
        for point, members in zip(points, found, strict=True):
            if isinstance(members, list):
                self._take(point, members, INTERROGATED)
        return True

    async def synchronise(self) -> bool:
        """MMS has no such service."""
        return False

    async def command(self, ioa: int, count: float) -> bool:
        point = self._points[ioa]
        with self._asking():
            control = self.client.create_control_object(
                self._model.ied + point.ref, iec61850.ControlModel.DIRECT_NORMAL
            )
            return bool((await control.operate(float(count) if point.is_float else bool(count))).success)

    async def read_curve(self, ioa: int) -> Pairs:
        with self._asking():
            in_use, pairs = await self.client.read(self._model.ied + self._points[ioa].ref, FC.SP)
        return tuple((x, y) for x, y in pairs[:in_use])

    async def write_curve(self, ioa: int, pairs: Pairs) -> bool:
        array = f"{self._model.ied}{self._points[ioa].ref}.crvPts"
        with self._asking():
            unused = (await self.client.read(array, FC.SP))[len(pairs) :]
            try:
                await self.client.write(array, FC.SP, [*([float(x), float(y)] for x, y in pairs), *unused])
            except (iec61850.IedConnectionError, iec61850.IedTimeoutError):
                raise
            except iec61850.IedError:
                return False
        return True

    async def _subscribe(self, name: str, points: list[Point]) -> None:
        """To the first instance that no other client has."""
        loop = asyncio.get_running_loop()

        def reported(report: iec61850.ClientReport) -> None:
            for point, entry in zip(points, report.entries, strict=False):
                if entry.value is not None and entry.reason != iec61850.InclusionReason():
                    loop.call_soon_threadsafe(self._take, point, entry.value, _SPONTANEOUS)

        for instance in range(1, 5):
            block = await self.client.get_rcb_values(f"{name}{instance:02}")
            if not block.rpt_ena:
                await self.client.install_report_handler(block.object_reference, reported, rpt_id=block.rpt_id)
                block.rpt_ena = block.purge_buf = True
                fields = ("purge_buf", "rpt_ena") if block.is_buffered else ("rpt_ena",)
                for field in fields:
                    await self.client.set_rcb_values(block, iec61850.RcbWriteMask.fields(field))
                return
        raise NoAnswerError(f"{self.address}: other clients have every instance of {name}")

    def _take(self, point: Point, members: list[Any], cause: int) -> None:
        kind = self._model.data_class(point)
        fc, path = VALUES[kind]
        path = INSTANT_VALUES.get(kind, path) if cause == INTERROGATED else path
        attributes = dict(zip((each.name for each in CLASSES[kind] if each.fc == fc), members, strict=False))
        value = attributes.get(path.partition(".")[0])
        while isinstance(value, list) and value:
            value = value[0]
        expected: type = bytes if point.type == "DPS" else int
        if point.is_float:
            expected = float
        told_type = point.type if isinstance(value, expected) else type(value).__name__
        count: float = 0
        if isinstance(value, bytes):
            count = value[0] >> 6  # A double point is the first two bits of a bit string.
        elif isinstance(value, int | float):
            count = value + 0  # A boolean becomes 0 or 1.
        validity = attributes.get("q", b"\0")[0] >> 6
        self._hear(point.ioa, told_type, count, validity == 0, cause)

    async def _hang_up(self, client: Any) -> None:
        with contextlib.suppress(iec61850.IedError):
            await client.abort()

    @contextlib.contextmanager
    def _asking(self) -> Iterator[None]:
        if not self._session:
            raise NoAnswerError(f"{self.address}: the connection is closed")
        try:
            yield
        except iec61850.IedError as error:
            raise NoAnswerError(f"{self.address}: {error}") from None
