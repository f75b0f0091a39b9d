import pytest

from tests.gateway.iec60870.test_session import NOW, Bench
from tests.iec104 import INTERROGATION, INVALID, asdu
from tests.stations import make_station

COUNTERS = {
    "701": {"type": "M_IT_NA_1", "input": "exported", "group": 1, "scale": 0.1},
    "702": {"type": "M_IT_TB_1", "input": "imported"},
}
ALL, FREEZE, CARRY = 5, 0x40, 0x20


@pytest.fixture
def bench():
    return Bench(make_station(points=COUNTERS, operator={"image_unasked": True})).start()


def counted(bench, qualifier):
    bench.sent()
    first, *data, last = bench.ask(asdu(101, 0, bytes([qualifier])))
    assert (first.cause, first.negative, last.cause, last.negative) == (7, False, 10, False)
    return [(each.ioa, each.cause, each.value, each.quality) for each in data]


def test_a_read_gives_the_present_totals_with_a_new_sequence_number_each_time(bench):
    bench.image.update({"input:exported": 1234.5}, NOW)
    assert counted(bench, ALL) == [(701, 37, 12345, 0), (702, 37, 0, INVALID)]
    bench.image.update({"input:exported": 1235}, NOW)
    assert counted(bench, 1) == [(701, 38, 12350, 1)]


def test_a_freeze_keeps_the_total_until_it_is_read(bench):
    bench.image.update({"input:exported": 10}, NOW)
    assert counted(bench, 1 | FREEZE) == []
    bench.image.update({"input:exported": 20}, NOW)
    assert [counted(bench, 1) for _ in range(2)] == [[(701, 38, 100, 0)], [(701, 38, 200, 1)]]


def test_a_total_that_runs_past_the_largest_count_begins_again_with_the_carry_bit(bench):
    told = []
    for total in (2**31 - 1, 2**31 + 4, 2**31 + 9):
        bench.image.update({"input:imported": total}, NOW)
        told.append(counted(bench, ALL)[1][2:])
    assert told == [(2**31 - 1, 0), (4, 1 | CARRY), (9, 2)]


@pytest.mark.parametrize("qualifier", [0, 2, 6, ALL | 0x80, ALL | 0xC0])
def test_a_reset_or_a_group_without_counters_is_refused(bench, qualifier):
    bench.sent()
    assert bench.answers(asdu(101, 0, bytes([qualifier]))) == [(7, True)]


def test_a_counter_is_sent_in_no_other_way(bench):
    assert not {701, 702} & {each.ioa for each in bench.ask(INTERROGATION)}
    assert bench.answers(asdu(102, 701, cause=5)) == [(47, True)]
