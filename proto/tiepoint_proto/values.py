"""What settings are made of: tables, and durations and addresses that people write as text."""

import ipaddress
import re
from collections.abc import Iterable
from typing import Any, Self

from msgspec import Struct

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_DURATION = re.compile(r"(\d+(?:\.\d+)?)\s*(ms|s|min|m|h|d)")
_NETWORK_SCHEMES = {"tcp": 502, "rtu+tcp": 502, "iec104": 2404}
_SERIAL = re.compile(r".+:\d{3,7}:[78][NEOneo][12]")
_HOST_PORT = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([A-Za-z0-9_.-]+)):(\d{1,5})")


class Section(Struct, frozen=True, kw_only=True):
    """A table of a settings file."""

    def _require_positive(self, *keys: str) -> None:
        for key in keys:
            if getattr(self, key) is not None and getattr(self, key) <= 0:
                raise ValueError(f"{key} must be more than 0")


class Duration(float):
    """Seconds, written with a unit."""

    @classmethod
    def parse(cls, text: object) -> Self:
        match = _DURATION.fullmatch(text.strip().lower()) if isinstance(text, str) else None
        if not match:
            raise ValueError(f'{text!r} is not a duration; write it with a unit, such as "500ms", "30s", "15m" or "3h"')
        return cls(float(match[1]) * _SECONDS[match[2]])

    def __str__(self) -> str:
        return f"{self:.6f}".rstrip("0").rstrip(".") + "s"


class HostPort:
    """Where a socket listens or connects."""

    __slots__ = ("host", "port")

    def __init__(self, host: str, port: int) -> None:
        self.host, self.port = host, port

    @classmethod
    def parse(cls, text: object) -> Self:
        match = _HOST_PORT.fullmatch(text.strip()) if isinstance(text, str) else None
        if not match or not 0 < int(match[3]) < 65536:
            raise ValueError(f'{text!r} is not an address; write a host and a port, such as "127.0.0.1:2404"')
        return cls(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostPort) and str(other) == str(self)

    def __hash__(self) -> int:
        return hash(str(self))


class SerialPort(str):
    """A serial port with its bit rate and frame, written as "/dev/ttyS0:9600:8E1"."""

    @classmethod
    def parse(cls, text: object) -> Self:
        if not _SERIAL.fullmatch(str(text).strip()):
            raise ValueError(f'{text!r} is not a serial port; write one like "/dev/ttyS0:9600:8E1"')
        return cls(str(text).strip())

    @property
    def settings(self) -> tuple[str, int, int, str, int]:
        """Port, bit rate, data bits, parity and stop bits."""
        port, rate, frame = self.rsplit(":", 2)
        return port, int(rate), int(frame[0]), frame[1].upper(), int(frame[2])


class Endpoint(str):
    """How a device is reached. Devices with the same endpoint share one connection."""

    @classmethod
    def parse(cls, text: object) -> Self:
        scheme, _, place = str(text).strip().partition("://")
        scheme = scheme.lower()
        if scheme in _NETWORK_SCHEMES:
            port = "" if re.search(r":\d+$", place) else f":{_NETWORK_SCHEMES[scheme]}"
            return cls(f"{scheme}://{HostPort.parse(place + port)}")
        if scheme == "rtu" and _SERIAL.fullmatch(place):
            return cls(f"rtu://{place}")
        raise ValueError(
            f'{text!r} is not a device address; write one like "tcp://192.0.2.10:502", "rtu+tcp://192.0.2.10:4001", '
            '"rtu:///dev/ttyUSB0:9600:8E1" or "iec104://192.0.2.10:2404"'
        )

    @property
    def scheme(self) -> str:
        return self.partition("://")[0]

    @property
    def host_port(self) -> HostPort:
        return HostPort.parse(self.partition("://")[2])

    @property
    def serial(self) -> tuple[str, int, int, str, int]:
        return SerialPort(self.partition("://")[2]).settings


def parse_units(text: str) -> list[int]:
    """Unit ids such as "1-20, 25"."""
    units: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,3})\s*(?:(?:-|–|\.\.)\s*(\d{1,3})\s*)?", part)
        if not match or not int(match[1]) <= int(match[2] or match[1]) <= 255:
            raise ValueError(f'{text!r} is not a range of unit ids from 0 to 255; write one like "1-20" or "1-5, 7"')
        units += range(int(match[1]), int(match[2] or match[1]) + 1)
    return list(dict.fromkeys(units))


def check_networks(networks: Iterable[str]) -> None:
    for network in networks:
        try:
            ipaddress.ip_network(network, strict=False)
        except ValueError:
            raise ValueError(f'allow: {network!r} is not an IP address or a network like "192.0.2.0/29"') from None


def is_within(peer: str, networks: Iterable[str]) -> bool:
    return bool(peer) and any(ipaddress.ip_address(peer) in ipaddress.ip_network(n, strict=False) for n in networks)


def from_text(kind: type[Any], text: object) -> Any:
    """msgspec's `dec_hook` for the types above."""
    return text if isinstance(text, kind) else kind.parse(text)


def to_text(value: object) -> str:
    """msgspec's `enc_hook` for the types above, and for every other that is kept as text."""
    if isinstance(value, Duration | HostPort | str):
        return str(value)
    raise NotImplementedError(type(value))
