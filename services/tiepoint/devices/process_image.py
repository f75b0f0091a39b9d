"""What passes between the equipment and the regulator in one cycle: each unit's state, and its set-point."""

from collections.abc import Mapping
from typing import NamedTuple


class InverterState(NamedTuple):
    """One inverter or battery as it was last read, frozen before the regulator computes."""

    rated_kw: float
    rated_kvar: float = 0
    controllable: bool = True
    """False while it is unreachable or will not take a limit."""
    read_at: float = 0
    p_kw: float | None = None
    q_kvar: float | None = None
    cap_kw: float | None = None
    """The limit that it has accepted. It may not be acting on it yet."""
    outside_kw: float | None = None
    step_kw: float = 0
    levels_kw: tuple[float, ...] = ()
    running: bool = True
    """False while it says that it is asleep or stopped."""
    charge_percent: float | None = None
    told_kw: float | None = None
    """A battery's set-point, as far as it is known to have taken it."""
    floor_kw: float = 0
    """The lowest limit that its register takes."""
    writes_left: int | None = None
    """Of this hour's, if it keeps its limit in flash."""
    reports_power: bool = True
    """False if its model has no register for its output."""
    cap_is_awaited: bool = False
    """Whether its register has yet to show `cap_kw`, and may show it rounded."""
    stored_gain: float | None = None
    """As in the record of our own writes, which outlives a restart."""


States = Mapping[str, InverterState]


class SetPoint(NamedTuple):
    """What one inverter or battery is to do. None switches that control off."""

    limit_kw: float | None = None
    q_kvar: float | None = None
    p_kw: float | None = None
    """For a battery."""
    ffr_percent: float = 0
    dynamic_percent: float = 0
    """For the device's own functions."""
