"""An IEC 60870-5-104 master on c104, as a program: JSON lines in, JSON lines out.

c104 is a stack that Tiepoint did not write, which is what makes it a witness. It is under the GPL, so it runs only
here, in a process of its own.
"""

import json
import sys
import threading
import time
from typing import Any

import c104

_CONNECT_WITHIN_S = 10
_PRINTING = threading.Lock()
_VALUES: dict[str, Any] = {
    "C_SC_NA_1": bool,
    "C_DC_NA_1": lambda count: (c104.Double.INTERMEDIATE, c104.Double.OFF, c104.Double.ON, c104.Double.INDETERMINATE)[
        count
    ],
    "C_SE_NA_1": lambda count: c104.NormalizedFloat(count / 32768),
    "C_SE_NB_1": lambda count: c104.Int16(int(count)),
    "C_SE_NC_1": float,
}


def say(**message: object) -> None:
    with _PRINTING:
        print(json.dumps(message), flush=True)


# c104 checks the names and annotations of its callbacks' parameters.
def received(point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage) -> c104.ResponseState:
    value: Any = point.value
    number = float(value) if point.type.name.startswith(("M_ME_NA", "M_ME_NC", "M_ME_TD", "M_ME_TF")) else int(value)
    quality: Any = point.quality
    say(ioa=point.io_address, value=number, valid=quality.is_good(), cause=int(message.cot.value))
    return c104.ResponseState.SUCCESS


def discovered(client: c104.Client, station: c104.Station, io_address: int, point_type: c104.Type) -> None:
    if point := station.add_point(io_address=io_address, type=point_type):
        point.on_receive(callable=received)


def main(host: str, port: int, common_address: int) -> None:
    client = c104.Client(command_timeout_ms=12_000)
    client.on_new_point(callable=discovered)
    connection = client.add_connection(ip=host, port=port, init=c104.Init.MUTED)
    assert connection
    station = connection.add_station(common_address=common_address)
    assert station
    client.start()
    deadline = time.monotonic() + _CONNECT_WITHIN_S
    while connection.state != c104.ConnectionState.OPEN and time.monotonic() < deadline:
        if connection.state == c104.ConnectionState.OPEN_MUTED:
            connection.unmute()
        time.sleep(0.1)
    say(done=connection.state == c104.ConnectionState.OPEN)
    for line in sys.stdin:
        match json.loads(line):
            case {"do": "interrogate"}:
                say(done=connection.interrogation(common_address=common_address))
            case {"do": "synchronise"}:
                say(done=connection.clock_sync(common_address=common_address))
            case {"do": "command", "ioa": ioa, "type": name, "count": count}:
                point = station.get_point(ioa) or station.add_point(io_address=ioa, type=getattr(c104.Type, name))
                assert point
                point.value = _VALUES[name](count)
                say(done=point.transmit(cause=c104.Cot.ACTIVATION))
    client.stop()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
