"""Finds the step of an inverter that rounds its limit, where no register shows that.

Such a unit rests up to half a step above or below its cap, by a different amount under each. Taken for a gain, that
would be a large error under a low cap, and another one after each correction. It gives itself away in two rest points:
its output is in proportion to the rounded caps, and not to the caps as they were written.
"""

import math

_STEPS = (0.005, 0.01)
"""Of the rating. The finest that fits is taken."""
_FITS_WITHIN, _MISFITS_BY = 0.0003, 0.001
"""Of the rating. Readings that scatter by more than the first show no step."""

Point = tuple[float, float]
"""A cap, and the output under it, in kW."""


def hidden_step_kw(first: Point, second: Point, rated_kw: float) -> float:
    """The step that explains both points, or 0 if they need none or none does."""
    (low_cap_kw, low_kw), (high_cap_kw, high_kw) = sorted((first, second))

    def misfit_kw(low_cap_kw: float, high_cap_kw: float) -> float:
        if not 0 < low_cap_kw < high_cap_kw:
            return math.inf
        return abs(low_kw - low_cap_kw * high_kw / high_cap_kw)

    if misfit_kw(low_cap_kw, high_cap_kw) < _MISFITS_BY * rated_kw:
        return 0
    for share in _STEPS:
        step_kw = share * rated_kw
        if misfit_kw(nearest(low_cap_kw, step_kw), nearest(high_cap_kw, step_kw)) <= _FITS_WITHIN * rated_kw:
            return step_kw
    return 0


def nearest(kw: float, step_kw: float) -> float:
    return round(kw / step_kw) * step_kw if step_kw else kw


def rounded_down(kw: float, step_kw: float) -> float:
    return math.floor(kw / step_kw + 1e-6) * step_kw if step_kw else kw
