"""Signed statements of how far a station's two chains had grown. docs/evidence.md specifies them."""

import os
from collections.abc import Iterable
from datetime import UTC, datetime
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec.structs import replace

from tiepoint.audit.evidence.chain import Head, Row, genesis
from tiepoint.runtime.private_files import write_privately
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import ARBITER_INPUTS, DeviceChanged, Lane, TargetDecided

Key = Ed25519PrivateKey

_CONTEXT = (
    events.AlarmsChanged,
    events.StationConfigured,
    events.TargetDecided,
    events.LocalModeChanged,
    events.LinkChanged,
    events.RouterResetRequested,
    events.ClockSynchronised,
    events.HealthChanged,
    events.StatusReported,
    events.ScheduleChanged,
)


class Mark(msgspec.Struct, frozen=True, array_like=True):
    """A position in a chain, and a SHA-256."""

    n: int
    hash: str

    def __post_init__(self) -> None:
        bytes.fromhex(self.hash)

    @classmethod
    def of(cls, head: Head) -> "Mark":
        return cls(head.n, head.hash.hex())

    @property
    def head(self) -> Head:
        return Head(self.n, bytes.fromhex(self.hash))


class Statement(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The heads of a station's two chains at one moment. It names the checkpoint before it by its hash."""

    v: int
    station: str
    number: int
    at: datetime
    key: str
    previous: str | None = None
    """The digest of the checkpoint before, if the same key had signed that. This one then vouches for it."""
    events: Mark
    samples: Mark
    samples_removed: Mark | None = None
    """The retention may have removed the samples up to here."""

    def head(self, lane: Lane) -> Head:
        return (self.events if lane is Lane.LOG else self.samples).head


class Checkpoint(Statement, frozen=True, kw_only=True):
    """A statement, with what an audit needs to start at it."""

    context: dict[str, Mark] = {}
    """The events that still held, each with the hash of its body, so that an audit can start here."""
    undecided: str | None = None
    """The id of an input that the arbiter had not answered yet. An audit cannot start at such a checkpoint."""

    def after(self, rows: Iterable[Row]) -> "Checkpoint":
        """With the context that these further rows of the log leave."""
        context, undecided = dict(self.context), self.undecided
        for n, body, _ in rows:
            try:
                envelope = events.decode(body)
            except msgspec.DecodeError:
                continue
            event, mark = envelope.event, Mark(n, sha256(body).hexdigest())
            if isinstance(event, _CONTEXT):
                context[event.kind()] = mark
            elif isinstance(event, DeviceChanged):
                context.pop(f"device/{event.device}", None)
                context |= {f"device/{event.device}": mark} if event.problem else {}
            if isinstance(event, ARBITER_INPUTS):
                undecided = envelope.id
            elif isinstance(event, TargetDecided) and envelope.cause == undecided:
                undecided = None
        return replace(self, context=context, undecided=undecided)


class Signed(NamedTuple):
    """A checkpoint in the very bytes that were signed, with its signature."""

    body: bytes
    signature: bytes

    def read(self) -> Checkpoint:
        """Raises `msgspec.DecodeError`."""
        return _if_known(_decode(self.body))

    def statement(self) -> Statement:
        """The same without the context, which is most of it."""
        return _if_known(_decode_statement(self.body))

    @property
    def whole(self) -> bytes:
        """What its digest and a time stamp are of."""
        return self.signature + self.body

    @property
    def digest(self) -> str:
        return sha256(self.whole).hexdigest()

    def is_by(self, key: str) -> bool:
        try:
            Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)).verify(self.signature, self.body)
        except (InvalidSignature, ValueError):
            return False
        return True


_decode, _decode_statement = msgspec.json.Decoder(Checkpoint).decode, msgspec.json.Decoder(Statement).decode
S = TypeVar("S", bound=Statement)


def _if_known(statement: S) -> S:
    if statement.v != 1:
        raise msgspec.DecodeError(f"version {statement.v} is not known to this release")
    return statement


def origin(station: str) -> Checkpoint:
    """Before the first event. Anyone can work it out, so nobody signs it."""
    log, samples = (Mark.of(genesis(station, lane)) for lane in (Lane.LOG, Lane.SAMPLES))
    return Checkpoint(
        v=1, station=station, number=0, at=datetime.fromtimestamp(0, UTC), key="", events=log, samples=samples
    )


def sign(checkpoint: Checkpoint, key: Key, before: Signed | None) -> Signed:
    previous = before.digest if before and before.is_by(public(key)) else None
    body = msgspec.json.encode(replace(checkpoint, key=public(key), previous=previous))
    return Signed(body, key.sign(body))


def public(key: Key) -> str:
    return key.public_key().public_bytes_raw().hex()


def load_key(path: Path) -> Key:
    """A PEM file, which is made at first use."""
    try:
        if not path.exists():
            pem = Key.generate().private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
            write_privately(path, pem, str(os.getpid()))
        key = serialization.load_pem_private_key(path.read_bytes(), None)
    except OSError as error:
        raise BadInputError(f"cannot use the signing key {path}: {error.strerror}") from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Key):
        raise BadInputError(f"{path} is not an Ed25519 private key in PEM without a password")
    return key
