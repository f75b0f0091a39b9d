"""Seeded sequences of requests, plant events and lost connections, against a small model of the standard.

Two kinds of client share the station. Strangers ask for anything, in any order, several requests at a time and in
pieces; `Standard` says what the answer to each must be. The RTU only wants the states: it loses its connection with
reports in flight, and comes back as the standard tells it to. It must hear every event once and in order, unless it is
told of a gap, and must end up with the truth either way.
"""

import random
from collections import Counter

from tests.gateway.iec61850 import bench as mms
from tests.gateway.iec61850.bench import BRCB, CURVE, DONE, LOCAL, PAIRS, POWER, URCB, Bench, Refusal
from tiepoint.gateway.iec61850.mms import ber
from tiepoint.gateway.iec61850.orders import Outcome

SEEDS, STEPS = range(20), 200
STATES = {"local_mode": LOCAL, "relay_fault": "PLANT/GGIO1$ST$Alm3", "echo:limit_on": "PLANT/DRCC1$ST$WEna"}
SHARED_BLOCKS = URCB, "PLANT/LLN0$BR$brcbStates02"
SET_NAMES = "PLANT/LLN0$A", "GEN/MMXU1$B", "@C"
POINTS = f"{CURVE}$crvPts"


class Standard:
    """What IEC 61850-7-2 and 8-1 demand, as far as the strangers ask. Each step gives a request and its answer."""

    def __init__(self, draw, truth):
        self.draw, self.truth = draw, truth
        self.curve = [*PAIRS, *[(0.0, 0.0)] * 6]
        self.sets = {}
        self.enabled, self.reserved = {}, {}
        self.data_set = dict.fromkeys(SHARED_BLOCKS)
        """None stands for that of the SCL file, or for none if the block is in `empty`."""
        self.empty = set()
        self.outcomes = []

    def step(self, client):
        steps = self.read, self.browse, self.change_curve, self.operate, self.define, self.delete, self.nonsense
        return self.draw.choice((*steps, *[self.write_block] * 5))(client)

    def lose(self, client):
        self.sets = {key: members for key, members in self.sets.items() if key[1] is not client}
        for block in SHARED_BLOCKS:
            for holders in self.enabled, self.reserved:
                if holders.get(block) is client:
                    del holders[block]
            if self.data_set[block] and self.data_set[block][1] is client:
                self.data_set[block] = None
                self.empty.add(block)

    def _any_set(self, client):
        name = self.draw.choice(SET_NAMES)
        return name, (name, client if name.startswith("@") else None)

    def read(self, client):
        key, index = self.draw.choice([*STATES]), self.draw.randrange(12)
        block = self.draw.choice(SHARED_BLOCKS)
        point = self.curve[index] if index < 10 else mms.NO_SUCH_VARIABLE
        request = mms.read(f"{STATES[key]}$stVal", (POINTS, index), f"{block}$RptEna", "PLANT/None")
        return request, [self.truth[key], point, block in self.enabled, mms.NO_SUCH_VARIABLE]

    def browse(self, client):
        name, key = self._any_set(client)
        return self.draw.choice(
            [
                (mms.members_of(name), (True, mms.listed(*self.sets[key])) if key in self.sets else mms.NO_SUCH_OBJECT),
                (mms.name_list(2, "@"), (["C"] * (("@C", client) in self.sets), False)),
                (mms.name_list(9), (["DERGEN", "DERPLANT"], False)),
                (mms.name_list(0, "NONE"), mms.NO_SUCH_OBJECT),
                (mms.describe("PLANT/LLN0"), DONE if client.pdu_size == 65000 else mms.TOO_LONG),
            ]
        )

    def change_curve(self, _):
        first, count = self.draw.randrange(11), self.draw.randint(1, 3)
        pairs = [(float(self.draw.randrange(100)), float(self.draw.randrange(100))) for _ in range(count)]
        request = mms.write(((POINTS, range(first, first + count)), pairs))
        if first + count > 10:
            return request, [mms.NO_SUCH_VARIABLE]
        outcome, changed = self.draw.choice([*Outcome]), [*self.curve[:first], *pairs, *self.curve[first + count :]]
        self.outcomes.append((tuple(changed[:4]), outcome))
        if outcome is Outcome.STORED:
            self.curve = changed
        return request, [{Outcome.STORED: DONE, Outcome.INVALID: mms.WRONG_VALUE}.get(outcome, mms.UNAVAILABLE)]

    def operate(self, _):
        percent, outcomes = float(self.draw.randrange(100)), self.draw.choices([*Outcome], k=2)
        self.outcomes += zip((percent, 1.0), outcomes, strict=True)
        request = mms.write(
            ("PLANT/DRCC1$CO$OutWSet$Oper", mms.oper((percent,))), ("PLANT/DRCC1$CO$WEna$Oper", mms.oper(True))
        )
        return request, [DONE if each is Outcome.STORED else mms.DENIED for each in outcomes]

    def define(self, client):
        name, key = self._any_set(client)
        members = self.draw.sample([*STATES.values(), POWER, (POINTS, 2), "PLANT/LLN0$ST$None"], 2)
        if key in self.sets:
            return mms.define(name, *members), mms.EXISTS
        if "PLANT/LLN0$ST$None" in members:
            return mms.define(name, *members), mms.UNDEFINED
        self.sets[key] = members
        return mms.define(name, *members), DONE

    def delete(self, client):
        name, key = self._any_set(client)
        is_there = key in self.sets
        is_deleted = is_there and key not in self.data_set.values()
        if is_deleted:
            del self.sets[key]
        return mms.delete(name), (is_there, is_deleted)

    def nonsense(self, _):
        unknown_service, empty_read = ber.encode(0xBF4D, ber.encode(0xA0)), ber.encode(0xA4)
        return self.draw.choice([(unknown_service, Refusal("reject", (1, 1))), (empty_read, Refusal("reject", (1, 4)))])

    def write_block(self, client):
        block, (name, key) = self.draw.choice(SHARED_BLOCKS), self._any_set(client)
        attribute, value = self.draw.choice(
            [
                *(("RptEna", each) for each in (True, True, False)),
                ("GI", True),
                ("BufTm", self.draw.choice([0, 300])),
                ("IntgPd", self.draw.choice([0, 2000])),
                *[("DatSet", name if key[1] else f"DER{name}")] * 2,
                ("Resv", self.draw.random() < 0.3) if block == URCB else ("PurgeBuf", True),
            ]
        )
        return mms.write((f"{block}${attribute}", value)), [self._written(client, block, attribute, value, key)]

    def _written(self, client, block, attribute, value, set_key):
        holders = {self.enabled.get(block), self.reserved.get(block), (self.data_set[block] or (None, None))[1]}
        is_enabled = block in self.enabled
        if holders - {None, client} or (is_enabled and attribute not in ("RptEna", "GI")):
            return mms.UNAVAILABLE
        match attribute, value:
            case "GI", _ if not is_enabled:
                return mms.UNAVAILABLE
            case "RptEna", True if block in self.empty:
                return mms.UNAVAILABLE
            case "RptEna", True:
                self.enabled[block] = client
                if block == URCB:
                    self.reserved[block] = client
            case "RptEna", False:
                self.enabled.pop(block, None)
            case "Resv", _:
                self.reserved[block] = client if value else None
            case "DatSet", _ if set_key not in self.sets or (set_key[1] and block != URCB):
                return mms.WRONG_VALUE
            case "DatSet", _:
                self.data_set[block] = set_key
                self.empty.discard(block)
        return DONE


class Rtu:
    """A client that follows the states through a buffered block."""

    def __init__(self, bench, draw, seen):
        self.bench, self.draw, self.seen = bench, draw, seen
        self.picture, self.last_entry = {}, bytes(8)
        self.unheard = []
        """The events that have happened since the last that it heard."""
        self.client, self.may_skip = None, False

    def connect(self):
        self.client, self.number = self.bench.connect(self.draw.choice([256, 500, 65000])), 0
        is_resumed = self.client.set(f"{BRCB}$EntryID", self.last_entry) == DONE
        self.seen["resumed" if is_resumed else "unknown entry"] += 1
        self.client.configure(BRCB, RptEna=True, GI=not self.picture)

    def lose_connection(self):
        self.seen["lost in flight"] += self.client.session.send_report()
        self.client.drop()
        self.client = None

    def listen(self, most=10_000):
        reports = self.client.reports(most)
        for report in reports:
            assert report.number == self.number
            assert report.entry_id > self.last_entry
            self.number += not report.more_follow
            self.seen["segment"] += bool(report.segment)
            self._take(report)
            if not report.more_follow:
                self.last_entry = report.entry_id
        if any(report.overflow for report in reports):
            self.seen["overflow"] += 1
            self.client.configure(BRCB, GI=True)
        return reports

    def _take(self, report):
        self.may_skip |= report.overflow
        for name, (value, _, time), reason in zip(report.names, report.values, report.reasons, strict=True):
            self.picture[name] = value
            if reason != "000001":
                position = self.unheard.index((name, value, int.from_bytes(time[:4])))
                assert position == 0 or self.may_skip, "an event is missing, and no overflow was told"
                del self.unheard[: position + 1]
                self.may_skip = False


def ask_several(client, standard, draw, seen):
    """They are sent back to back, cut at any places, and each must get its answer, in order."""
    expected, stream = [], b""
    for _ in range(draw.randint(1, 3)):
        service, answer = standard.step(client)
        invoke_id, octets = client.request(service)
        expected.append((invoke_id, answer))
        stream += octets
        seen.update(each for each in (answer if isinstance(answer, list) else [answer]) if isinstance(each, Refusal))
    cuts = sorted(draw.choices(range(len(stream)), k=2))
    for start, end in zip([0, *cuts], [*cuts, None], strict=True):
        client.feed(stream[start:end])
    while client.session.order:
        count, outcome = standard.outcomes.pop(0)
        assert client.session.order.count == count
        client.session.conclude_order(outcome, client.bench.now)
        client.feed(b"")
    client.listen()
    assert (list(client.answers), standard.outcomes) == (expected, [])
    client.answers.clear()
    enabled = {f"DER{block}" for block, holder in standard.enabled.items() if holder is client}
    assert {report.id for report in client.reports()} <= enabled


def run(seed, seen):
    draw, bench = random.Random(seed), Bench(mms.enel(queue_length=8))
    truth = dict.fromkeys(STATES, False)
    standard, rtu = Standard(draw, truth), Rtu(bench, draw, seen)
    strangers = [bench.connect(size) for size in (300, 65000)]
    for _ in range(STEPS):
        match draw.choices(["ask", "event", "listen", "rtu", "stranger"], [8, 6, 4, 1, 1])[0]:
            case "ask":
                ask_several(draw.choice(strangers), standard, draw, seen)
            case "event":
                bench.wait(1)
                key = draw.choice([*STATES])
                truth[key] = not truth[key]
                bench.show(key, truth[key])
                bench.show("active_power", draw.randrange(2000))
                rtu.unheard.append((STATES[key], truth[key], int(bench.now.at.timestamp())))
            case "listen" if rtu.client:
                rtu.listen(most=draw.randint(1, 6))
            case "rtu" if rtu.client:
                rtu.lose_connection()
            case "rtu":
                rtu.connect()
            case "stranger":
                lost = strangers.pop(draw.randrange(2))
                lost.drop()
                standard.lose(lost)
                strangers.append(bench.connect(draw.choice([300, 1000, 65000])))
    if not rtu.client:
        rtu.connect()
    while rtu.listen():
        pass
    assert {key: rtu.picture[name] for key, name in STATES.items()} == truth
    assert not rtu.unheard or rtu.may_skip
    return bench


def test_every_request_gets_its_answer_and_the_rtu_ends_up_with_the_truth():
    seen = Counter()
    for seed in SEEDS:
        try:
            run(seed, seen)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    hard_cases = "resumed", "unknown entry", "overflow", "segment", "lost in flight", mms.EXISTS, mms.TOO_LONG
    assert [case for case in hard_cases if seen[case] < 5] == []


def test_tshark_reads_all_that_the_server_says_in_such_a_run():
    decoded, complaints = mms.tshark(run(0, Counter()).traffic.values())
    assert complaints == []
    assert len(decoded) > 80
