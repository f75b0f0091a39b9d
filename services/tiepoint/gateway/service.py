"""Serves each station in its operator's protocol."""

import asyncio
import termios
from pathlib import Path

from tiepoint.gateway.iec60870.connection import Connection
from tiepoint.gateway.outstation import FOLLOWS, Outstation
from tiepoint.runtime.log.station_log import StationLog
from tiepoint.runtime.service import Context, Service
from tiepoint.runtime.sockets import is_here, listening_socket, why
from tiepoint.runtime.urls import serving
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import Station

_REOPEN_EVERY_S = 1.0


def service(context: Context) -> Service:
    return Service(
        serve,
        FOLLOWS,
        can_serve=_is_reached_here,
        depends_on=_settings_used,
    )


async def serve(station: Station, log: StationLog) -> None:
    outstation, link = Outstation(station, log), station.operator
    if link.protocol == "iec61850":
        protocol = _over_mms
    elif link.serial:
        protocol = _on_a_serial_port
    else:
        protocol = _over_tcp
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(protocol(outstation, f"station {station.id}: operator"))
        tasks.create_task(outstation.run())


def _settings_used(station: Station) -> tuple[object, ...]:
    """A change to any other setting leaves the link up. Only IEC 61850 shows the station's curves."""
    curves = station.operator.protocol == "iec61850" and (station.reactive, station.frequency)
    return station.profile, station.operator, curves


def _is_reached_here(station: Station) -> bool:
    link = station.operator
    return Path(link.serial.settings[0]).exists() if link.serial else is_here(link.listen)


async def _over_tcp(outstation: Outstation, setting: str) -> None:
    link = outstation.station.operator
    pem = link.tls
    tls = serving(pem.certificate, pem.key, f"{setting}.tls", pem.master_ca) if pem else None
    listener = listening_socket(link.listen, f"{setting}.listen")
    server = await asyncio.get_running_loop().create_server(lambda: Connection(outstation), sock=listener, ssl=tls)
    try:
        await asyncio.Future()
    finally:
        server.close()


async def _on_a_serial_port(outstation: Outstation, setting: str) -> None:
    from pymodbus.transport.serialtransport import create_serial_connection

    port = outstation.station.operator.serial
    assert port
    while True:
        line = Connection(outstation)
        try:
            await create_serial_connection(asyncio.get_running_loop(), lambda line=line: line, *port.settings, 0)
        except (OSError, ValueError, termios.error) as error:
            reason = why(error) if isinstance(error, OSError) else "it does not take those settings"
            raise BadInputError(f"{setting}.serial: cannot open {port}: {reason}") from None
        while not line.closed:
            await asyncio.sleep(_REOPEN_EVERY_S)


async def _over_mms(outstation: Outstation, setting: str) -> None:
    try:
        from tiepoint.gateway.iec61850.server import serve
    except ImportError:
        raise BadInputError(f'{setting}.protocol: IEC 61850 is an extra; pip install "tiepoint[iec61850]"') from None
    await serve(outstation, setting)
