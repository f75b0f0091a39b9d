"""The steps of an acceptance test, as data. docs/commissioning.md describes the format."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from msgspec import Meta, field
from msgspec.structs import replace

from tiepoint.masters.point_list import PointList
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.faults import naming
from tiepoint_proto.files.profile_file import shipped
from tiepoint_proto.files.toml_file import choose, convert, read_toml
from tiepoint_proto.station import Id, Percent, Station
from tiepoint_proto.values import Duration, Section
from tiepoint_proto.vocabulary import CURVES, FEATURES, Control, Signal

Check = Literal["points", "clock", "plausible", "meter", "deadbands", "cycle", "router"]
Hand = Literal[
    "local", "remote", "party_limit", "party_lift", "close_breaker", "frequency", "true_frequency",
    "telephone", "end_telephone", "charge", "end_charge", "import", "end_import",
    "voltage", "true_voltage", "discharge", "end_discharge",
]  # fmt: skip
"""What the key `hand` can ask the engineer to do by hand."""
Characteristic = Literal["cos_phi_of_p", "q_of_u", "p_of_f", "voltage", "importing", "lfsm_o", "fsm"]
"""What the key `curve` can expect the plant to follow."""
Text = Annotated[str, Meta(min_length=1, max_length=200)]

_SHIPPED = ("basic", "hedno", "elering", "loebau", "enel")
_SOURCE = "{source}"
_SHARE = re.compile(r"([-+]?\d+(?:[.,]\d+)?)\s*%\s*of\s+(output|maximum|installed|storage|loads|reserve)")
_OF_THE_PLANT = (Signal.ACTIVE_POWER, Signal.REACTIVE_POWER, Signal.POWER_FACTOR)
_HANDS_WITH_A_VALUE = ("party_limit", "frequency", "telephone", "charge", "import", "voltage", "discharge")


class Amount:
    """A number in the vocabulary's unit, or a share: of a rating, or of the plant's output as the step began."""

    def __init__(self, number: float, of: str | None = None) -> None:
        self.number, self.of = number, of

    @classmethod
    def parse(cls, text: object) -> Self:
        if isinstance(text, int | float) and abs(text) < 1e9:
            return cls(float(text))
        if not (match := _SHARE.fullmatch(str(text).strip().lower())):
            raise ValueError(f'{text!r} is not an amount; write a number, "60% of output" or "-20% of maximum"')
        return cls(float(match[1].replace(",", ".")), match[2])


class Action(Section, frozen=True, kw_only=True):
    """One thing that a step does or expects. It has exactly one of the first eight keys."""

    check: Check | None = None
    send: str | None = None
    restore: str | None = None
    expect: str | None = None
    note: str | None = None
    mark: str | None = None
    hand: Hand | None = None
    disconnect: Duration | None = None
    value: Amount | None = None
    count: float | None = None
    refused: bool = False
    deferred: bool = False
    at_least: Amount | None = None
    at_most: Amount | None = None
    curve: Characteristic | None = None
    from_mark: bool = False
    hold: Duration | None = field(default=None, name="for")
    label: Text | None = field(default=None, name="as")

    def __post_init__(self) -> None:
        given = {
            key
            for name, key in zip(self.__struct_fields__, self.__struct_encode_fields__, strict=True)
            if getattr(self, name) is not None and getattr(self, name) is not False
        }
        verbs = given & _KEYS.keys()
        if len(verbs) != 1:
            raise ValueError(f"give exactly one of {', '.join(_KEYS)}")
        verb = verbs.pop()
        one_of, optional = _KEYS[verb]
        if self.hand in _HANDS_WITH_A_VALUE:
            one_of = ("value",)
        if stray := given - {verb, *one_of, *optional}:
            raise ValueError(f"{min(stray)} does not go with {verb}")
        if one_of and len(given & set(one_of)) != 1:
            raise ValueError(f"{verb} needs {' or '.join(one_of)}")

    @property
    def expects_a_move(self) -> bool:
        """Whether it waits for the plant's P, Q or power factor to come to something."""
        return bool(self.expect and not self.hold and str(self.key).partition(":")[0] in _OF_THE_PLANT)

    @property
    def key(self) -> str | None:
        """The point that it is about."""
        key = self.send or self.restore or self.expect or self.note or self.mark
        return key and key.strip().lower()


_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "check": ((), ()),
    "send": (("value", "count"), ("refused", "deferred")),
    "restore": ((), ()),
    "expect": (("value", "at_least", "at_most", "curve"), ("for", "from_mark")),
    "note": (("as",), ()),
    "mark": ((), ()),
    "hand": ((), ()),
    "disconnect": ((), ()),
}
"""What each verb needs one of, and what else it takes."""


class Step(Section, frozen=True, kw_only=True):
    """One test of the procedure: its actions, and the clause of the grid code that asks for it."""

    id: Id
    title: Text
    clause: Text
    least_output_percent: Percent = 10
    only_with: Literal["storage", "no_storage", "lfsm_u_reserve", "import_cos_phi", "telephone_orders"] | None = None
    """A shipped step is left out at a station without that."""
    actions: Annotated[tuple[Action, ...], Meta(min_length=1, max_length=100)] = field(name="do")

    @property
    def changes_the_plant(self) -> bool:
        return any(each.send or each.restore or each.check in ("clock", "router") for each in self.actions)

    @property
    def opens_the_breaker(self) -> bool:
        return any(each.send and each.key == Control.OPEN_BREAKER for each in self.actions)

    @property
    def ends_a_telephone_order(self) -> bool:
        """A limit over the link replaces such an order, and so does another order."""
        limits = any((each.send or each.restore) and each.key == Control.LIMIT_PERCENT for each in self.actions)
        return limits or any(each.hand in ("telephone", "end_telephone") for each in self.actions)

    @property
    def is_long(self) -> bool:
        return any(each.check in ("cycle", "router") for each in self.actions)

    @property
    def needs_output(self) -> bool:
        return self.least_output_percent > 10 or self.takes_shares_of_the_output

    @property
    def takes_shares_of_the_output(self) -> bool:
        amounts = (amount for each in self.actions for amount in (each.value, each.at_least, each.at_most))
        return any(amount and amount.of == "output" for amount in amounts)


class Declared(Section, frozen=True, kw_only=True):
    """A line of the sheet for the declaration of conformity."""

    label: Text
    clause: Text
    setting: Literal["max_power", "nominal_voltage", "max_reactive", "min_cos_phi"] | None = None


class Procedure(Section, frozen=True, kw_only=True):
    """A whole acceptance test: its steps, and the lines of the declaration of conformity."""

    steps: Annotated[tuple[Step, ...], Meta(min_length=1, max_length=200)] = field(name="step")
    declared: tuple[Declared, ...] = field(default=(), name="declare")


def load_procedure(station: Station, file: Path | None = None) -> Procedure:
    """The steps in `file`, or those of the station's profile that it has the points for."""
    with naming(file or f"the steps of {station.profile.name}"):
        family = choose(station.profile.steps, _SHIPPED, "steps")
        procedure = convert(read_toml(file) if file else shipped(f"steps/{family}"), Procedure)
        steps = tuple(each for step in procedure.steps for each in _for_each_source(step, station))
        procedure = replace(procedure, steps=steps)
        if not file:
            procedure = replace(procedure, steps=tuple(step for step in procedure.steps if _applies(step, station)))
        _check(procedure, PointList(station))
    return procedure


def declared_absent(station: Station) -> set[int]:
    """The addresses of the points that `commissioning.absent` names, each by its address or its key."""
    monitored = [point for point in station.profile.points if not point.control]
    names = {point.key: point.ioa for point in monitored} | {str(point.ioa): point.ioa for point in monitored}
    return {names[choose(str(name), names, "commissioning.absent", "point")] for name in station.commissioning.absent}


def _for_each_source(step: Step, station: Station) -> list[Step]:
    """A step whose title has `{source}` is repeated. The first keeps its id, and the others add their source to it."""
    if _SOURCE not in step.title:
        return [step]
    steps = []
    for index, source in enumerate(station.plant.technologies):
        actions = tuple(
            replace(
                each,
                send=each.send and each.send.replace(_SOURCE, source),
                expect=each.expect and each.expect.replace(_SOURCE, source),
            )
            for each in step.actions
        )
        name = f"{step.id}-{source}" if index else step.id
        steps.append(replace(step, id=name, title=step.title.replace(_SOURCE, source), actions=actions))
    return steps


def is_storage_alone(station: Station) -> bool:
    """Such a plant has no output until it is asked for one."""
    return bool(station.storage_kw) and not any(device.produces for device in station.devices)


def _applies(step: Step, station: Station) -> bool:
    has = {
        "storage": station.storage_kw,
        "no_storage": not station.storage_kw,
        "lfsm_u_reserve": station.frequency.reserve_percent and station.frequency.reserve_for != "fsm",
        "import_cos_phi": station.reactive.import_cos_phi,
        "telephone_orders": station.profile.telephone_orders,
    }
    if step.only_with and not has[step.only_with]:
        return False
    if step.takes_shares_of_the_output and is_storage_alone(station):
        return False
    barred = [
        each for name, who in station.operator.capability.items() if "remote" not in who for each in FEATURES[name]
    ]
    keys = {point.key for point in station.profile.points if point.control not in barred}
    needed = [Signal.ACTIVE_POWER if each.check == "meter" else each.key for each in step.actions]
    return all(key is None or key in keys for key in needed)


def _check(procedure: Procedure, points: PointList) -> None:
    commands = [key for key, point in points.by_key.items() if point.control]
    for number, step in enumerate(procedure.steps, 1):
        if any(earlier.id.lower() == step.id.lower() for earlier in procedure.steps[: number - 1]):
            raise BadInputError(f"step[{number}].id: two steps are called {step.id}; change one")
        for index, action in enumerate(step.actions, 1):
            if not action.key:
                continue
            known = commands if action.send or action.restore else [point.key for point in points.monitored]
            where = f"step[{number}].do[{index}]"
            point = points.by_key[choose(action.key, known, where, "point")]
            if point.control in CURVES and not (action.value and not action.value.of):
                raise BadInputError(f"{where}: a curve takes a plain number as its value, and is put back by itself")
            is_marked = any(each.mark and each.key == action.key for each in step.actions[: index - 1])
            if (action.from_mark or action.curve in ("lfsm_o", "fsm")) and not is_marked:
                raise BadInputError(f'{where}: it needs mark = "{action.key}" before it')
            if action.count is not None and not point.carries(action.count):
                raise BadInputError(f"{where}.count: {point.type} cannot carry {action.count:g}")
            if action.restore and point.control is Control.OPEN_BREAKER:
                raise BadInputError(f'{where}: nothing closes the breaker; use hand = "close_breaker"')
