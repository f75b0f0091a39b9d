"""Writes a station's record on simulated time, as the services would: chained, and signed each minute."""

from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from tests.stations import make_station
from tiepoint.arbiter.rules import Arbiter
from tiepoint.audit.evidence import file as evidence
from tiepoint.audit.evidence.chain import TABLES
from tiepoint.audit.evidence.checkpoints import Key, Mark, origin, public, sign
from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.examine import examine
from tiepoint.audit.store import database, packing
from tiepoint.audit.store.sealer import as_row
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Lane, Moment, Standing, Wire
from tiepoint_proto.vocabulary import AUTOMATIC, OPERATOR, Command, Control, Signal

START = datetime(2026, 6, 1, 10, tzinfo=UTC)
KEY = Key.from_private_bytes(bytes(32))
PUBLIC = public(KEY)


class Story:
    """It is also an `Excerpt` of itself."""

    opening = retention = None
    context = ()
    must_be_signed = True
    size = 0

    def __init__(self, start=START, **changes):
        self.station = make_station(**changes)
        self.wall, self.boot, self.mono = start, "first", 1000.0
        self.chains, self.signed = {lane: [] for lane in TABLES}, []
        self._checkpoint = origin(self.station.id)
        self._heads = {lane: self._checkpoint.head(lane) for lane in TABLES}
        self._signed_at, self._last_signed, self._count = self.mono, None, 0
        self.arbiter = Arbiter(self.station, Standing())
        self.decide = lambda arbiter: arbiter.target
        self.acknowledging, self._telling = True, 0
        self.always, self.unreachable = {}, ()
        self.tell(events.StationConfigured(self.station, "0.1.0"))
        self.post(events.LinkChanged(True, "the master started data transfer"))

    @property
    def now(self):
        return Moment(self.wall, self.boot, self.mono)

    def wait(self, seconds):
        self.wall, self.mono = self.wall + timedelta(seconds=seconds), round(self.mono + seconds, 6)

    def post(self, event, cause=None):
        self._count += 1
        name, lane = f"{self._count:032x}", event.lane
        envelope = Envelope(
            self.wall,
            self.boot,
            self.mono,
            v=1,
            id=name,
            station=self.station.id,
            station_at=self.wall,
            cause=cause,
            event=event,
        )
        body = events.encode(envelope)
        head = self._heads[lane] = self._heads[lane].after(body)
        self.chains[lane].append((head.n, body, head.hash))
        if lane is Lane.LOG:
            self._checkpoint = self._checkpoint.after(self.chains[lane][-1:])
        return name

    def tell(self, event, cause=None):
        """An input of the arbiter, and its decision."""
        name = self.post(event, cause)
        self.arbiter = self.arbiter.after(event)
        self.wait(0.004)
        decision = self.post(events.TargetDecided(self.decide(self.arbiter), self.arbiter.standing, self._count), name)
        return name, decision

    def command(self, control, value, party=OPERATOR, until=None, **wire):
        command, received = Command(party, control, value, until=until), self.now
        if party == OPERATOR:
            ioa = next(point.ioa for point in self.station.profile.points if point.control is control)
            cause = self.post(events.CommandReceived(command, Wire(ioa, value, "127.0.0.1", "", **wire)))
        else:
            cause = self.post(events.RequestReceived(command))
        self.wait(0.003)
        confirmed, decision = self.tell(events.CommandConfirmed(command, received), cause)
        if party == OPERATOR:
            self.post(events.ReceiptSent("receipt"), confirmed)
        self.wait(0.03)
        writes = [
            events.Write(name, after_s, error="no answer" if name in self.unreachable else None)
            for name, after_s in (("inverter-1", 0.01), ("inverter-2", 0.02))
        ]
        self.post(events.TargetWritten(tuple(writes)), decision)
        self._telling = 70
        return confirmed

    def limit(self, kw, party=OPERATOR, **more):
        return self.command(Control.LIMIT_KW, kw, party, **more)

    def meter(self, kw, seconds, **signals):
        """A reading each second. `kw` may be a function of the seconds that have passed."""
        for second in range(1, seconds + 1):
            self.wait(1)
            values = {"active_power": kw(second) if callable(kw) else kw, "reactive_power": 0} | self.always | signals
            self.post(events.Sampled({Signal(name): value for name, value in values.items() if value is not None}))
            if self._telling and self.acknowledging:
                self.post(events.MeasurementsAcknowledged(values, self.now))
            self._telling = max(0, self._telling - 1)
            if self.mono - self._signed_at >= 60:
                self.sign()

    def distrusted_meter(self, seconds, fault="zero"):
        """The regulator says why it does not trust the meter, samples without it, and then trusts it again."""
        problem = "it does not follow the inverters"
        self.post(events.DeviceChanged("meter", problem, {"meter": problem}, fault))
        signals = {Signal.METER_DISTRUSTED: 1, Signal.DEVICE_UNREACHABLE: 1}
        for _ in range(seconds):
            self.wait(1)
            self.post(events.Sampled(signals, {"distrusted:active_power": 9000, "distrusted:reactive_power": 0}))
            if self.mono - self._signed_at >= 60:
                self.sign()
        self.post(events.DeviceChanged("meter", None, {}))

    def claim(self, kw, name):
        """One of the station's own, which a service posts without a request."""
        self.tell(events.CommandConfirmed(Command(AUTOMATIC, Control.LIMIT_KW, kw, name), self.now))

    def configure(self, **changes):
        self.station = make_station(**changes)
        self.tell(events.StationConfigured(self.station, "0.1.0"))

    def reboot(self, down_s):
        self.wait(down_s)
        self.boot, self.mono, self._signed_at = self.boot + "+", 20.0, 20.0

    def sign(self):
        last, heads = self._checkpoint, self._heads
        marks = {"events": Mark.of(heads[Lane.LOG]), "samples": Mark.of(heads[Lane.SAMPLES])}
        self._checkpoint, self._signed_at = replace(last, number=last.number + 1, at=self.wall, **marks), self.mono
        self._last_signed = sign(self._checkpoint, KEY, self._last_signed)
        self.signed.append(self._last_signed)

    @property
    def closing_number(self):
        return self._checkpoint.number

    async def checkpoints(self):
        yield self.signed

    async def rows(self, lane):
        for first in range(0, len(self.chains[lane]), 100):
            yield self.chains[lane][first : first + 100]

    def reading(self, **question):
        self.sign()
        return Reading(self, Question(self.station.id, **question))

    async def audit(self, **question):
        return (await examine(self.reading(**question))).audit

    async def export(self, path, verdict="pass"):
        self.sign()
        header = evidence.Header(Question(self.station.id), verdict, "0.1.0", self.closing_number, 0)
        with path.open("wb") as file:
            await evidence.write(file, self, header, compressed=path.suffix == ".gz")
        return path

    async def store(self, db):
        """Moves what has been written so far into the database."""
        self.sign()
        await db.execute("INSERT INTO tiepoint.stations VALUES ($1) ON CONFLICT DO NOTHING", self.station.id)
        for lane, table in TABLES.items():
            records = []
            for n, body, digest in self.chains[lane]:
                envelope = events.decode(body)
                row = self.station.id, n, envelope.at, envelope.id, envelope.event.kind(), body.decode(), digest
                p_kw = getattr(envelope.event, "signals", {}).get(Signal.ACTIVE_POWER)
                records.append(row if lane is Lane.LOG else (*row, p_kw))
            await database.append(db, table, records)
            self.chains[lane] = []
        await database.append(db, "checkpoints", list(map(as_row, self.signed)))
        self.signed = []

    async def pack(self, db, key=KEY):
        """As the audit service would have, some days later."""
        await self.store(db)
        while await packing.pack_what_is_due(db, key, self.station.id, now=self.wall + timedelta(days=2)):
            pass


def a_good_day(**changes):
    """The operator limits, a trader goes lower, and both lift."""
    story = Story(**changes)
    story.meter(1800, 100)
    story.command(Control.LIMIT_PERCENT, 50, round_trip_s=0.04)
    story.meter(lambda second: max(995, 1800 - 300 * second), 600)
    story.limit(400, "trader")
    story.meter(lambda second: max(395, 995 - 300 * second), 600)
    story.limit(None, "trader")
    story.meter(lambda second: min(995, 395 + 100 * second), 600)
    story.command(Control.LIMIT_PERCENT, None)
    story.meter(lambda second: min(1800, 995 + 100 * second), 100)
    return story
