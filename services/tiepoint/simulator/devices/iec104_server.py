"""Serves simulated devices as an IEC 60870-5-104 server, through hat-drivers. Every value goes out as a float."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from hat.drivers import iec104, net

from tiepoint.simulator.devices.mapped import MappedDevice
from tiepoint.simulator.devices.registers import SimulatedDevice
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.values import Endpoint

_CAUSE = iec104.CommandResCause


class Iec104Endpoint:
    """A server at one address. Each of its devices is a common address."""

    def __init__(self, endpoint: Endpoint, units: Mapping[int, SimulatedDevice]) -> None:
        self.endpoint, self.units = endpoint, units
        self._server: Any = None

    async def start(self) -> None:
        place = self.endpoint.host_port
        try:
            self._server = await iec104.listen(self._converse, net.TcpAddress(place.host, place.port))
        except OSError:
            raise BadInputError(
                f"cannot simulate devices on {self.endpoint}: it is in use, or not on this host"
            ) from None

    async def stop(self) -> None:
        if self._server:
            await self._server.async_close()

    async def _converse(self, connection: Any) -> None:
        with contextlib.suppress(ConnectionError):
            while True:
                for request in await connection.receive():
                    for answer in self._answers(request):
                        await connection.send([answer])

    def _answers(self, request: Any) -> Iterator[Any]:
        unit = self.units.get(request.asdu_address)
        if not isinstance(unit, MappedDevice):
            yield request._replace(cause=_CAUSE.UNKNOWN_ASDU_ADDRESS, is_negative_confirm=True)
        elif unit.quirks.silent:
            return
        elif isinstance(request, iec104.InterrogationMsg):
            unit.refresh()
            quality = iec104.MeasurementQuality(unit.quirks.asleep, False, False, False, False)
            yield request._replace(cause=_CAUSE.ACTIVATION_CONFIRMATION)
            for ioa, count in list(unit.points.items()):
                data = iec104.FloatingData(iec104.FloatingValue(count), quality)
                cause = iec104.DataResCause.INTERROGATED_STATION
                yield iec104.DataMsg(False, 0, request.asdu_address, ioa, data, None, cause)
            yield request._replace(cause=_CAUSE.ACTIVATION_TERMINATION)
        elif isinstance(request, iec104.CommandMsg):
            command = request.command
            count = command.value.value
            if isinstance(command, iec104.NormalizedCommand):
                count *= 32768
            elif isinstance(command, iec104.DoubleCommand):
                count -= 1  # On the wire, off is 1 and on is 2.
            taken = unit.command(request.io_address, count)
            yield request._replace(cause=_CAUSE.ACTIVATION_CONFIRMATION, is_negative_confirm=not taken)
