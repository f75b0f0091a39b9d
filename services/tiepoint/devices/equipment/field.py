"""Opens a station's devices: a connection for each endpoint, and for each device a task that reads and writes it."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

from tiepoint.devices.drivers.iec104_unit import Iec104Line, Iec104Unit
from tiepoint.devices.drivers.line import Line
from tiepoint.devices.drivers.modbus_unit import ModbusUnit
from tiepoint.devices.drivers.read_ahead import ReadAhead
from tiepoint.devices.drivers.unit import Complain, Unit
from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.equipment.load import Load
from tiepoint.devices.equipment.poller import Poller
from tiepoint_proto.station import Device, Station
from tiepoint_proto.values import Endpoint


class Field:
    """Stations that name the same endpoint share its connection."""

    def __init__(self) -> None:
        self._lines: dict[Endpoint, Line | Iec104Line] = {}
        self._users: dict[Endpoint, int] = {}

    @contextlib.contextmanager
    def devices(
        self, station: Station, say: Callable[[str], None], may_write: Callable[[], bool] = lambda: True
    ) -> Iterator[dict[str, Poller]]:
        with contextlib.ExitStack() as stack:
            found: dict[str, Poller] = {}
            read_ahead: dict[tuple[Endpoint, str], ReadAhead] = defaultdict(ReadAhead)
            for device in station.devices:
                line = stack.enter_context(self._using(device.address, may_write))
                connect = partial(_unit, line, device, read_ahead[device.address, device.role])
                found[device.id] = _task_for(device)(station, device, connect, say)
            yield found

    @contextlib.contextmanager
    def _using(self, endpoint: Endpoint, may_write: Callable[[], bool]) -> Iterator[Line | Iec104Line]:
        if endpoint not in self._lines:
            self._lines[endpoint] = (Iec104Line if endpoint.scheme == "iec104" else Line)(endpoint, may_write)
        self._users[endpoint] = self._users.get(endpoint, 0) + 1
        try:
            yield self._lines[endpoint]
        finally:
            self._users[endpoint] -= 1
            if not self._users[endpoint]:
                self._lines.pop(endpoint).close()


def _task_for(device: Device) -> type[Poller]:
    if device.produces or device.is_battery:
        return Inverter
    return Load if device.role == "load" else Poller


def _unit(line: Line | Iec104Line, device: Device, read_ahead: ReadAhead, complain: Complain) -> Unit:
    if isinstance(line, Line):
        return ModbusUnit(line, device, complain, read_ahead)
    return Iec104Unit(line, device, complain)
