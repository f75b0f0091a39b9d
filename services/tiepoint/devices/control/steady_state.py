"""Finds the moments at which the meter and the units can be compared, and measures the meter on the way.

Both report late, by different and unknown times, so during a transient their difference means little. They are
compared at *operating points*: both have been at rest for longer than either needs to renew its readings, and the
meter has had the time to follow the units. The way from one operating point to the next is a *move*.
"""

import math
from collections import deque
from statistics import fmean
from typing import NamedTuple

from tiepoint.devices.control.filters import History, NoiseGauge, RefreshTimer, Rest, Span, SpikeFilter

UNMEASURED_DELAY_S = 10.0

# Shares of the plant's maximum
_REST_BAND = 0.003
_LEAST_MOVE = 0.01
_MOST_NOISE = 0.005
_WILD_BY = 0.05

_AT_REST_AFTER_S = 2.0
_READINGS_AVERAGED = 8
_MUCH_SLOWER = 3
_HIGHEST_RATIO = 2
_CLEAR_OF_THE_NOISE = 25
"""Standard deviations."""
_TIMED_FROM_BANDS, _END_OF_A_MOVE_S = 10, 5.0
_COMMAND_SHOWS_WITHIN_S = 20.0


class Production(NamedTuple):
    """All units together, as they themselves tell it."""

    reported_kw: float
    """Of those that tell their output."""
    unseen_kw: float
    """The most that the others may be making."""
    exposure_kw: float
    """The most that all may be making."""
    allotted_kw: float
    """The most that they will make once they act on what they were last told."""
    age_s: float
    """How far their readings may be behind."""


class OperatingPoint(NamedTuple):
    """The plant at rest."""

    units_kw: float
    meter_kw: float
    unseen_kw: float
    blur_kw: float = 0
    """By how much the units have still been creeping, which the meter may not show yet."""

    @property
    def gap_kw(self) -> float:
        """Losses and site load, less whatever the unseen units make."""
        return self.units_kw - self.meter_kw


class Move(NamedTuple):
    """From one operating point to the next."""

    start: OperatingPoint
    end: OperatingPoint
    commanded: bool
    """Whether new caps began it. Then no change of load or weather is likely to have come with it."""
    meter_later_s: float
    """By how much the meter came to rest after the units."""
    is_disturbed: bool
    """Whether the meter made a detour on the way, which the units did not make."""
    meter_stood_still: bool
    """To the last digit."""
    unreported_kw: float = 0
    """How much further the units were told to go, so lately that the meter may show it before they do."""

    @property
    def units_kw(self) -> float:
        return self.end.units_kw - self.start.units_kw

    @property
    def meter_kw(self) -> float:
        return self.end.meter_kw - self.start.meter_kw


class SteadyState:
    """Watches the meter's active power beside the units' sum."""

    def __init__(
        self, max_kw: float, poll_s: float, refresh_s: float | None = None, delay_s: float | None = None
    ) -> None:
        """`refresh_s` and `delay_s` are the meter's, where the station file states them."""
        self._max_kw, self._poll_s, self._stated_delay_s = max_kw, poll_s, delay_s
        self.refresh = RefreshTimer(refresh_s)
        self.point: OperatingPoint | None = None
        """None during a transient."""
        self.meter_kw = 0.0
        """The last reading, without spikes."""
        self.units_kw = 0.0
        self.commanded_at = -math.inf
        """When the units were last told to make notably more or less."""
        self._noise = NoiseGauge(_MOST_NOISE * max_kw)
        self._delays_s: deque[float] = deque(maxlen=3)
        self._allotted = Rest()
        self._allotted_kw, self._reported_kw = History(), History()
        self._units_age_s = 0.0
        self._renewed_at = self._at_rest_since = -math.inf
        self.interrupt()

    def interrupt(self) -> None:
        """The meter is lost. Nothing that comes later is compared with what came before."""
        self.point = None
        self._last_point: OperatingPoint | None = None
        self._is_starting = True
        self._left_on_command = False
        self._spikes = SpikeFilter()
        self._units, self._unseen, self._meter = Rest(), Rest(), Rest()
        self._units_span, self._meter_span = Span(), Span()
        """Since the last operating point."""
        self._gaps_kw: deque[tuple[float, float]] = deque(maxlen=_READINGS_AVERAGED)
        """Each with its blur."""
        self._noise.interrupt()

    @property
    def noise_kw(self) -> float:
        """The standard deviation of the meter's readings while the units are at rest. Restless site load counts."""
        return self._noise.deviation

    @property
    def knows_the_noise(self) -> bool:
        return self._noise.is_measured

    @property
    def noise_at_most_kw(self) -> float | None:
        """A slow meter takes minutes to show its noise. Meanwhile this keeps the loop from chasing it."""
        return self._noise.at_most

    @property
    def band_kw(self) -> float:
        return _REST_BAND * self._max_kw + 5 * self.noise_kw

    @property
    def least_move_kw(self) -> float:
        """A smaller move says nothing about the meter."""
        return max(_LEAST_MOVE * self._max_kw, _CLEAR_OF_THE_NOISE * self.noise_kw)

    @property
    def telling_move_kw(self) -> float:
        """One that will still be large enough once the noise has been measured."""
        return max(self.least_move_kw, _CLEAR_OF_THE_NOISE * (self.noise_at_most_kw or 0))

    @property
    def measured_delay_s(self) -> float | None:
        if self._stated_delay_s is not None:
            return self._stated_delay_s
        return max(self._delays_s, default=None)

    @property
    def lag_s(self) -> float:
        """The longest that the meter takes to show the whole of a change."""
        delay_s = self.measured_delay_s
        return self._refresh_s + self._poll_s + (UNMEASURED_DELAY_S if delay_s is None else delay_s)

    @property
    def quiet_s(self) -> float:
        """Readings that stay the same for this long have been renewed meanwhile."""
        return max(self._refresh_s, self._units_age_s) + max(_AT_REST_AFTER_S, self._poll_s)

    @property
    def _refresh_s(self) -> float:
        return max(self.refresh.period_s, self._poll_s)

    def observe(self, production: Production, reading_kw: float, now: float) -> Move | None:
        """Returns the move that has just ended, if one has."""
        self._units_age_s, self.meter_kw = production.age_s, self._spikes.add(reading_kw)
        refresh_before_s = self._refresh_s
        is_renewed = self._is_a_new_reading(reading_kw, now) or now - self._renewed_at > 1.5 * self._refresh_s
        if self._refresh_s > _MUCH_SLOWER * refresh_before_s:
            self._noise.forget()
        self._renewed_at = now if is_renewed else self._renewed_at
        self.units_kw = production.reported_kw
        self._units.add(now, production.reported_kw, _REST_BAND * self._max_kw)
        self._unseen.add(now, production.unseen_kw, _REST_BAND * self._max_kw)
        self._meter.add(now, self.meter_kw, self.band_kw)
        self._units_span.add(production.reported_kw)
        self._meter_span.add(self.meter_kw)
        self._note_command(production, now)
        self._allotted_kw.add(now, production.allotted_kw)
        self._reported_kw.add(now, production.reported_kw)
        if is_renewed:
            self._gauge_the_noise(reading_kw, now)

        has_found_a_unit = self._is_starting and self._last_point and production.unseen_kw < self._last_point.unseen_kw
        if self._last_point is None or has_found_a_unit:
            # A start is seldom long before the first limit. Its first whole reading stands in for an operating point.
            self._last_point = OperatingPoint(production.reported_kw, self.meter_kw, production.unseen_kw)
        if not self._is_at_rest(production, now):
            if self.point:
                self._left_on_command = now - self.commanded_at < _COMMAND_SHOWS_WITHIN_S
            self.point = None
            self._gaps_kw.clear()
            return None

        blur_kw = self._moved_kw(now - self.lag_s, now)
        if is_renewed or not self._gaps_kw or blur_kw < self._gaps_kw[-1][1] - _REST_BAND * self._max_kw / 2:
            self._gaps_kw.append((production.reported_kw - self.meter_kw, blur_kw))
        gap_kw, blur_kw = self._mean_gap_kw()
        point = OperatingPoint(production.reported_kw, production.reported_kw - gap_kw, production.unseen_kw, blur_kw)
        move = None
        if self.point is None:
            self._at_rest_since, self._is_starting = now, False
            move = self._move(self._last_point, point, now)
        if self.point is None or now - self.commanded_at > _COMMAND_SHOWS_WITHIN_S or self._is_undisturbed(point):
            self._last_point = point
            self._units_span, self._meter_span = Span(), Span()
        self.point = point
        return move

    def _move(self, start: OperatingPoint, end: OperatingPoint, now: float) -> Move:
        units_detour_kw = self._units_span.beyond(start.units_kw, end.units_kw)
        meter_detour_kw = self._meter_span.beyond(start.meter_kw, end.meter_kw)
        explained_kw = _HIGHEST_RATIO * units_detour_kw + self.band_kw + _WILD_BY * self._max_kw
        later_s = self._meter.since - self._units.since
        is_disturbed = meter_detour_kw > explained_kw
        allotted_kw = self._allotted_kw.since(now - self._units_age_s)
        onwards = math.copysign(1, end.units_kw - start.units_kw)
        unreported_kw = max(0.0, onwards * (allotted_kw[0] - allotted_kw[-1]))
        stood_still = self._meter_span.is_one_value
        return Move(start, end, self._left_on_command, later_s, is_disturbed, stood_still, unreported_kw)

    def has_settled(self, now: float) -> bool:
        """Whether the plant is at rest, and is not merely in the dead time of a command."""
        has_followed = self._at_rest_since > self.commanded_at or now - self.commanded_at > _COMMAND_SHOWS_WITHIN_S
        return self.point is not None and has_followed

    def time_the_meter(self, move: Move) -> None:
        """By a move that it has followed. Stale readings of the units hide some of its delay, so their age is added."""
        hidden_s = max(0.0, self._units_age_s - self._poll_s)
        delay_s = min(max(0.0, move.meter_later_s + hidden_s), 2 * UNMEASURED_DELAY_S)
        # A meter that averages spreads a small or slow move so thinly that it seems to be at rest before it is.
        ending_kw = self._reported_kw.since(self._units.since - _END_OF_A_MOVE_S)
        is_large = max(ending_kw) - min(ending_kw) >= _TIMED_FROM_BANDS * self.band_kw
        if is_large or delay_s > max(self._delays_s, default=UNMEASURED_DELAY_S):
            self._delays_s.append(delay_s)

    def _is_a_new_reading(self, reading_kw: float, now: float) -> bool:
        """A wild one would pass for two renewals in a row, so the timer is not shown one that the filter holds back."""
        is_held_back = abs(reading_kw - self.meter_kw) > _WILD_BY * self._max_kw
        return not is_held_back and self.refresh.add(now, reading_kw)

    def _gauge_the_noise(self, reading_kw: float, now: float) -> None:
        """What the units' own moves may have put into the last three readings is no noise."""
        moved_kw = self._moved_kw(now - self.lag_s - 2 * (self.refresh.measured_s or 0), now)
        self._noise.add(reading_kw, explained=2 * moved_kw if moved_kw <= self.band_kw else math.inf)

    def _moved_kw(self, since: float, now: float) -> float:
        reported_kw = self._reported_kw.since(since)
        not_yet_reported_kw = self._allotted_kw.since(now - self._units_age_s)
        return max(max(each) - min(each) for each in (reported_kw, not_yet_reported_kw))

    def _mean_gap_kw(self) -> tuple[float, float]:
        """And its blur. Readings that are much more blurred than the best are left out."""
        sharp_kw = min(blur_kw for _, blur_kw in self._gaps_kw) + self.noise_kw + _REST_BAND * self._max_kw / 10
        gaps_kw, blurs_kw = zip(*(each for each in self._gaps_kw if each[1] <= sharp_kw), strict=True)
        return fmean(gaps_kw), min(fmean(blurs_kw), _REST_BAND * self._max_kw)

    def _is_undisturbed(self, point: OperatingPoint) -> bool:
        """The first readings of a move are still within the band, and must not pass for its start."""
        assert self._last_point
        return abs(point.units_kw - self._last_point.units_kw) < _REST_BAND * self._max_kw / 3

    def _note_command(self, production: Production, now: float) -> None:
        is_first = self._allotted.since == math.inf
        self._allotted.add(now, production.allotted_kw, self.least_move_kw / 2)
        if self._allotted.since == now and not is_first:
            self.commanded_at = now

    def _is_at_rest(self, production: Production, now: float) -> bool:
        units_since = max(self._units.since, self._unseen.since)
        if self.point and max(units_since, self._meter.since) < now:
            return True
        if now - max(units_since, self._meter.since) < self.quiet_s:
            return False
        if now - units_since >= self.lag_s:
            return True
        # A meter that has not been timed yet is not waited for, once it has made a large move and come to rest.
        assert self._last_point
        units_kw, meter_kw = (
            production.reported_kw - self._last_point.units_kw,
            self.meter_kw - self._last_point.meter_kw,
        )
        return self.measured_delay_s is None and min(abs(units_kw), abs(meter_kw)) >= 5 * self.least_move_kw
