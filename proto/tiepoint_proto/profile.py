"""A grid code as data: an operator's point list and rule parameters, over the one vocabulary."""

from enum import StrEnum, auto
from typing import Annotated, Literal

from msgspec import Meta, Struct

from tiepoint_proto.values import Duration
from tiepoint_proto.vocabulary import Control, Function, Signal

StatusType = Literal["M_SP_NA_1", "M_DP_NA_1", "M_SP_TB_1", "M_DP_TB_1"]
MeasurementType = Literal["M_ME_NA_1", "M_ME_NB_1", "M_ME_NC_1", "M_ME_TD_1", "M_ME_TE_1", "M_ME_TF_1"]
CommandType = Literal[
    "C_SC_NA_1", "C_DC_NA_1", "C_SE_NA_1", "C_SE_NB_1", "C_SE_NC_1",
    "C_SC_TA_1", "C_DC_TA_1", "C_SE_TA_1", "C_SE_TB_1", "C_SE_TC_1",
]  # fmt: skip


class Technology(StrEnum):
    PV = auto()
    WIND = auto()
    HYDRO = auto()
    BIOMASS = auto()
    CHP = auto()
    STORAGE = auto()
    OTHER = auto()


class Point(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One address of the operator's list. It has exactly one of `control`, `signal`, `echo_of` and `receipt_of`."""

    ioa: Annotated[int, Meta(ge=1, le=0xFFFFFF)]
    type: StatusType | MeasurementType | CommandType
    name: str
    control: Control | None = None
    signal: Signal | None = None
    echo_of: Control | None = None
    receipt_of: tuple[Control, ...] = ()
    slot: str = ""
    scale: float = 1
    """One count on the wire, in the vocabulary's unit. Negative flips the sign."""
    states: dict[int, float] = {}
    """Count on the wire to value. A command with any other count is refused."""
    cancel: int | None = None
    """The count that lifts the command."""
    min: float | None = None
    max: float | None = None
    refused_while: Signal | None = None
    terminates: bool = True
    """Whether a confirmed command is followed by an activation termination."""
    deadband: Annotated[float, Meta(ge=0)] = 0
    deadband_percent: Annotated[float, Meta(ge=0)] = 0
    """Of the signal's nominal value; added to `deadband`."""

    def __post_init__(self) -> None:
        if sum(map(bool, (self.control, self.signal, self.echo_of, self.receipt_of))) != 1:
            raise ValueError("a point needs exactly one of control, signal, echo_of and receipt_of")
        if self.type.startswith("C_") != bool(self.control):
            raise ValueError(f"type {self.type} goes in the wrong direction for {self.key}")
        if not 0 < abs(self.scale) < float("inf"):
            raise ValueError("scale must be a number other than 0")

    @property
    def key(self) -> str:
        """What the point means. Events use it, so that they outlive a change of addresses."""
        if self.receipt_of:
            return f"receipt:{self.receipt_of[0]}"
        meaning = f"echo:{self.echo_of}" if self.echo_of else str(self.control or self.signal)
        return f"{meaning}:{self.slot}" if self.slot else meaning

    @property
    def is_status(self) -> bool:
        return self.type.startswith(("M_SP", "M_DP"))

    @property
    def is_measurement(self) -> bool:
        return self.type.startswith("M_ME")


class ReactiveRule(Struct, frozen=True):
    """`function` is selected while the operator's controls have these values. The first match wins."""

    function: Function
    when: dict[Control, float] = {}


class Profile(Struct, frozen=True, kw_only=True):
    name: str
    title: str
    deadlines: dict[Technology, Duration]
    """For active power. `other` stands for every technology that is not listed."""
    reactive_deadline: Duration
    breaker_deadline: Duration
    clauses: dict[str, str]
    reactive: tuple[ReactiveRule, ...] = ()
    points: tuple[Point, ...]
