"""The limits that only the devices reveal, claimed so that they stand in the record like any other.

They are a limit that someone else has written into the inverters, and the contracted maximum of a plant whose ratings
exceed it. The regulator keeps to both whether or not the claim has reached the arbiter. The installed power goes the
same way, where percentages refer to it and the station file does not state it.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.process_image import States
from tiepoint.runtime.log.own_claims import OwnClaims
from tiepoint.runtime.log.station_log import StationLog
from tiepoint_proto.events import TargetDecided
from tiepoint_proto.standing_limits import contracted_maximum
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import AUTOMATIC, OUTSIDE, Command, Control

_ROUNDED_RATINGS = 1.001


class FoundLimits:
    """Claims the limits that come from the plant itself, and not from a party."""

    def __init__(self, station: Station, log: StationLog, inverters: Mapping[str, Inverter]) -> None:
        self._plant, self._inverters = station.plant, inverters
        self._outside, self._automatic = OwnClaims(log, OUTSIDE), OwnClaims(log, AUTOMATIC)
        self._maximum = contracted_maximum(station)
        self._was_over = False
        self._tells_the_installed = station.profile.percent_of == "installed" and station.stated_installed_kw is None

    def decided(self, decision: TargetDecided) -> None:
        self._outside.decided(decision)
        self._automatic.decided(decision)

    def can_exceed_the_maximum(self, meter_kw: float | None) -> bool:
        """By the ratings. While one of them is unknown, by what was found before, or by the meter."""
        if not self._plant.enforce_max_power:
            return False
        most_kw = _ROUNDED_RATINGS * self._plant.max_power_kw
        ratings_kw = [inverter.machine.rated_kw for inverter in self._inverters.values()]
        if sum(filter(None, ratings_kw)) > most_kw:
            return True
        self._was_over |= meter_kw is not None and meter_kw > most_kw
        return None in ratings_kw and (self._was_over or self._maximum.key in self._automatic.standing)

    def claim(self, states: States, *, holds_the_maximum: bool) -> None:
        self._automatic.hold(self._maximum if holds_the_maximum else replace(self._maximum, value=None))
        self._claim_the_installed_power()
        most_kw = None
        if any(state.outside_kw is not None for state in states.values()):
            each_kw = (state.rated_kw if state.outside_kw is None else state.outside_kw for state in states.values())
            most_kw = round(sum(each_kw), 1)
        self._outside.hold(Command(OUTSIDE, Control.LIMIT_KW, most_kw))

    def _claim_the_installed_power(self) -> None:
        """While a rating is unknown, what was found before stands."""
        ratings_kw = [each.machine.rated_kw for each in self._inverters.values() if each.device.produces]
        if self._tells_the_installed and not all(ratings_kw):
            return
        total_kw = round(sum(filter(None, ratings_kw)), 1)
        is_news = self._tells_the_installed and total_kw not in (0, self._plant.max_power_kw)
        self._automatic.hold(Command(AUTOMATIC, Control.INSTALLED_KW, total_kw if is_news else None))
