"""A grid code as data: an operator's point list and rule parameters, over the one vocabulary."""

from enum import StrEnum, auto
from functools import cached_property
from typing import Annotated, Literal

from msgspec import Meta, Struct

from tiepoint_proto.values import Duration
from tiepoint_proto.vocabulary import Control, Function, Signal

StatusType = Literal["M_SP_NA_1", "M_DP_NA_1", "M_ST_NA_1", "M_SP_TB_1", "M_DP_TB_1", "M_ST_TB_1"]
CounterType = Literal["M_IT_NA_1", "M_IT_TB_1"]
MeasurementType = Literal["M_ME_NA_1", "M_ME_NB_1", "M_ME_NC_1", "M_ME_TD_1", "M_ME_TE_1", "M_ME_TF_1"]
CommandType = Literal[
    "C_SC_NA_1", "C_DC_NA_1", "C_SE_NA_1", "C_SE_NB_1", "C_SE_NC_1",
    "C_SC_TA_1", "C_DC_TA_1", "C_SE_TA_1", "C_SE_TB_1", "C_SE_TC_1",
]  # fmt: skip
DataClass = Literal["SPS", "DPS", "INS", "MV", "CMV", "ASG", "ING", "SPC", "APC", "CSG"]
"""The common data classes of IEC 61850-7-3."""
Select = Literal["refused", "allowed", "required"]
"""What becomes of a select: with "refused" commands are direct, and with "required" none is."""

COUNTER_GROUPS = 4
_COUNTS = {
    "M_ST": (-64, 63),
    "M_IT": (-(2**31), 2**31 - 1),
    **dict.fromkeys(("M_SP", "C_SC", "SPS", "SPC"), (0, 1)),
    **dict.fromkeys(("M_DP", "C_DC", "DPS"), (0, 3)),
}
_FLOATS = ("M_ME_NC", "M_ME_TF", "C_SE_NC", "C_SE_TC", "MV", "CMV", "ASG", "APC")
NORMALISED = ("M_ME_NA", "M_ME_TD", "C_SE_NA", "C_SE_TA")
MEANINGS = ("control", "signal", "echo_of", "receipt_of", "input", "constant")


class Technology(StrEnum):
    """A plant's source of energy."""

    PV = auto()
    WIND = auto()
    HYDRO = auto()
    BIOMASS = auto()
    CHP = auto()
    SOLID_FUEL = auto()
    GAS = auto()
    LIQUID_FUEL = auto()
    STORAGE = auto()
    OTHER = auto()


FROM_THE_WEATHER = (Technology.PV, Technology.WIND)


class Point(Struct, frozen=True, kw_only=True, omit_defaults=True, dict=True):
    """One address of the operator's list. It has exactly one of `MEANINGS`."""

    ioa: Annotated[int, Meta(ge=1, le=0xFFFFFF)]
    """In IEC 61850, only a running number."""
    type: Literal[StatusType, MeasurementType, CounterType, CommandType, DataClass]
    name: str
    ref: Annotated[str, Meta(pattern=r"^([A-Z]\w{0,15}/(LLN0|[A-Z]{4}\d{1,3})\.[A-Z]\w{0,11}(\.\w{1,12})?)?\Z")] = ""
    """The data object in IEC 61850, without the IED's name."""
    control: Control | None = None
    signal: Signal | None = None
    echo_of: Control | None = None
    receipt_of: tuple[Control, ...] = ()
    input: Annotated[str, Meta(pattern=r"^[a-z0-9_]{0,63}\Z")] = ""
    """A device's signal that is only passed on."""
    constant: float | None = None
    slot: str = ""
    """For a signal, the energy source or the part of the plant that it is about."""
    mean: Duration | None = None
    scale: float = 1
    """One count on the wire, in the vocabulary's unit. Negative flips the sign."""
    states: dict[int, float] = {}
    """Count on the wire to value. A command with any other count is refused."""
    cancel: int | None = None
    """The count that lifts the command."""
    min: float | None = None
    max: float | None = None
    step: Annotated[float, Meta(gt=0)] | None = None
    """A command's value is taken to the nearest multiple."""
    goose: bool = False
    refused_while: Signal | None = None
    terminates: bool = True
    """Whether a confirmed command is followed by an activation termination."""
    select: Select | None = None
    """In place of the station's `operator.select`."""
    group: Annotated[int, Meta(ge=1, le=16)] | None = None
    """The group interrogation, or for a counter the counter group, that it answers besides the general one."""
    deadband: Annotated[float, Meta(ge=0)] = 0
    deadband_percent: Annotated[float, Meta(ge=0)] = 0
    """Of the signal's nominal value; added to `deadband`."""

    def __post_init__(self) -> None:
        if sum(getattr(self, meaning) not in (None, (), "") for meaning in MEANINGS) != 1:
            raise ValueError(f"a point needs exactly one of {', '.join(MEANINGS)}")
        if self.type.startswith(("C_", "SPC", "APC", "CSG")) != bool(self.control):
            raise ValueError(f"type {self.type} goes in the wrong direction for {self.key}")
        if not 0 < abs(self.scale) < float("inf"):
            raise ValueError("scale must be a number other than 0")
        if self.select and not self.type.startswith("C_"):
            raise ValueError("select is for a command of IEC 60870-5-104 or 101")
        if self.group and not self.type.startswith("M_"):
            raise ValueError("group is for a monitored point of IEC 60870-5-104 or 101")
        if self.is_counter and (self.group or 0) > COUNTER_GROUPS:
            raise ValueError(f"the groups of counters are 1 to {COUNTER_GROUPS}")
        if self.type.startswith(("M_IT", "M_ST")) and not self.input:
            raise ValueError(f'{self.type} passes on what a device counts; give it input = "NAME"')

    @cached_property
    def key(self) -> str:
        """What the point means. Events use it, so that they outlive a change of addresses."""
        if self.receipt_of:
            return f"receipt:{self.receipt_of[0]}"
        if not (meaning := self.meaning):
            return f"input:{self.input}" if self.input else f"constant:{self.ioa}"
        key = f"echo:{meaning}" if self.echo_of else str(meaning)
        key = f"{key}:{self.slot}" if self.slot else key
        return f"{key}@{self.mean}" if self.mean else key

    @property
    def meaning(self) -> Signal | Control | None:
        return self.signal or self.control or self.echo_of

    @property
    def is_float(self) -> bool:
        return self.type.startswith(_FLOATS)

    @property
    def counts(self) -> tuple[float, float]:
        """The lowest and the highest that its type can carry."""
        return _COUNTS.get(self.type[:4]) or ((-3.4e38, 3.4e38) if self.is_float else (-32768, 32767))

    def carries(self, count: float) -> bool:
        return self.counts[0] <= count <= self.counts[1] and (self.is_float or count == int(count))

    @property
    def is_status(self) -> bool:
        return self.type.startswith(("M_SP", "M_DP", "M_ST", "SPS", "DPS", "INS"))

    @property
    def is_counter(self) -> bool:
        """An integrated total. It is sent only when the master asks for the counters."""
        return self.type.startswith("M_IT")

    @property
    def is_measurement(self) -> bool:
        is_a_rating = self.type == "ASG" and self.signal is not None
        return is_a_rating or self.type.startswith(("M_ME", "MV", "CMV"))


class ReactiveRule(Struct, frozen=True):
    """`function` is selected while the operator's controls have these values. The first match wins."""

    function: Function
    when: dict[Control, float] = {}
    value: float | None = None
    """In place of the operator's set-point."""


class Interlock(Struct, frozen=True):
    """The operator's command that sets `control` to `value` sets the others too."""

    control: Control
    value: float
    sets: dict[Control, float]


class Availability(Struct, frozen=True):
    """What the link must achieve."""

    down_per_year: Duration
    longest_outage: Duration


class Profile(Struct, frozen=True, kw_only=True):
    """A grid code as it applies to one plant: its deadlines, its clauses, its rules and its point list."""

    name: str
    title: str
    deadlines: dict[Technology, Duration]
    """For active power. `other` stands for every technology that is not listed."""
    reactive_deadline: Duration
    breaker_deadline: Duration
    accuracy_percent: Annotated[float, Meta(ge=0, le=1.5)] = 1
    """Of the plant's maximum: how far off the grid code lets a measurement be."""
    grid_code: str = ""
    """The shipped profile that this one is, or extends."""
    clauses: dict[str, str]
    reactive: tuple[ReactiveRule, ...] = ()
    interlocks: tuple[Interlock, ...] = ()
    switched_limit: Literal["limit_kw", "limit_percent"] | None = None
    """The operator's limit of this kind counts only while `limit_on` is, and follows the ramps."""
    follows_set_point: bool = False
    """The switched limit is a set-point too: storage discharges to meet it, and frequency response acts around it."""
    percent_of: Literal["maximum", "installed"] = "maximum"
    """The base of the operator's limit in percent, and of the percentages under `[reactive]`."""
    telephone_orders: bool = False
    """Whether an administrator may enter a limit in the operator's name."""
    reports_every_source: bool = False
    """Each unit's power must be in a point for its energy source."""
    time_tags_within: Duration | None = None
    contacts_per_switch: Literal[1, 2] = 1
    initially: dict[Control, float] = {}
    """The operator's settings until it commands them. They claim no limit."""
    availability: Availability | None = None
    steps: str = "basic"
    """The shipped commissioning steps that fit it."""
    points: tuple[Point, ...]

    def offers(self, control: Control) -> bool:
        return any(point.control is control for point in self.points)
