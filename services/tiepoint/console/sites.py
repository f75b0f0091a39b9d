"""At a centre: what its sites last said of their stations.

Each site is asked every 2 s in a task of its own, and lists are made from the last answers. So a site that is cut off
holds up no list. Its rows stay, marked, with what is no longer known taken out.
"""

import asyncio
import logging
import re
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TypeVar

from msgspec import Struct
from msgspec.structs import replace

from tiepoint.console.views import Row
from tiepoint.runtime.bus.calls import RefusalError
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet.sites import SiteLink
from tiepoint_proto.questions import Question, ShowRows
from tiepoint_proto.station import ID_PATTERN
from tiepoint_proto.subjects import SEVERAL

logger = logging.getLogger("sites")

T = TypeVar("T")

_EVERY_S, _ANSWER_WITHIN_S = 2.0, 2.5
_CUT_OFF_AFTER_S = 5.0


class SiteView(Struct):
    """A site of this centre, and whether it answers."""

    name: str
    cut_off: bool
    heard_at: datetime | None
    """Null if it has not answered since this console started."""


class Site:
    """One site, as its centre's console knows it."""

    def __init__(self, bus: Bus, name: str) -> None:
        self.name, self._link = name, SiteLink(bus, name, "console")
        self._rows: dict[str, Row] = {}
        self._heard_at: datetime | None = None
        self._answers_until = 0.0

    @property
    def is_cut_off(self) -> bool:
        return time.monotonic() > self._answers_until

    def has(self, station: str) -> bool:
        return station in self._rows

    def view(self) -> SiteView:
        return SiteView(self.name, self.is_cut_off, self._heard_at)

    def rows(self) -> list[Row]:
        return [_as_cut_off(row) if self.is_cut_off else row for row in self._rows.values()]

    async def ask(self, station: str, question: Question, answer: type[T]) -> T:
        """Raises `RefusalError`, and at once if the site is known to be cut off."""
        if self.is_cut_off:
            raise RefusalError(503, f"site {self.name} is cut off; it last answered at {self._heard_at:%F %T} UTC")
        return await self._link.ask(station, question, answer, _ANSWER_WITHIN_S)

    async def keep_asking(self) -> None:
        has_complained = False
        while True:
            try:
                rows = await self._link.ask(SEVERAL, ShowRows(), list[Row], _ANSWER_WITHIN_S)
            except RefusalError as refusal:
                if self.is_cut_off and not has_complained:
                    logger.warning("%s", refusal)
                    has_complained = True
            else:
                has_complained = False
                self._note(rows)
            await asyncio.sleep(_EVERY_S)

    def _note(self, rows: list[Row]) -> None:
        self._heard_at, self._answers_until = datetime.now(UTC), time.monotonic() + _CUT_OFF_AFTER_S
        # An id goes into subjects, so the site's word for it is not enough.
        self._rows = {row.summary.id: row for row in rows if re.match(ID_PATTERN, row.summary.id)}
        for row in rows:
            row.summary.site = self.name


class Sites:
    """All sites of a centre. A console that is no centre's has none."""

    def __init__(self, bus: Bus, names: Iterable[str]) -> None:
        self.all = [Site(bus, name) for name in sorted(names)]

    def of(self, station: str) -> Site | None:
        return next((site for site in self.all if site.has(station)), None)

    def rows(self) -> list[Row]:
        """Ids must differ across sites. If they do not, the first site has the station, as in `of`."""
        return list({row.summary.id: row for site in reversed(self.all) for row in site.rows()}.values())

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for site in self.all:
                tasks.create_task(site.keep_asking())


def _as_cut_off(row: Row) -> Row:
    power = row.summary.power and replace(row.summary.power, stale=True)
    return Row(replace(row.summary, cut_off=True, link="unknown", power=power, deadline=None), row.alarms)
