"""Listening sockets, with failures said plainly."""

import errno
import os
import socket

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.values import HostPort

_ADVICE = {
    errno.EADDRINUSE: "the port is in use; stop the program that has it, or choose another",
    errno.EADDRNOTAVAIL: "this host has no such address",
    errno.EACCES: "this user may not use that port; choose one above 1023",
}


def listening_socket(address: HostPort, setting: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server((address.host, address.port), family=family)
    except OSError as error:
        raise BadInputError(
            f"{setting}: cannot listen on {address}: {_ADVICE.get(error.errno or 0, why(error))}"
        ) from None


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def why(error: OSError) -> str:
    """The system's own words, without Python's decoration."""
    return (os.strerror(error.errno) if error.errno and error.errno > 0 else str(error) or "no answer").lower()
