"""Serves the model over MMS. open61850 runs a thread for each client; all that they ask is done on the loop."""

import asyncio
import contextlib
import functools
import socket
import struct
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from open61850.data import ArrayData, BoolData, FloatData, IECData, IntData, StructureData, UIntData
from open61850.mms.pdu import ObjectName
from open61850.server import IedModel, MmsServer, control, protocol
from open61850.server.reporting import ReportEngine
from open61850.server.server import ServerConnection

from tiepoint.gateway import counts
from tiepoint.gateway.iec61850.commands import NotStoredError, as_typed, hand_in
from tiepoint.gateway.iec61850.goose import Goose
from tiepoint.gateway.iec61850.scl import Model
from tiepoint.gateway.iec61850.templates import INSTANT_VALUES, MOST_PAIRS
from tiepoint.gateway.image import Reading
from tiepoint.gateway.outstation import Outstation
from tiepoint.runtime.sockets import listening_socket
from tiepoint_proto.events import TargetDecided
from tiepoint_proto.profile import Point
from tiepoint_proto.vocabulary import CURVES, Pairs

_INVALID, _QUESTIONABLE_OVERFLOW = 0b01 << 11, 0b111 << 10
_UNAVAILABLE, _DENIED, _WRONG_TYPE, _WRONG_VALUE = 2, 3, 7, 11
"""Of ISO 9506's DataAccessError."""


async def serve(outstation: Outstation, setting: str) -> None:
    with listening_socket(outstation.station.operator.listen, f"{setting}.listen") as listener:
        listener.setblocking(False)
        await Server(outstation).run(listener)


class Client:
    """One association, as a channel of the outstation."""

    def __init__(self, server: "Server", connection: socket.socket, peer: str) -> None:
        self._server, self._socket, self.peer = server, connection, peer
        self.closed = self.started = False
        self.heard_at = time.monotonic()

    def flush(self) -> None:
        """Reports are the library's."""

    def close(self, reason: str) -> None:
        if not self.closed:
            self.closed, self.started = True, False
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
            self._server.outstation.changed(self, reason)

    def serve(self) -> None:
        """In its own thread."""
        server, link = self._server, self._server.outstation.station.operator
        try:
            self._socket.setblocking(True)
            for option, value in (
                (socket.TCP_NODELAY, 1), (socket.TCP_KEEPIDLE, max(1, int(link.t3))), (socket.TCP_KEEPINTVL, 1),
                (socket.TCP_USER_TIMEOUT, int(1000 * link.t1)),
            ):  # fmt: skip
                self._socket.setsockopt(socket.IPPROTO_TCP, option, value)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", max(1, int(link.t1)), 0))
            connection = ServerConnection(server.mms, protocol.accept_cotp(self._socket), (self.peer,))
            server.mms.connections.append(connection)
            server.on_the_loop(self._start)
            connection.serve()
        except Exception as error:  # Whatever a client sends costs only its own connection.
            server.on_the_loop(self.close, f"the client's request cannot be read: {error}")
        finally:
            server.on_the_loop(self.close, "the client closed the connection")
            server.on_the_loop(self._socket.close)

    def _start(self) -> None:
        if not self.closed:
            self.started = True
            self._server.outstation.changed(self, "a client has connected")


class Server:
    """One station's MMS server. It copies the process image into the data model, and takes controls and curves."""

    def __init__(self, outstation: Outstation) -> None:
        self.outstation, self._model, self._loop = outstation, Model(outstation.station), asyncio.get_running_loop()
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder) / "station.cid").write_text(self._model.scl(), encoding="utf-8")
            self._values = IedModel.from_scl(file)
        self.mms = MmsServer(self._values, vendor="Tiepoint", model_name=outstation.station.profile.name)
        self._curves: dict[str, tuple[int, Pairs]] = {}
        """How many of each curve's pairs count, and all of them."""

    async def run(self, listener: socket.socket) -> None:
        outstation, changed = self.outstation, asyncio.Event()
        outstation.on_change = changed.set
        await self._recall_curves()
        self.mms.controls = controls = control.ControlEngine(self.mms)
        self.mms.reports = ReportEngine(self.mms)
        self.mms.write_hooks[0] = functools.partial(self._as_structure, self.mms.write_hooks[0])
        self.mms.write_hooks.append(self._write)
        for ref, point in self._model.commands.items():
            if point.control not in CURVES:
                # The check is asked before the answer goes out, also of a test; a handler is not.
                controls.set_check(self._model.ied + ref, self._operate)
                controls.set_handler(self._model.ied + ref, lambda _: None)
        goose = Goose(outstation, self._model, self._values) if outstation.station.operator.goose else None
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._show(changed, goose))
                if goose:
                    tasks.create_task(goose.run())
                while True:
                    connection, (peer, *_) = await self._loop.sock_accept(listener)
                    if outstation.admit(client := Client(self, connection, peer)):
                        threading.Thread(target=client.serve, daemon=True).start()
                    else:
                        connection.close()
        finally:
            threading.Thread(target=self.mms.stop, daemon=True).start()

    def on_the_loop(self, call: Callable[..., object], *arguments: object) -> None:
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(call, *arguments)

    # To the clients

    async def _show(self, changed: asyncio.Event, goose: Goose | None) -> None:
        """A change sends reports, which can block, so it is made in a thread of this station's own."""
        image, thread = self.outstation.image, ThreadPoolExecutor(1)
        buffer, everything = image.open_buffer(), True
        try:
            while True:
                changes, due, contact = [*buffer.changes], dict(buffer.due), image.in_contact
                buffer.changes.clear()
                buffer.due.clear()
                latest = {key: image.reading(key) for key in image.points}
                to_report = [change.reading for change in changes]
                to_report += [latest[key] for key in (latest if everything else due)]
                await self._loop.run_in_executor(thread, self._set, to_report, [*latest.values()])
                if goose:
                    goose.publish()
                self.outstation.acknowledged(changes, due)
                await changed.wait()
                changed.clear()
                everything = image.in_contact is not contact
        finally:
            thread.shutdown(wait=False)

    def _set(self, due: list[Reading], latest: list[Reading]) -> None:
        def put(point: Point, name: str | None, value: object) -> None:
            self._values.set("{}[{}]".format(*self._model.attribute(point, name)), value)

        link = self.outstation.station.operator
        for point, value, *_ in latest:
            if instant := INSTANT_VALUES.get(self._model.data_class(point)):
                put(point, instant, counts.count_for(point, value, link)[0])
        for point, value, valid, at in due:
            if point.constant is None:
                count, clamped = counts.count_for(point, value, link)
                with self._values.batch():
                    put(point, "t", at)
                    put(point, None, count)
                    put(point, "q", _INVALID if not valid else _QUESTIONABLE_OVERFLOW * clamped)

    async def _recall_curves(self) -> None:
        station, decided = self.outstation.station, await self.outstation.log.latest(TargetDecided)
        commands = (*decided.event.standing.in_force, *decided.event.standing.deferred) if decided else ()
        given = {command.control: command.curve for command in commands}
        for point in self._model.commands.values():
            if point.control in CURVES:
                curve = given.get(point.control) or station.curve(CURVES[point.control])
                self._show_curve(point, len(curve), counts.signed(point.control, curve, station.operator))

    def _show_curve(self, point: Point, count: int, pairs: Pairs) -> None:
        count = min(count, MOST_PAIRS)
        padding = ((0.0, 0.0),) * MOST_PAIRS
        pairs = (*pairs, *padding)[:MOST_PAIRS]
        self._curves[point.ref] = count, pairs
        points = ArrayData([StructureData([FloatData(x), FloatData(y)]) for x, y in pairs])
        self._values.set(f"{self._model.ied}{point.ref}[SP]", StructureData([UIntData(count), points]))

    # From the clients, each in its own thread

    def _as_structure(self, take: Callable[..., Any], client: ServerConnection, name: ObjectName, data: IECData) -> Any:
        """An AnalogueValue is a structure, but some clients send the bare number."""
        match data:
            case StructureData([FloatData() as number, *rest]) if name.item.endswith("$Oper"):
                data = StructureData([StructureData([number]), *rest])
        return take(client, name, data)

    def _operate(self, command: control.Command) -> int | None:
        """None, or the AddCause of a refusal."""
        point, value = self._point(ObjectName(command.object_item, command.domain)), _plain(command.ctl_val)
        (count, *more) = value if isinstance(value, list) and value else [value]
        if point is None or more or not isinstance(count, float) or isinstance(value, list) != point.is_float:
            return control.ADD_CAUSE_INCONSISTENT_PARAMETERS
        stored = self._hand_in(command.client, point, count, is_test=command.test)
        if stored is None:
            return control.ADD_CAUSE_BLOCKED_BY_HEALTH
        return None if stored else control.ADD_CAUSE_BLOCKED_BY_MODE

    def _write(self, client: ServerConnection, name: ObjectName, data: IECData) -> int | bool:
        """Controls and report blocks have had their turn. Of the rest, only a curve can be written."""
        point = self._point(name)
        _node, fc, _data_object, attribute, *_ = [*name.item.split("$", 3), "", "", ""]
        if not point or point.control not in CURVES or fc != "SP":
            return _DENIED
        count, pairs = self._curves[point.ref]
        value = _plain(data)
        try:
            # A client writes the whole curve, or one of its two attributes.
            count, pairs = {"": value, "numPts": [value, pairs], "crvPts": [count, value]}[attribute]
            count, pairs = int(count), tuple((float(x), float(y)) for x, y in pairs)
        except (KeyError, TypeError, ValueError, OverflowError):
            return _WRONG_TYPE
        if not 0 <= count <= len(pairs) <= MOST_PAIRS:
            return _WRONG_VALUE
        if not (stored := self._hand_in(client, point, pairs[:count])):
            return _UNAVAILABLE if stored is None else _WRONG_VALUE
        self._show_curve(point, count, pairs)
        return True

    def _hand_in(self, client: Any, point: Point, count: float | Pairs, *, is_test: bool = False) -> bool | None:
        """True if it is stored, False if it is invalid, and None if it could not be stored."""
        try:
            handing = hand_in(self.outstation, point, count, client.address, is_test=is_test)
            return asyncio.run_coroutine_threadsafe(handing, self._loop).result()
        except NotStoredError:
            return None
        except BaseException:  # It may be carried out all the same, so the client must not be told no.
            client.close()
            return None

    def _point(self, name: ObjectName) -> Point | None:
        node, _, data_object, *_ = [*name.item.split("$"), "", ""]
        return self._model.commands.get(f"{(name.domain or '').removeprefix(self._model.ied)}/{node}.{data_object}")


def _plain(data: IECData) -> Any:
    match data:
        case StructureData(members) | ArrayData(members):
            return list(map(_plain, members))
        case BoolData(value) | IntData(value) | UIntData(value) | FloatData(value):
            return as_typed(value)
    return None
