"""The station's own rules: when this signal holds for that long, claim this limit. Pure: time is an argument."""

from collections.abc import Iterable, Mapping

from tiepoint_proto.station import Rule, Station
from tiepoint_proto.vocabulary import AUTOMATIC, CONTRACTED_MAXIMUM, Command, Control, Signal


class Automation:
    """Follows the condition of each rule, and says which of the station's own claims are to stand."""

    def __init__(self, station: Station) -> None:
        self._rules = station.all_rules
        self._stale_after_s = station.plant.stale_after_s
        self._conditions: dict[str, tuple[bool, float, float]] = {}
        """For each rule: whether its condition holds, since when, and when that was last seen."""
        self._active: dict[str, bool] = {}

    def observe(self, signals: Mapping[Signal, float], now: float, since: float | None = None) -> None:
        """`since` is for a state that is known to have lasted. A signal that is left out changes nothing."""
        for rule in self._rules:
            if (value := signals.get(rule.signal)) is None:
                continue
            holds = _holds(rule, value)
            held, began, seen = self._conditions.get(rule.id, (None, now, now))
            if since is not None:
                began = since
            elif held != holds or now - seen > self._stale_after_s:
                began = now
            self._conditions[rule.id] = holds, began, now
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
        to_stand, to_lift = [], []
        for claim in {claim.key: claim for claim in (*ours, *(claim for claim, _ in claims))}.values():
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
    return bool(value) if rule.below is None else value < rule.below
