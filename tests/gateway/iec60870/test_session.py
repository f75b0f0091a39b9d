import contextlib
import struct
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.iec104 import INTERROGATION, INVALID, OVERFLOW, asdu, double, objects, set_point, single, time_tag
from tests.stations import make_station
from tiepoint.gateway.iec60870.asdu import MalformedError
from tiepoint.gateway.iec60870.session import Commanded, Now, Refused, Session, Synchronised
from tiepoint.gateway.image import Image
from tiepoint_proto.vocabulary import Control

NOW = datetime(2027, 1, 4, 10, 0, tzinfo=UTC)
STATION = make_station()


class Bench:
    def __init__(self, station=STATION, announced=True):
        self.station, self.image, self.position = station, Image(station, NOW), 0
        self.image.set_contact(True)
        self.image.start_is_announced = announced

    def start(self):
        self.session = Session(self.station, self.image)
        self.session.start()
        return self

    def changes(self, **values):
        self.position += 1
        self.image.queue(values.items(), NOW, self.position, None)

    def measures(self, why="change", **values):
        self.image.update(values, NOW)
        self.image.mark_due(values, why)

    def sent(self, acknowledged=True):
        self.outgoing = list(iter(self.session.next, None))
        for each in self.outgoing if acknowledged else ():
            list(self.image.acknowledge(each.changes, each.due))
        return [found for each in self.outgoing for found in objects(each.asdu)]

    def ask(self, data, now=NOW, seconds=0):
        self.result = self.session.receive(data, Now(seconds, now))
        return self.sent()

    def answers(self, data, **when):
        return [(each.cause, each.negative) for each in self.ask(data, **when)]


@pytest.fixture
def bench():
    return Bench().start()


def test_an_interrogation_confirms_packs_every_monitored_point_and_terminates(bench):
    first, *data, last = bench.ask(INTERROGATION)
    assert (first.cause, last.cause, {each.cause for each in data}) == (7, 10, {20})
    assert sorted(each.ioa for each in data) == [*range(100, 133), *range(501, 513)]
    assert len(bench.outgoing) == 6


def test_an_interrogation_never_gives_an_older_value_after_a_newer_one():
    bench = Bench()
    bench.changes(breaker_position=2)
    bench.changes(breaker_position=1)
    sent = bench.start().ask(INTERROGATION)
    assert (sent[0].cause, sent[-1].cause) == (7, 10)
    assert [(each.cause, each.value) for each in sent if each.ioa == 100] == [(3, 2), (3, 1), (20, 1)]


def test_a_time_tagged_point_is_interrogated_with_its_untagged_type():
    bench = Bench(make_station(points={"100": {"type": "M_DP_TB_1"}})).start()
    bench.changes(breaker_position=2)
    spontaneous, interrogated = (each for each in bench.ask(INTERROGATION) if each.ioa == 100)
    assert (spontaneous.type, spontaneous.time) == (31, bytes([0, 0, 0, 10, 4 | 1 << 5, 1, 27]))
    assert (interrogated.type, interrogated.cause) == (3, 20)


def test_without_a_master_a_flood_of_measurements_evicts_no_status_change():
    bench = Bench()
    bench.changes(breaker_position=1)
    bench.changes(overvoltage=1)
    for kw in range(5000):
        bench.measures(active_power=kw)
    assert [(each.ioa, each.value) for each in bench.start().sent()] == [(100, 1), (112, 1), (501, 4999)]
    assert not bench.image.overflowed


def test_an_overflow_is_noticed_and_the_master_still_ends_with_the_right_state():
    bench = Bench(make_station(operator={"queue_length": 3}))
    bench.changes(breaker_position=1)
    for value in (1, 0, 1):
        bench.changes(overvoltage=value)
    assert bench.image.overflowed
    assert [(each.ioa, each.value) for each in bench.start().sent()] == [(112, 1), (112, 0), (112, 1), (100, 1)]


def test_what_a_dead_link_left_unacknowledged_is_sent_again_first_and_in_order(bench):
    bench.changes(local_mode=1)
    bench.sent()
    bench.changes(overvoltage=1)
    bench.changes(breaker_position=1)
    bench.measures(active_power=5)
    bench.sent(acknowledged=False)
    bench.session.stop()
    bench.changes(overvoltage=0)
    assert [(each.ioa, each.value) for each in bench.start().sent()] == [(112, 1), (100, 1), (112, 0), (501, 5)]


def test_a_read_gets_only_the_value(bench):
    bench.image.update({"frequency": 49.98}, NOW)
    assert [each[:5] for each in bench.ask(asdu(102, 509, cause=5))] == [(11, 5, False, 509, 4998)]


def test_the_cycle_is_sent_as_periodic(bench):
    bench.measures("cycle", active_power=5)
    assert [each.cause for each in bench.sent()] == [1]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (asdu(47, 201, b"\x01"), 44),
        (asdu(200, 1, b"anything at all"), 44),
        (asdu(45, 203, b"\x01", cause=3), 45),
        (asdu(45, 203, b"\x01", common_address=9), 46),
        (asdu(45, 203, b"\x01", common_address=0xFFFF), 46),
        (single(999, 1), 47),
        (single(301, 1), 47),
        (asdu(102, 301, cause=5), 47),
    ],
)
def test_what_is_unknown_is_mirrored_negative_with_its_cause(bench, data, cause):
    bench.ask(data)
    assert [each.asdu for each in bench.outgoing] == [data[:2] + bytes([0x40 | cause]) + data[3:]]
    assert not isinstance(bench.result, Commanded)


@pytest.mark.parametrize(
    ("data", "control", "value"),
    [
        (set_point(301, 700), Control.LIMIT_KW, 700),
        (set_point(301, 0), Control.LIMIT_KW, 0),
        (set_point(301, 30_000), Control.LIMIT_KW, 30_000),
        (set_point(301, -1), Control.LIMIT_KW, None),
        (set_point(302, 100), Control.LIMIT_PERCENT, 100),
        (set_point(303, 300), Control.Q_KVAR, -300),
        (set_point(303, 0), Control.Q_KVAR, None),
        (set_point(304, -16384, 48), Control.COS_PHI, 0.5),
        (set_point(304, 32767, 48), Control.COS_PHI, 1),
        (set_point(304, -32768, 48), Control.COS_PHI, 1),
        (set_point(304, 0, 48), Control.COS_PHI, None),
        (double(201, 1), Control.OPEN_BREAKER, 1),
        (double(202, 2), Control.FULL_CUT, 1),
        (double(202, 1), Control.FULL_CUT, 0),
        (single(206, 1 | 1 << 2), Control.LFSM_O_ON, 1),
    ],
)
def test_a_valid_command_is_not_answered_until_it_is_stored(bench, data, control, value):
    assert bench.ask(data) == []
    assert (bench.result.command.control, bench.result.command.value) == (control, value)
    bench.session.confirm(bench.result, stored=True)
    assert [(each.cause, each.negative) for each in bench.sent()] == [(7, False)]


@pytest.mark.parametrize("carried_out", [True, False])
def test_a_termination_says_whether_the_command_was_carried_out(bench, carried_out):
    bench.ask(double(201, 1))
    bench.session.terminate(bench.result, carried_out)
    assert [(each.ioa, each.cause, each.negative) for each in bench.sent()] == [(201, 10, not carried_out)]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (set_point(302, 101), "above 100"),
        (set_point(302, -2), "below 0"),
        (set_point(301, -2), "below 0"),
        (set_point(305, 5), "not one of"),
        (set_point(301, 500, qualifier=0x80), "select"),
        (double(201, 0x81), "select"),
        (asdu(46, 201, b"\x01", cause=0x86), "test"),
        *((double(201, state), "not one of") for state in (0, 2, 3)),
        *((double(202, state), "not one of") for state in (0, 3)),
    ],
)
def test_an_invalid_command_gets_a_negative_confirmation_and_a_reason(bench, data, reason):
    assert [(each.cause, each.negative) for each in bench.ask(data)] == [(7, True)]
    assert reason in bench.result.reason


def test_the_breaker_is_refused_in_local_mode_even_if_that_signal_has_gone_invalid(bench):
    bench.changes(local_mode=1)
    bench.changes(local_mode=None)
    bench.ask(double(201, 1))
    assert isinstance(bench.result, Refused)


def test_a_command_with_a_time_tag_keeps_it(bench):
    bench.ask(asdu(62, 301, struct.pack("<hB", 5, 0) + time_tag(NOW - timedelta(seconds=2))))
    assert bench.result.sent_at == NOW - timedelta(seconds=2)


@pytest.mark.parametrize(
    ("key", "values", "count", "quality"),
    [
        ("voltage_12", [20.004], 2000, 0),
        ("current_1", [51.44], 514, 0),
        ("active_power", [40_000], 32767, OVERFLOW),
        ("active_power", [-40_000], -32768, OVERFLOW),
        ("active_power", [812, None], 812, INVALID),
        ("power_factor", [1], 32767, 0),
        ("power_factor", [-0.95], 31130, 0),
        ("earthing_position", [None], 0, INVALID),
    ],
)
def test_a_value_is_scaled_clamped_and_flagged(bench, key, values, count, quality):
    for value in values:
        bench.measures(**{key: value})
    assert [(each.value, each.quality) for each in bench.sent()] == [(count, quality)]


def test_out_of_contact_the_master_sees_118_and_invalid_bits(bench):
    bench.image.update({"active_power": 900, "equipment_fault": 0}, NOW)
    bench.image.set_contact(False)
    assert {(each.ioa, each.value, each.quality) for each in bench.sent()} == {(501, 900, INVALID), (118, 1, 0)}
    bench.image.set_contact(True)
    assert {(each.ioa, each.value, each.quality) for each in bench.sent()} == {(501, 900, 0), (118, 0, 0)}


@pytest.mark.parametrize(
    ("local", "summer", "near", "utc"),
    [
        ("2027-01-04T12:00", False, "2027-01-04T00:00", "2027-01-04T10:00"),
        ("2027-07-04T12:00", True, "2027-07-04T00:00", "2027-07-04T09:00"),
        ("2027-07-04T12:00", False, "2027-07-04T00:00", "2027-07-04T09:00"),
        ("2027-10-31T03:30", True, "2027-10-31T01:30", "2027-10-31T00:30"),
        ("2027-10-31T03:30", False, "2027-10-31T00:31", "2027-10-31T00:30"),
        ("2027-10-31T03:30", False, "2027-10-31T01:29", "2027-10-31T01:30"),
    ],
)
def test_a_masters_local_time_becomes_utc_with_or_without_the_summer_bit(local, summer, near, utc):
    bench = Bench(make_station(operator={"time_zone": "Europe/Athens"})).start()
    (answer,) = bench.ask(
        asdu(103, 0, time_tag(datetime.fromisoformat(local), summer)), datetime.fromisoformat(near + "Z")
    )
    assert (answer.cause, answer.negative) == (7, False)
    assert bench.result == Synchronised(datetime.fromisoformat(utc + "Z"))


def test_an_impossible_time_is_refused_and_a_truncated_one_is_malformed(bench):
    assert bench.ask(asdu(103, 0, bytes([0, 0, 0, 0, 31, 2, 27])))[0].negative
    assert bench.result is None
    with pytest.raises(MalformedError):
        bench.ask(asdu(103, 0, b"\0\0\0"))


@given(
    st.sampled_from([45, 46, 48, 49, 58, 62, 100, 101, 102, 103, 105, 107]),
    st.sampled_from([0, 201, 301, 304]),
    st.binary(max_size=11),
)
def test_any_asdu_is_answered_or_called_malformed(type_id, ioa, element):
    bench = Bench().start()
    with contextlib.suppress(MalformedError):
        assert bench.ask(asdu(type_id, ioa, element)) or isinstance(bench.result, Commanded)


def test_no_answer_from_before_a_stop_is_sent_after_it(bench):
    bench.changes(breaker_position=2)
    bench.ask(set_point(301, 500))
    command = bench.result
    for request in (INTERROGATION, INTERROGATION, asdu(102, 100, cause=5)):
        bench.session.receive(request, Now(0, NOW))
    assert [objects(bench.session.next().asdu)[0].cause for _ in range(3)] == [7, 7, 20]
    bench.session.stop()
    bench.changes(breaker_position=1)
    bench.session.start()
    bench.session.confirm(command, stored=True)
    bench.session.terminate(command, carried_out=True)
    assert [(each.ioa, each.cause, each.value) for each in bench.sent()] == [(100, 3, 1)]


def test_a_stopped_session_takes_the_time_and_no_command(bench):
    bench.session.stop()
    assert (bench.ask(double(201, 1)), bench.result) == ([], None)
    assert (bench.ask(asdu(103, 0, time_tag(NOW))), bench.result) == ([], Synchronised(NOW))
    bench.session.start()
    assert bench.sent() == []


@pytest.mark.parametrize(("setting", "told"), [(True, [(70, 4, 0, 0)]), (False, [])])
def test_the_end_of_initialisation_comes_before_all_else(setting, told):
    bench = Bench(make_station(operator={"end_of_initialisation": setting}), announced=False)
    bench.changes(overvoltage=1)
    assert [(each.type, each.cause, each.ioa, each.value) for each in bench.start().sent()] == [*told, (1, 3, 112, 1)]


def test_a_reset_of_the_process_ends_the_interrogation_and_keeps_the_events(bench):
    bench.session.receive(INTERROGATION, Now(0, NOW))
    bench.changes(overvoltage=1)
    sent = [(each.type, each.cause, each.negative, each.value) for each in bench.ask(asdu(105, 0, b"\x01"))]
    assert sent == [(100, 7, False, None), (105, 7, False, None), (70, 4, False, 2), (1, 3, False, 1)]
    assert bench.answers(asdu(105, 0, b"\x02")) == [(7, True)]


def test_a_group_interrogation_returns_its_own_points_with_its_own_cause():
    bench = Bench(make_station(points={"100": {"group": 16}, "501": {"group": 16}, "502": {"group": 1}})).start()
    assert [(each.cause, each.ioa) for each in bench.ask(asdu(100, 0, bytes([36])))] == [
        *((7, 0), (36, 100), (36, 501), (10, 0))
    ]
    assert [bench.answers(asdu(100, 0, bytes([qualifier]))) for qualifier in (0, 19, 22, 37)] == [[(7, True)]] * 4


def test_an_interrogation_can_be_broken_off_while_it_runs(bench):
    bench.session.receive(INTERROGATION, Now(0, NOW))
    assert [objects(bench.session.next().asdu)[0].cause for _ in range(2)] == [7, 20]
    assert [bench.answers(asdu(100, 0, b"\x14", cause=8)) for _ in range(2)] == [[(9, False)], [(9, True)]]


@pytest.mark.parametrize(
    ("position", "octet", "quality"), [(7, 7, 0), (-1, 0x7F, 0), (-64, 0x40, 0), (64, 63, OVERFLOW), (None, 0, INVALID)]
)
def test_a_step_position_has_seven_bits_and_a_sign(position, octet, quality):
    bench = Bench(make_station(points={"600": {"type": "M_ST_TB_1", "input": "tap"}})).start()
    bench.changes(**{"input:tap": position})
    told = [(each.type, each.value, each.quality) for each in bench.ask(INTERROGATION) if each.ioa == 600]
    assert told == [(32, octet, quality), (5, octet, quality)]


@pytest.mark.parametrize(("redundant", "told"), [(False, [(100, 1)]), (True, [])])
def test_a_master_that_starts_again_is_told_the_state_that_only_another_has_acknowledged(redundant, told):
    bench = Bench(make_station(operator={"redundant": redundant})).start()
    bench.changes(breaker_position=2, overvoltage=1)
    bench.sent()
    first = bench.session
    first.stop()
    bench.changes(breaker_position=1)
    assert [each.value for each in bench.start().sent()] == [1]
    bench.session = first
    first.start()
    assert [(each.ioa, each.value) for each in bench.sent()] == told
