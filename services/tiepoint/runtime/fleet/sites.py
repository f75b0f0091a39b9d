"""How a centre's service asks a site's console. What a site answers is decided there, in `console.centre`."""

import asyncio
import logging
import time
import uuid
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple, TypeVar

import msgspec
from msgspec.structs import replace

from tiepoint.runtime.bus import calls
from tiepoint.runtime.bus.calls import RefusalError
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet import settings
from tiepoint.runtime.fleet.live_states import LiveStates
from tiepoint_proto.questions import HandIn, Question, ShowStates
from tiepoint_proto.state import State
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import SEVERAL, site_answer_subject, site_question_subject
from tiepoint_proto.values import from_text

logger = logging.getLogger("sites")

T = TypeVar("T")

_STATES_EVERY_S, _SEARCH_EVERY_S, _ANSWER_WITHIN_S = 0.5, 2.0, 2.0


class SiteLink(NamedTuple):
    """The way from one service of the centre to one site."""

    bus: Bus
    site: str
    asker: Literal["console", "aggregator"]

    async def ask(self, station: str, question: Question, answer: type[T], within_s: float) -> T:
        """Raises `RefusalError`."""
        place = site_question_subject(self.site, self.asker, station)
        reply_to = site_answer_subject(self.site, self.asker, uuid.uuid4().hex)
        nobody = f"site {self.site} is cut off, or its console is not running"
        body = await calls.ask_at(self.bus, place, reply_to, question, within_s, f"site {self.site}", nobody)
        try:
            return msgspec.json.decode(body, type=answer, dec_hook=from_text)
        except msgspec.DecodeError as error:
            raise RefusalError(502, f"the answer of site {self.site} cannot be read: {error}") from None


class _Told(NamedTuple):
    """A station's state as its site last told it, and when that was by the monotonic clock."""

    link: SiteLink
    state: State
    at: float


class StationsInReach:
    """The stations that an aggregator works with, on its own bus or at a site: their states, and the way to them.

    Each site is asked in a task of its own, so one that is cut off holds up no other. Its stations' readings then age.
    """

    def __init__(self, bus: Bus, stations: Collection[str], sites: Sequence[str]) -> None:
        self._bus, self._stations = bus, tuple(stations)
        self._links = [SiteLink(bus, site, "aggregator") for site in sites]
        self._here = LiveStates(bus, stations)
        self._own_fleet: dict[str, Station] = {}
        self._told: dict[str, _Told] = {}

    def state(self, station: str) -> State:
        """That of a site's station is by the site's clock, so that a reading's age does not depend on ours."""
        if not (told := self._at_a_site(station)):
            return self._here.state(station)
        at = told.state.at + timedelta(seconds=time.monotonic() - told.at)
        return replace(told.state, at=at, ahead_s=told.state.ahead_s + (at - datetime.now(UTC)).total_seconds())

    async def hand_in(self, station: str, request: HandIn, within_s: float) -> None:
        """Raises `RefusalError`."""
        if told := self._at_a_site(station):
            await told.link.ask(station, request, type(None), within_s)
        else:
            await calls.ask(self._bus, "console", station, request, within_s)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._here.run())
            if self._links:
                revisions = settings.follow(self._bus, self._own_fleet)
                await anext(revisions)
                for link in self._links:
                    tasks.create_task(self._keep_asking(link))
                async for _ in revisions:
                    pass

    def _at_a_site(self, station: str) -> _Told | None:
        """No site can pass for a station of the centre's own."""
        return None if station in self._own_fleet else self._told.get(station)

    async def _keep_asking(self, link: SiteLink) -> None:
        states: list[State] = []
        has_complained = False
        while True:
            try:
                states = await link.ask(SEVERAL, ShowStates(self._stations), list[State], _ANSWER_WITHIN_S)
            except RefusalError as refusal:
                if not has_complained:
                    logger.warning("%s", refusal)
                has_complained = True
            else:
                has_complained = False
                self._note(link, states)
            await asyncio.sleep(_STATES_EVERY_S if states else _SEARCH_EVERY_S)

    def _note(self, link: SiteLink, states: list[State]) -> None:
        """A station stays with its site until that site itself no longer names it."""
        self._told = {station: told for station, told in self._told.items() if told.link is not link}
        for state in states:
            if state.station in self._stations:
                self._told.setdefault(state.station, _Told(link, state, time.monotonic()))
