"""The operator's link over a period: its outages, and the router's resets against their schedule."""

from typing import Any

from tiepoint.audit.evidence.axis import Instant, Spans
from tiepoint.audit.findings import Link, RouterReset, Stretch
from tiepoint_proto.events import (
    GATEWAY_STARTED,
    Envelope,
    HealthChanged,
    LinkChanged,
    RouterPulsed,
    RouterResetRequested,
)
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Output

_SLACK_S = 30.0
_YEAR_S = 365 * 86400


class LinkWatch:
    """Follows the link's outages, and the router resets that they call for."""

    def __init__(self, since: Instant) -> None:
        self._up = Spans(False, since)
        self._down_since: Instant | None = since
        """As the watchdog counts: from the event that said so."""
        self._heard = False
        self._last_reset: Instant | None = None
        self._gateway_lost: Instant | None = None
        self._resets: dict[str | None, tuple[float, RouterReset]] = {}

    def hear(
        self, now: Instant, envelope: Envelope[Any], station: Station, silence: tuple[Instant, float] | None
    ) -> None:
        """`silence` is when the record last fell silent, and until when."""
        match envelope.event:
            case LinkChanged(up=up, reason=reason):
                if reason == GATEWAY_STARTED or (up and self._up.current.value):
                    # A gateway that is killed says nothing, so the link was down since it was last heard of.
                    stopped = silence[0] if silence and now.t - silence[1] < _SLACK_S else now
                    self._up.set(False, min(stopped, self._gateway_lost or now))
                self._up.set(up, now)
                if up:
                    self._overdue(now, station)
                    self._down_since = self._last_reset = None
                elif self._down_since is None or not self._heard:
                    self._down_since = now
                self._heard, self._gateway_lost = True, None
            case HealthChanged(problems=problems):
                self._gateway_lost = (self._gateway_lost or now) if "gateway" in problems else None
            case RouterResetRequested():
                due = self._due(station) or now
                self._resets[envelope.id] = now.t, RouterReset(due.at, now.at, round(now.t - due.t, 1), "requested")
                self._last_reset = now
            case RouterPulsed(stage="done" | "failed" as stage) if envelope.cause in self._resets:
                self._resets[envelope.cause][1].outcome = stage

    def findings(self, start: Instant, end: Instant, station: Station) -> tuple[Link, list[RouterReset]]:
        self._overdue(end, station)
        if self._gateway_lost:
            self._up.set(False, self._gateway_lost)
        outages = [Stretch(*span.times) for span in self._up.within(start, end) if not span.value]
        down_s = [outage.seconds for outage in outages]
        available = 1 - sum(down_s) / (end.t - start.t) if end.t > start.t else float(self._up.current.value)
        link = Link(round(100 * max(0.0, available), 3), max(down_s, default=0), outages)
        if must := station.profile.availability:
            clause, years = station.profile.clauses.get("link", ""), max(1.0, (end.t - start.t) / _YEAR_S)
            yearly, longest = f"{must.down_per_year / 3600:g} h a year", f"{must.longest_outage / 3600:g} h"
            percent = 100 * (1 - must.down_per_year / _YEAR_S)
            link.required = f"{percent:.2f} % ({yearly}), and no outage over {longest} ({clause})"
            link.shortfalls = [
                *[f"The link was down for more than {yearly} ({clause})."] * (sum(down_s) > must.down_per_year * years),
                *[f"An outage of the link lasted over {longest} ({clause})."]
                * (link.longest_outage_s > must.longest_outage),
            ]
        return link, [reset for t, reset in self._resets.values() if t >= start.t]

    def _due(self, station: Station) -> Instant | None:
        if self._last_reset:
            return self._last_reset.plus(station.router.repeat_every)
        return self._down_since.plus(station.router.first_reset_after) if self._down_since else None

    def _overdue(self, now: Instant, station: Station) -> None:
        due = self._due(station)
        if due and now.t > due.t + _SLACK_S and station.wired(Output.ROUTER_POWER_OFF):
            self._resets[f"missed at {due.t}"] = now.t, RouterReset(due.at, None, None, "missed")
