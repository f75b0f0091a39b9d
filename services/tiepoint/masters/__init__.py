"""The grid operator's side of each protocol, on stacks that Tiepoint did not write, and a third party's side of HTTP.

These are test instruments for commissioning, the demo and the tests. No service imports them. They may import
`runtime` and `tiepoint_proto`, and from the gateway only its time tags and its IEC 61850 data model.
"""

from tiepoint.masters.base import Master
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station import Station
from tiepoint_proto.values import HostPort, SerialPort

_ON_THIS_HOST = {"0.0.0.0": "127.0.0.1", "::": "127.0.0.1"}


def master_for(station: Station, connect: str | None = None) -> Master:
    """`connect` is where the station is, if not at its `listen` address."""
    link = station.operator
    if link.tls and not connect:
        raise BadInputError("operator.tls: the test master has no TLS; give --connect with the address of a TLS tunnel")
    if link.serial and not connect:
        raise BadInputError("give --connect with the master's own end of the line, such as /dev/ttyUSB0:9600:8E1")
    try:
        if link.protocol == "iec101" and connect and "/" in connect:
            return _serial_master(station, SerialPort.parse(connect))
        here = HostPort(_ON_THIS_HOST.get(link.listen.host, link.listen.host), link.listen.port)
        address = HostPort.parse(connect) if connect else here
    except ValueError as error:
        raise BadInputError(f"--connect: {error}") from None
    if link.protocol == "iec101":
        return _serial_master(station, address)
    if link.protocol == "iec104":
        from tiepoint.masters.iec104 import Iec104Master

        return Iec104Master(station, address)
    try:
        from tiepoint.masters.mms import MmsMaster
    except ImportError:
        raise BadInputError('the MMS client is an extra, for x86-64; pip install "tiepoint[iec61850]"') from None
    return MmsMaster(station, address)


def _serial_master(station: Station, address: HostPort | SerialPort) -> Master:
    from tiepoint.masters.iec101 import Iec101Master

    return Iec101Master(station, address)
