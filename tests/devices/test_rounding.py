"""Telling a rounding that no register shows from a gain and from the weather. The rating is 100 kW."""

import pytest

from tiepoint.devices.control.unit.rounding import hidden_step_kw


@pytest.mark.parametrize(
    ("first", "second", "step_kw"),
    [
        pytest.param((14.3, 14), (5.3, 5), 1, id="whole percents"),
        pytest.param((40.3, 40.5), (20.2, 20), 0.5, id="half percents"),
        pytest.param((50.4, 55), (48.9, 53.9), 1, id="whole percents of a larger base"),
        pytest.param((50.4, 50.4), (48.9, 48.9), 0, id="it does as it is told"),
        pytest.param((50.4, 47.88), (48.9, 46.455), 0, id="a gain alone"),
        pytest.param((50.4, 47), (48.9, 47), 0, id="the weather holds it"),
        pytest.param((10.4, 10), (0, 0), 0, id="a cap of zero says nothing"),
    ],
)
def test_two_rest_points_show_the_step(first, second, step_kw):
    assert hidden_step_kw(first, second, 100) == hidden_step_kw(second, first, 100) == step_kw
