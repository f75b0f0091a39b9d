"""The hash chain, on which all of the evidence rests. docs/evidence.md specifies it for other implementations.

Theory of operation
-------------------
The aim is that someone who has only a file and a public key can tell whether a period of the record is whole. Signing
each event would not do that: it costs a signature a second, and does not show that one was left out. So events are
chained, and only the end of the chain is signed.

    genesis ──▶ SHA-256(· + event 1) ──▶ SHA-256(· + event 2) ──▶ … ──▶ head n ──▶ … ──▶ head m
                                                                          │                │
                                                         signed:    checkpoint 7 ◀── checkpoint 8

1. **Each head depends on every event before it**, byte for byte and in order. To change, drop, add or swap one gives
   other heads from there on. The genesis names the station and the lane, so a chain cannot pass for another's.
2. **A station has two chains**, one for the lane of commands and decisions, and one for that of samples. They are
   recorded independently, and old samples can be removed without breaking the other chain. `axis` interleaves them.
3. **A checkpoint signs both heads** about once a minute (`checkpoints`), with the hash of the checkpoint before it, if
   the same key signed that. So none can be taken out of the middle either.
4. **An excerpt runs from one checkpoint to a later one** (`excerpt`). The reader starts at the heads that the first
   states, hashes each event, and must arrive at the heads that each later one states (`integrity`). The events that
   set the state at its opening lie before it, so the checkpoint lists their hashes too.

This shows that the record is what the key's holder signed. It does not show that the events are true, or stop that
holder from signing another history. Time stamps by a third party (`stamps`) bound the time in which it could.
"""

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
