"""What an audit finds. As JSON, this is what `tiepoint audit --json` prints; docs/audit.md explains each field."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from tiepoint_proto.events import MeterFault
from tiepoint_proto.market import Service
from tiepoint_proto.vocabulary import Claim, Control

Verdict = Literal["pass", "fail", "unproven"]
Outcome = Literal["met", "missed", "superseded", "refused", "deferred", "pending", "unproven"]
Quantity = Literal["reactive_power", "frequency_response", "set_point", "storage_power", "shed_loads"]
StageName = Literal[
    "sent", "received", "confirmed", "receipt_sent", "resumed", "decided", "written", "pulsed", "reached",
    "measurement_sent", "measurement_acknowledged",
]  # fmt: skip


class Stretch(Struct, rename={"start": "from", "end": "to"}):
    """A span of time in the record."""

    start: datetime
    end: datetime
    seconds: float
    """On the monotonic clock, so not always the difference of the two."""


class Stage(Struct, omit_defaults=True):
    """One step on a command's way from the link to the meter."""

    name: StageName
    at: datetime
    after_s: float
    """Since the command was received."""
    device: str | None = None
    error: str | None = None


class CommandFinding(Struct, kw_only=True):
    """One command, and what came of it."""

    source: str
    ioa: int | None = None
    control: Control | None = None
    value: float | None = None
    """As its sender wrote it: for the operator, the count on the wire."""
    asked: str = ""
    received_at: datetime
    outcome: Outcome = "pending"
    settled_after_s: float | None = None
    has_level: bool = True
    """False for a release or a switch, which counts as settled at the first reading after its decision."""
    deadline_s: float | None = None
    clause: str | None = None
    sent_known_by: Literal["time_tag", "round_trip"] | None = None
    transit_s: float | None = None
    """From its sending to its arrival, as far as that is known. It counts against the deadline."""
    notes: list[str] = []
    stages: list[Stage] = []


class NamedClaim(Claim, frozen=True):
    """One of the station's own: the contracted maximum, a standing limit or a rule."""

    name: str


def name_of(claim: Claim) -> str | None:
    return claim.name if isinstance(claim, NamedClaim) else None


class Holding(Stretch):
    """A span in which one limit prevailed, or none."""

    limit_kw: float | None
    set_by: str | None
    beat: list[Claim]
    name: str | None = None
    """Which of the station's own limits it is."""


class Breach(Stretch):
    """A span in which the plant was above a limit that was due."""

    limit_kw: float
    peak_kw: float
    set_by: str
    clause: str
    of: str | None = None
    """An energy source, or "import", where the limit was not on the whole plant."""
    name: str | None = None
    """Which of the station's own limits it is."""


class Deviation(Stretch):
    """The plant did not keep to a demand that is no limit. The values are those of the worst reading."""

    quantity: Quantity
    owed: float
    """The nearest that would have complied: in kvar for reactive power, and otherwise in kW."""
    found: float
    set_by: str
    clause: str


class Doubt(Stretch):
    """A time of which the record proves nothing, for another reason than a `Gap` or a `Distrust`."""

    why: str


class Gap(Stretch):
    """A span without a reading of the meter."""

    under_limit: bool


class Distrust(Stretch):
    """The regulator did not trust the meter, as it did not follow the inverters."""

    fault: MeterFault | None


class Energy(Struct):
    """What one party's limits cost, by estimate."""

    party: str
    held_s: float = 0
    estimated_lost_kwh: float = 0
    not_estimated_s: float = 0
    """Held at its limit, with nothing to tell what the plant could have made."""


class Delivery(Struct):
    """The rest of the scheduled time, it was not delivered."""

    party: str
    asset: str
    service: Service
    scheduled_s: float = 0
    delivered_s: float = 0
    overruled_s: float = 0
    """Not delivered while someone else's limit or reactive function was in force."""
    unproven_s: float = 0
    simulated: bool = False
    """Whether a simulated frequency was used for any of it."""


class Divergence(Struct):
    """A decision that does not come out the same when it is worked out again."""

    at: datetime
    decision: str
    software: str
    decided: str
    expected: str


class Replay(Struct):
    """The result of running the arbiter's rules again over the record."""

    events: int = 0
    decisions: int = 0
    divergences: int = 0
    details: list[Divergence] = []


class Link(Struct):
    """How available the grid operator's link was."""

    availability_percent: float
    longest_outage_s: float
    outages: list[Stretch]
    required: str | None = None
    """What the grid code asks of the link, with its clause."""
    shortfalls: list[str] = []


class RouterReset(Struct):
    """A reset of the router that fell due, and what came of it."""

    due_at: datetime
    requested_at: datetime | None
    late_s: float | None
    outcome: Literal["requested", "done", "failed", "missed"]


class ClockStep(Struct):
    """A jump of the host's or the station's clock."""

    at: datetime
    clock: Literal["host", "station"]
    step_s: float


class Settings(Struct):
    """The station's settings from one moment on, as far as the verdict rests on them."""

    at: datetime
    software: str
    profile: str
    title: str
    clauses: dict[str, str]
    max_power_kw: float
    deadline_s: float
    tolerance_kw: float


class Chain(Struct):
    """What the hashes and signatures of the period show."""

    rows: int = 0
    checkpoints: int = 0
    unsigned: int = 0
    """Rows that are newer than the last checkpoint."""
    keys: list[str] = []
    pinned: bool = False
    """Whether the keys were compared with ones known to be the station's."""
    samples_removed: bool = False
    damage: list[str] = []
    stamps: int = 0
    """Of a time-stamping authority. They are checked only against a certificate that the reader gives."""
    witnessed_until: datetime | None = None
    """The last checkpoint that a checked stamp covers."""
    longest_unwitnessed_s: float | None = None
    """For how long the key's holder could have rewritten a part of the period unseen."""


class Audit(Struct, kw_only=True, rename={"start": "from", "end": "to"}):
    """All findings on one station over one period, and the verdict."""

    station: str
    verdict: Verdict = "unproven"
    reasons: list[str] = []
    caveats: list[str] = []
    """What a reader must know before relying on the verdict, such as a deadline that is laxer than the grid code's."""
    start: datetime
    end: datetime
    tolerance_percent: float
    reactive_tolerance_percent: float
    settings: list[Settings]
    commands: list[CommandFinding]
    limits: list[Holding]
    energy: list[Energy]
    services: list[Delivery]
    breaches: list[Breach]
    deviations: list[Deviation] = []
    gaps: list[Gap]
    doubts: list[Doubt] = []
    meter_distrusted: list[Distrust] = []
    meter_samples: int
    disagreements: list[Divergence]
    """Decisions that the judge's reading of the grid code does not give."""
    replay: Replay
    local_mode: list[Stretch]
    link: Link
    router_resets: list[RouterReset]
    clock_steps: list[ClockStep]
    chain: Chain


class Fleet(Struct):
    """The audits of several stations over one period."""

    verdict: Verdict
    stations: list[Audit]
    """The worst first."""
    not_audited: dict[str, str]
    """Stations without a usable record of the period, and why."""
