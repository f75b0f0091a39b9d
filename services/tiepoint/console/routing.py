"""Any console takes a request, and the one that holds the station carries it out."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from tiepoint.console.held_station import HeldStation, Request
from tiepoint.runtime.bus import calls
from tiepoint.runtime.bus.calls import NobodyThereError
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.log.command_intake import STORE_WITHIN_S

_RETRY_S = 0.1


class CommandRouting:
    """The way from a request to its `HeldStation`: a call if it is in this replica, and the bus if not."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._here: dict[str, HeldStation] = {}

    @contextlib.asynccontextmanager
    async def holding(self, station: str, held: HeldStation) -> AsyncIterator[None]:
        async with calls.answering(self._bus, "console", station, held.answer):
            self._here[station] = held
            try:
                yield
            finally:
                del self._here[station]

    async def submit(self, station: str, request: Request) -> None:
        """Raises `RefusalError`. While no console holds the station, it waits for one."""
        ends = time.monotonic() + STORE_WITHIN_S
        while station not in self._here:
            try:
                await calls.ask(self._bus, "console", station, request, ends + 1 - time.monotonic())
            except NobodyThereError as error:
                if time.monotonic() + _RETRY_S > ends:
                    raise NobodyThereError(f"{error}; it will not be carried out") from None
                await asyncio.sleep(_RETRY_S)
            else:
                return
        await self._here[station].carry_out(request)
