"""Everything that services say to each other. Fields may be added, with defaults; none is removed or renamed."""

import re
from datetime import datetime
from enum import Enum
from typing import Annotated, Any, ClassVar, Generic, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from tiepoint_proto.station import Station
from tiepoint_proto.values import from_text, to_text
from tiepoint_proto.vocabulary import Command, Signal, Target

SCHEMA_VERSION = 1

_Time = Annotated[datetime, Meta(tz=True)]


class Lane(Enum):
    """How a message travels."""

    LOG = "log"
    """One ordered stream, on disk before it is acknowledged."""
    SAMPLES = "samples"
    """A stream of its own, so that volume never delays or evicts a command."""
    LIVE = "live"
    """Not stored: it only repeats what stored events imply."""
    SETTINGS = "settings"
    """No events: every version of every station's settings."""
    ACCESS = "access"
    """No station's events: who was given a token, and who signed in."""
    PLANS = "plans"
    """No station's events: the aggregator's plans, and what people have overridden."""
    LEASES = "leases"
    """No events: a key-value bucket with each replica's last heartbeat."""


class Moment(Struct, frozen=True, gc=False):
    """An instant on a host's two clocks."""

    at: _Time
    """The host's time of day, which can step."""
    boot: str
    """Names the host's monotonic clock, which starts anew with each boot."""
    mono: Annotated[float, Meta(ge=-1e9, le=1e9)]

    def seconds_since(self, earlier: "Moment") -> float:
        """Unmoved by a clock step wherever both were taken on one boot."""
        return self.mono - earlier.mono if self.boot == earlier.boot else (self.at - earlier.at).total_seconds()


def _kind(name: str) -> str:
    return re.sub(r"(?<!^)(?=[A-Z])", "_", name).lower()


class Event(Struct, frozen=True, gc=False, omit_defaults=True, tag_field="kind", tag=_kind):
    """Something that happened at a station. Its kind is the name of its class, in snake case."""

    lane: ClassVar[Lane] = Lane.LOG
    snapshot: ClassVar[bool] = True
    """Whether the bus keeps a station's last one for ever."""

    @classmethod
    def kind(cls) -> str:
        return str(cls.__struct_config__.tag)


# Commands


class Wire(Struct, frozen=True, omit_defaults=True):
    """A command as it came over the operator's link."""

    ioa: int
    value: float | None
    peer: str
    asdu: str
    sent_at: datetime | None = None
    """The master's time tag, where the command's type has one."""
    round_trip_s: float | None = None
    """The quickest of the link's last few acknowledgements."""


class CommandReceived(Event, frozen=True):
    """Nothing acts on this yet: its sender may still have to refuse it, if storing it takes too long."""

    # Left behind without its answer, it would be taken for a command that a crash interrupted.
    snapshot = False
    command: Command
    wire: Wire | None = None


class RequestReceived(CommandReceived, frozen=True):
    """A `CommandReceived` from a third party."""

    by: str | None = None
    """The name of the credential that it came with."""
    caller: str | None = None
    """For an order by telephone, who gave it for the grid operator."""


class CommandConfirmed(Event, frozen=True):
    """The sender was told yes. The arbiter acts on this."""

    command: Command
    received: Moment
    recovered: bool = False
    """Confirmed by a restarted service, which cannot know whether the answer went out."""


class CommandRefused(Event, frozen=True):
    """The sender was told no. With a cause, it answers that `CommandReceived`."""

    party: str
    reason: str
    wire: Wire | None = None


class CommandExpired(Event, frozen=True):
    """A command has reached its `until`, and no longer stands."""

    command: Command


# Arbitration


class StationConfigured(Event, frozen=True):
    """The settings and the release that the station runs with from here on."""

    station: Station
    software: str


class LocalModeChanged(Event, frozen=True):
    """The station was switched to local mode, or back to remote."""

    local: bool


class Standing(Struct, frozen=True, omit_defaults=True):
    """All that the arbiter remembers."""

    in_force: tuple[Command, ...] = ()
    deferred: tuple[Command, ...] = ()
    local: bool = False
    in_doubt: bool = False
    """A part of the log was lost, and the grid operator has neither set nor lifted a limit since."""
    mended_from: Moment | None = None
    """When the last decision was made that the log has lost, and was mended from."""

    def accounts_for(self, decided: Moment) -> bool:
        """Whether it takes in a lost decision of that moment."""
        return self.mended_from is not None and self.mended_from.seconds_since(decided) >= 0


class TargetDecided(Event, frozen=True):
    """Its cause is the last input that it saw. It is also the arbiter's snapshot."""

    target: Target
    standing: Standing
    seen: int
    """That input's position on the bus."""


class DecisionRecalled(Event, frozen=True):
    """A witness knows of a decision that the log no longer has. The arbiter mends the log from it."""

    decision: TargetDecided
    decided: Moment
    """Or, with `undecided`, when the last of those was confirmed."""
    witness: str
    undecided: tuple[Command, ...] = ()
    """Commands that were confirmed after it."""


class RecordInterrupted(Event, frozen=True):
    """Nothing can be proven of the time from `since` to this event."""

    why: Literal["restored", "log_lost"]
    since: _Time
    standing: Standing | None = None
    """What stands from here on, where the log could be mended."""


class TripRequested(Event, frozen=True):
    """The arbiter passes on a command to open the breaker."""

    received: Moment
    seen: int


class TripDeclined(Event, frozen=True):
    """The arbiter does not pass on a command to open the breaker."""

    reason: str


# The plant


class Sampled(Event, frozen=True):
    """What was read since the last sample. A signal that could not be read is left out, never repeated."""

    lane = Lane.SAMPLES
    signals: dict[Signal, float]
    others: dict[str, float] = {}
    """Signals of a part of the plant, as `SIGNAL:PART`, and a profile's inputs, as `input:NAME`.

    Once a minute also a meter's `import_energy` and `export_energy` in kWh, and its `metered_power_factor`.
    """


class SamplesDropped(Event, frozen=True):
    """A gap in the samples, from `since` to the envelope's time."""

    lane = Lane.SAMPLES
    count: int
    since: Moment
    reason: str


class Custody(Struct, frozen=True, omit_defaults=True):
    """Whose limit is in one inverter, in percent of its rating."""

    ours: tuple[float, ...] = ()
    """What Tiepoint wrote and may still find there, the latest last."""
    outside: float | None = None
    reactive: bool = False
    """Whether Tiepoint has switched on its reactive set-point."""
    inherited: bool = False
    """Whether the outside limit was found at a start, so that it may be one that another replica could not store."""
    unconfirmed: bool = False
    """Whether the last of `ours` has yet to be read back, so that the device may show it rounded or at its floor."""
    rated_kw: float | None = None
    """As the device told it. One that is silent at the next start is then not taken to be larger than it is."""
    doubtful: bool = False
    """Whether the outside limit was found after a part of the record was lost, so that it may well be ours."""
    first_is_confirmed: bool = False
    """With `unconfirmed`: whether the first of `ours` has been read back, so that it can only show as it is."""
    gain: float | None = None
    """How many times its limit it was seen to make, if that is more than once. The next start allows for it."""
    reactive_mode_found: float | None = None
    """What its model's `restore` register held before Tiepoint switched on its reactive set-point."""


class CustodyChanged(Event, frozen=True):
    """Stored before the writes that it names, so that a restart does not take them for someone else's."""

    lane = Lane.SAMPLES
    inverters: dict[str, Custody]


class OutsideLimitCleared(Event, frozen=True):
    """An administrator has said that these limits, in percent by inverter, are nobody else's. They are released."""

    by: str
    inverters: dict[str, float]


class Write(Struct, frozen=True, omit_defaults=True):
    """One device's first write for a decision, or why it failed."""

    device: str
    after_s: float
    """Since the decision."""
    limit_kw: float | None = None
    q_kvar: float | None = None
    error: str | None = None


class WritesHandedOver(Event, frozen=True):
    """A replica that was cut off, and has been replaced, names the limits that it left: in percent, by inverter."""

    inverters: dict[str, tuple[float, ...]]


class TargetWritten(Event, frozen=True):
    """Each device's first write for a decision, which is its cause."""

    writes: tuple[Write, ...]


MeterFault = Literal["frozen", "zero", "sign", "ratio"]


class DeviceChanged(Event, frozen=True):
    """A device has a new problem, or is in order again."""

    device: str
    problem: str | None
    problems: dict[str, str] | None = None
    """Those of all devices, in the last change of a cycle."""
    meter_fault: MeterFault | None = None
    """With `problems`: why the meter is not trusted."""


class Pulsed(Event, frozen=True):
    """A stage of a relay's pulse. `started` is stored before the relay moves, so that no restart can repeat it."""

    request: int
    stage: Literal["started", "done", "failed"]
    reason: str | None = None


class TripPulsed(Pulsed, frozen=True):
    """A stage of the pulse that opens the breaker."""


class RouterPulsed(Pulsed, frozen=True):
    """A stage of the pulse that cuts the router's power."""


# What the operator is told. Values are keyed by `Point.key`; None is invalid.

Values = dict[str, float | None]


class StatusReported(Event, frozen=True):
    """Changes of status for the grid operator, in order, and every status after them."""

    changes: tuple[tuple[str, float | None], ...]
    statuses: Values
    seen: int = 0
    """The position of the last command that has had its receipt."""
    changed_at: _Time | None = None
    """The station's time of the reading or decision behind it."""


class MeasurementsReported(Event, frozen=True):
    """Measurements for the grid operator, and why they are due."""

    lane = Lane.SAMPLES
    values: Values
    why: Literal["change", "cycle", "command"]


class MeasurementsRefreshed(Event, frozen=True):
    """Keeps the answer to an interrogation fresh, and shows the gateway that telemetry is there."""

    lane = Lane.LIVE
    values: Values


class MarginMeasured(Event, frozen=True):
    """What was left of the deadline when the meter met the limit of its cause; 0 if it did not. It is no verdict."""

    lane = Lane.SAMPLES
    margin_s: float


class CommandTerminated(Event, frozen=True):
    """The grid operator's command was carried out, or was not in time. Its cause is the `CommandConfirmed`."""

    lane = Lane.SAMPLES
    command: Command
    received: Moment
    failure: str | None = None
    """Why it does not count as carried out."""


class StatusAcknowledged(Event, frozen=True):
    """The master has acknowledged every status report up to this position."""

    position: int


class MeasurementsAcknowledged(Event, frozen=True):
    """The master has acknowledged these values, sent after a command."""

    lane = Lane.SAMPLES
    values: Values
    sent: Moment


class ReceiptSent(Event, frozen=True):
    """Its cause is the `CommandConfirmed` that it answers."""

    point: str


class StatusQueueOverflowed(Event, frozen=True):
    """More changes of status waited for the master than the queue holds. The oldest are dropped."""

    queue_length: int


# The control room


class Alarm(Struct, frozen=True):
    """A condition that needs a person. It is listed until it has both cleared and been acknowledged."""

    id: str
    priority: Literal["high", "low"]
    text: str
    raised_at: _Time
    cleared_at: _Time | None = None
    acknowledged_by: str | None = None


class AlarmsChanged(Event, frozen=True):
    """Alarms were raised, cleared or acknowledged. `listed` is the whole list after that."""

    change: Literal["raised", "cleared", "acknowledged"]
    changed: tuple[Alarm, ...]
    listed: tuple[Alarm, ...]


class AlarmsNotified(Event, frozen=True):
    """The webhook has had every change of the alarms up to this position."""

    position: int


class Scheduled(Struct, frozen=True, rename={"start": "from"}):
    """A limit that the console hands in when its time comes. Its id is the command's slot."""

    command: Command
    start: _Time
    by: str
    begun: bool = False


class ScheduleChanged(Event, frozen=True):
    """A scheduled limit was added, begun, withdrawn or ended. `schedule` is the whole list after that."""

    change: Literal["added", "begun", "withdrawn", "ended"]
    entry: Scheduled
    by: str
    schedule: tuple[Scheduled, ...]


class AccessChanged(Event, frozen=True):
    """A token that reaches this station was made or revoked, or someone signed in or out with one."""

    change: Literal["token_made", "token_revoked", "signed_in", "signed_out"]
    token: str
    """Its name."""
    role: str
    by: str
    changed_at: _Time
    position: int
    """In the stream of tokens and sessions."""


# The record


class SigningKeyChanged(Event, frozen=True):
    """The old key has signed nothing after `since`, so nothing can be proven of the time from then to this event."""

    old: str
    new: str
    since: _Time


class CheckpointWitnessed(Event, frozen=True):
    """A time-stamping authority has seen this checkpoint, and with it all of the record before it."""

    checkpoint: int
    response: bytes
    """An RFC 3161 TimeStampResp in DER, for the checkpoint's signature and body."""


# The link and the stack


GATEWAY_STARTED = "the gateway started"


class LinkChanged(Event, frozen=True):
    """The link to the grid operator's master is up, or down."""

    up: bool
    reason: str


class ClockSynchronised(Event, frozen=True):
    """The envelope's station time is what the master sent."""

    step_s: float


class GooseHeard(Event, frozen=True):
    """What the local controller last published, by point key. Only a change is a command, also after a restart."""

    counts: dict[str, float]


class RouterResetRequested(Event, frozen=True):
    """The link has been down for so long that the watchdog asks for the router's power to be cut."""

    down_for_s: float


class HealthChanged(Event, frozen=True):
    """What is wrong with the station's services now, by service."""

    problems: dict[str, str]
    warnings: dict[str, str] = {}
    """What will go wrong if nobody acts, by the id of its alarm. Unlike a problem, it is no equipment fault."""


class TookOver(Event, frozen=True):
    """A replica serves the station from here on. The bus stores its events only while this is the last of its kind."""

    replica: str


class GatewayTookOver(TookOver, frozen=True):
    """A replica of the gateway serves the station from here on."""


class ArbiterTookOver(TookOver, frozen=True):
    """A replica of the arbiter serves the station from here on."""


class DevicesTookOver(TookOver, frozen=True):
    """A replica of devices serves the station from here on."""


class TelemetryTookOver(TookOver, frozen=True):
    """A replica of telemetry serves the station from here on."""


class WatchdogTookOver(TookOver, frozen=True):
    """A replica of the watchdog serves the station from here on."""


class ConsoleTookOver(TookOver, frozen=True):
    """A replica of the console serves the station from here on."""


AnyEvent = (
    CommandReceived | RequestReceived | CommandConfirmed | CommandRefused | CommandExpired
    | StationConfigured | LocalModeChanged | TargetDecided | TripRequested | TripDeclined
    | Sampled | SamplesDropped | CustodyChanged | TargetWritten | DeviceChanged | TripPulsed | RouterPulsed
    | OutsideLimitCleared | WritesHandedOver | DecisionRecalled | RecordInterrupted
    | AccessChanged | SigningKeyChanged | CheckpointWitnessed
    | StatusReported | MeasurementsReported | MeasurementsRefreshed
    | MarginMeasured | CommandTerminated | AlarmsChanged | AlarmsNotified | ScheduleChanged
    | StatusAcknowledged | MeasurementsAcknowledged | ReceiptSent | StatusQueueOverflowed
    | LinkChanged | ClockSynchronised | GooseHeard | RouterResetRequested | HealthChanged
    | GatewayTookOver | ArbiterTookOver | DevicesTookOver | TelemetryTookOver | WatchdogTookOver | ConsoleTookOver
)  # fmt: skip
KINDS: tuple[type[Event], ...] = AnyEvent.__args__
ARBITER_INPUTS = (CommandConfirmed, CommandExpired, LocalModeChanged, StationConfigured, RecordInterrupted)
TOOK_OVER = {kind.kind().removesuffix("_took_over"): kind for kind in KINDS if issubclass(kind, TookOver)}

E_co = TypeVar("E_co", bound=Event, covariant=True)


class Envelope(Moment, Generic[E_co], frozen=True, kw_only=True, omit_defaults=True):
    """An event as it is stored: with its station, its id, its cause and its times."""

    v: int
    id: str
    station: str
    station_at: _Time
    """The operator's last clock synchronisation plus the time elapsed since."""
    cause: str | None = None
    event: E_co

    @property
    def moment(self) -> Moment:
        return Moment(self.at, self.boot, self.mono)


encode = msgspec.json.Encoder(enc_hook=to_text).encode
_decode = msgspec.json.Decoder(Envelope[AnyEvent], dec_hook=from_text).decode


def decode(body: bytes | str) -> Envelope[Any]:
    """Raises `msgspec.DecodeError` for anything but an event that this release understands."""
    envelope = _decode(body)
    if envelope.v != SCHEMA_VERSION:
        raise msgspec.DecodeError(f"schema version {envelope.v} is not known to this release")
    return envelope
