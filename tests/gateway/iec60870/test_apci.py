import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.iec104 import STARTDT, STARTDT_CON, STOPDT, STOPDT_CON, TESTFR, TESTFR_CON, i_frame, s_frame, u_frame
from tests.stations import make_station
from tiepoint.gateway.iec60870.apci import Link
from tiepoint.gateway.iec60870.link import Acknowledged, LinkError, State

SETTINGS = make_station().operator


def feed(link, data, now=0):
    return list(link.receive(data, now))


@pytest.fixture
def link():
    link = Link(SETTINGS, 0)
    assert feed(link, u_frame(STARTDT)) == [State.STARTED]
    assert link.take_output() == u_frame(STARTDT_CON)
    return link


def test_sequence_numbers_pass_32767(link):
    for number in range(33_000):
        link.send(b"out", 0)
        assert link.take_output() == i_frame(number, number, b"out")
        assert feed(link, i_frame(number, number + 1, b"in")) == [Acknowledged(1), b"in"]


def test_with_k_frames_unacknowledged_it_stops_sending_and_closes_after_t1(link):
    for _ in range(12):
        assert link.can_send
        link.send(b"x", 1)
    assert not link.can_send
    assert link.tick(15.9) == 16
    with pytest.raises(LinkError, match="t1"):
        link.tick(16)


def test_t1_runs_from_the_oldest_frame_still_unacknowledged(link):
    link.send(b"x", 0)
    link.send(b"y", 4)
    feed(link, s_frame(1), 5)
    assert link.tick(16) == 19
    assert link.round_trip_s == 5


def test_it_acknowledges_after_w_frames_or_after_t2(link):
    feed(link, b"".join(i_frame(number, 0, b"x") for number in range(9)))
    link.tick(9.9)
    assert link.take_output() == s_frame(8)
    link.tick(10)
    assert link.take_output() == s_frame(9)


def test_a_test_frame_goes_out_only_after_t3_of_silence(link):
    feed(link, s_frame(0), 19)
    assert (link.tick(20), link.take_output()) == (39, b"")
    assert (link.tick(39), link.take_output()) == (54, u_frame(TESTFR))
    feed(link, u_frame(TESTFR_CON), 40)
    link.tick(60)
    with pytest.raises(LinkError, match="t1"):
        link.tick(75)


def test_stopdt_is_confirmed_only_when_nothing_is_outstanding(link):
    link.send(b"x", 0)
    link.take_output()
    assert (feed(link, u_frame(STOPDT)), link.take_output(), link.can_send) == ([], b"", False)
    assert feed(link, s_frame(1)) == [Acknowledged(1), State.STOPPED]
    assert link.take_output() == u_frame(STOPDT_CON)


def test_a_command_before_startdt_is_not_passed_on():
    with pytest.raises(LinkError, match="outside STARTDT"):
        next(Link(SETTINGS, 0).receive(i_frame(0, 0, b"x"), 0))


def test_an_acknowledgement_ends_a_link_that_is_stopped(link):
    assert feed(link, u_frame(STOPDT)) == [State.STOPPED]
    for stopped in (link, Link(SETTINGS, 0)):
        with pytest.raises(LinkError, match="acknowledged data outside STARTDT"):
            feed(stopped, s_frame(0))


@pytest.mark.parametrize(
    "frame",
    [b"GET /", b"\x68\x02", b"\x68\xfe", i_frame(5, 0, b"x"), s_frame(3), u_frame(0x0F), b"\x68\x05\x01\0\0\0\0"],
)
def test_a_broken_frame_ends_the_link(link, frame):
    with pytest.raises(LinkError):
        feed(link, frame)


@given(st.lists(st.integers(1, 30)))
def test_frames_give_the_same_result_however_they_are_split(sizes):
    data = u_frame(STARTDT) + i_frame(0, 0, b"one") + u_frame(TESTFR) + i_frame(1, 0, b"two") + b"\x68"
    link, seen = Link(SETTINGS, 0), []
    for size in [*sizes, len(data)]:
        seen, data = seen + feed(link, data[:size]), data[size:]
    assert seen == [State.STARTED, b"one", b"two"]
    assert link.take_output() == u_frame(STARTDT_CON) + u_frame(TESTFR_CON)
