"""A device model as data: where its values are, and which writes in which order set it."""

from functools import cached_property
from typing import Annotated, Literal

from msgspec import Meta

from tiepoint_proto.values import Duration, Section

Address = Annotated[int, Meta(ge=0, le=65535)]
Ioa = Annotated[int, Meta(ge=1, le=0xFFFFFF)]
Table = Literal["coil", "discrete", "holding", "input", "ioa"]
WordOrder = Literal["high_first", "low_first"]
RegisterType = Literal["uint16", "int16", "uint32", "int32", "uint64", "int64", "float32"]
Quantity = Literal["percent", "kw", "q_percent", "q_percent_of_kvar", "kvar"]

_TABLES: tuple[Table, ...] = ("coil", "discrete", "holding", "input", "ioa")


class Register(Section, frozen=True, kw_only=True, omit_defaults=True, dict=True):
    """Where one value is on a device. Addresses are as on the wire, from 0."""

    coil: Address | None = None
    discrete: Address | None = None
    holding: Address | None = None
    input: Address | None = None
    ioa: Ioa | None = None
    """On a device that is an IEC 60870-5-104 server."""
    type: RegisterType = "uint16"
    scale: Annotated[float, Meta(ge=-1e12, le=1e12)] = 1
    scale_factor: Address | None = None
    """Where a power of ten is that multiplies the value too. Both are read in one request."""
    word_order: WordOrder | None = None
    bit: Annotated[int, Meta(ge=0, le=63)] | None = None
    invalid: tuple[int, ...] | None = None
    """Raw values that mean "no value". By default the lowest of a signed type and the highest of an unsigned one."""
    invert: bool = False
    pulse: Duration | None = None

    def __post_init__(self) -> None:
        self._require_positive("pulse")
        if sum(getattr(self, table) is not None for table in _TABLES) != 1:
            raise ValueError("give exactly one of coil, discrete, holding, input and ioa")
        if not self.scale:
            raise ValueError("scale must not be 0")
        if self.bit is not None and (self.type == "float32" or self.bit >= 16 * self.width):
            raise ValueError(f"a {self.type} has no bit {self.bit}")
        if self.ioa and (self.scale_factor is not None or self.bit is not None):
            raise ValueError("an ioa has no scale_factor and no bit")
        if not self.ioa and (len(self.span) > 125 or self.span.stop > 65536):
            raise ValueError("the value and its scale factor must fit in one request of 125 registers")

    @cached_property
    def table(self) -> Table:
        return next(table for table in _TABLES if getattr(self, table) is not None)

    @cached_property
    def address(self) -> int:
        return int(getattr(self, self.table))

    @cached_property
    def width(self) -> int:
        return 1 if self.table in ("coil", "discrete") else int(self.type[-2:]) // 16

    @property
    def span(self) -> range:
        factor = self.address if self.scale_factor is None else self.scale_factor
        return range(min(self.address, factor), max(self.address + self.width, factor + 1))


class Step(Register, frozen=True, kw_only=True, omit_defaults=True):
    """One write: a fixed number, or the set-point as a quantity."""

    value: float | Quantity
    command: Literal["C_SC_NA_1", "C_DC_NA_1", "C_SE_NA_1", "C_SE_NB_1", "C_SE_NC_1"] | None = None
    """The type that an ioa is written with."""
    echo: Ioa | None = None
    """The monitored point that shows what an ioa was set to."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.table not in ("holding", "coil", "ioa") or self.bit is not None:
            raise ValueError("only a whole holding register, a coil or an ioa can be written")
        if bool(self.ioa) != bool(self.command) or (self.echo and not self.ioa):
            raise ValueError('an ioa, and nothing else, has an echo or needs a command such as "C_SE_NC_1"')
        if self.ioa and self.command == "C_SE_NA_1" and self.scale == 1:
            raise ValueError("a normalised value needs a scale: what 1/32768 of its range is worth")

    @property
    def is_whole(self) -> bool:
        """Whether it holds only whole counts."""
        return self.command != "C_SE_NC_1" if self.ioa else self.type != "float32"


class DeviceModel(Section, frozen=True, kw_only=True, omit_defaults=True):
    """A make of device: its registers, how gently it must be asked, and the writes that set it."""

    title: str = ""
    word_order: WordOrder = "high_first"
    max_gap: Annotated[int, Meta(ge=0, le=123)] = 0
    """How many unused registers one request may read across."""
    blocks: tuple[Address, ...] = ()
    """Addresses that no request may read across."""
    pause_after_connect: Duration = Duration(0)
    request_spacing: Duration = Duration(0)
    write_spacing: Duration = Duration(0)
    keep_alive: Duration | None = None
    write_function: Literal[6, 16] = 16
    """The Modbus function that writes one register. Wider values always go by 16."""
    writes_per_day: Annotated[int, Meta(ge=1)] | None = None
    reads_back: bool = True
    signals: dict[str, Register] = {}
    ratings: dict[str, Register] = {}
    """Read once after each connection."""
    fault_states: tuple[int, ...] = ()
    idle_states: tuple[int, ...] = ()
    limit: tuple[Step, ...] = ()
    release: tuple[Step, ...] = ()
    """By default the limit is set to 100 %."""
    reactive: tuple[Step, ...] = ()
    reactive_off: tuple[Step, ...] = ()
    """By default the set-point is set to 0."""
    fallback: tuple[Step, ...] = ()
    """Sets the limit that the device takes by itself when nobody controls it."""
    power: tuple[Step, ...] = ()
    """Sets a battery's power, positive when it discharges."""
    ffr: tuple[Step, ...] = ()
    """Arms the device's own fast frequency response with that much power. 0 switches it off."""
    dynamic_reactive: tuple[Step, ...] = ()
    """The same for its reactive response to a fault."""

    @property
    def registers(self) -> tuple[Register, ...]:
        recipes = self.limit + self.release + self.reactive + self.reactive_off + self.fallback + self.power
        return (*self.signals.values(), *self.ratings.values(), *recipes, *self.ffr, *self.dynamic_reactive)

    def __post_init__(self) -> None:
        self._require_positive("keep_alive")
        needs_a_factor = any(step.scale_factor is not None for step in self.limit + self.reactive + self.power)
        if needs_a_factor and not self.reads_back:
            raise ValueError("a step with a scale_factor needs reads_back, or the factor would never be read")
        if any(step.scale_factor is not None for step in self.ffr + self.dynamic_reactive):
            raise ValueError("the steps of ffr and dynamic_reactive have no scale_factor")
        for key, allowed in (
            ("limit", ("percent", "kw")),
            ("fallback", ("percent", "kw")),
            ("power", ("percent", "kw")),
            ("ffr", ("percent", "kw")),
            ("dynamic_reactive", ("percent",)),
            ("reactive", ("q_percent", "q_percent_of_kvar", "kvar")),
        ):
            quantities = [step.value for step in getattr(self, key) if isinstance(step.value, str)]
            if getattr(self, key) and (len(quantities) != 1 or quantities[0] not in allowed):
                raise ValueError(f"exactly one step of {key} must have as its value one of {', '.join(allowed)}")
        if any(isinstance(step.value, str) for step in (*self.release, *self.reactive_off)):
            raise ValueError("the steps of release and reactive_off must have numbers as their values")
