"""A station's settings: its file, with the profile's defaults and point list filled in."""

import math
import zoneinfo
from typing import Annotated, Literal

from msgspec import Meta, field

from tiepoint_proto.device_model import Address, DeviceModel, Register, WordOrder
from tiepoint_proto.profile import Profile, Technology
from tiepoint_proto.values import Duration, Endpoint, HostPort, Section, check_networks
from tiepoint_proto.vocabulary import NO_PARTIES, OUTSIDE, Output, Role, Signal

SUNSPEC = "sunspec"
SHED = "shed"
"""The coil that switches a load off."""

ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,62}\Z"
Id = Annotated[str, Meta(pattern=ID_PATTERN)]
Positive = Annotated[float, Meta(gt=0, le=1e9)]
Percent = Annotated[float, Meta(ge=0, le=100)]
Curve = Annotated[tuple[tuple[float, float], ...], Meta(min_length=2, max_length=32)]


class Plant(Section, frozen=True, kw_only=True):
    technology: Technology
    max_power_kw: Positive
    nominal_voltage_kv: Positive
    nominal_frequency_hz: Positive = 50
    poll_every: Duration = Duration(1)
    pv_peak_kw: Positive | None = None
    """Of the modules. With a weather station, it gives the power that is available."""
    max_allowance_kw: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    """The most that the inverters may make beyond a limit, for losses and site load."""
    outside_party: Id | None = None

    def __post_init__(self) -> None:
        if not 0.05 <= self.poll_every <= 10:
            raise ValueError("poll_every must be from 50ms to 10s")

    @property
    def stale_after_s(self) -> float:
        """A reading older than this says nothing about now, and readings further apart leave a gap."""
        return max(5.0, 3 * self.poll_every)

    def nominal(self, signal: Signal | None) -> float:
        """What 100 % of a signal is."""
        match signal:
            case Signal.CURRENT_1 | Signal.CURRENT_2 | Signal.CURRENT_3:
                return self.max_power_kw / (math.sqrt(3) * self.nominal_voltage_kv)
            case Signal.VOLTAGE_12 | Signal.VOLTAGE_23 | Signal.VOLTAGE_31:
                return self.nominal_voltage_kv
            case Signal.FREQUENCY:
                return self.nominal_frequency_hz
            case Signal.POWER_FACTOR:
                return 1
        return self.max_power_kw


class Tls(Section, frozen=True, kw_only=True):
    """PEM files on the gateway's host. The master must show a certificate too."""

    certificate: str
    key: str
    master_ca: str


class Operator(Section, frozen=True, kw_only=True):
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

    def __post_init__(self) -> None:
        self._require_positive("t1", "t2", "t3", "deadline")
        if self.t2 >= self.t1:
            raise ValueError("t2 must be shorter than t1")
        check_networks(self.allow)
        try:
            zoneinfo.ZoneInfo(self.time_zone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f'time_zone {self.time_zone!r} is unknown; use a name like "Europe/Athens"') from None


class Reporting(Section, frozen=True, kw_only=True):
    cycle: Duration | None = None
    filter: Duration = Duration(2)
    receipt_hold: Duration = Duration(1)

    def __post_init__(self) -> None:
        self._require_positive("cycle", "receipt_hold")


class ReactiveRange(Section, frozen=True, kw_only=True):
    max_percent: Percent = 100
    min_cos_phi: Annotated[float, Meta(gt=0, le=1)] = 0.1
    cos_phi_of_p: Curve = ((0, 1), (100, 1))
    """P in percent of the maximum, and cos φ, negative where the plant absorbs."""
    q_of_u: Curve = ((90, 0), (110, 0))
    """U in percent of the nominal voltage, and Q into the grid in percent of the maximum."""
    q_of_u_lag: Duration = Duration(5)

    def __post_init__(self) -> None:
        for key, low, high, allowed in (
            ("cos_phi_of_p", 0, 100, lambda cos_phi: 0 < abs(cos_phi) <= 1),
            ("q_of_u", 50, 150, lambda percent: abs(percent) <= 100),
        ):
            firsts, seconds = zip(*getattr(self, key), strict=True)
            if list(firsts) != sorted(set(firsts)) or not all(low <= first <= high for first in firsts):
                raise ValueError(f"{key}: the first number of each pair is a percentage, rising, from {low} to {high}")
            if not all(map(allowed, seconds)):
                raise ValueError(f"{key}: the second number of a pair is out of range")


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
    after: Duration
    kw: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    percent: Percent | None = None

    def __post_init__(self) -> None:
        if (self.kw is None) == (self.percent is None):
            raise ValueError("give either kw or percent")


class Router(Section, frozen=True, kw_only=True):
    first_reset_after: Duration = Duration(1800)
    repeat_every: Duration = Duration(10800)
    off_for: Duration = Duration(10)

    def __post_init__(self) -> None:
        self._require_positive("first_reset_after", "repeat_every", "off_for")
        if self.off_for >= self.repeat_every:
            raise ValueError("off_for must be shorter than repeat_every, or the router would never have power")


class Device(Section, frozen=True, kw_only=True):
    id: Id
    role: Literal["inverter", "generator", "meter", "storage", "load", "relay", "weather", "io"]
    model: str | None = None
    """SUNSPEC, or a key of `Station.models`."""
    address: Endpoint
    unit: Annotated[int, Meta(ge=0, le=65534)] = 1
    timeout: Duration = Duration(2)
    pause_after_connect: Duration | None = None
    rated_kw: Positive | None = None
    rated_kvar: Positive | None = None
    steps_percent: tuple[Percent, ...] = ()
    fallback_percent: Percent | None = None
    sunspec_base: Address | None = None
    word_order: WordOrder | None = None
    positive: Literal["export", "import"] = "export"
    signals: dict[str, Register] = {}

    def __post_init__(self) -> None:
        self._require_positive("timeout")
        if not self.model and (self.produces or not self.signals):
            needs = 'a model, such as model = "sunspec"' + ("" if self.produces else ", or signals")
            raise ValueError(f"a device with role {self.role} needs {needs}")
        if self.role == "load" and not self.rated_kw:
            raise ValueError("a load needs rated_kw: shedding it raises the injection by that much")

    @property
    def produces(self) -> bool:
        return self.role in ("inverter", "generator")


class TraderPort(Section, frozen=True, kw_only=True):
    """A party's Modbus TCP server. Modbus has no credentials, so the allow-list is all that guards it."""

    listen: HostPort
    allow: Annotated[tuple[str, ...], Meta(min_length=1)]
    keep_alive: Duration | None = None
    fallback_percent: Percent | None = None

    def __post_init__(self) -> None:
        self._require_positive("keep_alive")
        check_networks(self.allow)
        if self.fallback_percent is not None and not self.keep_alive:
            raise ValueError("fallback_percent needs keep_alive")


class Party(Section, frozen=True, kw_only=True):
    id: Id
    role: Role
    token_sha256: Annotated[str, Meta(pattern=r"^[0-9a-fA-F]{64}\Z")] | None = None
    modbus: TraderPort | None = None

    def __post_init__(self) -> None:
        if self.id.lower() in NO_PARTIES:
            raise ValueError(f"the id {self.id!r} is reserved; choose another")


class Station(Section, frozen=True, kw_only=True):
    id: Id
    profile: Profile
    plant: Plant
    operator: Operator
    reporting: Reporting = Reporting()
    reactive: ReactiveRange = ReactiveRange()
    frequency: FrequencyResponse = FrequencyResponse()
    router: Router = Router()
    link_loss_limit: LinkLossLimit | None = None
    rules: tuple[Rule, ...] = field(default=(), name="rule")
    models: dict[str, DeviceModel] = {}
    devices: tuple[Device, ...] = field(default=(), name="device")
    parties: tuple[Party, ...] = field(default=(), name="party")

    @property
    def deadline_s(self) -> float:
        """How long the plant has to meet a limit on active power."""
        deadlines = self.profile.deadlines
        return self.operator.deadline or deadlines.get(self.plant.technology) or deadlines[Technology.OTHER]

    def wired(self, name: Signal | Output) -> tuple[Device, Register] | None:
        """Where a contact or an output is."""
        wirings = ((device, self.signals_of(device).get(name)) for device in self.devices)
        return next(((device, register) for device, register in wirings if register), None)

    def model_of(self, device: Device) -> DeviceModel | None:
        """None where the device is to be asked for its SunSpec models."""
        return None if device.model == SUNSPEC else self.models[device.model] if device.model else DeviceModel()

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
