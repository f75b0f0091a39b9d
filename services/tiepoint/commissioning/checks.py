"""The checks that a step names with `check`. Each looks at the station as a whole."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterable

from tiepoint.commissioning.manual_actions import ManualActions, NotTriedError
from tiepoint.commissioning.master_session import Finding, MasterSession, first_time
from tiepoint.commissioning.procedure import Check
from tiepoint.masters.base import INTERROGATED
from tiepoint.runtime.clock import monotonic
from tiepoint_proto.vocabulary import LINE_VOLTAGES, Signal
from tiepoint_proto.wording import duration_in_words

_ACCURACY = 0.015
_LAST_REPORT_WITHIN_S = 5
_UNTAGGED = {
    "M_SP_TB_1": "M_SP_NA_1", "M_DP_TB_1": "M_DP_NA_1", "M_ST_TB_1": "M_ST_NA_1",
    "M_ME_TD_1": "M_ME_NA_1", "M_ME_TE_1": "M_ME_NB_1", "M_ME_TF_1": "M_ME_NC_1",
}  # fmt: skip
"""What an interrogation is answered with."""
_CURRENTS = (Signal.CURRENT_1, Signal.CURRENT_2, Signal.CURRENT_3)
_PLAUSIBLE = {
    Signal.ACTIVE_POWER: (-1.1, 1.1),
    Signal.REACTIVE_POWER: (-1.1, 1.1),
    Signal.FREQUENCY: (0.95, 1.04),
    **dict.fromkeys(LINE_VOLTAGES, (0.85, 1.15)),
    **dict.fromkeys(_CURRENTS, (0, 1.6)),
}
"""As shares of the nominal value."""


async def points(session: MasterSession, _: ManualActions) -> Finding:
    start, listed = len(session.master.told), session.points.monitored
    await session.read_all()
    got = {told.ioa: told for told in session.master.told[start:] if told.cause == INTERROGATED}
    faults = [f"{ioa} is not in the list" for ioa in got if ioa not in session.points.by_ioa]
    faults += [f"{point.ioa} is missing" for point in listed if point.ioa not in got]
    faults += [
        f"{p.ioa} is {got[p.ioa].type}, not {p.type}"
        for p in listed
        if p.ioa in got and got[p.ioa].type not in (p.type, _UNTAGGED.get(p.type))
    ]
    invalid = ", ".join(str(ioa) for ioa in sorted(got) if not got[ioa].valid)
    observed = f"{len(got)} points" + (f"; marked invalid: {invalid}" if invalid else "")
    return _finding(f"An interrogation returns all {len(listed)} monitored points, with their types", observed, faults)


async def clock(session: MasterSession, _: ManualActions) -> Finding:
    began = monotonic()
    confirmed = await session.master.synchronise()
    observed = "confirmed" if confirmed else "refused"
    return Finding("A clock synchronisation is confirmed", observed, confirmed, monotonic() - began)


async def plausible(session: MasterSession, _: ManualActions) -> Finding:
    await session.read_all()
    plant, faults, seen = session.station.plant, [], []
    measured = [point for point in session.points.monitored if point.signal in _PLAUSIBLE and not point.mean]
    for point in [point for point in measured if not point.slot] or measured:  # A list may have only each source's P.
        if point.ioa in session.absent and session.value(point) is None:
            continue
        low, high = (share * plant.nominal(point.signal) for share in _PLAUSIBLE[Signal(str(point.signal))])
        seen.append(f"{point.ioa}: {session.reading(point)}")
        if (value := session.value(point)) is None or not low <= value <= high:
            faults.append(f"{seen[-1]}, not from {low:g} to {session.points.in_words(point, high)}")
    if not seen:
        raise NotTriedError("the station has no measurement whose range is known")
    p, q = session.value_of(Signal.ACTIVE_POWER), session.value_of(Signal.REACTIVE_POWER)
    volts = [kv for key in LINE_VOLTAGES if (kv := session.value_of(key)) is not None]
    amps = [amperes for key in _CURRENTS if (amperes := session.value_of(key)) is not None]
    if p is not None and q is not None and volts and amps:
        kva = math.sqrt(3) * sum(volts) / len(volts) * sum(amps) / len(amps)
        if abs(kva - math.hypot(p, q)) > 3 * _ACCURACY * plant.max_power_kw:
            faults.append(f"U and I make {kva:.0f} kVA, but P and Q make {math.hypot(p, q):.0f} kVA")
    return _finding("The measurements are valid, in range, and agree with each other", "; ".join(seen), faults)


async def meter(session: MasterSession, engineer: ManualActions) -> Finding:
    true_kw, band_kw = await engineer.read_meter_kw(), _ACCURACY * session.station.plant.max_power_kw
    await session.read_all()
    kw = session.value_of(Signal.ACTIVE_POWER)
    expected = f"P is within {band_kw:g} kW of the {true_kw:.0f} kW on an independent meter"
    if kw is None:
        return Finding(expected, "no valid value", False)
    return Finding(expected, f"{kw:g} kW", abs(kw - true_kw) <= band_kw)


async def deadbands(session: MasterSession, _: ManualActions) -> Finding:
    """What the master knew without asking may be off by a deadband and no more.

    A station that follows a command closely sends everything until its deadline, which would hide a wrong deadband.
    """
    station = session.station
    if station.reporting.after_command:
        followed_s = max(station.deadline_s, station.profile.reactive_deadline) + _LAST_REPORT_WITHIN_S
        await asyncio.sleep(max(0, session.commanded_at + followed_s - monotonic()))
    banded = [
        point for point in session.points.monitored if (point.deadband or point.deadband_percent) and not point.mean
    ]
    known = {point.ioa: (session.value(point), session.reading(point)) for point in banded}
    await session.read_all()
    faults = []
    for point in banded:
        before, in_words = known[point.ioa]
        now = session.value(point)
        band = point.deadband + point.deadband_percent * session.station.plant.nominal(point.signal) / 100
        if (before is None) != (now is None) or distance(point.key, before or 0, now or 0) > band + abs(point.scale):
            faults.append(f"{point.ioa} was last sent as {in_words}, but is {session.reading(point)}")
    expected = "Each measurement was sent unasked, to within its deadband of what an interrogation now returns"
    return _finding(expected, f"all {len(banded)} were", faults)


async def cycle(session: MasterSession, _: ManualActions) -> Finding:
    if not (cycle_s := session.station.reporting.cycle):
        raise NotTriedError("the station file has no reporting.cycle")
    start, began = len(session.master.told), monotonic()
    awaited = {point.ioa for point in session.points.monitored if point.is_measurement}

    def late() -> set[int]:
        return awaited - {told.ioa for told in session.master.told[start:]}

    at = await first_time(lambda: not late(), began + 1.02 * cycle_s + 2)
    expected = f"Every measurement is sent within {duration_in_words(cycle_s)}, unasked"
    finding = _finding(expected, f"all {len(awaited)} were", (f"{ioa} was not" for ioa in late()))
    return finding._replace(after_s=at and at - began)


async def router(session: MasterSession, engineer: ManualActions) -> Finding:
    settings = session.station.router
    await session.hear_the_station_out()
    await session.master.disconnect()
    began = monotonic()
    await asyncio.sleep(1.02 * settings.first_reset_after + settings.off_for + 4)
    seen = await engineer.saw_router_reset(began, settings.first_reset_after)
    expected = (
        f"After {duration_in_words(settings.first_reset_after)} without a link, the router's power is cut and restored"
    )
    return Finding(expected, "it was" if seen else "it was not", seen)


def distance(key: str, one: float, other: float) -> float:
    """The way from a power factor of +0.99 to -0.99 leads through unity."""
    return 2 - abs(one - other) if key == Signal.POWER_FACTOR and one * other < 0 else abs(one - other)


def _finding(expected: str, observed: str, faults: Iterable[str]) -> Finding:
    in_words = "; ".join(faults)
    return Finding(expected, in_words or observed, passed=not in_words)


CHECKS: dict[Check, Callable[[MasterSession, ManualActions], Awaitable[Finding]]] = {
    "points": points,
    "clock": clock,
    "plausible": plausible,
    "meter": meter,
    "deadbands": deadbands,
    "cycle": cycle,
    "router": router,
}
