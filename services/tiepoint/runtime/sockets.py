"""Listening sockets, with failures said plainly."""

import errno
import os
import random
import socket
import time
from collections import deque
from functools import lru_cache

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.values import HostPort

_BELOW_OUTGOING = range(15000, 32768)
_MOST_CLAIMS = 64
_claims: deque[socket.socket] = deque()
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
        advice = _ADVICE.get(error.errno or 0, why(error))
        raise BadInputError(f"{setting}: cannot listen on {address}: {advice}") from None


def is_here(address: HostPort) -> bool:
    """Whether this host has the address now. A floating one comes and goes."""
    return _is_here(address.host, int(time.monotonic()))


@lru_cache(4096)
def _is_here(host: str, _second: int) -> bool:
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.bind((host, 0))
    except OSError:
        return False
    return True


def free_port(preferred: int | None = None) -> int:
    """One for a server that is to start soon, and to restart on it later.

    The system's own choice would be among the ports of outgoing connections, any of which could take it meanwhile.
    A name in Linux's abstract namespace keeps other Tiepoint processes from choosing it too.
    """
    for port in filter(None, (preferred, *random.SystemRandom().sample(_BELOW_OUTGOING, 200))):
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0tiepoint-port-{port}")
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.close()
            continue
        _claims.append(claim)
        if len(_claims) > _MOST_CLAIMS:
            _claims.popleft().close()
        return port
    raise BadInputError("there is no free port on loopback")


def why(error: OSError) -> str:
    """The system's own words, without Python's decoration."""
    if error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error).lower() or "no answer"
