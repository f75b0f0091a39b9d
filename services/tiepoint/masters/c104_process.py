"""An IEC 60870-5-104 master on c104, as a program: JSON lines in, JSON lines out.

c104 is a stack that Tiepoint did not write, which is what makes it a witness. It is under the GPL, so it runs only
here, in a process of its own. An answer is true, false, or in words why there was none.
"""

import json
import queue
import socket
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import c104

_CONNECT_WITHIN_S, _ANSWER_WITHIN_S = 5, 12
_SELECT_WITHIN_MS = 1000
"""c104 executes only if its select is confirmed within this time."""
_NEGATIVE, _UNKNOWN = 0x40, {44: "type", 45: "cause", 46: "common address", 47: "object address"}
_CAUSE, _CONFIRMATION, _TERMINATION = 0x3F, 7, 10
_PRINTING = threading.Lock()
_DOUBLE = (c104.Double.INTERMEDIATE, c104.Double.OFF, c104.Double.ON, c104.Double.INDETERMINATE)
_VALUES: dict[str, Any] = {
    **dict.fromkeys(("C_SC_NA_1", "C_SC_TA_1"), bool),
    **dict.fromkeys(("C_DC_NA_1", "C_DC_TA_1"), lambda count: _DOUBLE[int(count)]),
    **dict.fromkeys(("C_SE_NA_1", "C_SE_TA_1"), lambda count: c104.NormalizedFloat(count / 32768)),
    **dict.fromkeys(("C_SE_NB_1", "C_SE_TB_1"), lambda count: c104.Int16(int(count))),
    **dict.fromkeys(("C_SE_NC_1", "C_SE_TC_1"), float),
}


def say(**message: object) -> None:
    with _PRINTING:
        print(json.dumps(message), flush=True)


# c104 checks the names and annotations of its callbacks' parameters.
def received(point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage) -> c104.ResponseState:
    tell(message)
    return c104.ResponseState.SUCCESS


def unexpected(connection: c104.Connection, message: c104.IncomingMessage, cause: c104.Umc) -> None:
    """c104 gives a point one type and gives up a message at another, but an interrogation leaves out time tags."""
    if cause == c104.Umc.MISMATCHED_TYPE_ID:
        tell(message)
        while message.next():
            tell(message)


def tell(message: Any) -> None:
    kind, value, valid = message.type.name, message.info.value, message.info.quality.is_good()
    count = round(float(value) * 32768) if kind[:7] in ("M_ME_NA", "M_ME_TD") else value
    count = count if isinstance(count, float) else int(count)
    say(ioa=message.io_address, type=kind, count=count, valid=valid, cause=message.cot.value)


def discovered(client: c104.Client, station: c104.Station, io_address: int, point_type: c104.Type) -> None:
    if point := station.add_point(io_address=io_address, type=point_type):
        point.on_receive(callable=received)


class Link:
    """The connection to one station. Each public method is a request that the parent process can make."""

    def __init__(self, host: str, port: int, common_address: int, selects: bool) -> None:
        self._host, self._port, self._common_address = host, port, common_address
        self.client = c104.Client(command_timeout_ms=_SELECT_WITHIN_MS if selects else 50)
        self.client.on_new_point(callable=discovered)
        self._connection: Any = None
        self._asked: tuple[int, int] | None = None
        self._causes = queue.SimpleQueue[int]()

    def connect(self) -> bool | str:
        if self._is_open():
            return True
        try:
            # c104 does not say why it cannot connect.
            address = socket.gethostbyname(self._host)
            if not self._connection:
                self._add_connection(address)
            deadline = time.monotonic() + _CONNECT_WITHIN_S
            while not self._is_open() and time.monotonic() < deadline:
                if self._connection.state == c104.ConnectionState.OPEN_MUTED:
                    self._connection.unmute()
                time.sleep(0.1)
            if not self._is_open():
                socket.create_connection((address, self._port), 2).close()
        except OSError as error:
            return f"cannot connect: {(error.strerror or str(error)).lower()}"
        return self._is_open() or "it takes the connection, but does not start the data transfer (STARTDT)"

    def interrogate(self) -> bool | str:
        send = partial(self._connection.interrogation, common_address=self._common_address)
        return self._ask(send, c104.Type.C_IC_NA_1, 0, until=_TERMINATION)

    def synchronise(self) -> bool | str:
        send = partial(self._connection.clock_sync, common_address=self._common_address)
        return self._ask(send, c104.Type.C_CS_NA_1, 0)

    def command(self, ioa: int, type: str, count: float, select: bool) -> bool | str:
        station, kind = self._connection.get_station(self._common_address), getattr(c104.Type, type)
        point = station.get_point(ioa) or station.add_point(io_address=ioa, type=kind)
        point.value = _VALUES[type](count)
        point.command_mode = c104.CommandMode.SELECT_AND_EXECUTE if select else c104.CommandMode.DIRECT
        return self._ask(partial(point.transmit, cause=c104.Cot.ACTIVATION), kind, ioa, answers=2 if select else 1)

    def _add_connection(self, address: str) -> None:
        def heard(connection: c104.Connection, data: bytes) -> None:
            if len(data) < 15:
                return
            type_id, cause, ioa = data[6], data[8], int.from_bytes(data[12:15], "little")
            if (type_id, ioa) == self._asked:
                self._causes.put(cause)

        self._connection = self.client.add_connection(ip=address, port=self._port, init=c104.Init.MUTED)
        self._connection.add_station(common_address=self._common_address)
        self._connection.on_receive_raw(callable=heard)
        self._connection.on_unexpected_message(callable=unexpected)
        self.client.start()

    def _is_open(self) -> bool:
        return bool(self._connection) and self._connection.state == c104.ConnectionState.OPEN

    def _ask(
        self, send: Callable[[], object], kind: c104.Type, ioa: int, until: int = _CONFIRMATION, answers: int = 1
    ) -> bool | str:
        """The answer is read off the frames: c104 2.2.1 misses one that arrives before it has begun to wait."""
        self._asked, self._causes = (kind.value, ioa), queue.SimpleQueue()
        give_up = time.monotonic() + _ANSWER_WITHIN_S
        if self._is_open():
            send()
        while time.monotonic() < give_up:
            try:
                cause = self._causes.get(timeout=0.2)
            except queue.Empty:
                if not self._is_open():
                    return "the connection is closed"
                continue
            if unknown := _UNKNOWN.get(cause & _CAUSE):
                return f"the station does not know that {unknown}"
            if until == _CONFIRMATION and cause & _CAUSE == _TERMINATION:
                continue  # It ends an earlier command.
            if cause & _NEGATIVE:
                return False
            if cause & _CAUSE == until:
                answers -= 1
            if not answers:
                return True
        return f"no answer within {_ANSWER_WITHIN_S} s"


def main(host: str, port: int, common_address: int, selects: bool) -> None:
    link = Link(host, port, common_address, selects)
    for line in sys.stdin:
        request = json.loads(line)
        number, do = request.pop("number"), request.pop("do")
        say(number=number, answer=getattr(link, do)(**request))
    link.client.stop()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4] == "1")
