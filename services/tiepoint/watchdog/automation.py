"""The station's own rules: when this signal holds for that long, claim this limit. Pure: time is an argument.

    State of a rule   Entered                                             Its claim
    undecided         at the start                                        stays as it is
    active            once its condition has held for `hold`              stands
    inactive          once it has not held for `release_after`            is lifted

A gap in a signal's readings, longer than the plant's `stale_after_s`, starts the time anew.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from tiepoint_proto.station import Rule, Station
from tiepoint_proto.vocabulary import AUTOMATIC, CONTRACTED_MAXIMUM, Command, Control, Signal


class _Condition(NamedTuple):
    """Whether a rule's condition holds, since when, and when that was last seen."""

    holds: bool
    since: float
    seen_at: float


class Automation:
    """Follows the condition of each rule, and says which of the station's own claims are to stand."""

    def __init__(self, station: Station) -> None:
        self._rules = station.all_rules
        self._stale_after_s = station.plant.stale_after_s
        self._conditions: dict[str, _Condition] = {}
        self._active: dict[str, bool] = {}

    def observe(self, signals: Mapping[Signal, float], now: float, since: float | None = None) -> None:
        """`since` is for a state that is known to have lasted. A signal that is left out changes nothing."""
        for rule in self._rules:
            if (value := signals.get(rule.signal)) is None:
                continue
            holds = _holds(rule, value)
            last = self._conditions.get(rule.id)
            if since is not None:
                began = since
            elif last is None or last.holds != holds or now - last.seen_at > self._stale_after_s:
                began = now
            else:
                began = last.since
            self._conditions[rule.id] = _Condition(holds, began, now)
            if now - began >= (rule.hold if holds else rule.release_after):
                self._active[rule.id] = holds

    def commands(self, standing: Iterable[Command], limits: Iterable[Command] = ()) -> list[Command]:
        """What is to stand, and then what is to be lifted: in that order, a handover leaves no moment without a limit.

        `limits` are the claims of the standing limits that apply now. While a rule is undecided, as after a restart,
        its claim stays as it is. The contracted maximum is the devices service's to claim and to lift.
        """
        claims = [(self._claim(rule), self._active.get(rule.id)) for rule in self._rules]
        claims += [(claim, True) for claim in limits]
        ours = [claim for claim in standing if claim.slot != CONTRACTED_MAXIMUM]
        by_key = {claim.key: claim for claim in ours} | {claim.key: claim for claim, _ in claims}
        to_stand, to_lift = [], []
        for claim in by_key.values():
            states = {active for other, active in claims if other.key == claim.key}
            if True in states:
                to_stand.append(claim)
            elif None not in states:
                to_lift.append(Command(AUTOMATIC, claim.control, None, claim.slot))
        return to_stand + to_lift

    def _claim(self, rule: Rule) -> Command:
        if rule.shed:
            return Command(AUTOMATIC, Control.SHED_LOAD, 1, rule.shed)
        if rule.limit_kw is None:
            return Command(AUTOMATIC, Control.LIMIT_PERCENT, rule.limit_percent, rule.id)
        return Command(AUTOMATIC, Control.LIMIT_KW, rule.limit_kw, rule.id)


def _holds(rule: Rule, value: float) -> bool:
    if rule.above is not None:
        return value > rule.above
    if rule.below is not None:
        return value < rule.below
    return bool(value)
