"""Judges one run by the true P and Q, and then holds the audit's verdict against that."""

from collections.abc import Iterator
from statistics import fmean

from tiepoint.simulator.scenarios.grid_codes.plant import Act
from tiepoint.simulator.scenarios.grid_codes.run import Frame, Run
from tiepoint.simulator.scenarios.oracle import Violation

# Shares of the plant's maximum
_BELOW_BY, _ABOVE_BY, _Q_OFF_BY = 0.035, 0.01, 0.015
_OFF_THE_RAMP_BY = 0.05
_PLAINLY_OFF_BY = 0.09
"""Between the tolerances and this lies what the audit need not decide."""

_JUDGED_FRAMES = 10
"""The last of each act."""


def violations(done: Run) -> list[Violation]:
    found = [Violation("no errors", 0, text) for text in done.errors]
    audit, end_s = done.audit, done.frames[-1][-1].at_s
    if done.world.obeys:
        found += _of_the_physics(done)
        found += [Violation("carried out", end_s, failure) for failure in done.failures]
        if audit.verdict == "fail":
            found.append(Violation("no false conviction", end_s, " ".join(audit.reasons)))
    elif is_plainly_off(done) and audit.verdict == "pass":
        found.append(Violation("no false acquittal", end_s, "the units did not obey, and the verdict is pass"))
    return found


def is_plainly_off(done: Run) -> bool:
    """Whether the plant ended some act far from where it should be."""
    far = _PLAINLY_OFF_BY * done.world.plant.max_kw
    return any(
        abs(off) > far for act, frames in zip(done.world.acts, done.frames, strict=True) for off in _off(act, frames)
    )


def _of_the_physics(done: Run) -> Iterator[Violation]:
    max_kw = done.world.plant.max_kw
    for act, frames in zip(done.world.acts, done.frames, strict=True):
        off_kw, off_kvar = _off(act, frames)
        if not -_BELOW_BY * max_kw <= off_kw <= _ABOVE_BY * max_kw:
            yield Violation("active power", frames[-1].at_s, f"{off_kw:+.0f} kW from {act.p_kw:.0f} kW")
        if abs(off_kvar) > _Q_OFF_BY * max_kw:
            yield Violation("reactive power", frames[-1].at_s, f"{off_kvar:+.0f} kvar from {act.q_kvar:.0f} kvar")
        middle = frames[len(frames) // 2]
        if act.half_way_kw is not None and abs(middle.p_kw - act.half_way_kw) > _OFF_THE_RAMP_BY * max_kw:
            yield Violation("ramp", middle.at_s, f"{middle.p_kw:.0f} kW, and not {act.half_way_kw:.0f} kW")


def _off(act: Act, frames: list[Frame]) -> tuple[float, float]:
    """How far P and Q are above what the act calls for, at its end."""
    last = frames[-_JUDGED_FRAMES:]
    off_kw = 0 if act.p_kw is None else fmean(frame.p_kw for frame in last) - act.p_kw
    off_kvar = 0 if act.q_kvar is None else fmean(frame.q_kvar for frame in last) - act.q_kvar
    return off_kw, off_kvar
