"""What a console asks another service, and the answers. Unlike events, these are not stored."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from tiepoint_proto.events import Moment, Scheduled
from tiepoint_proto.market import Duties
from tiepoint_proto.vocabulary import Command


class Question(Struct, frozen=True, tag=True):
    pass


# To the console that holds the station


class HandIn(Question, frozen=True):
    command: Command
    arrived: Moment
    by: str


class Schedule(Question, frozen=True):
    entry: Scheduled


class Withdraw(Question, frozen=True):
    party: str
    id: str
    by: str


class Acknowledge(Question, frozen=True):
    ids: tuple[str, ...]
    by: str


# To the gateway


class Points(Question, frozen=True):
    pass


class PointValue(Struct):
    """What an interrogation would get now."""

    ioa: int
    type: str
    name: str
    count: float
    """As on the wire."""
    quality: Literal["good", "invalid", "overflow"]
    value: float
    """In `unit`, positive into the grid."""
    unit: str


class Traffic(Question, frozen=True):
    pass


class Frame(Struct):
    number: int
    at: datetime
    peer: str
    direction: Literal["in", "out"]
    hex: str
    summary: str
    objects: list[str]


# To devices


class Devices(Question, frozen=True):
    pass


class DeviceReading(Struct):
    id: str
    role: str
    problem: str | None
    age_s: float | None
    """Since it was last read."""
    rated_kw: float | None = None
    power_kw: float | None = None
    limit_kw: float | None = None
    outside_kw: float | None = None
    """A limit in it that Tiepoint did not write."""
    refreshes_every_s: float | None = None
    delay_s: float | None = None
    """These two as measured, or as the station file states them."""


class ClearOutsideLimit(Question, frozen=True):
    """The answer is the limits that were cleared, in percent by inverter. With none to clear, it is refused (404)."""

    by: str
    device: str | None = None
    """By default every inverter."""


# To the audit


class Period(Question, frozen=True):
    wanted: Literal["audit", "report", "evidence"]
    start: datetime
    end: datetime


class Timeline(Question, frozen=True):
    start: datetime
    end: datetime
    offset: int
    limit: int


class Happening(Struct):
    at: datetime
    kind: str
    words: str


class StateAt(Question, frozen=True):
    at: datetime


# To the aggregator


class OfThePortfolio(Question, frozen=True, kw_only=True):
    by: str
    party: str | None
    """The one that the credential is limited to."""


class ShowPortfolio(OfThePortfolio, frozen=True):
    pass


class SetManualPlan(OfThePortfolio, frozen=True):
    csv: str | None


class TakeControl(OfThePortfolio, frozen=True):
    resource: str
    duties: Duties | None


class Activate(OfThePortfolio, frozen=True):
    share: float


AnyQuestion = (
    HandIn | Schedule | Withdraw | Acknowledge | Points | Traffic | Devices | Period | Timeline | StateAt
    | ShowPortfolio | SetManualPlan | TakeControl | Activate | ClearOutsideLimit
)  # fmt: skip
