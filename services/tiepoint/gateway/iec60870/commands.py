"""Whether a command from the master may be carried out: by its time tag, its selection and its value.

With select before operate, a command comes twice. The first has the select bit and only arms its point. The second
must have the same value, and come within the time-out on the same connection. Each point is in one of two states:

    State      Leaves on                                                           For
    idle       a valid select, unless the point's commands are direct              selected
    selected   an execute, right or wrong; a refused select; a deactivation;       idle
               the time-out; the end of data transfer

A select that is repeated replaces the last. There is no I/O, and time is an argument.
"""

from datetime import datetime
from typing import NamedTuple

from tiepoint.gateway import counts
from tiepoint.gateway.counts import Element, RefusedError
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Operator
from tiepoint_proto.wording import duration_in_words

_SELECT = 0x80


def is_select(element: Element) -> bool:
    return bool(element[-1] & _SELECT)


def require_fresh(sent_at: datetime | None, station_time: datetime, link: Operator) -> None:
    """For a command with a time tag (IEC 60870-5-104, clause 8). One from the future has no age that is known."""
    if sent_at is None:
        raise RefusedError("its time tag is invalid")
    age_s = (station_time - sent_at).total_seconds()
    if abs(age_s) > link.command_max_age:
        how = "old" if age_s > 0 else "ahead of the station's time"
        raise RefusedError(
            f"its time tag is {duration_in_words(abs(age_s))} {how}, "
            f"and operator.command_max_age is {link.command_max_age}"
        )


class _Selection(NamedTuple):
    """What the execute must repeat, and by when."""

    element: Element
    until: float


class Selections:
    """The points that one master has selected."""

    def __init__(self, link: Operator) -> None:
        self._link = link
        self._by_ioa: dict[int, _Selection] = {}

    def select(self, point: Point, element: Element, now: float) -> None:
        if self._link.select_of(point) == "refused":
            raise RefusedError("it is a select, and commands are direct execute")
        to_execute = (*element[:-1], element[-1] & ~_SELECT)
        self._by_ioa[point.ioa] = _Selection(to_execute, now + self._link.select_timeout)

    def execute(self, point: Point, element: Element, now: float) -> None:
        """Uses the selection up. It raises `RefusedError` if the command may not follow from it."""
        selection = self._take(point, now)
        if selection and selection.element != element:
            selected = counts.count_of(point, selection.element)
            raise RefusedError(f"it is not the command that was selected, which had the value {selected:g}")
        if not selection and self._link.select_of(point) == "required":
            raise RefusedError(f"it was not selected within the last {self._link.select_timeout}")

    def cancel(self, point: Point, now: float) -> bool:
        """Returns whether the point was selected."""
        return self._take(point, now) is not None

    def _take(self, point: Point, now: float) -> _Selection | None:
        selection = self._by_ioa.pop(point.ioa, None)
        return selection if selection and now <= selection.until else None
