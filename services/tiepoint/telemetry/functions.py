"""What the decision and the plant's readings say of each function and of third parties. None is invalid."""

from collections.abc import Callable

from tiepoint_proto.events import Standing
from tiepoint_proto.market import Duties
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
_AT_THE_LIMIT, _NO_Q = 0.02, 0.005


class Decision:
    """The arbiter's latest decision, read as points: echoed settings, states of functions, and third parties."""

    def __init__(self, station: Station, target: Target, standing: Standing) -> None:
        self._station, self.target = station, target
        self._given = {(c.control, c.slot): c.value for c in standing.in_force if c.party == OPERATOR}
        self._with_duties = [
            c.party for c in standing.in_force if c.duties and c.duties != Duties(voltage=c.duties.voltage)
        ]

    def setting(self, control: Control, slot: str = "") -> float | None:
        """What the grid operator has commanded, or else the profile's initial value."""
        return self._given.get((control, slot), self._station.profile.initially.get(control, 0))

    def signal(self, signal: Signal, slot: str, read: Callable[[str], float | None]) -> float | None:
        """One of `OF_THE_DECISION`."""
        match signal:
            case Signal.FUNCTION_STATE:
                switch = FEATURES[slot][0]
                return self._state(slot, read) if self.setting(switch) else OFF
            case Signal.TRADER_LIMITING:
                return float(self._trader_sets_the_limit and self._is_at_the_limit(read))
            case Signal.CURTAILED_BY_TRADER:
                return self._curtailed_kw(read) if self._trader_sets_the_limit and self._is_at_the_limit(read) else 0
        return self._third_party(signal)

    def _state(self, feature: str, read: Callable[[str], float | None]) -> float | None:
        """Of a function that is switched on."""
        reactive, least_kvar = self.target.reactive, _NO_Q * self._station.plant.max_power_kw
        if feature == "p":
            return ACTING if self.target.set_by == OPERATOR and self._is_at_the_limit(read) else ON
        if feature == "p_of_f":
            return ACTING if read(Signal.P_OF_F_ACTING) else ON
        if not reactive or (reactive.function, reactive.set_by) != (feature, OPERATOR):
            return ON
        due_kvar, able_kvar = read(Signal.REACTIVE_DUE), read(Signal.REACTIVE_RANGE)
        if due_kvar is None or able_kvar is None:
            return ON
        clamped = reactive.value is not None and reactive.value != self.setting(FEATURES[feature][1])
        if clamped or abs(due_kvar) > able_kvar + least_kvar:
            return ABOVE_CAPABILITY
        return ACTING if reactive.value is not None or abs(due_kvar) > least_kvar else ON

    @property
    def _trader_sets_the_limit(self) -> bool:
        party = self.target.set_by
        is_third = party is not None and (party == OUTSIDE or party not in NO_PARTIES)
        return is_third and self._station.role_of(party or "") is not Role.OWNER

    def _is_at_the_limit(self, read: Callable[[str], float | None]) -> bool:
        """Without a reading, it is taken to be."""
        p_kw, band_kw = read(Signal.ACTIVE_POWER), _AT_THE_LIMIT * self._station.plant.max_power_kw
        return p_kw is None or p_kw >= (self.target.limit_kw or 0) - band_kw

    def _curtailed_kw(self, read: Callable[[str], float | None]) -> float | None:
        """What the weather and the others' limits would allow beyond the trader's."""
        if (available_kw := read(Signal.AVAILABLE_POWER)) is None:
            return None
        others = (claim.kw for claim in self.target.beat if claim.party != self.target.set_by)
        return max(0.0, min([available_kw, *others]) - (self.target.limit_kw or 0))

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
