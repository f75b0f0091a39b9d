"""Keeps one command standing at a station. It runs out by itself there once the aggregator stops renewing it.

| State | It sends |
| --- | --- |
| Nothing is wanted yet | When something is |
| The command stands | When another is wanted, or after a third of its lifetime and at most 10 minutes |
| The command is lifted | When another is wanted |
| The station refused it | After 60 s, or after 1 s if the status was 500 or above |
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from msgspec.structs import astuple, replace

from tiepoint.runtime import clock
from tiepoint.runtime.bus import calls
from tiepoint.runtime.fleet.sites import StationsInReach
from tiepoint_proto.market import Duties
from tiepoint_proto.questions import HandIn
from tiepoint_proto.vocabulary import Command

logger = logging.getLogger("aggregator")

_ANSWER_WITHIN_S, _RETRY_S, _AFTER_A_NO_S, _RENEW_WITHIN_S = 3.0, 1.0, 60.0, 600.0


class StandingCommand:
    """The command that the aggregator wants in one slot of a station, and the task that sends and renews it."""

    def __init__(self, stations: StationsInReach, station: str, lasts_s: float, same_kw: float) -> None:
        """Duties that differ by less than `same_kw` wait for a renewal."""
        self._stations, self._station, self._lasts_s, self._same_kw = stations, station, lasts_s, same_kw
        self._wanted: Command | None = None
        self._sent: Command | None = None
        self._changed = asyncio.Event()
        self.refusal: str | None = None

    def want(self, command: Command, standing: Iterable[Command]) -> None:
        """Nothing is lifted that was never given."""
        if not (self._wanted or command.value or any(each.key == command.key for each in standing)):
            return
        self._wanted = command
        sent = self._sent
        if not sent or command.value != sent.value or self._differ(command.duties, sent.duties):
            self._changed.set()

    async def run(self) -> None:
        await self._changed.wait()
        while self._wanted:
            self._changed.clear()
            command, began = self._wanted, time.monotonic()
            ahead_s = self._stations.state(self._station).ahead_s
            until = datetime.now(UTC) + timedelta(seconds=self._lasts_s + ahead_s)
            asked = HandIn(replace(command, until=until if command.value else None), clock.now(), "aggregator")
            try:
                await self._stations.hand_in(self._station, asked, _ANSWER_WITHIN_S)
            except calls.RefusalError as refusal:
                if str(refusal) != self.refusal:
                    logger.warning("%s does not take a command: %s", self._station, refusal)
                self.refusal, self._sent = str(refusal), None
                await asyncio.sleep(_RETRY_S if refusal.status >= 500 else _AFTER_A_NO_S)
                continue
            self.refusal, self._sent = None, command
            self._changed.clear()
            self.want(self._wanted, ())
            renew_s = began + min(self._lasts_s / 3, _RENEW_WITHIN_S) - time.monotonic()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(renew_s if command.value else None):
                    await self._changed.wait()

    def _differ(self, one: Duties | None, other: Duties | None) -> bool:
        if one is None or other is None:
            return one is not other
        if one.simulated_hz != other.simulated_hz:
            return True
        for one_kw, other_kw in zip(astuple(one), astuple(other), strict=True):
            starts_or_stops = bool(one_kw) != bool(other_kw) or (one_kw is None) != (other_kw is None)
            if starts_or_stops or abs((one_kw or 0) - (other_kw or 0)) > self._same_kw:
                return True
        return False
