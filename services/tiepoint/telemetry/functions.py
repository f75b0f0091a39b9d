"""What the decision and the plant's readings say of each function and of third parties. None is invalid."""

import math
from collections.abc import Callable

from tiepoint_proto.events import Standing
from tiepoint_proto.market import Asset, Duties
from tiepoint_proto.profile import Technology
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import (
    AUTOMATIC,
    FEATURES,
    NO_PARTIES,
    OPERATOR,
    OUTSIDE,
    Control,
    Function,
    Role,
    Signal,
    Target,
)

OFF, ON, ACTING, ABOVE_CAPABILITY = range(4)
_ROLE_CODES = {Role.AGGREGATOR: 1, Role.MV_REPRESENTATIVE: 2, Role.OWNER: 3}
_THIRD_PARTY_FUNCTIONS = {
    Signal.THIRD_PARTY_ON_Q: Function.Q,
    Signal.THIRD_PARTY_ON_COS_PHI: Function.COS_PHI,
    Signal.THIRD_PARTY_ON_COS_PHI_OF_P: Function.COS_PHI_OF_P,
    Signal.THIRD_PARTY_ON_Q_OF_U: Function.Q_OF_U,
}
OF_THE_DECISION = frozenset(
    {*_THIRD_PARTY_FUNCTIONS, Signal.THIRD_PARTY_ON_P, Signal.FUNCTION_STATE}
    | {Signal.TRADER_LIMITING, Signal.CURTAILED_BY_TRADER}
)
# Shares of the plant's maximum
_AT_THE_LIMIT, _NOTHING = 0.02, 0.005

_AT_THE_END_PERCENT = 1
"""Of the storage's capacity."""

Read = Callable[[str], float | None]
"""The present value of a signal."""


class Decision:
    """The arbiter's latest decision, read as points: echoed settings, states of functions, and third parties."""

    def __init__(self, station: Station, target: Target, standing: Standing) -> None:
        self._station, self.target = station, target
        self._given = {(c.control, c.slot): c.value for c in standing.in_force if c.party == OPERATOR}
        standing_ids, max_kw = {limit.id for limit in station.limits}, station.plant.max_power_kw
        self.standing_limit_kw = min(
            (
                (c.value or 0) * (max_kw / 100 if c.control is Control.LIMIT_PERCENT else 1)
                for c in standing.in_force
                if c.party == AUTOMATIC and c.slot in standing_ids
            ),
            default=math.inf,
        )
        """The lowest that applies now, of the limits that the grid connection or the permit puts on the plant."""
        self._with_duties = [
            c.party for c in standing.in_force if c.duties and c.duties != Duties(voltage=c.duties.voltage)
        ]

    @property
    def base_kw(self) -> float:
        return self._station.base_kw(self.target.parameters.get(Control.INSTALLED_KW))

    def setting(self, control: Control, slot: str = "") -> float | None:
        """What the grid operator has commanded, or else the profile's initial value. No voltage stands for none."""
        initial = self._station.profile.initially.get(control, None if control is Control.U_KV else 0)
        return self._given.get((control, slot), initial)

    def signal(self, signal: Signal, slot: str, read: Read) -> float | None:
        """One of `OF_THE_DECISION`."""
        match signal:
            case Signal.FUNCTION_STATE:
                is_autonomous = self._station.operator.capability_of(slot) == "autonomous"
                is_on = is_autonomous or self.setting(FEATURES[slot][0])
                return self._state(slot, read, by_the_plant=is_autonomous) if is_on else OFF
            case Signal.TRADER_LIMITING:
                is_limiting = self._trader_holds_back(read)
                return None if is_limiting is None else float(is_limiting)
            case Signal.CURTAILED_BY_TRADER:
                is_limiting = self._trader_holds_back(read)
                return 0 if is_limiting is False else is_limiting and self._curtailed_kw(read)
        return self._third_party(signal)

    def _state(self, feature: str, read: Read, *, by_the_plant: bool) -> float | None:
        """Of a function that is switched on. An autonomous one acts whoever has set it."""
        target = self.target
        match feature:
            case "p" if target.set_by == OPERATOR or (by_the_plant and target.set_by):
                return _acting_if(self._is_at_the_limit(read))
            case "p":
                return ON
            case "p_of_f":
                return _acting_if(read(Signal.P_OF_F_ACTING))
            case "loads":
                return _acting_if(bool(target.shed))
            case "storage":
                return self._state_of_the_storage(read)
        reactive = target.reactive
        if not reactive or reactive.function != feature or not (by_the_plant or reactive.set_by == OPERATOR):
            return ON
        due_kvar, able_kvar = read(Signal.REACTIVE_DUE), read(Signal.REACTIVE_RANGE)
        if due_kvar is None or able_kvar is None:
            return None
        least_kvar = _NOTHING * self._station.plant.max_power_kw
        has_set_point = reactive.value is not None and reactive.set_by == OPERATOR
        is_clamped = has_set_point and reactive.value != self.setting(FEATURES[feature][1])
        if is_clamped or abs(due_kvar) > able_kvar + least_kvar:
            return ABOVE_CAPABILITY
        return _acting_if(abs(due_kvar) > least_kvar)

    def _state_of_the_storage(self, read: Read) -> float | None:
        station, asked_kw = self._station, self.target.parameters.get(Control.STORAGE_KW, 0)
        p_kw, percent = read(f"{Signal.ACTIVE_POWER}:{Asset.STORAGE}"), read(Signal.STATE_OF_CHARGE)
        if p_kw is None or percent is None:
            return None
        is_empty = asked_kw > 0 and percent <= station.storage.min_percent + _AT_THE_END_PERCENT
        is_full = asked_kw < 0 and percent >= station.storage.max_percent - _AT_THE_END_PERCENT
        least_kw = _NOTHING * station.storage_kw
        if is_empty or is_full or abs(asked_kw) > station.storage_kw + least_kw:
            return ABOVE_CAPABILITY
        return _acting_if(abs(p_kw) > least_kw)

    def _is_a_trader(self, party: str | None) -> bool:
        is_third = party is not None and (party == OUTSIDE or party not in NO_PARTIES)
        return is_third and self._station.role_of(party or "") is not Role.OWNER

    def _trader_holds_back(self, read: Read) -> bool | None:
        """By its limit at the meter, or by an aggregator's cap on the generation."""
        answers = [self._is_a_trader(self.target.set_by) and self._is_at_the_limit(read)]
        if (cap_kw := self._aggregators_cap_kw(read)) is not None:
            made_kw, available_kw = read(Signal.GROSS_POWER), read(Signal.AVAILABLE_POWER)
            band_kw = _AT_THE_LIMIT * self._station.plant.max_power_kw
            could_make_more = available_kw is None or available_kw > cap_kw + _NOTHING * self.base_kw
            answers.append(could_make_more and (None if made_kw is None else made_kw >= cap_kw - band_kw))
        return True if any(answers) else None if None in answers else False

    def _aggregators_cap_kw(self, read: Read) -> float | None:
        cap_kw = read(f"cap:{Asset.GENERATION}") if self.target.duties else None
        return cap_kw if cap_kw is not None and cap_kw < self._station.plant.max_power_kw else None

    def _is_at_the_limit(self, read: Read) -> bool | None:
        p_kw, band_kw = read(Signal.ACTIVE_POWER), _AT_THE_LIMIT * self._station.plant.max_power_kw
        return None if p_kw is None else p_kw >= (self.target.limit_kw or 0) - band_kw

    def _curtailed_kw(self, read: Read) -> float | None:
        """What the weather and the others' limits would let the units make beyond the traders'.

        A limit is at the meter, so the units make more than it, by what load, storage and losses take before that.
        """
        available_kw = self._available_within_the_source_limits_kw(read)
        taken_kw = self._taken_before_the_meter_kw(read)
        if available_kw is None or taken_kw is None:
            return None
        target = self.target
        claims = [(target.set_by, target.limit_kw), *((claim.party, claim.kw) for claim in target.beat)]
        others_kw = [kw for party, kw in claims if kw is not None and not self._is_a_trader(party)]
        others_limit_kw = min([self._station.plant.max_power_kw, *others_kw])
        allowed_kw = min(available_kw, others_limit_kw + taken_kw)
        limited_kw = None if target.limit_kw is None else target.limit_kw + taken_kw
        held_kw = min((kw for kw in (limited_kw, self._aggregators_cap_kw(read)) if kw is not None), default=0)
        return max(0.0, allowed_kw - max(0.0, held_kw))

    def _taken_before_the_meter_kw(self, read: Read) -> float | None:
        """Where it cannot be read, it is taken for nothing unless the site has loads or storage."""
        made_kw, metered_kw = read(Signal.GROSS_POWER), read(Signal.ACTIVE_POWER)
        if made_kw is None or metered_kw is None:
            return None if self._station.loads_kw or self._station.storage_kw else 0
        return made_kw - metered_kw

    def _available_within_the_source_limits_kw(self, read: Read) -> float | None:
        """The available power, less what the grid operator's limit on each energy source holds back."""
        if (total_kw := read(Signal.AVAILABLE_POWER)) is None:
            return None
        installed_kw = self._station.installed_kw(self.target.parameters.get(Control.INSTALLED_KW))
        generating = [source for source in installed_kw if source is not Technology.STORAGE]
        for source in generating:
            if (percent := self.target.source_percent.get(source)) is not None:
                own_kw = total_kw if len(generating) == 1 else read(f"{Signal.AVAILABLE_POWER}:{source}")
                if own_kw is None:
                    return None
                total_kw -= max(0.0, own_kw - installed_kw[source] * percent / 100)
        return total_kw

    def _third_party(self, signal: Signal) -> float:
        """The role code of the first third party with a part in that function, or 0."""
        target = self.target
        if signal is not Signal.THIRD_PARTY_ON_P:
            reactive = target.reactive
            parties = [reactive.set_by] if reactive and reactive.function is _THIRD_PARTY_FUNCTIONS[signal] else []
        else:
            parties = [target.set_by] if target.set_by else []
            if self._station.operator.third_party_shown == "while_active" or not parties:
                parties += [*(claim.party for claim in target.beat), *self._with_duties]
        for party in parties:
            if party not in (OPERATOR, AUTOMATIC):
                return _ROLE_CODES[self._station.role_of(party)]
        return 0


def _acting_if(acts: float | None) -> float | None:
    if acts is None:
        return None
    return ACTING if acts else ON
