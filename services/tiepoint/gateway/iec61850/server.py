"""The I/O of a station's MMS server: the sockets, the timer, the process image, and the handing in of commands."""

import asyncio
import contextlib
import math
import socket

from tiepoint.gateway import counts
from tiepoint.gateway.iec61850.commands import NotStoredError, hand_in
from tiepoint.gateway.iec61850.goose import Goose
from tiepoint.gateway.iec61850.ied import Ied
from tiepoint.gateway.iec61850.model import Model
from tiepoint.gateway.iec61850.orders import Order, Outcome
from tiepoint.gateway.iec61850.session import Session, State
from tiepoint.gateway.outstation import Outstation
from tiepoint.runtime.log.command_intake import InDoubtError
from tiepoint.runtime.sockets import listening_socket, why
from tiepoint_proto.events import Moment, TargetDecided
from tiepoint_proto.vocabulary import CURVES

_READ_OCTETS = 65_536


async def serve(outstation: Outstation, setting: str) -> None:
    with listening_socket(outstation.station.operator.listen, f"{setting}.listen") as listener:
        await Server(outstation).run(listener)


class Connection:
    """One client's socket and its session, as a channel of the outstation."""

    def __init__(self, server: "Server", reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._server, self._outstation, self._reader, self._writer = server, server.outstation, reader, writer
        self._link, self._now = server.outstation.station.operator, server.outstation.clock.now
        self.peer: str = (writer.get_extra_info("peername") or [""])[0]
        self._session = Session(server.ied, self.peer)
        self._may_have_reports = asyncio.Event()
        self._heard = self._now()
        self.closed = self.started = False

    @property
    def is_busy(self) -> bool:
        """It takes reports, waits for the answer to a command, or has asked for something within t3."""
        session = self._session
        asked_lately = session.has_asked and self._now().seconds_since(self._heard) < self._link.t3
        return session.is_associated and (session.takes_reports or session.order is not None or asked_lately)

    @property
    def heard_at(self) -> float:
        """The outstation makes room by closing the connection that it heard longest ago: never a busy one."""
        return math.inf if self.is_busy else self._heard.mono

    def flush(self) -> None:
        self._may_have_reports.set()

    def close(self, reason: str) -> None:
        if not self.closed:
            self.closed, self.started = True, False
            self._session.close(reason, self._now())
            if self._writer.transport.get_write_buffer_size():
                self._writer.transport.abort()  # A client that does not read is not waited for.
            self._writer.close()
            self._outstation.changed(self, reason)
            self._server.wake()

    async def run(self) -> None:
        reporting = asyncio.create_task(self._send_reports())
        try:
            self._watch_for_a_dead_peer()
            await self._serve_requests()
        except InDoubtError as error:  # It may be carried out all the same, so the client must not be told no.
            self.close(str(error))
        except OSError as error:
            self.close(why(error))
        except Exception:  # Whatever a client sends costs only its own connection.
            self._outstation.log.logger.exception("%s: a request could not be served", self.peer)
            self.close("a request could not be served")
        finally:
            reporting.cancel()

    def _watch_for_a_dead_peer(self) -> None:
        """MMS has no test frames, so TCP's stand in for them."""
        connection = self._writer.get_extra_info("socket")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, max(1, int(self._link.t3)))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(1000 * self._link.t1))

    async def _serve_requests(self) -> None:
        session = self._session
        while not self.closed:
            async with asyncio.timeout(None if session.is_associated else self._link.t1):
                data = await self._reader.read(_READ_OCTETS)
            if not data:
                self.close("the client closed the connection")
            self._heard = self._now()
            session.receive(data)
            while session.serve_next(self._now()):
                while session.order:
                    await self._carry_out(session.order, self._heard)
                await self._write()
                self._follow_the_session()
                self._server.wake()
                await asyncio.sleep(0)  # Other stations share the loop.
            await self._write()

    def _follow_the_session(self) -> None:
        if self._session.state is State.CLOSED:
            self.close(self._session.why_closed)
        elif self._session.is_associated != self.started:
            self.started = self._session.is_associated
            self._outstation.changed(self, "a client has connected" if self.started else "the client has concluded")

    async def _carry_out(self, order: Order, arrived: Moment) -> None:
        try:
            is_stored = await hand_in(
                self._outstation, order.point, order.count, self.peer, is_test=order.is_test, arrived=arrived
            )
            outcome = Outcome.STORED if is_stored else Outcome.INVALID
        except NotStoredError:
            outcome = Outcome.NOT_STORED
        except Exception:
            self._session.close("the outcome of a command is not known", self._now())
            self._session.conclude_order(Outcome.NOT_STORED, self._now())
            raise
        self._session.conclude_order(outcome, self._now())

    async def _send_reports(self) -> None:
        with contextlib.suppress(OSError):  # The task that reads meets the same error, and closes the connection.
            while await self._may_have_reports.wait():
                self._may_have_reports.clear()
                while self._session.send_report():
                    await self._write()
                    await asyncio.sleep(0)

    async def _write(self) -> None:
        """Waits while the client is behind with reading."""
        output = self._session.take_output()
        if output and not self._writer.is_closing():
            self._writer.write(output)
            await self._writer.drain()


class Server:
    """One station's MMS server. It admits clients, copies the process image into the IED, and keeps its time."""

    def __init__(self, outstation: Outstation) -> None:
        self.outstation, self._now = outstation, outstation.clock.now
        self.ied = Ied(Model(outstation.station), self._now())
        self._connections: list[Connection] = []
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf

    async def run(self, listener: socket.socket) -> None:
        outstation, changed, stopped = self.outstation, asyncio.Event(), asyncio.Event()
        outstation.on_change = changed.set
        await self._recall_curves()
        goose = Goose(outstation, self.ied) if outstation.station.operator.goose else None
        async with asyncio.TaskGroup() as tasks:

            def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
                if not stopped.is_set() and self._admit(connection := Connection(self, reader, writer)):
                    tasks.create_task(connection.run())
                else:
                    writer.close()

            if goose:
                tasks.create_task(goose.run())
            listening = await asyncio.start_server(connected, sock=listener)
            try:
                await self._show(changed, goose)
            finally:
                stopped.set()
                listening.close()
                for connection in self._connections:
                    connection.close("the gateway stopped")
                if self._timer:
                    self._timer.cancel()

    def wake(self) -> None:
        """After anything that may have made an entry, or moved the time at which one is due."""
        for connection in self._connections:
            connection.flush()
        if self.ied.due < self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer_due = self.ied.due
            self._timer = asyncio.get_running_loop().call_later(self._timer_due - self._now().mono, self._tick)

    def _tick(self) -> None:
        self._timer_due = math.inf
        self.ied.tick(self._now())
        self.wake()

    def _admit(self, connection: Connection) -> bool:
        self._connections = [each for each in self._connections if not each.closed]
        if sum(each.is_busy for each in self._connections) >= self.outstation.station.operator.max_connections:
            self.outstation.log.logger.warning("turned away %s, as every connection is busy", connection.peer)
            return False
        is_admitted = self.outstation.admit(connection)
        if is_admitted:
            self._connections.append(connection)
        return is_admitted

    async def _show(self, changed: asyncio.Event, goose: Goose | None) -> None:
        image = self.outstation.image
        buffer, contact_has_changed = image.open_buffer(), True
        while True:
            changes, due, contact, now = [*buffer.changes], dict(buffer.due), image.in_contact, self._now()
            buffer.changes.clear()
            buffer.due.clear()
            latest = {key: image.reading(key) for key in image.points}
            to_report = [change.reading for change in changes]
            if contact_has_changed:
                to_report += [reading._replace(time=now.at) for reading in latest.values()]
            else:
                to_report += [latest[key] for key in due]
            self.ied.show(to_report, latest.values(), now)
            self.wake()
            if goose:
                goose.publish()
            self.outstation.acknowledged(changes, due)
            await changed.wait()
            changed.clear()
            contact_has_changed = image.in_contact is not contact

    async def _recall_curves(self) -> None:
        station, decided = self.outstation.station, await self.outstation.log.latest(TargetDecided)
        commands = (*decided.event.standing.in_force, *decided.event.standing.deferred) if decided else ()
        given = {command.control: command.curve for command in commands}
        for point in self.ied.model.commands.values():
            if point.control in CURVES:
                curve = given.get(point.control) or station.curve(CURVES[point.control])
                self.ied.show_curve(point, counts.signed(point.control, curve, station.operator), self._now())
