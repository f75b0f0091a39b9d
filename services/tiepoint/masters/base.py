"""What every master does, whatever it speaks."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Self

from tiepoint.runtime import clock
from tiepoint_proto.vocabulary import Pairs

INTERROGATED = 20
CONNECT_WITHIN_S, ANSWER_WITHIN_S = 5, 12


class NoAnswerError(Exception):
    """The station gave neither a yes nor a no. The message says why."""


@dataclass(frozen=True)
class Told:
    """One value as the master got it."""

    ioa: int
    type: str
    count: float
    valid: bool
    cause: int
    at: float
    """On this host's monotonic clock."""


class Master(ABC):
    """A control centre's end of the link to one station. It keeps every value that it is told.

    A request returns whether the station confirmed it, or raises `NoAnswerError`.
    """

    protocol: str

    def __init__(self, address: object) -> None:
        self.address = address
        self.told: list[Told] = []
        self.latest: dict[int, Told] = {}
        self._session: contextlib.AsyncExitStack | None = None

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[Self]:
        try:
            await self.connect()
            yield self
        finally:
            await self.disconnect()

    async def disconnect(self) -> None:
        if session := self._session:
            self._session = None
            with contextlib.suppress(OSError):
                await session.aclose()

    @abstractmethod
    async def connect(self) -> None:
        """Does nothing while it is connected."""

    @abstractmethod
    async def interrogate(self) -> bool: ...

    @abstractmethod
    async def synchronise(self) -> bool: ...

    @abstractmethod
    async def command(self, ioa: int, count: float) -> bool: ...

    async def read_curve(self, ioa: int) -> Pairs:
        """The pairs that are in use, with the signs of the wire."""
        raise NoAnswerError(f"{self.protocol} has no curves")

    async def write_curve(self, ioa: int, pairs: Pairs) -> bool:
        """As many pairs as the curve has now."""
        raise NoAnswerError(f"{self.protocol} has no curves")

    def _hear(self, ioa: int, type: str, count: float, valid: bool, cause: int) -> None:
        self.latest[ioa] = Told(ioa, type, count, valid, cause, clock.monotonic())
        self.told.append(self.latest[ioa])
