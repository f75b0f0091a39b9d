"""Decodes the PDUs that a client sends. What cannot be decoded raises the reject that it is to be answered with."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import NamedTuple

from tiepoint.gateway.iec61850.mms import ber
from tiepoint.gateway.iec61850.mms.ber import Element, MalformedError
from tiepoint.gateway.iec61850.mms.variables import Step

_CONFIRMED_REQUEST, _REJECT, _CONCLUDE_REQUEST = 0xA0, 0xA4, 0x8B
_MOST_STEPS = 16


class Scope(IntEnum):
    """Where a name holds."""

    VMD = 0
    DOMAIN = 1
    ASSOCIATION = 2


class ObjectClass(IntEnum):
    """The kinds of object that the server has."""

    NAMED_VARIABLE = 0
    NAMED_VARIABLE_LIST = 2
    DOMAIN = 9


class RejectReason(Enum):
    """The tag and the code of a reject's reason."""

    UNRECOGNIZED_SERVICE = 0x81, 1
    UNRECOGNIZED_MODIFIER = 0x81, 2
    INVALID_ARGUMENT = 0x81, 4
    UNKNOWN_PDU_TYPE = 0x85, 0
    INVALID_PDU = 0x85, 1


class RejectError(Exception):
    """A PDU that is no request which the server understands."""

    def __init__(self, reason: RejectReason, invoke_id: int | None = None) -> None:
        self.reason, self.invoke_id = reason, invoke_id


class ObjectName(NamedTuple):
    """The name of a variable, or of a list of them."""

    scope: Scope
    item: str
    domain: str = ""


class Specification(NamedTuple):
    """A variable, or a part of one."""

    name: ObjectName | None
    """None where it is asked for in a way that is not supported, such as by its address."""
    steps: tuple[Step, ...]
    encoded: bytes


Variables = tuple[Specification, ...] | ObjectName
"""Listed one by one, or as the name of a list."""


@dataclass(frozen=True)
class Status:
    """Asks whether the server works. Clients use it to test the connection."""


@dataclass(frozen=True)
class Identify:
    """Asks for the vendor, the model and the revision."""


@dataclass(frozen=True)
class GetNameList:
    """Asks for the names of one class in one scope, from after a given one."""

    object_class: int | None
    scope: Scope
    domain: str
    continue_after: str


@dataclass(frozen=True)
class Read:
    """Asks for values."""

    variables: Variables
    to_repeat: bytes
    """The encoded `variables` if the client wants them in the response, and otherwise empty."""


@dataclass(frozen=True)
class Write:
    """Gives each variable a value."""

    variables: Variables
    data: tuple[Element, ...]


@dataclass(frozen=True)
class GetVariableAccessAttributes:
    """Asks for the type of a variable."""

    name: ObjectName


@dataclass(frozen=True)
class DefineNamedVariableList:
    """Makes a list."""

    name: ObjectName
    members: tuple[Specification, ...]


@dataclass(frozen=True)
class GetNamedVariableListAttributes:
    """Asks for the members of a list."""

    name: ObjectName


@dataclass(frozen=True)
class DeleteNamedVariableList:
    """Deletes the lists that it names, or all of one scope."""

    names: tuple[ObjectName, ...]
    scope: Scope | None
    domain: str


Service = (
    Status
    | Identify
    | GetNameList
    | Read
    | Write
    | GetVariableAccessAttributes
    | DefineNamedVariableList
    | GetNamedVariableListAttributes
    | DeleteNamedVariableList
)


@dataclass(frozen=True)
class ConfirmedRequest:
    """A request that gets exactly one answer, under the same invoke ID."""

    invoke_id: int
    service: Service


@dataclass(frozen=True)
class Conclude:
    """Asks for the orderly end of the association."""


def decode(pdu: bytes) -> ConfirmedRequest | Conclude | None:
    """None for a client's own reject, which is never answered."""
    try:
        element = ber.decode(pdu)
        if element.tag == _CONFIRMED_REQUEST:
            return _confirmed_request(element)
    except MalformedError:
        raise RejectError(RejectReason.INVALID_PDU) from None
    if element.tag == _CONCLUDE_REQUEST:
        return Conclude()
    if element.tag == _REJECT:
        return None
    raise RejectError(RejectReason.UNKNOWN_PDU_TYPE)


def _confirmed_request(pdu: Element) -> ConfirmedRequest:
    members = pdu.members()
    if len(members) < 2 or members[0].tag != ber.INTEGER or not 0 <= members[0].integer() < 1 << 32:
        raise MalformedError("a request without an invoke ID and a service")
    invoke_id, service = members[0].integer(), members[1]
    if service.tag == ber.SEQUENCE:
        raise RejectError(RejectReason.UNRECOGNIZED_MODIFIER, invoke_id)
    if service.tag not in _SERVICES:
        raise RejectError(RejectReason.UNRECOGNIZED_SERVICE, invoke_id)
    try:
        return ConfirmedRequest(invoke_id, _SERVICES[service.tag](service))
    except MalformedError:
        raise RejectError(RejectReason.INVALID_ARGUMENT, invoke_id) from None


def _get_name_list(service: Element) -> GetNameList:
    fields = service.fields()
    object_class, scope = fields[0xA0].only_member(), fields[0xA1].only_member()
    if scope.tag - 0x80 not in list(Scope):
        raise MalformedError("an unknown scope")
    return GetNameList(
        object_class.integer() if object_class.tag == 0x80 else None,
        Scope(scope.tag - 0x80),
        domain=scope.text(),
        continue_after=fields[0x82].text() if 0x82 in fields else "",
    )


def _read(service: Element) -> Read:
    fields = service.fields()
    with_result = 0x80 in fields and any(fields[0x80].content)
    return Read(_variables(fields[0xA1].only_member()), fields[0xA1].content if with_result else b"")


def _write(service: Element) -> Write:
    named, values = _pair(service)
    variables, data = _variables(named), tuple(values.members())
    if not isinstance(variables, ObjectName) and len(variables) != len(data):
        raise MalformedError("there is not one value for each variable")
    return Write(variables, data)


def _define(service: Element) -> DefineNamedVariableList:
    name, members = _pair(service)
    return DefineNamedVariableList(_object_name(name), _specifications(members))


def _delete(service: Element) -> DeleteNamedVariableList:
    fields = service.fields()
    scopes = {0: None, 1: Scope.ASSOCIATION, 2: Scope.DOMAIN, 3: Scope.VMD}
    scope_of_delete = fields[0x80].integer() if 0x80 in fields else 0
    if scope_of_delete not in scopes:
        raise MalformedError("an unknown scope")
    scope = scopes[scope_of_delete]
    names = tuple(map(_object_name, fields[0xA1].members())) if scope is None else ()
    return DeleteNamedVariableList(names, scope, fields[0x82].text() if scope is Scope.DOMAIN else "")


_SERVICES: dict[int, Callable[[Element], Service]] = {
    0x80: lambda _: Status(),
    0xA1: _get_name_list,
    0x82: lambda _: Identify(),
    0xA4: _read,
    0xA5: _write,
    0xA6: lambda service: GetVariableAccessAttributes(_object_name(service.fields()[0xA0].only_member())),
    0xAB: _define,
    0xAC: lambda service: GetNamedVariableListAttributes(_object_name(service.only_member())),
    0xAD: _delete,
}


def _object_name(name: Element) -> ObjectName:
    match name.tag:
        case 0x80:
            return ObjectName(Scope.VMD, name.text())
        case 0xA1:
            domain, item = _pair(name)
            return ObjectName(Scope.DOMAIN, item.text(), domain.text())
        case 0x82:
            return ObjectName(Scope.ASSOCIATION, name.text())
    raise MalformedError("it is no object name")


def _variables(access: Element) -> Variables:
    match access.tag:
        case 0xA0:
            return _specifications(access)
        case 0xA1:
            return _object_name(access.only_member())
    raise MalformedError("it is neither a list of variables nor the name of one")


def _specifications(listed: Element) -> tuple[Specification, ...]:
    return tuple(map(_specification, listed.members()))


def _specification(variable: Element) -> Specification:
    fields, encoded = variable.fields(), ber.encode(ber.SEQUENCE, variable.content)
    steps = _steps(fields[0xA5]) if 0xA5 in fields else []
    if steps is None or 0xA0 not in fields or fields.keys() - {0xA0, 0xA5}:
        return Specification(None, (), encoded)
    return Specification(_object_name(fields[0xA0].only_member()), tuple(steps), encoded)


def _steps(alternate_access: Element) -> list[Step] | None:
    """None for what IEC 61850 does not use: several selections side by side, and one that renames its result."""
    steps: list[Step] = []
    while len(steps) < _MOST_STEPS:
        selections = alternate_access.members()
        if len(selections) != 1 or selections[0].tag == 0xA5:
            return None
        (selection,) = selections
        if selection.tag != 0xA0:
            # The last step numbers the same four choices one higher than those before it.
            return steps + _selected(Element(selection.tag - 1, selection.content))
        step, alternate_access = _pair(selection)
        steps += _selected(step)
    return None


def _selected(selection: Element) -> list[Step]:
    match selection.tag:
        case 0x80:
            return [*selection.text().split("$")]
        case 0x81:
            return [selection.integer()]
        case 0xA2:
            low_index, number_of_elements = (each.integer() for each in _pair(selection))
            return [slice(low_index, low_index + number_of_elements)]
        case 0x83:
            return [slice(0, None)]
    raise MalformedError("an unknown kind of alternate access")


def _pair(element: Element) -> tuple[Element, Element]:
    members = element.members()
    if len(members) != 2:
        raise MalformedError(f"{len(members)} elements in the place of two")
    return members[0], members[1]
