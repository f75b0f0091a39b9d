"""The two writes that command the plant: the operation of a control, and the change of a curve."""

from dataclasses import dataclass
from enum import Enum, auto

from tiepoint.gateway.iec61850.mms import answers, ber
from tiepoint.gateway.iec61850.mms.variables import (
    STRUCTURE,
    AccessError,
    Assignments,
    DataAccessError,
    Kind,
    Variable,
)
from tiepoint.gateway.iec61850.templates import MOST_PAIRS
from tiepoint_proto.profile import Point
from tiepoint_proto.vocabulary import Pairs

_BLOCKED_BY_MODE, _BLOCKED_BY_HEALTH = 8, 13
"""Of AddCause."""


class Outcome(Enum):
    """What became of a command."""

    STORED = auto()
    INVALID = auto()
    NOT_STORED = auto()


@dataclass(frozen=True)
class Operate:
    """A write to a control's Oper. The control model is direct, with normal security."""

    point: Point
    count: float
    is_test: bool
    oper: Variable
    origin_and_number: bytes
    """Encoded, for a refusal to repeat."""

    @classmethod
    def of(cls, point: Point, oper: Variable, assignments: Assignments) -> "Operate":
        value, category, identity, number, _time, is_test, _check = assignments.values()
        origin = ber.encode(STRUCTURE, ber.integer(Kind.INTEGER, category), ber.encode(Kind.OCTET_STRING, identity))
        return cls(point, float(value), is_test, oper, origin + ber.integer(Kind.UNSIGNED, number))

    def last_application_error(self, outcome: Outcome) -> bytes:
        """The report that goes before the negative answer, and says why."""
        add_cause = _BLOCKED_BY_MODE if outcome is Outcome.INVALID else _BLOCKED_BY_HEALTH
        no_test_error = ber.integer(Kind.INTEGER, 0)
        control = ber.text(Kind.VISIBLE_STRING, self.oper.name)
        fields = control, no_test_error, self.origin_and_number, ber.integer(Kind.INTEGER, add_cause)
        return answers.variable_report("LastApplError", ber.encode(STRUCTURE, *fields))


@dataclass(frozen=True)
class ChangeCurve:
    """A write to a curve or to any part of it. The command is the whole curve, as the write would leave it."""

    point: Point
    count: Pairs
    assignments: Assignments
    is_test = False

    @classmethod
    def of(cls, point: Point, curve: Variable, assignments: Assignments) -> "ChangeCurve":
        number_of_points, *coordinates = (assignments.get(leaf, leaf.value) for leaf in curve.leaves())
        if number_of_points > MOST_PAIRS:
            raise AccessError(DataAccessError.OBJECT_VALUE_INVALID)
        pairs = tuple(zip(coordinates[::2], coordinates[1::2], strict=True))
        return cls(point, pairs[:number_of_points], assignments)


Order = Operate | ChangeCurve
