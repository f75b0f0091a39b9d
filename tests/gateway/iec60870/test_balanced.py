"""The balanced 101 link, with frames written from the standard."""

import pytest

from tests.gateway.iec60870.test_unbalanced import ACK, FCB, RESET, SEND, STATUS, frame
from tests.stations import make_station
from tiepoint.gateway.iec60870.balanced import BalancedLink
from tiepoint.gateway.iec60870.link import Acknowledged, State

SETTINGS = make_station(profile="loebau", operator={"balanced": True}).operator
DIR, DFC, BUSY, STATUS_OF_LINK = 0x80, 0x10, 1, 11


class Line:
    def __init__(self):
        self.link, self.heard, self.now = BalancedLink(SETTINGS, 0), [], 0

    def says(self, data):
        self.heard += [each for each in self.link.receive(data, self.now) if each is not None]
        return self.link.take_output()

    def waits(self, seconds):
        self.now += seconds
        self.link.tick(self.now)
        return self.link.take_output()

    def sends(self, asdu):
        assert self.link.can_send
        self.link.send(asdu, self.now)
        return self.link.take_output()


@pytest.fixture
def line():
    line = Line()
    assert line.link.take_output() == frame(STATUS)
    assert line.says(frame(DIR | STATUS_OF_LINK)) == frame(RESET)
    assert (line.says(frame(DIR | ACK)), line.heard) == (b"", [State.STARTED])
    line.heard.clear()
    return line


def test_a_frame_is_repeated_until_it_is_acknowledged_and_the_next_has_the_other_count_bit(line):
    assert line.sends(b"one") == frame(SEND | FCB, b"one")
    assert (line.link.can_send, line.waits(0.9), line.waits(0.1)) == (False, b"", frame(SEND | FCB, b"one"))
    assert (line.says(frame(DIR | BUSY)), line.heard, line.waits(1)) == (b"", [], frame(SEND | FCB, b"one"))
    line.says(b"\xe5")
    assert (line.heard, line.sends(b"two")) == ([Acknowledged(1)], frame(SEND, b"two"))


def test_an_octet_of_a_damaged_frame_is_not_taken_for_the_single_character(line):
    line.sends(b"one")
    line.says(b"\x00" + frame(DIR | SEND, b"\xe5")[1:])
    assert line.heard == []


def test_a_repeated_command_is_acknowledged_again_and_taken_once(line):
    assert [line.says(frame(DIR | SEND | FCB, b"trip")) for _ in range(2)] == [frame(ACK)] * 2
    assert line.heard == [b"trip"]


def test_nothing_is_sent_while_the_master_is_full(line):
    line.sends(b"one")
    assert line.says(frame(DIR | DFC | ACK)) == frame(STATUS)
    for _ in range(40):
        line.says(frame(DIR | DFC | STATUS_OF_LINK))
        assert (line.link.can_send, line.waits(1)) == (False, frame(STATUS))
    line.says(frame(DIR | STATUS_OF_LINK))
    assert (line.link.can_send, line.link.state) == (True, State.STARTED)


def test_a_master_that_does_not_answer_loses_the_link_and_its_commands_are_not_taken(line):
    assert (line.waits(19.9), line.waits(0.1)) == (b"", frame(STATUS))
    line.waits(30)
    assert line.link.state is State.STOPPED
    assert (line.says(frame(DIR | SEND | FCB, b"trip")), line.heard) == (frame(BUSY), [])


def test_a_reset_that_answers_the_stations_own_does_not_start_another_but_a_restart_does(line):
    assert (line.says(frame(DIR | RESET)), line.heard) == (frame(ACK), [])
    assert (line.says(frame(DIR | RESET)), line.heard) == (frame(ACK) + frame(STATUS), [State.STOPPED, State.STARTED])


def test_a_poll_is_not_implemented_and_frames_without_the_direction_bit_are_not_the_masters(line):
    assert line.says(frame(DIR | 0x5B)) == frame(15)
    assert (line.says(frame(SEND | FCB, b"limit")), line.heard) == (b"", [])
