"""The hash chain. docs/evidence.md specifies it for other implementations."""

from hashlib import sha256
from typing import NamedTuple

from tiepoint_proto.events import Lane

TABLES = {Lane.LOG: "events", Lane.SAMPLES: "samples"}


Row = tuple[int, bytes, bytes]
"""An event's position, its body, and the chain's hash after it."""


class Head(NamedTuple):
    """A chain after its first `n` events."""

    n: int
    hash: bytes

    def after(self, body: bytes) -> "Head":
        return Head(self.n + 1, sha256(self.hash + body).digest())


def genesis(station: str, lane: Lane) -> Head:
    return Head(0, sha256(f"tiepoint/1/{station}/{TABLES[lane]}".encode()).digest())
