from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.stations import make_station
from tiepoint.arbiter.rules import Arbiter
from tiepoint_proto.events import CommandConfirmed, CommandExpired, LocalModeChanged, Standing, StationConfigured
from tiepoint_proto.vocabulary import OPERATOR, Claim, Command, Control, Function, Reactive, Target

STATION = make_station()


class Story:
    def __init__(self):
        self.arbiter = Arbiter(STATION, Standing())

    def happens(self, event):
        self.arbiter = self.arbiter.after(event)

    def sets(self, party, **controls):
        for control, value in controls.items():
            self.happens(CommandConfirmed(Command(party, Control(control), value), None))

    def operator_sets(self, **controls):
        self.sets(OPERATOR, **controls)

    @property
    def target(self):
        return self.arbiter.target

    @property
    def limit(self):
        return self.target.limit_kw, self.target.set_by


@pytest.fixture
def story():
    return Story()


def test_nobody_limits_at_first(story):
    assert story.target == Target()


def test_the_operators_two_limits_are_independent(story):
    story.operator_sets(limit_percent=50, limit_kw=700)
    assert story.limit == (700, OPERATOR)
    story.operator_sets(limit_kw=None)
    assert story.limit == (1000, OPERATOR)


def test_a_limit_above_the_maximum_is_capped(story):
    story.operator_sets(limit_kw=30_000)
    assert story.limit == (2000, OPERATOR)


def test_the_lowest_wins_and_the_decision_names_whom_it_beat(story):
    story.operator_sets(limit_percent=50)
    story.sets("owner", limit_kw=800)
    story.sets("trader", limit_kw=400)
    beaten = Claim("owner", 800, Control.LIMIT_KW), Claim(OPERATOR, 1000, Control.LIMIT_PERCENT)
    assert story.target == Target(400, "trader", beaten)
    story.sets("trader", limit_kw=None)
    assert story.limit == (800, "owner")


def test_on_a_tie_the_operator_is_named(story):
    story.sets("trader", limit_kw=1000)
    story.operator_sets(limit_percent=50)
    assert story.limit == (1000, OPERATOR)


def test_a_third_party_has_one_limit_whatever_its_unit(story):
    story.sets("trader", limit_kw=400, limit_percent=50)
    assert story.limit == (1000, "trader")
    story.sets("trader", limit_kw=None)
    assert story.limit == (None, None)


def test_a_full_cut_takes_p_and_q_to_zero_and_its_release_returns_to_the_limits(story):
    story.operator_sets(limit_kw=900, reactive_mode=1, q_on=1, q_kvar=300)
    before = story.target
    story.operator_sets(full_cut=1)
    assert (story.target.cut, story.target.limit_kw, story.target.reactive.value) == (True, 0, 0)
    story.operator_sets(full_cut=0)
    assert story.target == before


def test_in_local_mode_the_operators_commands_wait_and_the_latest_apply_afterwards(story):
    story.operator_sets(limit_kw=900)
    story.happens(LocalModeChanged(True))
    story.operator_sets(limit_kw=None, limit_percent=10)
    story.operator_sets(limit_percent=60)
    assert story.limit == (900, OPERATOR)
    assert not story.arbiter.may_trip
    story.happens(LocalModeChanged(False))
    assert (story.limit, story.target.beat) == ((1200, OPERATOR), ())


def test_third_parties_still_limit_in_local_mode(story):
    story.happens(LocalModeChanged(True))
    story.sets("trader", limit_kw=400)
    assert story.limit == (400, "trader")


def test_a_breaker_command_leaves_nothing_behind_to_repeat(story):
    story.happens(LocalModeChanged(True))
    story.operator_sets(open_breaker=1)
    assert story.arbiter.standing == Standing(local=True)


def test_an_expiry_ends_only_the_command_that_it_names(story):
    first = Command("trader", Control.LIMIT_KW, 400, until=datetime(2027, 1, 1, tzinfo=UTC))
    story.happens(CommandConfirmed(first, None))
    story.happens(CommandExpired(first))
    assert story.limit == (None, None)
    story.sets("trader", limit_kw=400)
    story.happens(CommandExpired(first))
    assert story.limit == (400, "trader")


def test_a_percentage_follows_a_new_maximum(story):
    story.operator_sets(limit_percent=50)
    story.happens(StationConfigured(make_station(plant={"max_power_kw": 1000}), "1"))
    assert story.limit == (500, OPERATOR)


@pytest.mark.parametrize(
    ("settings", "function", "value"),
    [
        ({"reactive_mode": 0, "q_on": 1, "q_kvar": 300}, None, None),
        ({"reactive_mode": 1, "q_kvar": 300}, None, None),
        ({"reactive_mode": 1, "q_on": 1, "q_kvar": None}, None, None),
        ({"reactive_mode": 1, "q_on": 1, "q_kvar": 300, "cos_phi": 0.9}, Function.Q, 300),
        ({"reactive_mode": 1, "q_on": 1, "q_kvar": -5000}, Function.Q, -1200),
        ({"reactive_mode": 2, "cos_phi": -0.95, "q_on": 1, "q_kvar": 300}, Function.COS_PHI, -0.95),
        ({"reactive_mode": 2, "cos_phi": -0.5}, Function.COS_PHI, -0.85),
        ({"reactive_mode": 3}, None, None),
        ({"reactive_mode": 3, "cos_phi_of_p_on": 1}, Function.COS_PHI_OF_P, None),
        ({"reactive_mode": 4, "q_of_u_on": 1}, Function.Q_OF_U, None),
    ],
)
@pytest.mark.parametrize("order", [list, reversed])
def test_the_mode_and_its_switch_select_one_reactive_function_in_any_order(story, settings, function, value, order):
    story.operator_sets(**dict(order(settings.items())))
    assert story.target.reactive == (function and Reactive(function, value, OPERATOR))


_values = st.none() | st.integers(0, 100)
_steps = st.one_of(
    st.tuples(st.sampled_from([OPERATOR, "trader", "owner"]), st.just("limit_percent"), _values),
    st.tuples(st.sampled_from([OPERATOR, "trader", "owner"]), st.just("limit_kw"), st.none() | st.integers(0, 3000)),
    st.tuples(st.just(OPERATOR), st.just("full_cut"), st.integers(0, 1)),
    st.booleans(),
)


@given(st.lists(_steps, max_size=40))
def test_no_order_of_commands_gives_a_target_above_an_active_limit(steps):
    story, local, asked, active = Story(), False, {}, {}
    for step in steps:
        if isinstance(step, bool):
            local = step
            story.happens(LocalModeChanged(local))
        else:
            party, control, value = step
            story.sets(party, **{control: value})
            kw = {"limit_kw": value, "limit_percent": value and value * 20, "full_cut": 0 if value else None}[control]
            asked[party, control if party == OPERATOR else ""] = kw
        active |= {key: kw for key, kw in asked.items() if not (local and key[0] == OPERATOR)}
        limits = [kw for kw in active.values() if kw is not None]
        assert story.target.limit_kw == (min(*limits, 2000) if limits else None)
