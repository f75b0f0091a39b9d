"""Tokens and sessions, as events on the bus. Only their hashes are stored."""

import asyncio
import contextlib
import hashlib
import uuid
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import Any, ClassVar, Literal

import msgspec

from tiepoint.runtime.bus.connection import Bus
from tiepoint_proto.events import AccessChanged, Lane
from tiepoint_proto.subjects import ANY, access_subject

FORMAT = 1
Role = Literal["viewer", "party", "administrator"]


class Act(msgspec.Struct, frozen=True, kw_only=True, tag_field="kind"):
    """One entry in the record of access: who did it, and when."""

    topic: ClassVar[str] = "session"
    """A console may publish sessions, and only the bus's administrator tokens."""
    v: int = FORMAT
    at: datetime = msgspec.field(default_factory=lambda: datetime.now(UTC))
    by: str


class TokenMade(Act, frozen=True, kw_only=True, tag="token_made"):
    """The making of a token, with its role and the stations that it is for."""

    topic = "token"
    name: str
    sha256: str
    role: Role
    stations: tuple[str, ...]
    """`ANY` stands for all, also those that come later."""
    party: str | None = None
    until: datetime | None = None


class TokenRevoked(Act, frozen=True, kw_only=True, tag="token_revoked"):
    """The end of every token with that name."""

    topic = "token"
    name: str


class SignedIn(Act, frozen=True, kw_only=True, tag="signed_in"):
    """The start of a session, which a token has opened."""

    sha256: str
    token_sha256: str
    until: datetime


class SignedOut(Act, frozen=True, kw_only=True, tag="signed_out"):
    """The end of a session."""

    sha256: str


class Downloaded(Act, frozen=True, kw_only=True, tag="downloaded"):
    """A note that someone has downloaded a file. It changes no one's access."""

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
    """The tokens and sessions that have not been ended, by their hashes: a fold over the acts."""

    def __init__(self) -> None:
        self.tokens: dict[str, TokenMade] = {}
        self.sessions: dict[str, SignedIn] = {}
        self.known = False
        self.position = 0
        self.changes: list[tuple[TokenMade, AccessChanged]] = []
        """All so far, each with the token that it concerns."""
        self.changed = asyncio.Event()
        """Wakes those who wait when `changes` grows. It does not stay set."""

    async def follow(self, bus: Bus) -> None:
        head = await bus.head(Lane.ACCESS)
        self.known = not head
        async for batch in bus.tail(Lane.ACCESS, (), 0):
            for message in batch:
                if act := _read(message.subject, message.body):
                    self._note(act, message.seq)
                    self.fold(act)
            self.position = batch[-1].seq
            self.known = self.position >= head
            self.sessions = {key: each for key, each in self.sessions.items() if each.until > datetime.now(UTC)}

    def _note(self, act: AnyAct, position: int) -> None:
        """Before the fold, while a revoked token and an ended session are still known."""
        token: TokenMade | None
        match act:
            case TokenMade():
                token = act
            case TokenRevoked():
                token = next((each for each in self.tokens.values() if each.name == act.name), None)
            case SignedIn():
                token = self.tokens.get(act.token_sha256)
            case SignedOut():
                session = self.sessions.get(act.sha256)
                token = self.tokens.get(session.token_sha256) if session else None
            case _:
                return
        if token:
            change: Any = act.__struct_config__.tag
            self.changes.append((token, AccessChanged(change, token.name, token.role, act.by, act.at, position)))
            self.changed.set()
            self.changed.clear()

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
