"""A device model as data: where its values are, and which writes in which order set it."""

from functools import cached_property
from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import asdict

from tiepoint_proto.values import Duration, Section

Address = Annotated[int, Meta(ge=0, le=65535)]
Ioa = Annotated[int, Meta(ge=1, le=0xFFFFFF)]
Table = Literal["coil", "discrete", "holding", "input", "ioa"]
WordOrder = Literal["high_first", "low_first"]
RegisterType = Literal["uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64"]
DeviceRole = Literal["inverter", "generator", "meter", "storage", "load", "relay", "weather", "io"]
Direction = Literal["export", "import"]
Bit = Annotated[int, Meta(ge=0, le=63)]
Quantity = Literal["percent", "kw", "q_percent", "q_percent_of_kvar", "kvar"]

WATCHDOG = "watchdog"
"""As a signal or as a step's value: a number that must be another with each write."""
IMPORT_ENERGY, EXPORT_ENERGY = "import_energy", "export_energy"
READ_EACH_MINUTE = (IMPORT_ENERGY, EXPORT_ENERGY, "power_factor")
"""A meter's signals that no control needs."""

_TABLES: tuple[Table, ...] = ("coil", "discrete", "holding", "input", "ioa")


class Contact(Section, frozen=True, kw_only=True, omit_defaults=True):
    """A further place on the same device that a value depends on. It is on while it is not 0."""

    coil: Address | None = None
    discrete: Address | None = None
    holding: Address | None = None
    input: Address | None = None
    ioa: Ioa | None = None
    type: RegisterType = "uint16"
    bit: Bit | None = None
    bits: tuple[Bit, ...] = ()
    invert: bool = False

    def __post_init__(self) -> None:
        self.as_register()

    def as_register(self) -> "Register":
        return Register(**asdict(self))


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
    offset: Annotated[float, Meta(ge=-1e12, le=1e12)] = 0
    """What a count of 0 is worth."""
    scale_factor: Address | None = None
    """Where a power of ten is that multiplies the value too. Both are read in one request."""
    word_order: WordOrder | None = None
    bit: Bit | None = None
    bits: tuple[Bit, ...] = ()
    """The contact is on while any of these is."""
    others: tuple[Contact, ...] = field(default=(), name="or")
    """It is also on while any of these is."""
    on: int | None = None
    """The count that means on, for a contact or an output that is a whole register."""
    off: int | Literal["nothing"] = 0
    """What switches such an output off. A command register that resets itself needs nothing."""
    coding: Literal["folded_power_factor"] | None = None
    """Schneider's, from -2 to 2: a power factor above 1 stands for 2 less the value."""
    invalid: tuple[int, ...] | None = None
    """Raw values that mean "no value". By default the lowest of a signed type and the highest of an unsigned one."""
    valid_counts: tuple[float, float] | None = None
    """The lowest and the highest count that is a value. A loop of 4 to 20 mA is below them when its wire breaks."""
    invalid_if: Contact | None = None
    """There is no value while this is on."""
    invert: bool = False
    pulse: Duration | None = None

    def __post_init__(self) -> None:
        self._require_positive("pulse")
        if sum(getattr(self, table) is not None for table in _TABLES) != 1:
            raise ValueError("give exactly one of coil, discrete, holding, input and ioa")
        if not self.scale:
            raise ValueError("scale must not be 0")
        for bit in self.bits if self.bit is None else (self.bit,):
            if self.is_float or bit >= 16 * self.width:
                raise ValueError(f"a {self.type} has no bit {bit}")
        if self.ioa and (self.scale_factor is not None or self.bit is not None):
            raise ValueError("an ioa has no scale_factor and no bit")
        ways = (self.bit is not None, bool(self.bits), self.on is not None, bool(self.coding))
        if sum(ways) > 1:
            raise ValueError("give only one of bit, bits, on and coding")
        if any(ways[1:]) and self.table not in ("holding", "input"):
            raise ValueError("only a holding or an input register has bits, on or coding")
        if (self.off != 0 and self.on is None) or self.on == self.off:
            raise ValueError("off needs on, and the two must differ")
        if self.on is not None and not all(self._holds(count) for count in (self.on, self.off)):
            raise ValueError(f"on and off must fit a {self.type}")
        if self.valid_counts and not self.valid_counts[0] <= self.valid_counts[1]:
            raise ValueError("valid_counts is the lowest count and then the highest")
        if not self.ioa and (len(self.span) > 125 or self.span.stop > 65536):
            raise ValueError("the value and its scale factor must fit in one request of 125 registers")

    def _holds(self, count: int | str) -> bool:
        counts = 1 << 16 * self.width
        lowest = 0 if self.type.startswith("u") else -counts // 2
        return isinstance(count, str) or lowest <= count < lowest + counts

    @property
    def is_float(self) -> bool:
        return self.type.startswith("float")

    @cached_property
    def mask(self) -> int:
        """Its `bit` or `bits`. 0 if it is the whole register."""
        return sum({1 << bit for bit in (self.bits if self.bit is None else (self.bit,))})

    @cached_property
    def is_plain(self) -> bool:
        """Whether its value is just its count times its scale, as most are."""
        is_a_switch = self.mask or self.invert or self.on is not None
        return not (is_a_switch or self.offset or self.coding or self.valid_counts)

    @cached_property
    def parts(self) -> tuple["Register", ...]:
        """The other registers that must be read to know it: those of `or`, and then that of `invalid_if`."""
        return tuple(each.as_register() for each in (*self.others, self.invalid_if) if each)

    @property
    def place(self) -> str:
        return f"{self.table} {self.address}" + ("" if self.bit is None else f" bit {self.bit}")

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


class Identity(Register, frozen=True, kw_only=True, omit_defaults=True):
    """A register by which `tiepoint scan` knows a make: it holds this text, or else a valid count. It is read alone."""

    text: str = ""
    length: Annotated[int, Meta(ge=1, le=125)] = 1
    """Of the text, in registers."""

    @property
    def span(self) -> range:
        return range(self.address, self.address + (self.length if self.text else self.width))


class Step(Register, frozen=True, kw_only=True, omit_defaults=True):
    """One write: a fixed number, the set-point as a quantity, or a watchdog's next value."""

    value: float | Literal[Quantity, "watchdog"]
    restore: bool = False
    """In `reactive_off`: what the register held before Q was controlled is written, and `value` if that is unknown."""
    command: Literal["C_SC_NA_1", "C_DC_NA_1", "C_SE_NA_1", "C_SE_NB_1", "C_SE_NC_1"] | None = None
    """The type that an ioa is written with."""
    echo: Ioa | None = None
    """The monitored point that shows what an ioa was set to."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.table not in ("holding", "coil", "ioa") or self.mask or self.on is not None or self.parts:
            raise ValueError("only a whole holding register, a coil or an ioa can be written")
        if bool(self.ioa) != bool(self.command) or (self.echo and not self.ioa):
            raise ValueError('an ioa, and nothing else, has an echo or needs a command such as "C_SE_NC_1"')
        if self.ioa and self.command == "C_SE_NA_1" and self.scale == 1:
            raise ValueError("a normalised value needs a scale: what 1/32768 of its range is worth")

    @cached_property
    def is_set_point(self) -> bool:
        return isinstance(self.value, str) and self.value != WATCHDOG

    @property
    def is_whole(self) -> bool:
        """Whether it holds only whole counts."""
        return self.command != "C_SE_NC_1" if self.ioa else not self.is_float


class DeviceModel(Section, frozen=True, kw_only=True, omit_defaults=True):
    """A make of device: its registers, how gently it must be asked, and the writes that set it."""

    title: str = ""
    extends: str | None = None
    """The shipped model that it differs from. That one's keys have been filled in."""
    role: DeviceRole | None = None
    """What `tiepoint scan` takes it for. A `generator` stands for the inverters behind it."""
    sourcing: str = ""
    """How far its registers can be trusted."""
    note: str = ""
    """What whoever connects it must know."""
    identity: Identity | None = None
    positive: Direction | None = None
    """Which way a meter counts P and Q when it is wired as its maker says. Its counters are named for that wiring."""
    word_order: WordOrder = "high_first"
    high_first_if: Contact | None = None
    """Where the device shows its word order, if that is a setting."""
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
    percent_of_own_rating: bool = False
    """A percentage refers to the `rated_kw` that it tells, whatever the station file says."""
    running_states: tuple[int, ...] = ()
    """For `tiepoint scan` and the simulator. In control, any state that is no fault and not idle counts as running."""
    fault_states: tuple[int, ...] = ()
    idle_states: tuple[int, ...] = ()
    setup: tuple[Step, ...] = ()
    """Settings without which it takes no set-point. Each is written only if it reads otherwise on connecting."""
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
        recipes += self.ffr + self.dynamic_reactive + self.setup
        of_the_make = (self.identity, self.high_first_if.as_register() if self.high_first_if else None)
        return (*self.signals.values(), *self.ratings.values(), *recipes, *filter(None, of_the_make))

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
            quantities = [step.value for step in getattr(self, key) if step.is_set_point]
            if getattr(self, key) and (len(quantities) != 1 or quantities[0] not in allowed):
                raise ValueError(f"exactly one step of {key} must have as its value one of {', '.join(allowed)}")
        if any(step.is_set_point for step in (*self.release, *self.reactive_off)):
            raise ValueError("the steps of release and reactive_off must have numbers as their values")
        if any(isinstance(step.value, str) or step.scale_factor is not None for step in self.setup):
            raise ValueError("the steps of setup must have numbers as their values, and no scale_factor")
        self._check_what_is_restored()

    def _check_what_is_restored(self) -> None:
        restored = [step for step in self.registers if isinstance(step, Step) and step.restore]
        modes = {step.place for step in self.reactive if not isinstance(step.value, str)}
        if len(restored) > 1 or any(step not in self.reactive_off or step.place not in modes for step in restored):
            raise ValueError("restore is for one step of reactive_off, whose register reactive sets to a number")
        if restored and not self.reads_back:
            raise ValueError("restore needs reads_back, or the earlier value would never be read")
