"""What can be commanded and what can be told, in no operator's terms.

One convention holds inside Tiepoint: kW, kvar, A, kV and Hz, positive into the grid. A power factor has the sign of
its reactive power. A switch is 1 when on. Signs and scales change only at the edges.
"""

import re
from collections.abc import Mapping
from datetime import datetime
from enum import StrEnum, auto

from msgspec import Struct

from tiepoint_proto.market import Asset, Duties

OPERATOR = "operator"
OUTSIDE = "outside"
"""Whoever wrote a limit into the plant without going through Tiepoint."""
AUTOMATIC = "automatic"
"""The station's own rules and standing limits."""
NO_PARTIES = (OPERATOR, OUTSIDE, AUTOMATIC)
"""Those who command without being a third party."""
CONTRACTED_MAXIMUM = "contracted maximum"
"""The slot in which `AUTOMATIC` claims `plant.max_power_kw`. With its space, it is no rule's id."""
BY_TELEPHONE = "by telephone"
"""The slot of a limit that the grid operator has ordered by telephone. Its next limit over the link replaces it."""
REFERENCE = "reference"
"""The `part` of the meter that reads the voltage level to which a voltage set-point refers."""
LIVE_LINE = 0.5
"""Below this share of its nominal voltage a line is dead."""
OVER_A_LIMIT = 0.005
"""As a share of the maximum: how far over a limit is still under it."""
CHARGE_IS_PARTIAL = "partial:state_of_charge"
"""In a sample's `others` while its state of charge leaves out a battery that does not tell its own."""


class Control(StrEnum):
    """Something that a party can set."""

    LIMIT_KW = auto()
    LIMIT_PERCENT = auto()
    FULL_CUT = auto()
    OPEN_BREAKER = auto()
    REACTIVE_MODE = auto()
    Q_KVAR = auto()
    COS_PHI = auto()
    Q_ON = auto()
    COS_PHI_OF_P_ON = auto()
    Q_OF_U_ON = auto()
    LFSM_O_ON = auto()
    FSM_ON = auto()
    LFSM_U_ON = auto()
    SPARE_ON = auto()
    SHED_LOAD = auto()
    SHED_PERCENT = auto()
    LIMIT_ON = auto()
    """Switches the operator's limit that the profile names in `switched_limit`."""
    RAMP_UP = auto()
    RAMP_DOWN = auto()
    SOURCE_LIMIT_PERCENT = auto()
    """Its slot is the energy source."""
    IMPORT_LIMIT_PERCENT = auto()
    STORAGE_KW = auto()
    U_KV = auto()
    U_ON = auto()
    Q_ZERO_ON = auto()
    COS_PHI_ON = auto()
    FSM_DROOP = auto()
    FSM_DEADBAND = auto()
    P_OF_F_ON = auto()
    P_OF_F_CURVE = auto()
    Q_OF_U_CURVE = auto()
    COS_PHI_OF_P_CURVE = auto()
    SERVICES = auto()
    """Its slot is an `Asset`."""
    STORAGE_ON = auto()
    """In a profile that has it, the operator's `STORAGE_KW` counts only while it is on."""
    INSTALLED_KW = auto()
    """What the generating units' own ratings add up to. `AUTOMATIC` sets it where the station file does not say."""
    RIPPLE_PERCENT = auto()
    """The grid operator's limit by the contacts of a ripple-control receiver. It stands beside those of the link."""


class Signal(StrEnum):
    """Something that is known about the station."""

    # At the connection point
    ACTIVE_POWER = auto()
    REACTIVE_POWER = auto()
    CURRENT_1 = auto()
    CURRENT_2 = auto()
    CURRENT_3 = auto()
    VOLTAGE_12 = auto()
    VOLTAGE_23 = auto()
    VOLTAGE_31 = auto()
    FREQUENCY = auto()
    # Contacts
    BREAKER_CLOSED = auto()
    BREAKER_OPEN = auto()
    BREAKER_LOCAL = auto()
    EARTHING_CLOSED = auto()
    EARTHING_OPEN = auto()
    LOCAL_MODE = auto()
    RELAY_FAULT = auto()
    OVERCURRENT_1 = auto()
    OVERCURRENT_2 = auto()
    OVERCURRENT_3 = auto()
    EARTH_FAULT_1 = auto()
    EARTH_FAULT_2 = auto()
    EARTH_FAULT_3 = auto()
    OVERVOLTAGE = auto()
    UNDERVOLTAGE = auto()
    OVERFREQUENCY = auto()
    UNDERFREQUENCY = auto()
    ZERO_SEQUENCE_VOLTAGE = auto()
    ROCOF = auto()
    # Weather
    IRRADIANCE = auto()
    AMBIENT_TEMPERATURE = auto()
    MODULE_TEMPERATURE = auto()
    WIND_DIRECTION = auto()
    AIR_PRESSURE = auto()
    WIND_SPEED = auto()
    # Worked out by Tiepoint
    STATE_OF_CHARGE = auto()
    LINK_DOWN = auto()
    POWER_FACTOR = auto()
    CAPACITY_PERCENT = auto()
    AVAILABLE_POWER = auto()
    REACTIVE_RANGE = auto()
    REACTIVE_DUE = auto()
    """What the function in force calls for, whether or not the plant can give it."""
    GROSS_POWER = auto()
    RATING_IN_SERVICE = auto()
    RATING_OUT_OF_SERVICE = auto()
    HIGHEST_POWER = auto()
    """What the weather, the units in service and the storage allow now."""
    STORED_ENERGY = auto()
    LFSM_O_ACTING = auto()
    LFSM_U_ACTING = auto()
    P_OF_F_ACTING = auto()
    TRADER_LIMITING = auto()
    CURTAILED_BY_TRADER = auto()
    FUNCTION_STATE = auto()
    """Its slot is a key of `FEATURES`."""
    MOST_Q_INJECTED = auto()
    MOST_Q_ABSORBED = auto()
    BREAKER_POSITION = auto()
    EARTHING_POSITION = auto()
    DEVICE_UNREACHABLE = auto()
    METER_DISTRUSTED = auto()
    """1 while the meter does not follow the inverters. Its readings are then in `others`, as `distrusted:SIGNAL`."""
    EQUIPMENT_FAULT = auto()
    THIRD_PARTY_ON_P = auto()
    THIRD_PARTY_ON_Q = auto()
    THIRD_PARTY_ON_COS_PHI = auto()
    THIRD_PARTY_ON_COS_PHI_OF_P = auto()
    THIRD_PARTY_ON_Q_OF_U = auto()
    RESPONSE_DUE = auto()
    """By how much the frequency response moves the plant away from a set-point."""
    POWER_DUE = auto()
    """Where the regulator holds a plant that has a set-point, with FCR's range and the response allowed for."""
    REFERENCE_VOLTAGE = auto()
    """The mean line voltage at the meter whose part is `REFERENCE`."""
    RATED_POWER = auto()
    """By the units' own ratings, in service or not. Its slot may be `generation` or `storage`."""
    RATED_REACTIVE_POWER = auto()
    """Likewise."""


class Output(StrEnum):
    """A relay that Tiepoint pulses."""

    TRIP_BREAKER = auto()
    ROUTER_POWER_OFF = auto()


class Function(StrEnum):
    """A way to control reactive power. One is in force at a time."""

    Q = auto()
    COS_PHI = auto()
    COS_PHI_OF_P = auto()
    Q_OF_U = auto()
    VOLTAGE = auto()


class Role(StrEnum):
    """What a third party is to the plant."""

    AGGREGATOR = auto()
    MV_REPRESENTATIVE = auto()
    OWNER = auto()


def _span(first: Signal, last: Signal) -> tuple[Signal, ...]:
    signals = list(Signal)
    return tuple(signals[signals.index(first) : signals.index(last) + 1])


METERED = _span(Signal.ACTIVE_POWER, Signal.FREQUENCY)
CONTACTS = _span(Signal.BREAKER_CLOSED, Signal.ROCOF)
LINE_VOLTAGES = _span(Signal.VOLTAGE_12, Signal.VOLTAGE_31)
PROTECTION = _span(Signal.RELAY_FAULT, Signal.ROCOF)
WEATHER = _span(Signal.IRRADIANCE, Signal.WIND_SPEED)
REACTIVE = frozenset(
    {
        Signal.REACTIVE_POWER,
        Signal.POWER_FACTOR,
        Signal.MOST_Q_INJECTED,
        Signal.MOST_Q_ABSORBED,
        Control.Q_KVAR,
        Control.COS_PHI,
    }
)
LIMITS_IN_PERCENT = frozenset({Control.LIMIT_PERCENT, Control.RIPPLE_PERCENT})
LIMITS = frozenset({Control.LIMIT_KW, *LIMITS_IN_PERCENT, Control.FULL_CUT})
PART_LIMITS = frozenset({Control.SOURCE_LIMIT_PERCENT, Control.IMPORT_LIMIT_PERCENT})
FREQUENCY_RESPONSE = (Control.LFSM_O_ON, Control.FSM_ON, Control.LFSM_U_ON, Control.P_OF_F_ON)
CURVES = {Control.Q_OF_U_CURVE: "q_of_u", Control.COS_PHI_OF_P_CURVE: "cos_phi_of_p", Control.P_OF_F_CURVE: "p_of_f"}
FEATURES = {
    "p": (Control.LIMIT_ON, Control.LIMIT_KW, Control.LIMIT_PERCENT),
    "q": (Control.Q_ON, Control.Q_KVAR),
    "cos_phi": (Control.COS_PHI_ON, Control.COS_PHI),
    "q_of_u": (Control.Q_OF_U_ON, Control.Q_OF_U_CURVE),
    "cos_phi_of_p": (Control.COS_PHI_OF_P_ON, Control.COS_PHI_OF_P_CURVE),
    "p_of_f": (Control.P_OF_F_ON, Control.P_OF_F_CURVE),
    "storage": (Control.STORAGE_ON, Control.STORAGE_KW, Control.IMPORT_LIMIT_PERCENT),
    "loads": (Control.SHED_PERCENT,),
}
"""What an operator may be allowed to control or not: each function's switch, and then its parameters."""
OF_ONE_BLOCK = ("storage", "loads")
"""The features that concern one part of the plant."""
FUNCTIONS = {
    Control.Q_KVAR: Function.Q,
    Control.COS_PHI: Function.COS_PHI,
    Control.COS_PHI_OF_P_ON: Function.COS_PHI_OF_P,
    Control.Q_OF_U_ON: Function.Q_OF_U,
    Control.U_KV: Function.VOLTAGE,
}
"""The control by which a third party asks for each function."""
REACTIVE_CONTROLS = frozenset(
    {*FUNCTIONS, Control.REACTIVE_MODE, Control.Q_ON, Control.Q_ZERO_ON, Control.COS_PHI_ON, Control.U_ON}
    | {Control.Q_OF_U_CURVE, Control.COS_PHI_OF_P_CURVE}
)
_ONE_OF_A_PARTY = {Control.LIMIT_PERCENT: Control.LIMIT_KW} | dict.fromkeys(FUNCTIONS, Control.Q_KVAR)

Pairs = tuple[tuple[float, float], ...]


def breaker_is_open(signals: Mapping[Signal, float]) -> bool | None:
    """Whether every contact that was read shows it open. None if none was."""
    if Signal.BREAKER_OPEN not in signals and Signal.BREAKER_CLOSED not in signals:
        return None
    return signals.get(Signal.BREAKER_OPEN) != 0 and signals.get(Signal.BREAKER_CLOSED) != 1


def ripple_step(signal: str) -> int | None:
    """The percentage that a device's signal stands for, if it is a contact of a ripple-control receiver."""
    found = re.fullmatch("ripple_(100|[1-9]?[0-9])", signal)
    return int(found[1]) if found else None


class Command(Struct, frozen=True, omit_defaults=True):
    """One party sets one control. It stands until the same party sets that control and slot again."""

    party: str
    control: Control
    value: float | None
    """None lifts the earlier command."""
    slot: str = ""
    """Tells apart a party's independent uses of one control, such as four emergency limits."""
    until: datetime | None = None
    curve: Pairs = ()
    """For a control in `CURVES`, whose value is the number of pairs."""
    duties: Duties | None = None
    """For `Control.SERVICES`, whose value is 1."""

    @property
    def key(self) -> tuple[str, Control, str]:
        """What a later command must share with it to replace it. A third party has one limit and one function."""
        control = self.control if self.party == OPERATOR else _ONE_OF_A_PARTY.get(self.control, self.control)
        return self.party, control, self.slot

    @property
    def replaces_a_telephone_order(self) -> bool:
        return self.key == (OPERATOR, Control.LIMIT_PERCENT, "")

    @property
    def came_over_the_link(self) -> bool:
        """Only then does the grid operator's master wait for an answer, and for measurements."""
        return self.party == OPERATOR and self.slot != BY_TELEPHONE and self.control is not Control.RIPPLE_PERCENT


class Claim(Struct, frozen=True):
    """A limit on active power, and whose it is."""

    party: str
    kw: float
    control: Control


class Reactive(Struct, frozen=True, omit_defaults=True):
    """The reactive function that is in force, its set-point, and who chose it."""

    function: Function
    value: float | None
    """kvar, cos φ or kV. A curve has none."""
    set_by: str
    curve: Pairs = ()
    """In place of the station file's."""


class Ramp(Struct, frozen=True):
    """The operator's claim of `kw` is approached at these rates, in kW/min. A rate of 0 is no ramp."""

    kw: float
    up: float
    down: float


class Target(Struct, frozen=True, omit_defaults=True):
    """What the plant must do, and why."""

    limit_kw: float | None = None
    set_by: str | None = None
    beat: tuple[Claim, ...] = ()
    """The claims that lost, lowest first."""
    cut: bool = False
    reactive: Reactive | None = None
    frequency_response: tuple[Control, ...] = ()
    shed: tuple[str, ...] = ()
    """The loads that are to be off."""
    ramp: Ramp | None = None
    source_percent: dict[str, float] = {}
    p_of_f: Pairs = ()
    parameters: dict[Control, float] = {}
    """What else the regulator has been given."""
    duties: dict[Asset, Duties] = {}
    set_point_kw: float | None = None
    """The operator's claim that the plant is also to rise to, and that only frequency response may exceed."""

    def ceiling_kw(self, response_kw: float) -> float | None:
        """The limit, raised by a frequency response where it is a set-point, as far as the next claim allows."""
        if self.limit_kw is None or self.limit_kw != self.set_point_kw or response_kw <= 0:
            return self.limit_kw
        return min([self.limit_kw + response_kw, *(claim.kw for claim in self.beat)])

    def ramp_s(self, p_kw: float) -> float:
        """How long a ramp holds the plant above its limit, from an output of `p_kw`."""
        ramp = self.ramp
        if not ramp or not ramp.down or ramp.kw != self.limit_kw:
            return 0
        return 60 * max(0.0, p_kw - ramp.kw) / ramp.down


_POSITION = "1 = open, 2 = closed, 0 and 3 = undetermined"
_WHO = "0 = none, 1 = aggregator, 2 = MV representative, 3 = owner"
UNITS: dict[Signal | Control, str] = {
    **dict.fromkeys((Signal.ACTIVE_POWER, Signal.AVAILABLE_POWER, Signal.CURTAILED_BY_TRADER), "kW"),
    **dict.fromkeys((*_span(Signal.GROSS_POWER, Signal.HIGHEST_POWER), Control.LIMIT_KW, Control.STORAGE_KW), "kW"),
    **dict.fromkeys((Signal.REACTIVE_POWER, Signal.REACTIVE_RANGE, Signal.REACTIVE_DUE, Control.Q_KVAR), "kvar"),
    **dict.fromkeys((Signal.MOST_Q_INJECTED, Signal.MOST_Q_ABSORBED), "kvar"),
    **dict.fromkeys((Control.RAMP_UP, Control.RAMP_DOWN), "kW/min"),
    **dict.fromkeys((*PART_LIMITS, Control.FSM_DROOP, Control.SHED_PERCENT), "%"),
    **dict.fromkeys(_span(Signal.CURRENT_1, Signal.CURRENT_3), "A"),
    **dict.fromkeys((*LINE_VOLTAGES, Control.U_KV), "kV"),
    **dict.fromkeys((Signal.CAPACITY_PERCENT, Signal.STATE_OF_CHARGE, *LIMITS_IN_PERCENT), "%"),
    **dict.fromkeys((Signal.FREQUENCY, Control.FSM_DEADBAND), "Hz"),
    **dict.fromkeys((Signal.RESPONSE_DUE, Signal.POWER_DUE, Signal.RATED_POWER, Control.INSTALLED_KW), "kW"),
    Signal.RATED_REACTIVE_POWER: "kvar",
    Signal.REFERENCE_VOLTAGE: "kV",
    Signal.STORED_ENERGY: "kWh",
    Signal.WIND_DIRECTION: "°",
    Signal.AIR_PRESSURE: "hPa",
    Signal.FUNCTION_STATE: "0 = off, 1 = on, 2 = acting, 3 = above capability",
    Signal.IRRADIANCE: "W/m²",
    Signal.WIND_SPEED: "m/s",
    **dict.fromkeys((Signal.AMBIENT_TEMPERATURE, Signal.MODULE_TEMPERATURE), "°C"),
    **dict.fromkeys((Signal.BREAKER_POSITION, Signal.EARTHING_POSITION), _POSITION),
    **dict.fromkeys(_span(Signal.THIRD_PARTY_ON_P, Signal.THIRD_PARTY_ON_Q_OF_U), _WHO),
}
"""Or, for a signal with more than two states, what they mean."""
