"""The services of a session, without I/O."""

import pytest

from tests.gateway.iec61850 import bench as mms
from tests.gateway.iec61850.bench import BRCB, CURVE, DONE, LOCAL, PAIRS, POWER, URCB, Bench, Refusal
from tiepoint.gateway.iec61850.mms import ber
from tiepoint.gateway.iec61850.orders import Outcome
from tiepoint.gateway.iec61850.session import State

POINTS, ENABLE = f"{CURVE}$crvPts", "PLANT/DRCC1$CO$WEna$Oper"
UNUSED = [(0.0, 0.0)] * 6


@pytest.fixture
def bench():
    return Bench()


@pytest.fixture
def client(bench):
    return bench.connect()


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ((POINTS, 3), PAIRS[3]),
        ((POINTS, 9), (0, 0)),
        ((POINTS, 3, "yVal"), -48),
        ((POINTS, range(1, 3)), PAIRS[1:3]),
        ((POINTS, range(1, 3), "xVal"), [92, 108]),
        ((POINTS, ...), PAIRS + UNUSED),
        ((CURVE, "numPts"), 4),
        (("PLANT/FMAR1", "SP$PairArr", "crvPts", 0, "xVal"), 90),
        ((POINTS, 10), mms.NO_SUCH_VARIABLE),
        ((POINTS, -1), mms.NO_SUCH_VARIABLE),
        ((POINTS, range(8, 11)), mms.NO_SUCH_VARIABLE),
        ((POINTS, range(2, 2)), mms.NO_SUCH_VARIABLE),
        ((POINTS, 0, "zVal"), mms.NO_SUCH_VARIABLE),
        ((LOCAL, 0), mms.NO_SUCH_VARIABLE),
    ],
)
def test_a_read_gives_the_part_that_it_asks_for(client, variable, value):
    assert client.get(*variable) == value


@pytest.mark.parametrize(
    ("variable", "value", "curve"),
    [
        ((POINTS, 1), (95.0, 5.0), [PAIRS[0], (95, 5), *PAIRS[2:]]),
        ((POINTS, 3, "yVal"), -20.0, [*PAIRS[:3], (110, -20)]),
        ((POINTS, range(2, 4)), [(105.0, 1.0), (115.0, 2.0)], [*PAIRS[:2], (105, 1), (115, 2)]),
        ((POINTS, range(2), "yVal"), [1.0, 2.0], [(90, 1), (92, 2), *PAIRS[2:]]),
        ((POINTS, 7), (120.0, 0.0), PAIRS),
        (f"{CURVE}$numPts", 2, PAIRS[:2]),
        (CURVE, (2, PAIRS[2:]), PAIRS[2:]),
    ],
)
def test_a_write_to_a_part_commands_the_whole_curve_that_it_leaves(client, variable, value, curve):
    assert client.set(variable, value) == DONE
    count, pairs = client.get(CURVE)
    assert [list(order.count) for order in client.orders] == [pairs[:count]] == [curve]


@pytest.mark.parametrize(
    ("variable", "value", "outcome", "refusal"),
    [
        ((POINTS, 10), (95.0, 5.0), None, mms.NO_SUCH_VARIABLE),
        ((POINTS, range(2)), [(95.0, 5.0)], None, mms.WRONG_TYPE),
        ((POINTS, range(2)), [(95.0, 5.0), (96.0, "five")], None, mms.WRONG_TYPE),
        ((POINTS, 1), 95.0, None, mms.WRONG_TYPE),
        ((POINTS, 1, "xVal"), 95, None, mms.WRONG_TYPE),
        (POINTS, [(95.0, 5.0)] * 11, None, mms.WRONG_TYPE),
        (f"{CURVE}$numPts", 11, None, mms.WRONG_VALUE),
        ("PLANT/FMAR1$CF$PairArr$maxPts", 5, None, mms.DENIED),
        ((POINTS, 1), (80.0, 5.0), Outcome.INVALID, mms.WRONG_VALUE),
        ((POINTS, 1), (95.0, 5.0), Outcome.NOT_STORED, mms.UNAVAILABLE),
    ],
)
def test_a_refused_write_changes_no_point_of_the_curve(client, variable, value, outcome, refusal):
    assert client.set(variable, value, outcome) == refusal
    assert (client.get(CURVE), len(client.orders)) == ((4, PAIRS + UNUSED), outcome is not None)


def test_a_curve_that_is_being_stored_takes_no_other_write_and_shows_even_if_its_client_is_lost(bench, client):
    other = bench.connect()
    client.feed(client.request(mms.write(((POINTS, 0, "yVal"), 10.0)))[1])
    assert (other.set((POINTS, 1, "yVal"), 5.0), other.get(POINTS, 0, "yVal")) == (mms.UNAVAILABLE, 48)
    client.drop()
    client.session.conclude_order(Outcome.STORED, bench.now)
    assert other.set((POINTS, 1, "yVal"), 5.0) == DONE
    assert other.orders[0].count[:2] == ((90, 10), (92, 5))


def test_nothing_is_answered_until_a_command_is_stored_but_reports_go_on(bench, client):
    client.configure(URCB, RptEna=True)
    (first, operate), (second, read) = map(client.request, (mms.write((ENABLE, mms.oper(True))), mms.read(LOCAL)))
    client.feed(operate + read)
    bench.show("active_power", 5)
    assert (len(client.reports()), list(client.answers)) == (1, [])
    client.session.conclude_order(Outcome.STORED, bench.now)
    client.feed(b"")
    client.listen()
    assert [invoke_id for invoke_id, _ in client.answers] == [first, second]


@pytest.mark.parametrize(("outcome", "add_cause"), [(Outcome.INVALID, 8), (Outcome.NOT_STORED, 13)])
def test_a_refused_control_says_why(client, outcome, add_cause):
    assert client.set(ENABLE, mms.oper(True, number=7), outcome) == mms.DENIED
    assert client.control_errors == [(f"DER{ENABLE}", 0, (3, b"rtu"), 7, add_cause)]


@pytest.mark.parametrize(
    ("variable", "value", "refusal"),
    [
        (ENABLE, mms.oper(1.0), mms.WRONG_TYPE),
        (ENABLE, mms.oper(True)[:-1], mms.WRONG_TYPE),
        (f"{ENABLE}$ctlVal", True, mms.DENIED),
        ("PLANT/XCBR1$CO$Pos$Oper", mms.oper(False), mms.NO_SUCH_VARIABLE),
        (f"{LOCAL}$stVal", True, mms.DENIED),
    ],
)
def test_only_a_whole_oper_of_the_right_type_is_a_command(client, variable, value, refusal):
    assert (client.set(variable, value), client.orders) == (refusal, [])


@pytest.mark.parametrize("pdu_size", [100, 1024])
def test_a_list_of_names_comes_in_pages(bench, client, pdu_size):
    small, names, more_follows = bench.connect(pdu_size), [], True
    while more_follows:
        page, more_follows = small.ask(mms.name_list(0, "PLANT", after=names[-1] if names else ""))
        names += page
    assert (names, False) == client.ask(mms.name_list(0, "PLANT"))
    assert names == sorted(set(names))


def test_an_answer_that_would_be_too_long_is_an_error_and_its_write_is_not_done(bench):
    client = bench.connect(pdu_size=128)
    too_long = (
        mms.read("PLANT/MMXU1"),
        mms.read_set("PLANT/LLN0$States"),
        mms.describe("PLANT/LLN0"),
        mms.members_of("PLANT/LLN0$States"),
        mms.write(*[(f"{URCB}$BufTm", 5)] * 50),
    )
    assert [client.ask(each) for each in too_long] == [mms.TOO_LONG] * 5
    assert client.get(f"{URCB}$BufTm") == 0


@pytest.mark.parametrize(
    ("name", "members", "refusal"),
    [
        ("PLANT/LLN0$States", [LOCAL], mms.EXISTS),
        ("PLANT/LLN0$Mine", [LOCAL, "PLANT/LLN0$ST$Nothing"], mms.UNDEFINED),
        ("PLANT/LLN0$Mine", [ENABLE], mms.NOT_ALLOWED),
        ("PLANT/LLN0$Mine", [BRCB], mms.NOT_ALLOWED),
        ("PLANT/LLN0$Mine", ["PLANT/LLN0"], mms.NOT_ALLOWED),
        ("PLANT/LLN0$Mine", [(POINTS, range(2))], mms.NOT_ALLOWED),
        ("PLANT/LLN0$Mine", [], mms.INCONSISTENT),
        ("PLANT/LLN0$Mine", [LOCAL] * 129, mms.NO_ROOM),
        ("PLANT/LLN0$" + "x" * 33, [LOCAL], mms.INCONSISTENT),
        ("PLANT/NONE1$Mine", [LOCAL], mms.NO_SUCH_OBJECT),
        ("NONE/LLN0$Mine", [LOCAL], mms.NO_SUCH_OBJECT),
    ],
)
def test_a_data_set_that_is_refused_is_not_made(client, name, members, refusal):
    before = client.ask(mms.name_list(2, "PLANT"))
    assert client.ask(mms.define(name, *members)) == refusal
    assert client.ask(mms.name_list(2, "PLANT")) == before


@pytest.mark.parametrize(("prefix", "most", "scope_of_delete"), [("GEN/LLN0$Set", 16, 2), ("@Set", 8, 1)])
def test_data_sets_are_bounded_and_can_be_deleted_all_at_once(client, prefix, most, scope_of_delete):
    made = [client.ask(mms.define(f"{prefix}{number}", POWER)) for number in range(most + 1)]
    assert made == [DONE] * most + [mms.NO_ROOM]
    assert client.ask(ber.encode(0xAD, ber.integer(0x80, scope_of_delete), ber.text(0x82, "DERGEN"))) == (most, most)
    assert client.ask(mms.define(f"{prefix}0", POWER)) == DONE


def test_a_data_set_of_the_scl_file_cannot_be_deleted(client):
    assert client.ask(mms.delete("PLANT/LLN0$Goose", "PLANT/LLN0$Nothing")) == (1, 0)
    assert client.ask(mms.members_of("PLANT/LLN0$Goose"))[0] is False


@pytest.mark.parametrize(
    ("pdu", "invoke_id", "reason"),
    [
        (mms.confirmed(9, ber.encode(0xBF4D)), 9, (1, 1)),
        (mms.confirmed(9, ber.encode(0x30) + mms.read(LOCAL)), 9, (1, 2)),
        (mms.confirmed(9, ber.encode(0xA4)), 9, (1, 4)),
        (mms.confirmed(9, ber.encode(0xA5, mms.listed(LOCAL), ber.encode(0xA0))), 9, (1, 4)),
        (mms.confirmed(-1, mms.read(LOCAL)), None, (5, 1)),
        (mms.confirmed(9, mms.read(LOCAL))[:-1], None, (5, 1)),
        (ber.encode(0x9E), None, (5, 0)),
    ],
)
def test_what_cannot_be_decoded_is_rejected_and_the_association_goes_on(client, pdu, invoke_id, reason):
    client.feed(mms.framed(pdu))
    client.listen()
    assert client.answers.pop() == (invoke_id, Refusal("reject", reason))
    assert client.get(f"{CURVE}$numPts") == 4


def test_indefinite_lengths_are_read(client):
    client.feed(mms.framed(b"\xa0\x80\2\1\x09\xa4\x80\xa1\x80" + mms.listed(f"{CURVE}$numPts") + bytes(6)))
    client.listen()
    assert list(client.answers) == [(9, [4])]


@pytest.mark.parametrize(
    "last",
    [
        mms.framed(ber.encode(0x8B)),
        mms.message(b"\x09\0"),
        mms.message(b"\x19\0"),
        mms.packet(b"\x06\x80\0\1\0\7\0"),
        mms.message(b"junk"),
        mms.packet(b"\x02\xf0\0" + bytes(40000)) * 2,
    ],
    ids=["conclude", "release", "abort", "disconnect", "junk", "endless"],
)
def test_however_an_association_ends_its_blocks_are_free(bench, client, last):
    client.configure(URCB, RptEna=True)
    client.feed(last)
    assert not client.session.is_associated
    assert bench.connect().ask(mms.read(f"{URCB}$RptEna", f"{URCB}$Resv")) == [False, False]


def test_a_pdu_size_that_no_error_fits_into_gets_no_association(bench):
    client = bench.connect(pdu_size=20)
    assert (client.greeted, client.session.state) == ([], State.CLOSED)
