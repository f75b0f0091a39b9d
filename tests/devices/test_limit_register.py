"""Whose value is in the register. Each case is a list of what happens, a second apart."""

import pytest

from tiepoint.devices.equipment.limit_register import LimitRegister


def after(*events):
    """A number or None is read, and a number in a list is written."""
    register = LimitRegister()
    for now, event in enumerate((None, *events)):
        if isinstance(event, list):
            register.before_writing(event[0], now)
            register.written(event[0], now)
        else:
            register.read(event, now)
    return register


@pytest.mark.parametrize(
    ("events", "outside"),
    [
        (([30], 30), None),
        (([30], None, None, None, 30), None),
        (([30], [31.5], [33], 30, 31.5, 33), None),
        (([30], 30, [None], 30, 30, None), None),
        (([29.6], 30), None),
        (([3], 10), None),
        (([3], 10, [2], 10, 10), None),
        ((40,), 40),
        (([30], 30, 45), 45),
        (([30], 30, 12), 12),
        (([30], 45), 45),
        ((40, [30], 30), 40),
        ((40, [30], 30, None), None),
    ],
)
def test_a_write_is_ours_until_it_is_shown_not_to_be(events, outside):
    assert after(*events).outside == outside


def test_a_floor_and_a_step_are_learnt():
    assert (after([3], 10).floor, after([29.6], 30).step) == (10, 0.5)


def test_what_looked_like_a_floor_is_forgotten_when_the_register_goes_lower():
    assert after([7.6], 10, [4], 5).floor < 10


@pytest.mark.parametrize(("wanted", "held"), [(60, 40), (30, 30), (None, 40)])
def test_an_outside_limit_is_never_raised(wanted, held):
    assert after(40).to_hold(wanted) == held


def test_a_cleared_limit_is_ours_to_release():
    register = after(40)
    register.clear_outside()
    assert (register.to_hold(None), register.holds(None), register.record.ours) == (None, False, (40,))
