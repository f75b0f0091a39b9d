"""Follows the meter after a decision, for the command's trace and the deadline's margin. Only the audit judges."""

from typing import NamedTuple

from tiepoint.runtime import observe
from tiepoint.runtime.log.station_log import StationLog
from tiepoint_proto.events import Envelope, MarginMeasured, Moment, Sampled, TargetDecided
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import OVER_A_LIMIT, Signal

_REST_S = 1.0


class _Rest(NamedTuple):
    """The reading since which P and Q have stayed within the band."""

    since: Moment
    p_kw: float
    q_kvar: float


class Settling:
    """The plant's response to one decision, followed until it is at rest under the limit or the deadline is over."""

    def __init__(self, station: Station, log: StationLog, decision: Envelope[TargetDecided], commanded: Moment) -> None:
        self._station, self._log, self._decision, self._commanded = station, log, decision, commanded
        self._band_kw = OVER_A_LIMIT * station.plant.max_power_kw
        """A change within it also counts as rest."""
        self._under = decision.event.target.limit_kw is None
        self._ramp_s = 0.0
        self._resting: _Rest | None = None

    def is_over_with(self, sample: Envelope[Sampled]) -> bool:
        """Takes in a sample, and says whether there is nothing more to follow."""
        p_kw = sample.event.signals.get(Signal.ACTIVE_POWER)
        q_kvar = sample.event.signals.get(Signal.REACTIVE_POWER, 0)
        self._ramp_s = max(self._ramp_s, self._decision.event.target.ramp_s(p_kw or 0))
        left_s = self._station.deadline_s + self._ramp_s - sample.seconds_since(self._commanded)
        if p_kw is not None and sample.seconds_since(self._decision) > 0:
            ceiling_kw = self._decision.event.target.ceiling_kw(sample.event.signals.get(Signal.RESPONSE_DUE, 0))
            if not self._under and p_kw <= (ceiling_kw or 0) + self._band_kw:
                self._under = True
                self._tell_margin(left_s)
            rest = self._resting
            if not rest or max(abs(p_kw - rest.p_kw), abs(q_kvar - rest.q_kvar)) > self._band_kw:
                self._resting = _Rest(sample, p_kw, q_kvar)
            elif self._under and sample.seconds_since(rest.since) >= _REST_S:
                observe.stage("settled", self._decision.id, rest.since.at, p_kw=p_kw, q_kvar=q_kvar)
                return True
        if left_s > 0:
            return False
        if not self._under:
            self._tell_margin(0)
        error = None if self._under else "the meter did not show the limit within the deadline"
        observe.stage("not_settled", self._decision.id, sample.at, p_kw=p_kw, error=error)
        return True

    def _tell_margin(self, left_s: float) -> None:
        observe.measure("deadline.margin", left_s, station=self._station.id)
        self._log.post(MarginMeasured(round(max(0, left_s), 1)), self._decision.id)
