"""At a site: all that its centre may ask of it. The site decides, whatever the centre's own bus allows.

| The centre's | May                                                                                              |
| ------------ | ------------------------------------------------------------------------------------------------ |
| console      | See each station: its row, page, chart, devices, points and traffic.                             |
| aggregator   | See each station's state. Hand in duties and Q(U), for a party that `--centre-party` names.      |

Every other question is refused. The subjects on which a site's own services are asked do not cross the link at all
(`runtime.bus.permissions`).
"""

import asyncio
from collections.abc import Collection, Mapping

from tiepoint.console import views
from tiepoint.console.holders import Holders
from tiepoint.console.routing import CommandRouting
from tiepoint.runtime import clock
from tiepoint.runtime.bus import calls
from tiepoint.runtime.bus.calls import RefusalError
from tiepoint.runtime.bus.connection import Bus
from tiepoint_proto import questions
from tiepoint_proto.market import Asset
from tiepoint_proto.questions import HandIn, Question
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import ANY, site_answer_subject, site_question_subject
from tiepoint_proto.vocabulary import Command, Control, Role

_BY = "the centre's aggregator"
_ANSWER_WITHIN_S = 2
_SLOTS: dict[Control, Collection[str]] = {Control.SERVICES: tuple(Asset), Control.Q_OF_U_ON: ("voltage",)}
"""What an aggregator commands."""


class AnswersToTheCentre:
    """A site's end of the questions that its centre asks."""

    def __init__(
        self,
        bus: Bus,
        stations: Mapping[str, Station],
        holders: Holders,
        routing: CommandRouting,
        parties: Collection[str],
    ) -> None:
        """The centre's aggregator may command in the name of `parties`."""
        self._bus, self._stations, self._holders, self._routing = bus, stations, holders, routing
        self._parties = parties

    async def run(self, site: str) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_answering(site, "console", self._answer_the_console))
            tasks.create_task(self._keep_answering(site, "aggregator", self._answer_the_aggregator))

    async def _keep_answering(self, site: str, asker: str, answerer: calls.Answerer) -> None:
        """The asker says where the answer goes. Unchecked, it could have this console publish on the site's bus."""
        place, replies_under = site_question_subject(site, asker, ANY), site_answer_subject(site, asker, "")
        who, one_of_the_replicas = f"site {site}", "console"
        async with calls.answering_at(
            self._bus, place, who, answerer, queue=one_of_the_replicas, replies_under=replies_under
        ):
            await asyncio.Future()

    async def _answer_the_console(self, name: str, question: Question) -> object:
        match question:
            case questions.ShowRows():
                return await self._holders.rows(list(self._stations.values()))
            case questions.ShowDetail():
                return views.detail(self._station(name), await self._holders.state(name))
            case questions.ShowChart():
                return await self._holders.chart(self._station(name).id)
            case questions.Devices():
                return await calls.ask(self._bus, "devices", self._station(name).id, question, _ANSWER_WITHIN_S)
            case questions.Points() | questions.Traffic():
                return await calls.ask(self._bus, "gateway", self._station(name).id, question, _ANSWER_WITHIN_S)
        raise RefusalError(403, "a centre's console may only look at a site")

    async def _answer_the_aggregator(self, name: str, question: Question) -> object:
        match question:
            case questions.ShowStates(stations):
                return [await self._holders.state(each) for each in self._stations.keys() & stations]
            case HandIn(command):
                require_allowed(command, self._station(name), self._parties)
                # Who and when are the site's to say: the centre's clock and word are not in its record.
                await self._routing.submit(name, HandIn(command, clock.now(), _BY))
                return None
        raise RefusalError(403, "a centre's aggregator may only hand in duties at a site")

    def _station(self, name: str) -> Station:
        if name not in self._stations:
            raise RefusalError(404, f"the site has no station {name}")
        return self._stations[name]


def require_allowed(command: Command, station: Station, parties: Collection[str]) -> None:
    """A command must end by itself, as the link that would lift it may be cut."""
    party = command.party
    if party not in parties:
        raise RefusalError(403, f"the site does not let its centre command as {party}; see --centre-party")
    if not any(each.id == party and each.role is Role.AGGREGATOR for each in station.parties):
        raise RefusalError(403, f"station {station.id} has no party {party} with role aggregator")
    gives_duties = command.control is Control.SERVICES and command.value is not None
    is_an_aggregators = command.slot in _SLOTS.get(command.control, ()) and command.value in (None, 1)
    if not is_an_aggregators or command.curve or gives_duties != (command.duties is not None):
        raise RefusalError(403, "a centre may only hand in duties, and switch Q(U) on")
    if command.value is not None and not (command.until and command.until.tzinfo):
        raise RefusalError(403, "a centre's command must say when it ends")
