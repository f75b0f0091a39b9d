import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.devices.loop import Loop, limit
from tiepoint.devices.control.share_out import Share, share_out
from tiepoint.simulator.physics import SimulatedInverter
from tiepoint_proto.vocabulary import OPERATOR, Function, Reactive, Target


def reactive(function, value, limit_kw=None):
    return Target(limit_kw, limit_kw and OPERATOR, reactive=Reactive(function, value, OPERATOR))


def test_a_limit_is_shared_by_rating_and_the_losses_are_made_up_for():
    loop = Loop(losses=0.04)
    trace = loop.p(limit(1000), 30)
    assert 992 <= trace[-1] <= 1000
    assert max(trace[16:]) <= 1000
    large, small = loop.plant.inverters
    assert large.limit_percent == pytest.approx(small.limit_percent, abs=0.25)


@pytest.mark.parametrize("behaviour", [{"lag_s": 0.1}, {"lag_s": 4}, {"ramp_percent_s": 2}])
@pytest.mark.parametrize("kw", [10, 900, 1700])
def test_a_release_does_not_overshoot_however_slow_the_inverters(behaviour, kw):
    loop = Loop([SimulatedInverter(1200, **behaviour), SimulatedInverter(800)])
    assert abs(loop.p(Target(0, OPERATOR, cut=True), 70)[-1]) < 0.1
    trace = loop.p(limit(kw), 90)
    assert max(trace) <= kw
    assert trace[-1] >= kw - 15


@pytest.mark.parametrize(("shaded_to", "evened_after_s"), [(0.2, 30), (0.42, 660)])
def test_a_unit_out_of_the_shade_gets_its_share_back_and_sooner_if_it_is_far_from_it(shaded_to, evened_after_s):
    loop = Loop([SimulatedInverter(1000, lambda now: shaded_to if now < 40 else 0.9), SimulatedInverter(1000)])
    cleared, other = loop.plant.inverters
    loop.p(limit(1000), 45)
    assert cleared.limit_percent < 45
    assert max(loop.p(limit(1000), evened_after_s)) <= 1000
    assert cleared.limit_percent == pytest.approx(other.limit_percent, abs=4)


def test_a_slow_plant_is_not_cut_deeper_than_asked():
    loop = Loop([SimulatedInverter(1000, ramp_percent_s=1) for _ in range(2)])
    assert min(loop.p(limit(1000), 90)) >= 975


def test_an_hour_of_cloud_winds_nothing_up():
    loop = Loop([SimulatedInverter(1000, sky=lambda now: 0.2 if now < 3600 else 1) for _ in range(2)])
    trace = loop.p(limit(1000), 3630)
    assert max(trace) <= 1000
    assert trace[-1] >= 990


def test_coarse_steps_are_rounded_down():
    loop = Loop(losses=0)
    loop.step_percent = 10
    assert 880 <= loop.p(limit(999), 30)[-1] <= 999


def test_nothing_is_written_while_nothing_changes():
    loop, target = Loop(), reactive(Function.Q, 300, limit_kw=1000)
    loop.run(target, 60)
    before = loop.writes
    loop.run(target, 1800)
    assert loop.writes == before


@pytest.mark.parametrize("kvar", [-600, 50, 600])
def test_q_is_held_at_the_meter_whatever_the_transformer_takes(kvar):
    loop = Loop()
    loop.run(Target(), 5)
    _, trace = loop.run(reactive(Function.Q, kvar), 30)
    assert trace[-1] == pytest.approx(kvar, abs=5)
    assert max(q * math.copysign(1, kvar) for q in trace) <= abs(kvar) + 5


def test_q_beyond_the_plant_is_clamped_and_winds_nothing_up():
    loop = Loop()
    assert loop.run(reactive(Function.Q, 1200), 600)[1][-1] == pytest.approx(1135, abs=2)
    assert loop.run(reactive(Function.Q, 200), 5)[1][-1] == pytest.approx(200, abs=5)


@pytest.mark.parametrize("cos_phi", [0.9, -0.95, 1])
def test_cos_phi_is_held_at_the_meter_as_p_changes(cos_phi):
    loop = Loop()
    for limit_kw in (None, 800):
        p, q = (trace[-1] for trace in loop.run(reactive(Function.COS_PHI, cos_phi, limit_kw), 20))
        assert p / math.hypot(p, q) == pytest.approx(abs(cos_phi), abs=0.003)
        assert q * cos_phi > -6


@st.composite
def _shares(draw):
    rated = draw(st.floats(1, 2000))
    most, cap, demand = (draw(st.floats(0, 1)) * rated for _ in range(3))
    cap = min(cap, most)
    exposure = cap + draw(st.sampled_from([0, 0.2])) * (rated - cap)
    step, levels = draw(st.sampled_from([0, 0.01, 0.1])) * rated, draw(st.sampled_from([(), (), (0, rated / 2, rated)]))
    return Share(rated, most, cap, exposure, demand, draw(st.booleans()), step, levels, draw(st.booleans()))


@given(st.floats(-10, 6000), st.lists(_shares(), max_size=8))
def test_the_caps_never_add_up_to_more_than_the_budget_and_rise_only_into_free_room(budget_kw, shares):
    caps = list(share_out(budget_kw, dict(zip("abcdefgh", shares, strict=False))).values())
    pairs = list(zip(caps, shares, strict=True))
    assert sum(caps) <= max(budget_kw, 0) + 0.01
    assert all(0 <= cap <= share.most + 0.01 for cap, share in pairs)
    if any(cap > share.exposure for cap, share in pairs):
        assert sum(max(cap, share.exposure) for cap, share in pairs) <= budget_kw + 0.01
