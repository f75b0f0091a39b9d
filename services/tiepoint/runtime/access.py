"""Tokens and sessions, as events on the bus. Only their hashes are stored."""

import contextlib
import hashlib
import uuid
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import ClassVar, Literal

import msgspec

from tiepoint.runtime.bus import Bus
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import ANY, access_subject

FORMAT = 1
Role = Literal["viewer", "party", "administrator"]


class Act(msgspec.Struct, frozen=True, kw_only=True, tag_field="kind"):
    topic: ClassVar[str] = "session"
    """A console may publish sessions, and only the bus's administrator tokens."""
    v: int = FORMAT
    at: datetime = msgspec.field(default_factory=lambda: datetime.now(UTC))
    by: str


class TokenMade(Act, frozen=True, kw_only=True, tag="token_made"):
    topic = "token"
    name: str
    sha256: str
    role: Role
    stations: tuple[str, ...]
    """`ANY` stands for all, also those that come later."""
    party: str | None = None
    until: datetime | None = None


class TokenRevoked(Act, frozen=True, kw_only=True, tag="token_revoked"):
    topic = "token"
    name: str


class SignedIn(Act, frozen=True, kw_only=True, tag="signed_in"):
    sha256: str
    token_sha256: str
    until: datetime


class SignedOut(Act, frozen=True, kw_only=True, tag="signed_out"):
    sha256: str


class Downloaded(Act, frozen=True, kw_only=True, tag="downloaded"):
    file: str


AnyAct = TokenMade | TokenRevoked | SignedIn | SignedOut | Downloaded
_decode = msgspec.json.Decoder(AnyAct).decode


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode("latin-1", "replace")).hexdigest()


async def post(bus: Bus, act: Act) -> int:
    return await bus.store(access_subject(act.topic), msgspec.json.encode(act), uuid.uuid4().hex)


async def history(bus: Bus) -> AsyncIterator[AnyAct]:
    async for message in bus.all_on(access_subject(ANY), Lane.ACCESS):
        if act := _read(message.subject, message.body):
            yield act


def _read(subject: str, body: bytes) -> AnyAct | None:
    with contextlib.suppress(msgspec.DecodeError):
        act: AnyAct = _decode(body)
        return act if act.v == FORMAT and subject == access_subject(act.topic) else None
    return None


class Access:
    """What is valid now, by hash."""

    def __init__(self) -> None:
        self.tokens: dict[str, TokenMade] = {}
        self.sessions: dict[str, SignedIn] = {}
        self.known = False
        self.position = 0

    async def follow(self, bus: Bus) -> None:
        head = await bus.head(Lane.ACCESS)
        self.known = not head
        async for batch in bus.tail(Lane.ACCESS, (), 0):
            for message in batch:
                if act := _read(message.subject, message.body):
                    self.fold(act)
            self.position = batch[-1].seq
            self.known = self.position >= head
            self.sessions = {key: each for key, each in self.sessions.items() if each.until > datetime.now(UTC)}

    def fold(self, act: AnyAct) -> None:
        match act:
            case TokenMade():
                self.tokens[act.sha256] = act
            case TokenRevoked():
                self.tokens = {key: each for key, each in self.tokens.items() if each.name != act.name}
            case SignedIn():
                self.sessions[act.sha256] = act
            case SignedOut():
                self.sessions.pop(act.sha256, None)
