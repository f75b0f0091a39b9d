"""Report control blocks, without I/O."""

import pytest

from tests.gateway.iec61850.bench import (
    BRCB,
    CURVE,
    DENIED,
    DONE,
    LOCAL,
    POWER,
    UNAVAILABLE,
    URCB,
    WRONG_TYPE,
    WRONG_VALUE,
    Bench,
    Bits,
    define,
    delete,
    enel,
    told,
)

DATA_CHANGE, QUALITY_CHANGE, INTEGRITY, INTERROGATION = "010000", "001000", "000010", "000001"


@pytest.fixture
def bench():
    """Its buffers hold five entries."""
    return Bench(enel(queue_length=5))


def after_three_changes(bench):
    """The reports that a client got before it was lost."""
    client = bench.connect()
    client.configure(BRCB, RptEna=True)
    bench.show("local_mode", 1, 0, 1)
    reports = client.reports()
    client.drop()
    return reports


def test_a_client_that_names_its_last_entry_gets_exactly_what_came_after_it(bench):
    _, second, third = after_three_changes(bench)
    bench.show("local_mode", 0)
    client = bench.connect()
    newest = client.get(f"{BRCB}$EntryID")
    client.configure(BRCB, EntryID=second.entry_id)
    assert client.get(f"{BRCB}$EntryID") == second.entry_id
    client.configure(BRCB, RptEna=True)
    reports = client.reports()
    assert told(reports) == [True, False]
    assert [(each.number, each.overflow, each.entry_id) for each in reports] == [
        (0, False, third.entry_id),
        (1, False, newest),
    ]


@pytest.mark.parametrize("first", [{}, {"EntryID": bytes(8)}])
def test_a_client_that_names_no_entry_gets_the_whole_buffer(bench, first):
    after_three_changes(bench)
    client = bench.connect()
    client.configure(BRCB, **first, RptEna=True)
    assert told(client.reports()) == [True, False, True]


def test_events_are_buffered_before_the_block_was_ever_enabled(bench):
    bench.show("local_mode", 1, 0)
    client = bench.connect()
    client.configure(BRCB, RptEna=True)
    assert told(client.reports()) == [True, False]


def test_an_entry_that_was_pushed_out_is_refused_and_the_first_report_says_overflow(bench):
    last = after_three_changes(bench)[-1]
    bench.show("local_mode", 0, 1, 0, 1, 0, 1)
    client = bench.connect()
    assert client.set(f"{BRCB}$EntryID", last.entry_id) == WRONG_VALUE
    client.configure(BRCB, RptEna=True)
    reports = client.reports()
    assert told(reports) == [True, False, True, False, True]
    assert [each.overflow for each in reports] == [True, False, False, False, False]


def test_entries_that_were_sent_and_then_pushed_out_are_an_overflow_only_to_a_client_that_names_no_entry(bench):
    after_three_changes(bench)
    last = after_three_changes(bench)[-1]
    bench.show("local_mode", 0, 1)
    for first, is_overflow in ({"EntryID": last.entry_id}, False), ({}, True):
        client = bench.connect()
        client.configure(BRCB, **first, RptEna=True)
        assert client.reports()[0].overflow is is_overflow
        client.drop()


def test_an_overflow_between_the_resynchronisation_and_the_enabling_is_told(bench):
    last = after_three_changes(bench)[-1]
    client = bench.connect()
    client.configure(BRCB, EntryID=last.entry_id)
    bench.show("local_mode", 0, 1, 0, 1, 0, 1)
    client.configure(BRCB, RptEna=True)
    assert client.reports()[0].overflow


def test_an_entry_from_before_a_restart_is_unknown(bench):
    first = after_three_changes(bench)[0]
    restarted = Bench(seconds=1)
    restarted.show("local_mode", 1, 0, 1)
    assert restarted.connect().set(f"{BRCB}$EntryID", first.entry_id) == WRONG_VALUE


@pytest.mark.parametrize(
    ("written", "kept"),
    [
        ({"PurgeBuf": True}, 0),
        ({"RptID": "other"}, 0),
        ({"BufTm": 10}, 0),
        ({"IntgPd": 5000}, 0),
        ({"TrgOps": Bits(DATA_CHANGE)}, 0),
        ({"DatSet": "DERPLANT/LLN0$Measurements"}, 0),
        ({"PurgeBuf": False}, 3),
        ({"OptFlds": Bits("0100010000")}, 3),
        ({"BufTm": 0, "DatSet": "DERPLANT/LLN0$States"}, 3),
    ],
)
def test_what_purges_the_buffer(bench, written, kept):
    after_three_changes(bench)
    client = bench.connect()
    client.configure(BRCB, **written)
    assert (client.get(f"{BRCB}$EntryID") != bytes(8), client.get(f"{BRCB}$PurgeBuf")) == (bool(kept), False)
    client.configure(BRCB, RptEna=True)
    assert len(client.reports()) == kept


def test_an_unbuffered_block_keeps_nothing_for_a_client_that_is_away_and_skips_a_number_for_a_slow_one(bench):
    bench.show("active_power", 1)
    client = bench.connect()
    client.configure(URCB, OptFlds=Bits("0111111110"), RptEna=True)
    assert client.reports() == []
    bench.show("active_power", *range(2, 9))
    reports = client.reports()
    assert [each.number for each in reports] == [1, 2, 3, 4, 5]
    assert {(each.entry_id, each.overflow) for each in reports} == {(None, None)}


def test_the_sequence_number_of_an_unbuffered_block_wraps_at_eight_bits():
    bench = Bench()
    client = bench.connect()
    client.configure(URCB, RptEna=True)
    bench.show("active_power", *range(258))
    assert [each.number for each in client.reports()][-3:] == [255, 0, 1]


def test_the_buffer_time_gathers_members_and_a_second_change_hides_no_first(bench):
    client = bench.connect()
    client.configure(BRCB, BufTm=500, RptEna=True)
    bench.show("local_mode", 1)
    bench.wait(0.4)
    bench.show("relay_fault", 1)
    assert client.reports() == []
    bench.wait(0.11)
    assert [each.names for each in client.reports()] == [[LOCAL, "PLANT/GGIO1$ST$Alm3"]]
    bench.show("local_mode", 0, 1)
    assert told(client.reports()) == [False]
    client.configure(BRCB, GI=True)
    assert [each.reasons[0] for each in client.reports()] == [DATA_CHANGE, INTERROGATION]


@pytest.mark.parametrize(
    ("trigger", "count"), [(DATA_CHANGE, 1), (QUALITY_CHANGE, 3), (INTEGRITY, 3), (INTERROGATION, 1)]
)
def test_each_trigger_option_reports_for_its_own_reason_alone(bench, trigger, count):
    client = bench.connect()
    client.configure(URCB, TrgOps=Bits(trigger), IntgPd=1000, RptEna=True, GI=True)
    bench.show("active_power", 0, None, 5)
    bench.wait(3.5)
    reports = client.reports()
    assert (len(reports), {reason for each in reports for reason in each.reasons}) == (count, {trigger})


@pytest.mark.parametrize("block", [BRCB, URCB])
@pytest.mark.parametrize("pdu_size", [192, 256, 400, 700])
def test_segments_share_their_number_and_hold_each_member_once(bench, block, pdu_size):
    client = bench.connect(pdu_size)
    client.configure(block, RptEna=True, GI=True)
    segments = client.reports()
    members = len(bench.ied.model.members("ST" if block == BRCB else "MX"))
    assert [position for each in segments for position in each.included] == list(range(members))
    assert [each.segment for each in segments] == list(range(len(segments)))
    assert [each.more_follow for each in segments] == [True] * (len(segments) - 1) + [False]
    assert len({(each.number, each.entry_id, each.time) for each in segments}) == 1


def test_a_block_is_enabled_only_if_each_member_fits_into_a_segment(bench):
    client = bench.connect(pdu_size=128)
    assert client.set(f"{URCB}$RptEna", True) == UNAVAILABLE
    client.configure(URCB, RptID="m", OptFlds=Bits("0100000000"), RptEna=True, GI=True)
    assert sum(len(each.values) for each in client.reports()) == len(bench.ied.model.members("MX"))


@pytest.mark.parametrize(
    ("attribute", "value", "refusal"),
    [
        ("DatSet", "DERPLANT/LLN0$Nothing", WRONG_VALUE),
        ("DatSet", "DERGEN/LLN0$States", WRONG_VALUE),
        ("DatSet", "States", WRONG_VALUE),
        ("DatSet", "@mine", WRONG_VALUE),
        ("DatSet", 5, WRONG_TYPE),
        ("EntryID", b"\0", WRONG_TYPE),
        ("IntgPd", 1, WRONG_VALUE),
        ("BufTm", -1, WRONG_VALUE),
        ("ResvTms", -1, WRONG_VALUE),
        ("GI", True, UNAVAILABLE),
        ("ConfRev", 1, DENIED),
        ("SqNum", 1, DENIED),
    ],
)
def test_a_refused_write_leaves_the_block_as_it_was(bench, attribute, value, refusal):
    client = bench.connect()
    assert client.ask(define("@mine", LOCAL)) == DONE
    before = client.get(BRCB)
    assert client.set(f"{BRCB}${attribute}", value) == refusal
    assert client.get(BRCB) == before


def test_a_block_without_a_data_set_cannot_be_enabled_and_one_without_an_id_uses_its_name(bench):
    client = bench.connect()
    client.configure(URCB, DatSet="", RptID="")
    assert client.set(f"{URCB}$RptEna", True) == UNAVAILABLE
    client.configure(URCB, DatSet="DERPLANT/LLN0$States", RptEna=True, GI=True)
    (report,) = client.reports()
    assert (report.id, report.conf_rev) == (f"DER{URCB}", bench.ied.model.revision + 2)


def test_a_buffered_block_is_kept_for_the_address_that_reserved_it_for_as_long_as_it_asked(bench):
    first, stranger = bench.connect(), bench.connect(address="10.0.0.2")
    first.configure(BRCB, ResvTms=30)
    first.drop()
    bench.wait(29)
    assert stranger.set(f"{BRCB}$PurgeBuf", True) == UNAVAILABLE
    again = bench.connect()
    again.configure(BRCB, RptEna=True)
    bench.wait(60)
    again.drop()
    bench.wait(29)
    assert stranger.set(f"{BRCB}$RptEna", True) == UNAVAILABLE
    bench.wait(2)
    assert (stranger.get(f"{BRCB}$ResvTms"), stranger.set(f"{BRCB}$RptEna", True)) == (0, DONE)


def test_a_clients_data_set_is_reported_and_cannot_be_deleted_while_a_block_has_it(bench):
    client, name = bench.connect(), "GEN/LLN0$Mine"
    assert client.ask(define(name, f"{POWER}$mag", f"{POWER}$q", (f"{CURVE}$crvPts", 1, "yVal"))) == DONE
    client.configure(BRCB, DatSet=f"DER{name}", RptEna=True)
    bench.show("active_power", 0, 2)
    assert client.set((f"{CURVE}$crvPts", range(2)), [(91.0, 40.0), (93.0, 5.0)]) == DONE
    assert [(each.names, each.values) for each in client.reports()] == [
        ([f"{POWER}$q"], ["0" * 13]),
        ([f"{POWER}$mag"], [(2000,)]),
        ([f"{CURVE}$crvPts(1)$yVal"], [5]),
    ]
    client.configure(BRCB, RptEna=False)
    assert client.ask(delete(name)) == (1, 0)
    client.configure(BRCB, DatSet="")
    assert client.ask(delete(name)) == (1, 1)


def test_the_data_set_of_an_association_leaves_its_block_when_the_association_ends(bench):
    client, other = bench.connect(), bench.connect()
    assert client.ask(define("@mine", LOCAL)) == DONE
    client.configure(URCB, DatSet="@mine")
    assert other.set(f"{URCB}$RptEna", True) == UNAVAILABLE
    (owner,) = {each.owner for each in bench.ied.data_sets_in_use()} - {None}
    client.drop()
    assert bench.ied.data_sets.referred_to("@mine", owner) is None
    assert (other.get(f"{URCB}$DatSet"), other.set(f"{URCB}$DatSet", "@mine")) == ("", WRONG_VALUE)
