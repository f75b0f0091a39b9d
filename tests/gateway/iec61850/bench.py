"""A station's IED and its clients, joined without sockets, on a clock that the test moves.

In values, a structure is a tuple, an array a list, and a bit string is `Bits`. Names lack the IED's name.
"""

import itertools
import shutil
import struct
import subprocess
from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import NamedTuple

import pytest

from tests.stations import make_station
from tiepoint.gateway.iec61850.ied import Ied
from tiepoint.gateway.iec61850.mms import ber
from tiepoint.gateway.iec61850.mms.ber import encode, integer, text
from tiepoint.gateway.iec61850.model import Model
from tiepoint.gateway.iec61850.orders import Outcome
from tiepoint.gateway.iec61850.session import Session
from tiepoint.gateway.image import Reading
from tiepoint_proto.events import Moment

START = datetime(2027, 1, 4, tzinfo=UTC)
BRCB, URCB = "PLANT/LLN0$BR$brcbStates01", "PLANT/LLN0$RP$urcbMeasurements01"
LOCAL, POWER, CURVE = "PLANT/LLN0$ST$Loc", "PLANT/MMXU1$MX$TotW", "PLANT/FMAR1$SP$PairArr"
PAIRS = [(90.0, 48.0), (92.0, 0.0), (108.0, 0.0), (110.0, -48.0)]
DONE = "done"


class Bits(str):
    """Of 0 and 1."""


@dataclass(frozen=True)
class Refusal:
    """Of one variable ("access"), of a request ("error"), or of a PDU ("reject"), with the numbers of ISO 9506."""

    kind: str
    code: tuple[int, ...]


UNAVAILABLE, DENIED, WRONG_TYPE, UNSUPPORTED, NO_SUCH_VARIABLE, WRONG_VALUE = (
    Refusal("access", (code,)) for code in (2, 3, 7, 9, 10, 11)
)
UNDEFINED, EXISTS, INCONSISTENT, NO_ROOM, TOO_LONG, NOT_ALLOWED, NO_SUCH_OBJECT = (
    Refusal("error", code) for code in ((2, 1), (2, 5), (2, 6), (3, 4), (4, 3), (7, 1), (7, 2))
)


class Report(NamedTuple):
    """One report or segment. A field that it does not have is None."""

    id: str
    number: int | None
    time: bytes | None
    data_set: str | None
    overflow: bool | None
    entry_id: bytes | None
    conf_rev: int | None
    segment: int | None
    more_follow: bool | None
    included: list[int]
    names: list[str]
    values: list
    reasons: list[str]


# Requests


def data(value):
    match value:
        case ber.Element():
            return encode(*value)
        case list() | tuple():
            return encode(0xA1 if isinstance(value, list) else 0xA2, *map(data, value))
        case bool():
            return ber.boolean(0x83, value)
        case Bits():
            return ber.bits(0x84, int(value, 2), len(value))
        case int():
            return integer(0x85 if value < 0 else 0x86, value)
        case float():
            return encode(0x87, b"\x08", struct.pack(">f", value))
        case bytes():
            return encode(0x89, value)
    return text(0x8A, value)


def oper(value, number=1, is_test=False):
    return value, (3, b"rtu"), number, ber.Element(0x91, bytes(8)), is_test, Bits("00")


def object_name(name):
    if name.startswith("@"):
        return text(0x82, name[1:])
    return encode(0xA1, *(text(0x1A, each) for each in f"DER{name}".split("/")))


def alternate_access(step, *rest):
    """A step is a component, an index, a range, or `...` for all elements."""
    last = 0 if rest else 1
    match step:
        case str():
            selection = text(0x80 + last, step)
        case int():
            selection = integer(0x81 + last, step)
        case range():
            selection = encode(0xA2 + last, integer(0x80, step.start), integer(0x81, len(step)))
        case _:
            selection = encode(0x83 + last)
    return encode(0xA0, selection, encode(0x30, alternate_access(*rest))) if rest else selection


def listed(*variables):
    """Each is a name, or a tuple of a name and the steps of an alternate access."""
    encoded = []
    for variable in variables:
        name, *steps = (variable,) if isinstance(variable, str) else variable
        access = encode(0xA5, alternate_access(*steps)) if steps else b""
        encoded.append(encode(0x30, encode(0xA0, object_name(name)), access))
    return encode(0xA0, *encoded)


def read(*variables):
    return encode(0xA4, encode(0xA1, listed(*variables)))


def read_set(name):
    return encode(0xA4, ber.boolean(0x80, True), encode(0xA1, encode(0xA1, object_name(name))))


def write(*assignments):
    return encode(0xA5, listed(*(each for each, _ in assignments)), encode(0xA0, *(data(v) for _, v in assignments)))


def name_list(object_class, scope="", after=""):
    """The scope is a logical device, "@" for the association, or "" for the server."""
    scopes = {"": encode(0x80), "@": encode(0x82)}
    within = scopes.get(scope) or text(0x81, f"DER{scope}")
    return encode(
        0xA1, encode(0xA0, integer(0x80, object_class)), encode(0xA1, within), text(0x82, after) * bool(after)
    )


def describe(name):
    return encode(0xA6, encode(0xA0, object_name(name)))


def define(name, *members):
    return encode(0xAB, object_name(name), listed(*members))


def members_of(name):
    return encode(0xAC, object_name(name))


def delete(*names):
    return encode(0xAD, encode(0xA1, *map(object_name, names)))


def confirmed(invoke_id, service):
    return encode(0xA0, integer(0x02, invoke_id), service)


def packet(tpdu):
    return struct.pack(">BxH", 3, len(tpdu) + 4) + tpdu


def message(spdu):
    return packet(b"\x02\xf0\x80" + spdu)


def presented(context, value):
    return encode(0x61, encode(0x30, integer(0x02, context), encode(0xA0, value)))


def framed(pdu):
    return message(b"\1\0\1\0" + presented(3, pdu))


def greeting(pdu_size=65000):
    """Asks for a transport connection with TPDUs of 1024 octets, and then for an association."""
    detail = integer(0x80, 1), ber.bits(0x81, 0b11110001000, 11), ber.bits(0x82, 0, 85)
    initiate = encode(0xA8, integer(0x80, pdu_size), integer(0x81, 5), integer(0x82, 5), encode(0xA4, *detail))
    information = encode(0xBE, encode(0x28, integer(0x02, 3), encode(0xA0, initiate)))
    associate = encode(0x60, encode(0xA1, encode(0x06, b"\x28\xca\x22\x02\x03")), information)
    contexts = (
        encode(0x30, integer(0x02, number), encode(0x06, syntax), encode(0x30, encode(0x06, b"\x51\x01")))
        for number, syntax in ((1, b"\x52\x01\x00\x01"), (3, b"\x28\xca\x22\x02\x01"))
    )
    mode = encode(0xA0, integer(0x80, 1))
    connect = encode(0x31, mode, encode(0xA2, encode(0xA4, *contexts), presented(1, associate)))
    session = b"\x14\2\0\2" + bytes([193, len(connect)]) + connect
    return packet(b"\x09\xe0\0\0\0\7\0\xc0\1\x0a") + message(bytes([13, len(session)]) + session)


# Answers


def value_of(element):
    match element.tag:
        case 0x80:
            return Refusal("access", (element.integer(),))
        case 0x81:
            return DONE
        case 0xA1:
            return [*map(value_of, element.members())]
        case 0xA2:
            return tuple(map(value_of, element.members()))
        case 0x83:
            return any(element.content)
        case 0x84:
            bits = "".join(f"{octet:08b}" for octet in element.content[1:])
            return Bits(bits[: len(bits) - element.content[0]])
        case 0x85 | 0x86:
            return element.integer()
        case 0x87:
            return struct.unpack(">xf", element.content)[0]
        case 0x8A:
            return element.text()
    return element.content


def result_of(service):
    match service.tag:
        case 0xA1:
            names, more_follows = service.members()
            return [each.text() for each in names.members()], any(more_follows.content)
        case 0xA4:
            return [*map(value_of, service.members()[-1].members())]
        case 0xA5:
            return [*map(value_of, service.members())]
        case 0xAC:
            is_deletable, members = service.members()
            return any(is_deletable.content), encode(0xA0, members.content)
        case 0xAD:
            return tuple(each.integer() for each in service.members())
    return DONE


def report_of(values):
    values = deque(values)
    report_id, options = values.popleft(), values.popleft()

    def optional(bit, count):
        return [values.popleft() for _ in range(count if options[bit] == "1" else 0)]

    heading = [(optional(bit, 1) or [None])[0] for bit in (1, 2, 4, 6, 7, 8, 9, 9)]
    included = [position for position, bit in enumerate(values.popleft()) if bit == "1"]
    names = [name.removeprefix("DER") for name in optional(5, len(included))]
    members = [values.popleft() for _ in included]
    reasons = optional(3, len(included))
    assert not values
    return Report(report_id, *heading, included, names, members, reasons)


@cache
def enel(queue_length=1000):
    return make_station(profile="enel", operator={"queue_length": queue_length})


class Bench:
    """The IED, the plant behind it, and the clock."""

    def __init__(self, station=None, seconds=0.0):
        self.seconds = seconds
        self.ied = Ied(Model(station or enel()), self.now)
        self.points = {point.key: point for point in self.ied.model.station.profile.points}
        self.ied.show_curve(self.points["q_of_u_curve"], tuple(PAIRS), self.now)
        self.traffic = {}
        """For each connection, what went over it: whether to the server, and the octets."""

    @property
    def now(self):
        return Moment(START + timedelta(seconds=self.seconds), "boot", self.seconds)

    def show(self, key, *values):
        """Each is a change of its own. None makes the point invalid."""
        for value in values:
            reading = Reading(self.points[key], value or 0, value is not None, self.now.at)
            self.ied.show([reading], [reading], self.now)

    def wait(self, seconds):
        end = self.seconds + seconds
        while self.ied.due <= end:
            self.seconds = max(self.seconds, self.ied.due)
            self.ied.tick(self.now)
        self.seconds = end

    def connect(self, pdu_size=65000, address="10.0.0.1"):
        return Peer(self, pdu_size, address)


class Peer:
    """A client. It checks the size of every TPDU and PDU that it gets."""

    def __init__(self, bench, pdu_size, address):
        self.bench, self.pdu_size, self.session = bench, pdu_size, Session(bench.ied, address)
        self.answers, self.control_errors, self.orders = deque(), [], []
        self._reports, self._invoke_ids = [], itertools.count(1)
        self._traffic = bench.traffic[self] = []
        self.feed(greeting(pdu_size))
        self.greeted = self.output()

    def feed(self, octets):
        self._traffic.append((True, octets))
        self.session.receive(octets)
        while self.session.serve_next(self.bench.now):
            pass

    def request(self, service):
        """Its invoke ID, and its octets."""
        invoke_id = next(self._invoke_ids)
        return invoke_id, framed(confirmed(invoke_id, service))

    def output(self):
        octets, messages = self.session.take_output(), [b""]
        self._traffic.append((False, octets))
        while octets:
            length = int.from_bytes(octets[2:4])
            tpdu, octets = octets[4:length], octets[length:]
            assert len(tpdu) <= 1024
            if tpdu[1] == 0xF0:
                messages[-1] += tpdu[3:]
                messages += [b""] * (tpdu[2] >> 7)
        return messages[:-1]

    def listen(self):
        for each in self.output():
            pdu = ber.decode(each[4:]).only_member().fields()[0xA0]
            assert len(pdu.content) <= self.pdu_size
            self._hear(pdu.only_member())

    def _hear(self, pdu):
        match pdu.tag, pdu.members():
            case 0xA1, [invoke_id, service]:
                self.answers.append((invoke_id.integer(), result_of(service)))
            case 0xA2, [invoke_id, error]:
                code = error.only_member().only_member()
                self.answers.append((invoke_id.integer(), Refusal("error", (code.tag - 0x80, code.integer()))))
            case 0xA4, [*invoke_id, reason]:
                refusal = Refusal("reject", (reason.tag - 0x80, reason.integer()))
                self.answers.append((invoke_id[0].integer() if invoke_id else None, refusal))
            case 0xA3, [report]:
                named, results = report.members()
                values = [*map(value_of, results.members())]
                if named.tag == 0xA1:
                    self._reports.append(report_of(values))
                else:
                    self.control_errors += values
            case tag, _:
                assert tag == 0x8C
                self.answers.append((None, "concluded"))

    def ask(self, service, outcome=Outcome.STORED):
        invoke_id, octets = self.request(service)
        self.feed(octets)
        while self.session.order:
            self.orders.append(self.session.order)
            self.session.conclude_order(outcome, self.bench.now)
        self.listen()
        answered, result = self.answers.popleft()
        assert (answered, len(self.answers)) == (invoke_id, 0)
        return result

    def get(self, *variable):
        result = self.ask(read(variable))
        return result if isinstance(result, Refusal) else result[0]

    def set(self, variable, value, outcome=Outcome.STORED):
        return self.ask(write((variable, value)), outcome)[0]

    def configure(self, block, **attributes):
        """In one request, all of which must succeed."""
        results = self.ask(write(*((f"{block}${name}", value) for name, value in attributes.items())))
        assert results == [DONE] * len(attributes)

    def reports(self, most=10_000):
        """Those since the last call."""
        for _ in range(most):
            if not self.session.send_report():
                break
        self.listen()
        reports, self._reports = self._reports, []
        return reports

    def drop(self):
        self.session.close("the connection is lost", self.bench.now)


def told(reports, name=LOCAL):
    """The values of a status, in their order."""
    return [value[0] for each in reports for n, value in zip(each.names, each.values, strict=True) if n == name]


def tshark(connections):
    """The summary of each packet of the server's that tshark reads as MMS, and of each that it complains of."""
    if not shutil.which("tshark"):
        pytest.skip("it needs tshark")
    packets = []
    for port, traffic in enumerate(connections, 20000):
        sequence = {True: 1, False: 1}
        for to_server, stream in traffic:
            for octets in (stream[at : at + 30000] for at in range(0, len(stream), 30000)):
                ports = (port, 102) if to_server else (102, port)
                tcp = struct.pack(">HHIIBBH4x", *ports, sequence[to_server], sequence[not to_server], 0x50, 0x18, 65535)
                ip = struct.pack(">BxH4xBB2x4s4s", 0x45, 40 + len(octets), 64, 6, b"\x7f\0\0\1", b"\x7f\0\0\1")
                packets.append(struct.pack("<8xII", *[40 + len(octets)] * 2) + ip + tcp + octets)
                sequence[to_server] += len(octets)
    raw_ip = struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 101)
    fields = "-e", "frame.protocols", "-e", "_ws.expert.message", "-e", "_ws.malformed", "-e", "_ws.col.Info"
    done = subprocess.run(
        ["tshark", "-n", "-r", "-", "-Y", "tcp.srcport == 102", "-T", "fields", *fields],
        input=raw_ip + b"".join(packets),
        capture_output=True,
        check=True,
    )
    rows = [line.split("\t") for line in done.stdout.decode().splitlines()]
    return [row[3] for row in rows if ":mms" in row[0]], [row for row in rows if row[1] or row[2]]
