"""A station's settings: its file, with the profile's defaults and point list filled in."""

import math
import zoneinfo
from typing import Annotated, Literal

from msgspec import Meta, field

from tiepoint_proto.calendar_values import DAY_S, Season, TimeOfDay, TimeZone, Weekdays
from tiepoint_proto.device_model import Address, DeviceModel, DeviceRole, Direction, Register, WordOrder
from tiepoint_proto.market import Asset
from tiepoint_proto.profile import FROM_THE_WEATHER, Point, Profile, Select, Technology
from tiepoint_proto.values import Duration, Endpoint, HostPort, Section, SerialPort, check_networks
from tiepoint_proto.vocabulary import (
    FEATURES,
    NO_PARTIES,
    OF_ONE_BLOCK,
    OUTSIDE,
    REACTIVE_CONTROLS,
    UNITS,
    Control,
    Pairs,
    Role,
    Signal,
)

SUNSPEC = "sunspec"
SHED = "shed"
"""The output that switches a load off."""

ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,62}\Z"
Id = Annotated[str, Meta(pattern=ID_PATTERN)]
Positive = Annotated[float, Meta(gt=0, le=1e9)]
Percent = Annotated[float, Meta(ge=0, le=100)]
Curve = Annotated[tuple[tuple[float, float], ...], Meta(min_length=2, max_length=32)]
Capability = Literal["autonomous", "remote", "local", "remote+local", "na"]
Mac = Annotated[str, Meta(pattern=r"^([0-9a-fA-F]{2}[:-]){5}[0-9a-fA-F]{2}\Z")]

_PULSE_AND_POLL_S = 2.0
"""A trip that begins at its deadline needs this long to end, and to show in the contacts."""
_USUAL: dict[str | None, float] = {"%": 100, "W/m²": 1000, "m/s": 40, "°": 360, "hPa": 1000, "°C": 50}
_CURVE_RANGES = {
    "cos_phi_of_p": ("a percentage", 0, 100, lambda cos_phi: 0 < abs(cos_phi) <= 1),
    "q_of_u": ("a percentage", 50, 150, lambda percent: abs(percent) <= 100),
    "range_of_p": ("a percentage", 0, 100, lambda percent: 0 <= percent <= 100),
    "p_of_f": ("a frequency", 40, 70, lambda percent: 0 <= percent <= 100),
}


def check_curve(name: str, curve: Pairs) -> None:
    what, low, high, allowed = _CURVE_RANGES[name]
    if len(curve) < 2:
        raise ValueError(f"{name}: a curve has at least two pairs")
    firsts, seconds = zip(*curve, strict=True)
    if list(firsts) != sorted(set(firsts)) or not all(low <= first <= high for first in firsts):
        raise ValueError(f"{name}: the first number of each pair is {what}, rising, from {low} to {high}")
    if not all(map(allowed, seconds)):
        raise ValueError(f"{name}: the second number of a pair is out of range")


class Plant(Section, frozen=True, kw_only=True):
    """The `[plant]` section: what the plant is, its ratings, and how often it is read."""

    technology: Technology
    max_power_kw: Positive
    enforce_max_power: bool = True
    """Whether `max_power_kw` is a limit at the meter, also while nobody commands one."""
    nominal_voltage_kv: Positive
    min_power_kw: Annotated[float, Meta(ge=0, le=1e9)] = 0
    """The lowest set-point that the operator may give."""
    sources: dict[Technology, Positive] = {}
    """The installed kW of each, in a mixed plant."""
    nominal_frequency_hz: Positive = 50
    poll_every: Duration = Duration(1)
    pv_peak_kw: Positive | None = None
    """Of the modules. With a weather station, it gives the power that is available."""
    max_allowance_kw: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    """The most that the inverters may make beyond a limit, for losses and site load."""
    outside_party: Id | None = None
    time_zone: TimeZone | None = None
    """Where the plant stands. The hours, days and seasons of its limits are read on that clock."""

    def __post_init__(self) -> None:
        if not 0.05 <= self.poll_every <= 10:
            raise ValueError("poll_every must be from 50ms to 10s")
        if self.min_power_kw > self.max_power_kw:
            raise ValueError("min_power_kw must not be above max_power_kw")

    @property
    def stale_after_s(self) -> float:
        """A reading older than this says nothing about now, and readings further apart leave a gap."""
        return max(5.0, 3 * self.poll_every)

    @property
    def installed_kw(self) -> dict[Technology, float]:
        """By this section alone. `Station.installed_kw` also knows the units' ratings."""
        return self.sources or {self.technology: self.max_power_kw}

    @property
    def technologies(self) -> tuple[Technology, ...]:
        return tuple(self.installed_kw)

    def nominal(self, meaning: Signal | Control | None) -> float:
        """What 100 % of it is."""
        if meaning in (Signal.POWER_FACTOR, Control.COS_PHI):
            return 1
        match UNITS.get(meaning) if meaning else None:
            case "A":
                return self.max_power_kw / (math.sqrt(3) * self.nominal_voltage_kv)
            case "kV":
                return self.nominal_voltage_kv
            case "Hz":
                return self.nominal_frequency_hz
            case unit:
                return _USUAL.get(unit, self.max_power_kw)


class Tls(Section, frozen=True, kw_only=True):
    """PEM files on the gateway's host. The master must show a certificate too."""

    certificate: str
    key: str
    master_ca: str


class Goose(Section, frozen=True, kw_only=True):
    """The `[operator.goose]` section: what is published by GOOSE, and which local controller is heard."""

    interface: str
    app_id: Annotated[int, Meta(ge=0, le=0x3FFF)] = 1
    destination: Mac = "01:0c:cd:01:00:01"
    vlan: Annotated[int, Meta(ge=0, le=4094)] | None = None
    subscribe: str | None = None
    """The reference of the local controller's control block."""
    subscribe_destination: Mac = "01:0c:cd:01:00:02"
    subscribe_source: Mac | None = None


class Operator(Section, frozen=True, kw_only=True):
    """The `[operator]` section: the link to the grid operator's master."""

    protocol: Literal["iec104", "iec101", "iec61850"] = "iec104"
    listen: HostPort = HostPort("127.0.0.1", 2404)
    common_address: Annotated[int, Meta(ge=1, le=65534)]
    allow: tuple[str, ...] = ()
    tls: Tls | None = None
    max_connections: Annotated[int, Meta(ge=1, le=64)] = 8
    time_zone: str = "UTC"
    deadline: Duration | None = None
    t1: Duration = Duration(15)
    t2: Duration = Duration(10)
    t3: Duration = Duration(20)
    k: Annotated[int, Meta(ge=1, le=32767)] = 12
    w: Annotated[int, Meta(ge=1, le=32767)] = 8
    queue_length: Annotated[int, Meta(ge=1, le=100_000)] = 1000
    positive_reactive: Literal["absorbing", "injecting"] = "injecting"
    third_party_shown: Literal["while_active", "while_in_force"] = "while_active"
    redundant: bool = False
    """The connections are one redundancy group (IEC 60870-5-104, clause 10)."""
    image_unasked: bool = False
    """The whole state is sent when the link comes up."""
    plain_time_tags: bool = False
    """Without the weekday and the summer-time bit."""
    serial: SerialPort | None = None
    link_address: Annotated[int, Meta(ge=0, le=65534)] = 1
    link_address_octets: Literal[0, 1, 2] = 1
    common_address_octets: Literal[1, 2] = 2
    cause_octets: Literal[1, 2] = 2
    ioa_octets: Literal[1, 2, 3] = 3
    balanced: bool = False
    """On the 101 link, each side sends when it has something, and nobody polls."""
    repeat_after: Duration = Duration(1)
    """How long a balanced link waits for an answer before it sends its frame again."""
    select: Select = "refused"
    """Select before operate, for each command whose point does not say otherwise."""
    select_timeout: Duration = Duration(10)
    command_max_age: Duration = Duration(30)
    """A command whose time tag is further than this from the station's time is refused."""
    end_of_initialisation: bool = True
    ied_name: Annotated[str, Meta(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,31}\Z")] = "DER"
    goose: Goose | None = None
    capability: dict[str, Capability] = {}
    options: tuple[str, ...] = ()
    """What the profile needs to know of the plant, such as its class."""

    def __post_init__(self) -> None:
        self._require_positive("t1", "t2", "t3", "deadline", "repeat_after", "select_timeout", "command_max_age")
        if self.t2 >= self.t1:
            raise ValueError("t2 must be shorter than t1")
        check_networks(self.allow)
        sizes = (self.cause_octets, self.common_address_octets, self.ioa_octets)
        for wrong, complaint in (
            (self.balanced and self.protocol != "iec101", 'balanced needs protocol = "iec101"'),
            (
                sizes != (2, 2, 3) and self.protocol != "iec101",
                'cause_octets, common_address_octets and ioa_octets need protocol = "iec101"',
            ),
            (not self.link_address_octets and not self.balanced, "only a balanced link can do without a link address"),
            (
                self.common_address >= 256**self.common_address_octets - 1,
                "common_address does not fit common_address_octets",
            ),
            (self.select != "refused" and self.protocol == "iec61850", "select is for IEC 60870-5-104 and 101"),
            (self.serial and self.protocol != "iec101", 'serial needs protocol = "iec101"'),
            (self.goose and self.protocol != "iec61850", 'goose needs protocol = "iec61850"'),
            (self.tls and (self.serial or self.protocol == "iec61850"), "there is no tls on a serial port or for MMS"),
            (self.allow and self.serial, "a serial port has no allow-list"),
            (
                self.link_address_octets and self.link_address >= 256**self.link_address_octets - 1,
                "link_address does not fit link_address_octets",
            ),
            (self.capability.keys() - FEATURES, f"capability: the functions are {', '.join(FEATURES)}"),
        ):
            if wrong:
                raise ValueError(complaint)
        try:
            zoneinfo.ZoneInfo(self.time_zone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f'time_zone {self.time_zone!r} is unknown; use a name like "Europe/Athens"') from None

    @property
    def place(self) -> str:
        return str(self.serial or self.listen)

    def select_of(self, point: Point) -> Select:
        return point.select or self.select

    def capability_of(self, feature: str) -> Capability:
        comes_by_goose = self.goose and self.goose.subscribe and feature not in OF_ONE_BLOCK
        return self.capability.get(feature, "remote+local" if comes_by_goose else "remote")


class Reporting(Section, frozen=True, kw_only=True):
    """The `[reporting]` section: when measurements are sent to the grid operator, and how they are filtered."""

    cycle: Duration | None = None
    filter: Duration = Duration(2)
    receipt_hold: Duration = Duration(1)
    after_command: bool = True
    """The measurements follow a command closely, and must show the master that it was met."""

    def __post_init__(self) -> None:
        self._require_positive("cycle", "receipt_hold")


class ReactiveRange(Section, frozen=True, kw_only=True):
    """The `[reactive]` section: how much reactive power the plant gives, and along which curves."""

    max_percent: Percent = 100
    max_absorbed_percent: Percent | None = None
    """Where the range is another on the under-excited side."""
    range_of_p: Curve | None = None
    """P in percent, and the percentage of the range that is left there."""
    import_cos_phi: Annotated[float, Meta(gt=0, le=1)] | None = None
    """While the site imports, it keeps between this, inductive, and unity, in place of any function."""
    charging_gives_q: bool = True
    """Whether storage that is charging takes its share of cos φ(P)."""
    reference_voltage_kv: Positive | None = None
    """The level that a voltage set-point refers to, if not to the plant's own."""
    min_cos_phi: Annotated[float, Meta(gt=0, le=1)] = 0.1
    cos_phi_of_p: Curve = ((0, 1), (100, 1))
    """P in percent of the maximum, and cos φ, negative where the plant absorbs."""
    q_of_u: Curve = ((90, 0), (110, 0))
    """U in percent of the nominal voltage, and Q into the grid in percent of the maximum."""
    q_of_u_lag: Duration = Duration(5)
    voltage_slope_percent: Annotated[float, Meta(ge=0.5, le=20)] = 4
    """How far the voltage is from its set-point when Q reaches `max_percent`."""

    def __post_init__(self) -> None:
        check_curve("cos_phi_of_p", self.cos_phi_of_p)
        check_curve("q_of_u", self.q_of_u)
        if self.range_of_p:
            check_curve("range_of_p", self.range_of_p)

    def most_percent(self, *, absorbing: bool) -> float:
        """A plant that has declared no reactive power has none either way."""
        if absorbing and self.max_percent and self.max_absorbed_percent is not None:
            return self.max_absorbed_percent
        return self.max_percent


class FrequencyResponse(Section, frozen=True, kw_only=True):
    """Commission Regulation (EU) 2016/631, articles 13(2) and 15(2). Thresholds are distances from the nominal."""

    over_by_hz: Annotated[float, Meta(ge=0, le=5)] = 0.2
    under_by_hz: Annotated[float, Meta(ge=0, le=5)] = 0.2
    droop_percent: Annotated[float, Meta(ge=0.1, le=100)] = 5
    droop_of: Literal["maximum", "actual"] = "maximum"
    fsm_deadband_hz: Annotated[float, Meta(ge=0, le=5)] = 0.01
    fsm_droop_percent: Annotated[float, Meta(ge=0.1, le=100)] = 5
    fsm_range_percent: Percent = 10
    reserve_percent: Percent = 0
    reserve_for: Literal["fsm", "fsm_and_lfsm_u"] = "fsm_and_lfsm_u"
    p_of_f: Curve = ((50.3, 100), (51.5, 0))
    """Hz, and the most P in percent of the maximum."""

    def __post_init__(self) -> None:
        check_curve("p_of_f", self.p_of_f)


class Storage(Section, frozen=True, kw_only=True):
    """The `[storage]` section: the range of charge that batteries are kept in, and whether they take up excess."""

    min_percent: Percent = 5
    max_percent: Percent = 95
    absorbs_excess: bool = False
    """What a limit would curtail is stored, while there is room."""

    def __post_init__(self) -> None:
        if self.min_percent >= self.max_percent:
            raise ValueError("min_percent must be below max_percent")


class Services(Section, frozen=True, kw_only=True):
    """A station with this section takes duties from an aggregator."""

    fcr_curve_hz: tuple[float, float, float, float] = (-0.2, -0.01, 0.01, 0.2)
    """From the reference: all of the upward reserve, none, none, and all of the downward one."""
    fcr_reference: Duration = Duration(0)
    """The time constant of the storage's moving reference. With 0 it is the nominal frequency."""
    ffr_under_by_hz: Annotated[float, Meta(gt=0, le=5)] = 0.3
    ffr_for: Duration = Duration(12)
    ramp_kw_s: Annotated[float, Meta(ge=0, le=300)] = 50
    target_percent: Percent = 50
    """The state of charge that ramp-rate control returns to."""
    peak_kw: Positive | None = None

    def __post_init__(self) -> None:
        full_up, under, over, full_down = self.fcr_curve_hz
        if not -5 <= full_up < under <= 0 <= over < full_down <= 5:
            raise ValueError("fcr_curve_hz: give two rising numbers below 0 and two above, within 5 Hz")
        if not 10 <= self.ffr_for <= 30:
            raise ValueError("ffr_for must be from 10s to 30s")


class Rule(Section, frozen=True, kw_only=True):
    """When a signal has held for long enough, claim a limit or shed a load."""

    id: Id
    signal: Signal
    above: float | None = None
    below: float | None = None
    hold: Duration = field(default=Duration(0), name="for")
    release_after: Duration = Duration(0)
    limit_kw: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    limit_percent: Percent | None = None
    shed: Id | None = None

    def __post_init__(self) -> None:
        if sum(effect is not None for effect in (self.limit_kw, self.limit_percent, self.shed)) != 1:
            raise ValueError("give exactly one of limit_kw, limit_percent and shed")
        if self.above is not None and self.below is not None:
            raise ValueError("give above or below, not both")
        if not math.isfinite(self.above or self.below or 0):
            raise ValueError("above and below must be numbers")


class LinkLossLimit(Section, frozen=True, kw_only=True):
    """The limit that applies once the grid operator's link has been down for `after`."""

    after: Duration
    kw: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    percent: Percent | None = None

    def __post_init__(self) -> None:
        if (self.kw is None) == (self.percent is None):
            raise ValueError("give either kw or percent")


class StandingLimit(Section, frozen=True, kw_only=True):
    """A limit at the meter that applies always, or at certain hours, on certain days and in a certain season."""

    id: Id
    kw: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    percent: Percent | None = None
    start: TimeOfDay = field(default=TimeOfDay("00:00"), name="from")
    until: TimeOfDay = TimeOfDay("24:00")
    """On the next day, if it is earlier than `start`."""
    days: Weekdays | None = None
    season: Season | None = None

    def __post_init__(self) -> None:
        if (self.kw is None) == (self.percent is None):
            raise ValueError("give either kw or percent; kw = 0 is zero export")
        if self.start.seconds == DAY_S:
            raise ValueError('from is "24:00", the end of a day; write "00:00" for its start')
        if self.start == self.until:
            raise ValueError(f"from and until are both {self.start}; for the whole day, leave both out")

    @property
    def length_s(self) -> int:
        """Of its daily window, on the wall clock."""
        if self.until.seconds > self.start.seconds:
            return self.until.seconds - self.start.seconds
        return DAY_S - self.start.seconds + self.until.seconds

    @property
    def is_permanent(self) -> bool:
        return self.length_s == DAY_S and self.days is None and self.season is None


class Router(Section, frozen=True, kw_only=True):
    """The `[router]` section: when the router's power is cut while the link stays down, and for how long."""

    first_reset_after: Duration = Duration(1800)
    repeat_every: Duration = Duration(10800)
    off_for: Duration = Duration(10)

    def __post_init__(self) -> None:
        self._require_positive("first_reset_after", "repeat_every", "off_for")
        if self.off_for >= self.repeat_every:
            raise ValueError("off_for must be shorter than repeat_every, or the router would never have power")


class Commissioning(Section, frozen=True, kw_only=True):
    """The `[commissioning]` section: what the acceptance test is to know. It changes nothing that the station does."""

    absent: tuple[int | str, ...] = ()
    """Points of the operator's list that the plant does not have, each by its address or its key."""


class Device(Section, frozen=True, kw_only=True):
    """One `[[device]]`: what it is to the plant, where it is reached, and what is wired to it."""

    id: Id
    role: DeviceRole
    model: str | None = None
    """SUNSPEC, or a key of `Station.models`."""
    serial_number: Annotated[str, Meta(max_length=100)] | None = None
    """For the test protocol, where the device does not tell its own."""
    address: Endpoint
    unit: Annotated[int, Meta(ge=0, le=65534)] = 1
    timeout: Duration = Duration(2)
    pause_after_connect: Duration | None = None
    refreshes_every: Duration | None = None
    """How often it renews its readings. By default this is measured."""
    delay: Duration | None = None
    """How long a meter's reading takes to follow the plant, or a unit to begin to follow a limit. Likewise."""
    rated_kw: Positive | None = None
    rated_kvar: Positive | None = None
    capacity_kwh: Positive | None = None
    source: Technology | None = None
    fuel: Literal["biomass", "solid_fuel", "gas", "liquid_fuel"] | None = None
    """What a CHP unit burns."""
    part: Annotated[str, Meta(pattern=r"^[a-z0-9][a-z0-9_-]{0,62}\Z")] | None = None
    """An area or a bay. What a meter or a weather station with a part reads is not the connection point's."""
    steps_percent: tuple[Percent, ...] = ()
    fallback_percent: Percent | None = None
    sunspec_base: Address | None = None
    sunspec_meter: Annotated[int, Meta(ge=1, le=16)] = 1
    """Which of the meters in its unit's chain of SunSpec models it is."""
    word_order: WordOrder | None = None
    positive: Direction = "export"
    current_transformer: tuple[Positive, Positive] | None = None
    """Primary and secondary, for a meter that reads secondary values."""
    voltage_transformer: tuple[Positive, Positive] | None = None
    signals: dict[str, Register] = {}

    def __post_init__(self) -> None:
        self._require_positive("timeout")
        if max(self.refreshes_every or 0, self.delay or 0) > 60:
            raise ValueError("refreshes_every and delay must be at most 60s")
        if not self.model and (self.produces or not self.signals):
            needs = 'a model, such as model = "sunspec"' + ("" if self.produces else ", or signals")
            raise ValueError(f"a device with role {self.role} needs {needs}")
        if self.role == "load" and not self.rated_kw:
            raise ValueError("a load needs rated_kw: shedding it raises the injection by that much")
        if self.is_battery and not self.capacity_kwh:
            raise ValueError("storage with rated_kw is controlled by Tiepoint, and needs capacity_kwh")

    @property
    def current_ratio(self) -> float:
        primary, secondary = self.current_transformer or (1, 1)
        return primary / secondary

    @property
    def voltage_ratio(self) -> float:
        primary, secondary = self.voltage_transformer or (1, 1)
        return primary / secondary

    @property
    def is_battery(self) -> bool:
        """Storage whose power Tiepoint sets."""
        return self.role == "storage" and bool(self.rated_kw)

    @property
    def is_the_meter(self) -> bool:
        return self.role == "meter" and not self.part

    @property
    def produces(self) -> bool:
        return self.role in ("inverter", "generator")

    @property
    def asset(self) -> Asset | None:
        if self.produces:
            return Asset.GENERATION
        if self.is_battery:
            return Asset.STORAGE
        return Asset.LOADS if self.role == "load" else None


class TraderPort(Section, frozen=True, kw_only=True):
    """A party's Modbus TCP server. Modbus has no credentials, so the allow-list is all that guards it."""

    listen: HostPort
    allow: Annotated[tuple[str, ...], Meta(min_length=1)]
    keep_alive: Duration | None = None
    fallback_percent: Percent | None = None
    map: Literal["tiepoint", "bluelog"] = "tiepoint"
    """Which registers it has: Tiepoint's own, or those of meteocontrol's blue'Log for direct marketers."""

    def __post_init__(self) -> None:
        self._require_positive("keep_alive")
        check_networks(self.allow)
        if self.fallback_percent is not None and not self.keep_alive and self.map != "bluelog":
            raise ValueError("fallback_percent needs keep_alive")


class Party(Section, frozen=True, kw_only=True):
    """One `[[party]]`: a third party that may command the plant, and how it is recognised."""

    id: Id
    role: Role
    token_sha256: Annotated[str, Meta(pattern=r"^[0-9a-fA-F]{64}\Z")] | None = None
    modbus: TraderPort | None = None

    def __post_init__(self) -> None:
        if self.id.lower() in NO_PARTIES:
            raise ValueError(f"the id {self.id!r} is reserved; choose another")


class Station(Section, frozen=True, kw_only=True):
    """All the settings of one grid connection, with its profile and its device models."""

    id: Id
    profile: Profile
    plant: Plant
    operator: Operator
    reporting: Reporting = Reporting()
    reactive: ReactiveRange = ReactiveRange()
    frequency: FrequencyResponse = FrequencyResponse()
    storage: Storage = Storage()
    services: Services | None = None
    router: Router = Router()
    commissioning: Commissioning = Commissioning()
    link_loss_limit: LinkLossLimit | None = None
    rules: tuple[Rule, ...] = field(default=(), name="rule")
    limits: tuple[StandingLimit, ...] = field(default=(), name="limit")
    models: dict[str, DeviceModel] = {}
    devices: tuple[Device, ...] = field(default=(), name="device")
    parties: tuple[Party, ...] = field(default=(), name="party")

    @property
    def deadline_s(self) -> float:
        """How long the plant has to meet a limit on active power."""
        deadlines = self.profile.deadlines
        return self.operator.deadline or deadlines.get(self.plant.technology) or deadlines[Technology.OTHER]

    def termination_within_s(self, control: Control) -> float:
        """How long after a command the master is told that it has failed, unless it has been carried out."""
        if control is Control.OPEN_BREAKER:
            return self.profile.breaker_deadline + _PULSE_AND_POLL_S
        return self.profile.reactive_deadline if control in REACTIVE_CONTROLS else self.deadline_s

    @property
    def storage_kw(self) -> float:
        return sum(device.rated_kw or 0 for device in self.devices if device.is_battery)

    @property
    def storage_kwh(self) -> float:
        return sum(device.capacity_kwh or 0 for device in self.devices)

    @property
    def depends_on_the_weather(self) -> bool:
        return any(self.source_of(device) in FROM_THE_WEATHER for device in self.devices if device.produces)

    @property
    def stated_installed_kw(self) -> float | None:
        """The installed generating power, if the file tells it. For storage alone, it is that of the storage."""
        ratings_kw = [kw for source, kw in self.plant.sources.items() if source is not Technology.STORAGE]
        ratings_kw = ratings_kw or [device.rated_kw or 0 for device in self.devices if device.produces]
        if not all(ratings_kw):
            return None
        return sum(ratings_kw) or self.storage_kw or None

    def base_kw(self, found_kw: float | None = None) -> float:
        """What the operator's percentages refer to. `found_kw` is the `INSTALLED_KW` that stands, if any."""
        if self.profile.percent_of == "maximum":
            return self.plant.max_power_kw
        return self.stated_installed_kw or found_kw or self.plant.max_power_kw

    def installed_kw(self, found_kw: float | None = None) -> dict[Technology, float]:
        """Of each energy source."""
        return self.plant.sources or {self.plant.technology: self.base_kw(found_kw)}

    @property
    def reference_voltage_kv(self) -> float:
        return self.reactive.reference_voltage_kv or self.plant.nominal_voltage_kv

    def voltage_set_point_percent(self, kv: float) -> float:
        """Of its level. One that stands from before the station had a reference level is of the plant's own."""
        level_kv = min(self.reference_voltage_kv, self.plant.nominal_voltage_kv, key=lambda level: abs(level - kv))
        return 100 * kv / level_kv

    @property
    def loads_kw(self) -> dict[str, float]:
        return {device.id: device.rated_kw or 0 for device in self.devices if device.role == "load"}

    def devices_of(self, asset: Asset) -> list[Device]:
        return [device for device in self.devices if device.asset is asset]

    def source_of(self, device: Device) -> Technology:
        return Technology.STORAGE if device.role == "storage" else device.source or self.plant.technology

    def reported_as(self, device: Device) -> set[str]:
        """The slots whose power includes this unit's."""
        return {str(slot) for slot in (self.source_of(device), device.fuel, device.part) if slot}

    def curve(self, name: str) -> Pairs:
        """As the file has it. `name` is a value of `CURVES`."""
        return tuple(getattr(self.frequency if name == "p_of_f" else self.reactive, name))

    def wired(self, name: str) -> tuple[Device, Register] | None:
        """Where a contact or an output is."""
        for device in self.devices:
            if register := self.signals_of(device).get(name):
                return device, register
        return None

    @property
    def has_breaker_contacts(self) -> bool:
        return bool(self.wired(Signal.BREAKER_OPEN) or self.wired(Signal.BREAKER_CLOSED))

    def model_of(self, device: Device) -> DeviceModel | None:
        """None where the device is to be asked for its SunSpec models."""
        if device.model == SUNSPEC:
            return None
        return self.models[device.model] if device.model else DeviceModel()

    def signals_of(self, device: Device) -> dict[str, Register]:
        model = self.models.get(device.model or "")
        return model.signals | device.signals if model else device.signals

    @property
    def all_rules(self) -> tuple[Rule, ...]:
        if not (limit := self.link_loss_limit):
            return self.rules
        link_loss = Rule(
            id="link-loss", signal=Signal.LINK_DOWN, hold=limit.after, limit_kw=limit.kw, limit_percent=limit.percent
        )
        return (link_loss, *self.rules)

    def role_of(self, party: str) -> Role:
        """A limit whose party is not in the file counts as the owner's."""
        name = self.plant.outside_party if party == OUTSIDE else party
        return next((known.role for known in self.parties if known.id == name), Role.OWNER)
