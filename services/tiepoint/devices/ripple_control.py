"""Takes the grid operator's limit from the contacts of a ripple-control receiver.

Each contact stands for one step, and is wired as the signal `ripple_PERCENT`.

| The contacts                           | The limit                                                        |
| -------------------------------------- | ---------------------------------------------------------------- |
| One is closed                          | is its step. 100 % lifts it.                                     |
| Several are closed                     | is the lowest of their steps.                                    |
| None is closed, and 100 % has none     | is lifted.                                                       |
| None is closed, and 100 % has one      | stays: the receiver is changing over, or a wire is broken.       |
| One cannot be read                     | stays, unless a closed contact lowers it.                        |

A receiver's relays do not move together, so a step counts only once two readings, `_STEADY_S` apart, agree on it.
"""

from collections.abc import Mapping

from tiepoint.devices.equipment.poller import Poller
from tiepoint.runtime.log.own_claims import OwnClaims
from tiepoint.runtime.log.station_log import StationLog
from tiepoint_proto.events import TargetDecided
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import OPERATOR, Command, Control, ripple_step

_STEADY_S = 0.9
_FREE = 100
_LIFTED = Command(OPERATOR, Control.RIPPLE_PERCENT, None)


def step_asked(contacts: Mapping[int, bool | None], standing_percent: float) -> int | None:
    """`contacts` says of each step whether it is closed, or None if that is not known. Returns None for no change."""
    closed = [percent for percent, is_closed in contacts.items() if is_closed]
    if None in contacts.values():
        return min(closed) if closed and min(closed) < standing_percent else None
    if closed:
        return min(closed)
    return None if _FREE in contacts else _FREE


class RippleControl:
    """One station's receiver, if it has one."""

    def __init__(self, station: Station, log: StationLog, devices: Mapping[str, Poller]) -> None:
        self._claims = OwnClaims(log, OPERATOR)
        self._contacts = {
            name: (percent, devices[device.id])
            for device in station.devices
            for name in station.signals_of(device)
            if (percent := ripple_step(name)) is not None
        }
        self._asked: int | None = None
        self._asked_since = 0.0
        self._is_decided = False

    def decided(self, decision: TargetDecided) -> None:
        self._claims.decided(decision)
        self._is_decided = True
        if not self._contacts:
            self._claims.hold(_LIFTED)  # The receiver has been taken out of the station file.

    def read(self) -> dict[str, float]:
        """Commands what the contacts ask for. Returns their states, for the sample."""
        if not self._contacts:
            return {}
        states = {name: device.readings.get(name) for name, (_, device) in self._contacts.items()}
        if self._is_decided:
            self._follow(
                {self._contacts[name][0]: None if state is None else bool(state) for name, state in states.items()}
            )
        return {name: float(bool(state)) for name, state in states.items() if state is not None}

    def _follow(self, contacts: Mapping[int, bool | None]) -> None:
        standing = self._claims.standing.get(_LIFTED.key)
        asked = step_asked(contacts, _FREE if standing is None or standing.value is None else standing.value)
        devices = [device for name, (_, device) in self._contacts.items() if name in device.readings]
        read_at = min((device.read_at.mono for device in devices if device.read_at), default=0.0)
        if asked != self._asked:
            self._asked, self._asked_since = asked, read_at
        elif read_at - self._asked_since < _STEADY_S:
            return
        elif asked is not None:
            self._claims.hold(Command(OPERATOR, Control.RIPPLE_PERCENT, None if asked == _FREE else float(asked)))
        elif all(is_closed is False for is_closed in contacts.values()):
            devices[0].complain("no contact of the ripple-control receiver is closed, so its last limit stays")
