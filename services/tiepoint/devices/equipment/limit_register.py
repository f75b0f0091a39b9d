"""Tells Tiepoint's own limit in an inverter from one that someone else wrote there. Pure; all in percent."""

from msgspec.structs import replace

from tiepoint_proto.events import Custody

_SAME = 0.005
_DEVICE_ROUNDING = 1.0
_REMEMBERED = 4


def same(one: float | None, other: float | None) -> bool:
    return one is other if one is None or other is None else abs(one - other) < _SAME


def before_writing(custody: Custody, percent: float) -> Custody:
    """Until it is read back, the register may hold the new value or an earlier one."""
    if custody.ours and same(custody.ours[-1], percent):
        return custody
    return replace(custody, ours=(*custody.ours[:1], *custody.ours[1:][2 - _REMEMBERED :], percent))


def after_reading(custody: Custody, found: float | None, just_written: float | None, *, first: bool = False) -> Custody:
    """`found` is None where no limit is on. `just_written` is the value whose first read-back this is."""
    if found is None or found >= 100:
        return replace(custody, ours=(), outside=None, inherited=False)
    if just_written is not None and abs(found - just_written) < _DEVICE_ROUNDING:
        theirs = same(just_written, custody.outside)
        return replace(custody, ours=() if theirs else (found,), outside=found if theirs else custody.outside)
    if any(same(found, ours) for ours in custody.ours):
        return custody
    inherited = custody.inherited if same(found, custody.outside) else first
    return replace(custody, ours=(), outside=found, inherited=inherited)


def after_a_start(custody: Custody, found: float | None) -> Custody:
    """A predecessor may have trimmed its limit while the bus was away. People write whole percentages."""
    if found is not None and custody.ours and abs(found - custody.ours[-1]) < _DEVICE_ROUNDING:
        theirs = same(found, round(found)) or same(found, custody.outside)
        return custody if theirs else before_writing(custody, found)
    return custody


def reclaimed(stored: Custody, noted: Custody) -> Custody:
    """A replica that comes back knows from its own disk what its successor had to take for someone else's."""
    if stored.inherited and stored.outside is not None and any(same(stored.outside, ours) for ours in noted.ours):
        return replace(stored, ours=(*stored.ours, stored.outside), outside=None, inherited=False)
    return stored


def to_hold(custody: Custody, wanted: float | None) -> float | None:
    """What belongs in the register: the lower of the two, so that theirs is never raised and comes back after ours."""
    return min((percent for percent in (wanted, custody.outside) if percent is not None), default=None)
