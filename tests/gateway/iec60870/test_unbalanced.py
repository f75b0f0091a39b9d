"""The unbalanced 101 link, with frames written from the standard."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.stations import make_station
from tiepoint.gateway.iec60870.link import Acknowledged, State
from tiepoint.gateway.iec60870.unbalanced import UnbalancedLink

SETTINGS = make_station(profile="loebau").operator
RESET, STATUS, SEND, CLASS_1, CLASS_2, FCB = 0x40, 0x49, 0x53, 0x5A, 0x5B, 0x20
ACK, DATA, NO_DATA, ACD = 0, 8, 9, 0x20


def frame(control, asdu=b"", address=1):
    body = bytes([control, address]) + asdu
    return (bytes([0x68, len(body), len(body), 0x68]) if asdu else b"\x10") + body + bytes([sum(body) % 256, 0x16])


class Line:
    def __init__(self):
        self.urgent, self.cyclic, self.heard, self.now = [], [], [], 0
        self.link = UnbalancedLink(SETTINGS, 0, lambda: bool(self.urgent))
        assert self.ask(frame(RESET)) == frame(ACK)
        self.heard.clear()

    def ask(self, data, after_s=0.01):
        self.now += after_s
        for happening in self.link.receive(data, self.now):
            self.heard += [happening] if happening is not None else []
            if self.link.can_send and (waiting := self.urgent or self.cyclic):
                self.link.send(waiting.pop(0), self.now)
        return self.link.take_output()


@pytest.fixture
def line():
    return Line()


def test_class_1_data_is_announced_and_cyclic_data_waits_for_class_2(line):
    line.urgent, line.cyclic = [b"one", b"two"], [b"cycle"]
    assert line.ask(frame(STATUS)) == frame(11 | ACD)
    assert line.ask(frame(CLASS_1 | FCB)) == frame(DATA | ACD, b"one")
    assert line.ask(frame(CLASS_1)) == frame(DATA, b"two")
    assert line.ask(frame(CLASS_1 | FCB)) == frame(NO_DATA)
    assert line.ask(frame(CLASS_2)) == frame(DATA, b"cycle")
    assert line.heard == [Acknowledged(1)] * 2


def test_a_repeated_command_is_answered_again_and_taken_once(line):
    assert [line.ask(frame(SEND | FCB, b"trip")) for _ in range(3)] == [frame(ACK)] * 3
    assert line.heard == [b"trip"]


def test_a_repeated_poll_gets_the_same_data_and_acknowledges_nothing(line):
    line.urgent = [b"one", b"two"]
    assert line.ask(frame(CLASS_1 | FCB)) == line.ask(frame(CLASS_1 | FCB))
    assert (line.heard, line.urgent) == ([], [b"two"])


def test_other_stations_traffic_is_not_answered_and_a_broadcast_is_taken_in_silence(line):
    others = frame(SEND | FCB, frame(STATUS), address=2), frame(DATA, b"theirs"), b"\xe5", frame(0x44, b"time", 255)
    assert [line.ask(each) for each in others] == [b""] * 4
    assert line.heard == [b"time"]


def test_a_request_that_the_line_has_moved_on_from_is_not_answered(line):
    assert line.ask(frame(STATUS) + frame(STATUS, address=2)) == b""


def test_a_frame_may_arrive_an_octet_at_a_time(line):
    assert b"".join(line.ask(bytes([octet])) for octet in frame(SEND | FCB, b"slow")) == frame(ACK)


@given(st.integers(0, 8 * 15 - 1), st.booleans())
def test_a_damaged_or_cut_frame_costs_only_itself(bit, is_cut):
    line, good = Line(), frame(SEND | FCB, b"command")
    damaged = good[: bit // 8] if is_cut else (int.from_bytes(good) ^ 1 << bit).to_bytes(len(good))
    assert (line.ask(damaged), line.heard) == (b"", [])
    assert (line.ask(good, after_s=0.3), line.heard) == (frame(ACK), [b"command"])


def test_noise_just_before_a_frame_does_not_cost_it(line):
    assert line.ask(b"\x00\x10\x68\xff\x16" + frame(STATUS)) == frame(11)


def test_the_link_is_lost_when_only_others_are_polled_and_returns_with_a_poll(line):
    line.ask(frame(CLASS_2 | FCB, address=2), after_s=31)
    line.link.tick(line.now)
    assert line.link.state is State.STOPPED
    assert (line.ask(frame(CLASS_2)), line.heard) == (frame(NO_DATA), [State.STARTED])


def test_after_an_outage_a_repeated_poll_gets_no_old_data_and_a_repeated_command_is_still_taken_once(line):
    line.urgent = [b"closed"]
    line.ask(frame(CLASS_1 | FCB))
    line.link.tick(line.now + 31)
    assert line.ask(frame(CLASS_1 | FCB), after_s=31) == frame(NO_DATA)
    line.ask(frame(SEND, b"trip"))
    line.link.tick(line.now + 31)
    assert (line.ask(frame(SEND, b"trip"), after_s=31), line.heard.count(b"trip")) == (frame(ACK), 1)


@pytest.mark.parametrize(
    "request_", [frame(0x80 | RESET), frame(0x80 | SEND | FCB, b"limit"), frame(0x52), frame(0x4C)]
)
def test_a_service_of_balanced_mode_is_not_implemented_and_does_nothing(line, request_):
    assert (line.ask(request_), line.heard) == (frame(15), [])


def test_a_master_in_balanced_mode_does_not_bring_the_link_up():
    link = UnbalancedLink(SETTINGS, 0, bool)
    assert (list(link.receive(frame(0x80 | RESET), 0)), link.state) == ([], State.STOPPED)
