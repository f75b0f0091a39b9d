"""Whether a command that frees the plant, or flips a switch, has reached it.

The meter cannot show that, as the weather may keep the plant down. So it counts once every unit has been written to.
"""

import math

from tiepoint.audit.findings import Outcome
from tiepoint.audit.judge.in_force import Values
from tiepoint_proto.events import TargetWritten
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Signal

_PLAINLY_MORE, _RISEN_BY = 0.15, 0.01
"""Of the plant's maximum."""
_NEARLY = 0.9


class Release:
    """From the decision on it, until it has been carried out."""

    def __init__(self, station: Station, former_limit_kw: float | None) -> None:
        """`former_limit_kw` is given where the plant may now make clearly more than that."""
        self._max_kw = station.plant.max_power_kw
        self._units = {each.id for each in station.devices if each.produces or each.is_battery}
        self._unwritten = set(self._units)
        self._former_kw = math.inf if former_limit_kw is None else former_limit_kw
        self._has_risen = self._stays_down = self._is_held_at_it = False

    @property
    def is_carried_out(self) -> bool:
        return not self._unwritten and not self._stays_down

    @property
    def shortfall(self) -> tuple[Outcome, str] | None:
        if self._unwritten and self._unwritten == self._units and self._is_held_at_it:
            return (
                "missed",
                "It had reached no unit when the deadline passed, and the plant stayed at its former limit.",
            )
        if self._unwritten:
            return "unproven", f"It is not known to have reached {', '.join(sorted(self._unwritten)[:5])} in time."
        if self._stays_down:
            return (
                "unproven",
                "It was written, but the plant stayed at its former limit while the weather allowed more.",
            )
        return None

    def needs_no_write(self) -> None:
        """The target has stayed as it was."""
        self._unwritten, self._former_kw, self._stays_down = set(), math.inf, False

    def written(self, event: TargetWritten) -> None:
        self._unwritten -= {write.device for write in event.writes if not write.error}

    def in_order(self, device: str) -> None:
        """A unit that comes back is given the target at once, and would be reported if it refused."""
        self._unwritten.discard(device)

    def read(self, values: Values) -> None:
        if (p_kw := values.get(Signal.ACTIVE_POWER)) is None:
            return
        self._has_risen |= p_kw > self._former_kw + _RISEN_BY * self._max_kw
        # At night, or after a trip, units may be out of reach without any harm.
        self._is_held_at_it = not self._has_risen and p_kw > max(_NEARLY * self._former_kw, _RISEN_BY * self._max_kw)
        could_rise = (values.get(Signal.AVAILABLE_POWER) or 0) > self._former_kw + _PLAINLY_MORE * self._max_kw
        self._stays_down = could_rise and not self._has_risen
