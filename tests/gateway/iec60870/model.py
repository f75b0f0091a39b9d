"""A small model of a master, written from the standard: its three link layers, and what it expects of each request.

It shares no code with the gateway. A run is drawn from a seed. Requests, changes at the plant, lost frames, restarts of
the link and new connections follow each other in any order, and nothing waits for the answers to be complete.
"""

import random
import struct
from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta

from tests.iec104 import STARTDT, STOPDT, STOPDT_CON, TESTFR, TESTFR_CON, frames, i_frame, objects, s_frame, time_tag
from tests.iec104 import u_frame as unnumbered
from tests.stations import make_station
from tiepoint.gateway.iec60870.protocol_stack import Delivered, ProtocolStack
from tiepoint.gateway.iec60870.session import Commanded, Now
from tiepoint.gateway.image import Image

EPOCH = datetime(2027, 1, 4, tzinfo=UTC)
POWER, TAP, ENERGY, LIMIT, TRIP = 1, 2, 3, 4, 5
_POINTS = {
    "501": {"ioa": POWER},
    "2": {"type": "M_ST_TB_1", "input": "tap", "group": 2},
    "3": {"type": "M_IT_NA_1", "input": "energy", "group": 1},
    "302": {"ioa": LIMIT, "select": "allowed"},
    "201": {"ioa": TRIP, "select": "required"},
    **{str(ioa): {"omit": True} for ioa in (301, 303, 304, 305, *range(502, 513))},
}
_ELEMENT_OCTETS = {1: 1, 3: 1, 5: 2, 11: 3, 15: 5, 32: 9, 70: 1}


def station_with(**operator):
    return make_station(operator=operator, points=_POINTS)


class Wire:
    """The station's end, and the clock. It keeps all that crossed, for tshark."""

    def __init__(self, station):
        self.station, self.seconds, self.commanded, self.crossed = station, 0.0, [], []
        self.image = Image(station, EPOCH)
        self.image.set_contact(True)
        self.stack = None

    def connect(self):
        if self.stack:
            self.stack.session.stop()
        self.stack = ProtocolStack(self.station, self.image, lambda: Now(self.seconds, self.time))

    @property
    def time(self):
        return EPOCH + timedelta(seconds=self.seconds)

    def exchange(self, data=b""):
        for news in (*self._acted_on(self.stack.receive(data)), *self._acted_on(self.stack.tick())):
            if isinstance(news, Commanded):
                self.commanded.append(news)
        output = self.stack.link.take_output()
        self.crossed += [each for each in ((True, data), (False, output)) if each[1]]
        return output

    def _acted_on(self, news):
        for each in news:
            if isinstance(each, Delivered):
                list(self.image.acknowledge(each.outgoing.changes, each.outgoing.due))
            yield each


class Link104:
    """It acknowledges only when it is told to collect."""

    def __init__(self, wire, hear, _):
        self.wire, self.hear = wire, hear
        self.sent = self.received = self.acknowledged = 0
        self.controls = []

    def start(self):
        self._exchange(unnumbered(STARTDT))

    def stop(self):
        self.controls.clear()
        self._exchange(unnumbered(STOPDT))
        if self.received > self.acknowledged:
            assert STOPDT_CON not in self.controls
            self.collect()
        assert self.controls.count(STOPDT_CON) == 1

    def send(self, asdu):
        self.sent += 1
        self._exchange(i_frame(self.sent - 1, self.acknowledged, asdu))

    def collect(self):
        self.acknowledged = self.received
        self._exchange(s_frame(self.received))

    def _exchange(self, data):
        for frame in frames(self.wire.exchange(data)):
            if frame[2] & 1 == 0:
                assert int.from_bytes(frame[2:4], "little") >> 1 == self.received
                self.received += 1
                assert self.received - self.acknowledged <= self.wire.station.operator.k
                self.hear(frame[6:])
            elif frame[2] == TESTFR:
                self._exchange(unnumbered(TESTFR_CON))
            else:
                self.controls.append(frame[2])


class Link101:
    """FT 1.2 frames, on a line that loses one in six."""

    direction = 0

    def __init__(self, wire, hear, chance):
        self.wire, self.hear, self.chance = wire, hear, chance
        self.octets, self.count_bit = wire.station.operator.link_address_octets, 0

    def start(self):
        self._ask(0)
        self.count_bit = 0

    def stop(self):
        """The reset with which it starts again is its only way to stop. Before that, it asks for the status."""
        self._ask(9)

    def send(self, asdu):
        assert self._ask(3, asdu, counted=True)[0] & 15 == 0

    def _ask(self, function, asdu=b"", counted=False):
        self.count_bit ^= 0x20 * counted
        control = 0x40 | function | (0x10 | self.count_bit if counted else 0)
        while True:
            is_lost = function != 0 and self.chance.random() < 1 / 6
            answers = self._write(control, asdu)
            assert len(answers) == 1
            if not is_lost:
                return answers[0]

    def _write(self, control, asdu=b""):
        body = bytes([control | self.direction]) + (1).to_bytes(2, "little")[: self.octets] + asdu
        head = bytes([0x68, len(body), len(body), 0x68]) if asdu else b"\x10"
        return self._read(self.wire.exchange(head + body + bytes([sum(body) % 256, 0x16])))

    def _read(self, data):
        found = []
        while data:
            start, length = (1, 1 + self.octets) if data[0] == 0x10 else (4, data[1])
            body, end, data = data[start : start + length], data[start + length :][:2], data[start + length + 2 :]
            assert (end, body[0] & 0x80) == (bytes([sum(body) % 256, 0x16]), 0)
            found.append((body[0], body[1 + self.octets :]))
        return found


class Unbalanced(Link101):
    def collect(self):
        control, asdu = self._ask(self.chance.choice((10, 11)), counted=True)
        assert control & 0x4F == (8 if asdu else 9)
        if asdu:
            self.hear(asdu)


class Balanced(Link101):
    """It takes what the station sends at once, and answers it only when it is told to collect."""

    direction = 0x80

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.owed, self.their_count_bit = None, None

    def start(self):
        super().start()
        self.send(b"\xff")  # Any data, so that its next reset is not taken for an answer to the station's.

    def collect(self):
        owed, self.owed = self.owed, None
        if owed is None or self.chance.random() < 1 / 6:
            self.wire.seconds += 1
            self._read(self.wire.exchange())
        else:
            self._write(owed)

    def _ask(self, function, asdu=b"", counted=False):
        if function == 0:
            self.owed, self.their_count_bit = None, None  # As a master that has restarted.
        return super()._ask(function, asdu, counted)

    def _read(self, data):
        found = super()._read(data)
        for control, asdu in (each for each in found if each[0] & 0x40):
            self.owed = 11 if control & 15 == 9 else 0
            if control & 15 == 0:
                self.their_count_bit = 0
            elif asdu and control & 0x20 != self.their_count_bit:
                assert self.their_count_bit is not None, "data before the station has reset its direction"
                self.their_count_bit = control & 0x20
                self.hear(asdu)
        return [each for each in found if not each[0] & 0x40]


class Master:
    """The application layer: what it has asked, what it is owed, and its picture of the plant."""

    def __init__(self, station, seed):
        self.wire, self.chance, self.settings = Wire(station), random.Random(seed), station.operator
        self.truth, self.picture, self.steps_told = {POWER: 0, TAP: 0, ENERGY: 0}, {}, set()
        self.wire.image.update({"active_power": 0, "input:tap": 0, "input:energy": 0}, EPOCH)
        self.owed = Counter()
        """Answers, as (type, address, cause, negative), that the station has yet to give."""
        self.selected, self.to_answer, self.causes, self.announcements = {}, [], defaultdict(set), []
        self.reconnect()

    def run(self, steps):
        actions = {
            self.request: 10, self.collect: 20, self.change: 6, self.answer_a_command: 5, self.wait: 1,
            self.restart: 1, self.reconnect: 1,
        }  # fmt: skip
        for action in self.chance.choices(list(actions), list(actions.values()), k=steps):
            action()
        self.settle()
        assert not +self.owed, "requests were left without their answer"
        assert self.steps_told >= set(range(1, self.truth[TAP] + 1)), "a status change was lost"
        assert all(self.picture.get(ioa, 0) == self.truth[ioa] for ioa in (POWER, TAP))
        assert 0 in self.announcements
        return self

    def settle(self):
        while self.to_answer:
            self.answer_a_command()
        for _ in range(400):
            self.collect()
            if not +self.owed and not self.wire.stack.session.is_urgent and self.wire.image.start_is_announced:
                break
        for _ in range(30):
            self.collect()

    # The link

    def reconnect(self):
        self.wire.connect()
        kind = Link104 if self.settings.protocol == "iec104" else Balanced if self.settings.balanced else Unbalanced
        self.link = kind(self.wire, self.hear, self.chance)
        self._start()

    def restart(self):
        self.link.stop()
        self._start()

    def _start(self):
        self.owed, self.selected = Counter(), {}
        self.to_answer = [(command, stage, False) for command, stage, _ in self.to_answer]
        self.link.start()

    def collect(self):
        self.link.collect()

    def wait(self):
        """For longer than a selection lasts, and not so long that the link is lost."""
        self.settle()
        self.wire.seconds += 11

    # The plant, and the rest of the gateway

    def change(self):
        ioa = self.chance.choice(list(self.truth))
        self.truth[ioa] = value = min(self.truth[ioa] + 1, 63)
        if ioa == TAP:
            self.wire.image.queue([("input:tap", value)], self.wire.time, value, None)
        else:
            self.wire.image.update({"active_power" if ioa == POWER else "input:energy": value}, self.wire.time)
            self.wire.image.mark_due(["active_power", "input:energy"], self.chance.choice(("change", "cycle")))

    def answer_a_command(self):
        if not self.to_answer:
            return
        command, cause, is_still_awaited = self.to_answer.pop(0)
        went_well, session = self.chance.random() < 0.8, command.session
        (session.confirm if cause == 7 else session.terminate)(command.news, went_well)
        if is_still_awaited:
            self.owed[command.type, command.ioa, cause, not went_well] += 1
        if cause == 7 and went_well:
            self.to_answer.append((command, 10, is_still_awaited))

    # Requests

    def request(self):
        self.chance.choice((self._command, self._command, self._enquiry, self._enquiry, self._nonsense))()

    def _command(self):
        chance, now = self.chance, self.wire.seconds
        ioa, value = chance.choice(((LIMIT, 30), (LIMIT, 60), (LIMIT, 101), (TRIP, 1), (TRIP, 1)))
        selects, cause, age_s = chance.random() < 0.5, chance.choice((6, 6, 6, 8)), chance.choice((None, None, 2, 99))
        if self.selected and chance.random() < 0.6:
            ioa = chance.choice(list(self.selected))
            value, selects = self.selected[ioa][0], False
        element = struct.pack("<hB", value, 0x80 * selects) if ioa == LIMIT else bytes([value | 0x80 * selects])
        kind = (49 if ioa == LIMIT else 46) + (13 if age_s else 0)
        element += time_tag(self.wire.time - timedelta(seconds=age_s)) if age_s else b""
        selected, since = self.selected.pop(ioa, (None, -99))
        selected = selected if now - since <= 10 else None
        is_valid = value != 101 and age_s != 99
        is_executed = False
        if cause == 8:
            answer = 9, selected is None
        elif selects and is_valid:
            self.selected[ioa], answer = (value, now), (7, False)
        else:
            is_executed = is_valid and (selected == value or (selected is None and ioa == LIMIT))
            answer = 7, True
        self._send(kind, ioa, element, cause, *([] if is_executed else [answer]))
        assert len(self.wire.commanded) == is_executed
        if is_executed:
            self.to_answer.append((_Taken(self.wire.commanded.pop(), self.wire.stack.session, kind, ioa), 7, True))

    def _enquiry(self):
        done, refused = [(7, False), (10, False)], [(7, True)]
        kind, ioa, element, answers = self.chance.choice((
            (100, 0, bytes([20]), done), (100, 0, bytes([22]), done), (100, 0, bytes([23]), refused),
            (101, 0, bytes([5]), done), (101, 0, bytes([1]), done), (101, 0, bytes([0x45]), done),
            (101, 0, bytes([0xC5]), refused), (102, POWER, b"", []), (102, TAP, b"", []),
            (103, 0, time_tag(self.wire.time), done[:1]), (104, 0, b"\xaa\x55", done[:1]),
            (107, 0, bytes(2) + time_tag(self.wire.time), done[:1]), (105, 0, b"\x02", refused),
        ))  # fmt: skip
        if kind == 102:
            self.owed[102, ioa, 5, False] += 1
        self._send(kind, ioa, element, 5 if kind == 102 else 6, *answers)

    def _nonsense(self):
        match self.chance.choice((44, 45, 46, 47)):
            case 44:
                self._send(47, TRIP, b"\x01", 6, (44, True))
            case 45:
                self._send(46, TRIP, b"\x01", 3, (45, True))
            case 46:
                self._send(46, TRIP, b"\x01", 6, (46, True), common_address=9)
            case 47:
                self._send(46, 99, b"\x01", 6, (47, True))

    def _send(self, kind, ioa, element, cause, *answers, common_address=1):
        sizes = self.settings
        for answer in answers:
            self.owed[kind, ioa, *answer] += 1
        if not answers or answers[0][0] < 44:
            self.causes[kind].add(cause)
        header = cause.to_bytes(sizes.cause_octets, "little")
        header += common_address.to_bytes(sizes.common_address_octets, "little")
        self.link.send(bytes([kind, 1]) + header + ioa.to_bytes(sizes.ioa_octets, "little") + element)

    # Answers

    def hear(self, asdu):
        for each in objects(self._in_the_sizes_of_104(asdu)):
            if each.cause < 44:
                self.causes[each.type].add(each.cause)
            if each.type == 70:
                self.announcements.append(each.value)
            elif each.type >= 45 or each.cause == 5:
                answer = (102 if each.cause == 5 else each.type), each.ioa, each.cause, each.negative
                assert self.owed[answer] > 0, f"{answer} answers no request of this start"
                self.owed[answer] -= 1
            elif each.cause >= 20:
                asked_by = 101 if each.cause >= 37 else 100
                assert self.owed[asked_by, 0, 10, False] > 0, "data outside an interrogation"
            if each.type < 45 and each.ioa in self.truth:
                self._see(each)

    def _see(self, told):
        """Values only ever rise, so an older one is a smaller one. Only an event may come twice."""
        is_an_event = told.ioa == TAP and told.cause == 3
        if is_an_event:
            assert told.value == 1 or told.value - 1 in self.steps_told, "events out of order"
            self.steps_told.add(told.value)
        elif told.ioa != ENERGY:
            assert told.value >= self.picture.get(told.ioa, 0), "an older value after a newer one"
        assert told.value <= self.truth[told.ioa]
        self.picture[told.ioa] = told.value

    def _in_the_sizes_of_104(self, asdu):
        sizes = self.settings
        address_at = 2 + sizes.cause_octets
        body = asdu[address_at + sizes.common_address_octets :]
        size = sizes.ioa_octets + _ELEMENT_OCTETS[asdu[0]] if asdu[0] in _ELEMENT_OCTETS else len(body)
        widened = asdu[:3] + bytes(3)
        for start in range(0, len(body), size):
            one = body[start : start + size]
            widened += one[: sizes.ioa_octets].ljust(3, b"\0") + one[sizes.ioa_octets :]
        return widened


class _Taken:
    def __init__(self, news, session, kind, ioa):
        self.news, self.session, self.type, self.ioa = news, session, kind, ioa
