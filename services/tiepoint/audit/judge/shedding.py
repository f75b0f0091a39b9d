"""Holds the loads against the share of them that the grid operator wants shed.

A relay that stays on convicts. One that reads as off proves nothing by itself, so a command is met only once the meter
shows that the site takes less. A load that was idle anyway cannot show that, and leaves the command unproven.
"""

import math
from typing import NamedTuple

from tiepoint.audit.evidence.axis import Instant
from tiepoint.audit.judge.corridor import Band, BandWatch, Outside
from tiepoint.audit.judge.in_force import InForce, Values
from tiepoint_proto.market import Asset
from tiepoint_proto.vocabulary import OPERATOR, Control, Signal

_SHED, _ANSWERING = f"given:{Asset.LOADS}", f"rating:{Asset.LOADS}"
_STORAGE = f"{Signal.ACTIVE_POWER}:storage"
_ROUNDING_KW = 0.1
_LEAST_LOADING = 0.5
"""The meter must show a fall of this share of the ratings that were switched off."""


class _Site(NamedTuple):
    """What the site takes between the units and the meter, and the rating of the loads whose relays read as off."""

    taken_kw: float
    shed_kw: float


class SheddingWatch(BandWatch):
    """At the loads' relays, and at the meter."""

    def __init__(self, in_force: InForce, tolerance_percent: float) -> None:
        super().__init__(in_force, "loads were to be shed, and there is no reading that could show it")
        self._tolerance = tolerance_percent / 100
        self._asked_kw = 0.0
        self._before: _Site | None = None
        """At the last reading in which no load was shed."""
        self.has_loads = False
        """That the grid operator can have shed."""

    def follow(self, now: Instant, counted_from: float) -> None:
        station = self._in_force.station
        controls = (point.control for point in station.profile.points)
        self.has_loads = bool(station.loads_kw) and Control.SHED_PERCENT in controls
        self._asked_kw = (self._in_force.setting(Control.SHED_PERCENT) or 0) * sum(station.loads_kw.values()) / 100
        self._owe(now, counted_from + station.deadline_s, is_owed=self._asked_kw > 0)

    def read(self, now: Instant, values: Values) -> None:
        """Also while nothing is owed, to know what the site took before."""
        site = self._site(values)
        if site and not site.shed_kw:
            self._before = site
        if self.is_owed and (shed_kw := self._shed_kw(values)) is not None:
            clause = self._in_force.station.profile.clauses.get("loads", "")
            self._hold(now, self._band, shed_kw, Outside("shed_loads", OPERATOR, clause))

    def follows(self, values: Values) -> bool | None:
        """None where the reading does not tell."""
        shed_kw, site = self._shed_kw(values), self._site(values)
        if shed_kw is not None and self._band.miss(shed_kw):
            return False
        if shed_kw is None or site is None or self._before is None:
            return None
        tolerance_kw = self._tolerance * self._in_force.station.plant.max_power_kw
        fall_kw = self._before.taken_kw - site.taken_kw
        return True if fall_kw >= _LEAST_LOADING * shed_kw - tolerance_kw else None

    @property
    def _band(self) -> Band:
        return Band(self._asked_kw - _ROUNDING_KW, math.inf)

    def _shed_kw(self, values: Values) -> float | None:
        """None where the loads that did not answer could make up what is missing."""
        shed_kw, answering_kw = values.get(_SHED), values.get(_ANSWERING)
        if shed_kw is None or answering_kw is None:
            return None
        silent_kw = sum(self._in_force.station.loads_kw.values()) - answering_kw
        return None if self._band.miss(shed_kw) and not self._band.miss(shed_kw + silent_kw) else shed_kw

    def _site(self, values: Values) -> _Site | None:
        p_kw, made_kw, shed_kw = values.get(Signal.ACTIVE_POWER), values.get(Signal.GROSS_POWER), values.get(_SHED)
        storage_kw = values.get(_STORAGE) if self._in_force.station.storage_kw else 0
        if p_kw is None or made_kw is None or shed_kw is None or storage_kw is None:
            return None
        return _Site(made_kw + storage_kw - p_kw, shed_kw)
