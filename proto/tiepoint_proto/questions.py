"""What a console asks another service, and the answers. Unlike events, these are not stored."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from tiepoint_proto.events import Moment, Scheduled
from tiepoint_proto.market import Duties
from tiepoint_proto.vocabulary import Command


class Question(Struct, frozen=True, tag=True):
    """A request from one service to another. Its tag on the bus is the name of its class."""


# To the console that holds the station


class HandIn(Question, frozen=True):
    """Asks for a third party's command to be stored and confirmed."""

    command: Command
    arrived: Moment
    by: str


class OrderByTelephone(Question, frozen=True):
    """Asks for a limit that the grid operator has ordered by telephone to be stored in its name. None lifts it."""

    percent: float | None
    caller: str
    arrived: Moment
    by: str


class Schedule(Question, frozen=True):
    """Asks for a limit to be added to the station's schedule."""

    entry: Scheduled


class Withdraw(Question, frozen=True):
    """Asks for a party's scheduled limit to be taken back."""

    party: str
    id: str
    by: str


class Acknowledge(Question, frozen=True):
    """Asks for these alarms to be marked as acknowledged."""

    ids: tuple[str, ...]
    by: str


class ShowState(Question, frozen=True):
    """Asks for the station's `State` as it is now."""


class ShowChart(Question, frozen=True):
    """Asks for the station's time, power and limit, for each second of the last ten minutes."""


# To every console, or to a site's


class ShowRows(Question, frozen=True):
    """Asks for rows of the fleet's table: of those of these stations that the replica holds, or of all of a site's."""

    stations: tuple[str, ...] = ()


# To a site's console


class ShowDetail(Question, frozen=True):
    """Asks for what the station's own page shows."""


class ShowStates(Question, frozen=True):
    """Asks for the `State` of each of these stations that the site has."""

    stations: tuple[str, ...]


# To the gateway


class Points(Question, frozen=True):
    """Asks for the value of each point. The answer is a list of `PointValue`."""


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
    """Asks for the latest traffic on the grid operator's link. The answer is a list of `Frame`."""


class Frame(Struct):
    """One frame of the grid operator's link, as bytes and in words."""

    number: int
    at: datetime
    peer: str
    direction: Literal["in", "out"]
    hex: str
    summary: str
    objects: list[str]


# To devices


class Devices(Question, frozen=True):
    """Asks how each device is. The answer is a list of `DeviceReading`."""


class DeviceReading(Struct):
    """What is known of one device now."""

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
    """Asks for the audit of a period, for its report, or for its evidence file."""

    wanted: Literal["audit", "report", "evidence"]
    start: datetime
    end: datetime


class Timeline(Question, frozen=True):
    """Asks for one page of a period's events, each as a `Happening`."""

    start: datetime
    end: datetime
    offset: int
    limit: int


class Happening(Struct):
    """One event of the record, in words."""

    at: datetime
    kind: str
    words: str


class StateAt(Question, frozen=True):
    """Asks for the station's state at an instant of the record."""

    at: datetime


# To the aggregator


class OfThePortfolio(Question, frozen=True, kw_only=True):
    """A question to the aggregator. The answer is a `PortfolioView`."""

    by: str
    party: str | None
    """The one that the credential is limited to."""


class ShowPortfolio(OfThePortfolio, frozen=True):
    """Asks how the portfolio is, and changes nothing."""


class SetManualPlan(OfThePortfolio, frozen=True):
    """Puts a person's plan before the planner's. None takes it away."""

    csv: str | None


class TakeControl(OfThePortfolio, frozen=True):
    """Gives one resource its duties directly. None gives it back to the plan."""

    resource: str
    duties: Duties | None


class Activate(OfThePortfolio, frozen=True):
    """Passes on the aFRR signal, from -1 for all of the downward reserve to 1 for all of the upward one."""

    share: float


AnyQuestion = (
    HandIn | Schedule | Withdraw | Acknowledge | Points | Traffic | Devices | Period | Timeline | StateAt
    | ShowPortfolio | SetManualPlan | TakeControl | Activate | ClearOutsideLimit | OrderByTelephone
    | ShowState | ShowChart | ShowRows | ShowDetail | ShowStates
)  # fmt: skip
