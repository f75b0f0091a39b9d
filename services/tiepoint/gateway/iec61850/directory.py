"""The model as MMS variables (IEC 61850-8-1).

A logical device is a domain. A logical node is one structure, in which the functional constraint comes before the data
object: `PLANT/MMXU1.TotW.mag.f` under MX is `MMXU1$MX$TotW$mag$f` in the domain `DERPLANT`.
"""

from collections.abc import Iterator
from enum import IntFlag
from typing import Any

from tiepoint.gateway.iec61850.mms.requests import Scope, Specification
from tiepoint.gateway.iec61850.mms.variables import (
    AccessError,
    Array,
    DataAccessError,
    Kind,
    Leaf,
    SimpleType,
    Structure,
    Variable,
    select,
)
from tiepoint.gateway.iec61850.model import Model, Reference
from tiepoint.gateway.iec61850.templates import CLASSES, ENUMERATIONS, STRUCTURES, Attribute

GOOD, INVALID, QUESTIONABLE_OVERFLOW = 0, 0b01 << 11, 0b111 << 10
"""Qualities."""
BASIC_TYPES = {
    "BOOLEAN": SimpleType(Kind.BOOLEAN),
    "INT8U": SimpleType(Kind.UNSIGNED, 8),
    "INT16U": SimpleType(Kind.UNSIGNED, 16),
    "INT32U": SimpleType(Kind.UNSIGNED, 32),
    "INT16": SimpleType(Kind.INTEGER, 16),
    "INT32": SimpleType(Kind.INTEGER, 32),
    "Enum": SimpleType(Kind.INTEGER, 8),
    "FLOAT32": SimpleType(Kind.FLOAT),
    "Dbpos": SimpleType(Kind.BIT_STRING, 2),
    "Check": SimpleType(Kind.BIT_STRING, -2),
    "TrgOps": SimpleType(Kind.BIT_STRING, -6),
    "OptFlds": SimpleType(Kind.BIT_STRING, -10),
    "Quality": SimpleType(Kind.BIT_STRING, -13),
    "Octet6": SimpleType(Kind.OCTET_STRING, 6),
    "EntryID": SimpleType(Kind.OCTET_STRING, 8),
    "Octet64": SimpleType(Kind.OCTET_STRING, -64),
    "VisString129": SimpleType(Kind.VISIBLE_STRING, -129),
    "VisString255": SimpleType(Kind.VISIBLE_STRING, -255),
    "Timestamp": SimpleType(Kind.UTC_TIME),
    "EntryTime": SimpleType(Kind.BINARY_TIME),
}
_ORDER_OF_CONSTRAINTS = ("MX", "ST", "CO", "CF", "DC", "SP", "RP", "BR", "GO", "EX")


class Trigger(IntFlag):
    """The bits of TrgOps, which are also those of a reason for inclusion."""

    DATA_CHANGE = 1 << 4
    QUALITY_CHANGE = 1 << 3
    INTEGRITY = 1 << 1
    GENERAL_INTERROGATION = 1


_TRIGGERS = {"dchg": Trigger.DATA_CHANGE, "qchg": Trigger.QUALITY_CHANGE}


class Directory:
    """Every variable of a station, by its name. A quality is invalid until someone says otherwise."""

    def __init__(self, model: Model, control_blocks: list[Structure]) -> None:
        self._ied = model.ied
        self.triggers: dict[Leaf, Trigger] = {}
        """What a change of a leaf triggers. A leaf that is not listed triggers nothing."""
        self._variables: dict[str, Variable] = {}
        settings = model.settings()
        for ref, kind in model.data_objects():
            for attribute in CLASSES[kind]:
                own_ref = f"{ref}.{attribute.name}"
                variable = self._build(attribute, self.name_of(own_ref, attribute.fc), own_ref, settings)
                self._add(variable)
                if attribute.trigger:
                    self.triggers |= dict.fromkeys(variable.leaves(), _TRIGGERS[attribute.trigger])
        for block in control_blocks:
            self._add(block)
        self.items: dict[str, list[str]] = {}
        """The names in each domain, in the order of the alphabet."""
        for name, variable in sorted(self._variables.items()):
            domain, _, item = name.partition("/")
            self.items.setdefault(domain, []).append(item)
            if "$" not in item and isinstance(variable, Structure):
                constraints = variable.components
                variable.components = {fc: constraints[fc] for fc in _ORDER_OF_CONSTRAINTS if fc in constraints}

    def name_of(self, ref: str, fc: str) -> str:
        device, node, path = Reference.parse(ref)
        return "$".join((f"{self._ied}{device}/{node}", fc, *path.split(".")))

    def get(self, name: str) -> Variable | None:
        return self._variables.get(name)

    def variable(self, ref: str, fc: str) -> Variable:
        return self._variables[self.name_of(ref, fc)]

    def leaf(self, ref: str, fc: str) -> Leaf | None:
        variable = self.get(self.name_of(ref, fc))
        return variable if isinstance(variable, Leaf) else None

    def find(self, specification: Specification) -> Variable:
        """What a client asks for."""
        name = specification.name
        if name is None:
            raise AccessError(DataAccessError.OBJECT_ACCESS_UNSUPPORTED)
        variable = self.get(f"{name.domain}/{name.item}") if name.scope is Scope.DOMAIN else None
        if variable is None:
            raise AccessError(DataAccessError.OBJECT_NON_EXISTENT)
        return select(variable, specification.steps)

    def _build(self, attribute: Attribute, name: str, ref: str, settings: dict[str, str]) -> Variable:
        if attribute.length:
            element = attribute._replace(length=0)
            elements = [self._build(element, f"{name}({index})", ref, settings) for index in range(attribute.length)]
            return Array(name, elements, takes_fewer=True)
        if attribute.type in STRUCTURES:
            components = {
                each.name: self._build(each, f"{name}${each.name}", f"{ref}.{each.name}", settings)
                for each in STRUCTURES[attribute.type]
            }
            return Structure(name, components)
        simple_type = BASIC_TYPES["Enum" if attribute.type in ENUMERATIONS else attribute.type]
        return Leaf(name, simple_type, _first_value(attribute.type, settings.get(ref, attribute.value)))

    def _add(self, variable: Variable) -> None:
        """With all that is within it, and the structures that it is within."""
        self._variables |= {each.name: each for each in _named_parts(variable)}
        while "$" in variable.name:
            parent_name, _, component = variable.name.rpartition("$")
            parent = self._variables.setdefault(parent_name, Structure(parent_name, {}))
            if not isinstance(parent, Structure):
                return
            parent.components[component] = variable
            variable = parent


def structure_of(name: str, attributes: dict[str, tuple[str, Any]]) -> Structure:
    """From the basic type and the value of each attribute."""
    leaves: dict[str, Variable] = {
        attribute: Leaf(f"{name}${attribute}", BASIC_TYPES[kind], value)
        for attribute, (kind, value) in attributes.items()
    }
    return Structure(name, leaves)


def _named_parts(variable: Variable) -> Iterator[Variable]:
    """The elements of an array have no names of their own."""
    yield variable
    if isinstance(variable, Structure):
        for component in variable.components.values():
            yield from _named_parts(component)


def _first_value(kind: str, text: str) -> Any:
    if kind in ENUMERATIONS:
        ordinals = {word: ordinal for ordinal, word in ENUMERATIONS[kind].items()}
        return ordinals.get(text, min(ordinals.values()))
    if kind == "Quality":
        return INVALID
    simple_type = BASIC_TYPES[kind]
    if not text:
        return simple_type.initial
    match simple_type.kind:
        case Kind.VISIBLE_STRING:
            return text
        case Kind.BOOLEAN:
            return text == "true"
        case Kind.FLOAT:
            return float(text)
    return int(text)
