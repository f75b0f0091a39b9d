"""The data sets: those of the SCL file, and those that clients make.

A client's data set is persistent if it has a name in a logical node. It then belongs to nobody, and stays until a
client deletes it or the gateway stops. One whose name holds only in an association is seen by no other client, and
ends with the association.
"""

import re
from collections.abc import Container, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from tiepoint.gateway.iec61850.directory import Directory
from tiepoint.gateway.iec61850.mms import answers
from tiepoint.gateway.iec61850.mms.answers import ErrorCode, ServiceError
from tiepoint.gateway.iec61850.mms.requests import DeleteNamedVariableList, ObjectName, Scope, Specification
from tiepoint.gateway.iec61850.mms.variables import AccessError, DataAccessError, Leaf, Variable
from tiepoint.gateway.iec61850.model import MOST_MEMBERS, MOST_PERSISTENT_SETS, MOST_SETS_OF_AN_ASSOCIATION, Model

_NAME = re.compile(r"[A-Za-z]\w{0,31}")
_DATA = re.compile(r"[^$]+\$(ST|MX|SP|CF|DC|EX)\$.+")
"""The name of a data object or of something within one, and not of a control or a control block."""


@dataclass(eq=False, frozen=True)
class Client:
    """One association, as the owner of data sets and of report control blocks."""

    address: str
    pdu_size: int


class Member(NamedTuple):
    """Of a data set."""

    variable: Variable
    specification: bytes
    """As a client is told of it."""


@dataclass(eq=False)
class DataSet:
    """An ordered list of variables."""

    name: ObjectName
    members: list[Member]
    is_deletable: bool
    owner: Client | None = None
    """The association that it ends with."""

    @property
    def reference(self) -> str:
        """As a report control block has it."""
        return f"@{self.name.item}" if self.owner else f"{self.name.domain}/{self.name.item}"

    @cached_property
    def positions(self) -> dict[Leaf, list[int]]:
        """The members that each leaf is part of."""
        found: dict[Leaf, list[int]] = {}
        for position, member in enumerate(self.members):
            for leaf in member.variable.leaves():
                found.setdefault(leaf, []).append(position)
        return found


class DataSets:
    """All data sets of a station."""

    def __init__(self) -> None:
        self._sets: dict[tuple[ObjectName, Client | None], DataSet] = {}

    def configure(self, model: Model, directory: Directory) -> None:
        """Adds those of the SCL file."""
        for short_name, listed in model.data_sets().items():
            members = []
            for ref, fc, attribute in listed:
                variable = directory.variable(f"{ref}.{attribute}" if attribute else ref, fc)
                members.append(Member(variable, answers.specification(*variable.name.split("/"))))
            name = _object_name(model.block("", short_name))
            self._sets[name, None] = DataSet(name, members, is_deletable=False)

    def get(self, name: ObjectName, client: Client | None) -> DataSet | None:
        return self._sets.get((name, _owner(name.scope, client)))

    def referred_to(self, reference: str, client: Client | None = None) -> DataSet | None:
        return self.get(_object_name(reference), client)

    def within(self, scope: Scope, domain: str, client: Client) -> list[DataSet]:
        place = scope, domain, _owner(scope, client)
        return [each for each in self._sets.values() if (each.name.scope, each.name.domain, each.owner) == place]

    def define(self, name: ObjectName, listed: tuple[Specification, ...], client: Client, directory: Directory) -> None:
        _check_name(name, directory)
        if self.get(name, client):
            raise ServiceError(ErrorCode.OBJECT_EXISTS)
        if not listed:
            raise ServiceError(ErrorCode.OBJECT_ATTRIBUTE_INCONSISTENT)
        owner = _owner(name.scope, client)
        made = sum(each.is_deletable and each.owner is owner for each in self._sets.values())
        most = MOST_SETS_OF_AN_ASSOCIATION if owner else MOST_PERSISTENT_SETS
        if made >= most or len(listed) > MOST_MEMBERS:
            raise ServiceError(ErrorCode.CAPABILITY_UNAVAILABLE)
        members = [_member(each, directory) for each in listed]
        self._sets[name, owner] = DataSet(name, members, is_deletable=True, owner=owner)

    def delete(self, request: DeleteNamedVariableList, client: Client, in_use: Container[DataSet]) -> tuple[int, int]:
        """How many data sets the request matches, and how many of them are deleted."""
        if request.scope is None:
            matched = [found for name in dict.fromkeys(request.names) if (found := self.get(name, client))]
        else:
            matched = self.within(request.scope, request.domain, client)
        deleted = [each for each in matched if each.is_deletable and each not in in_use]
        self._remove(deleted)
        return len(matched), len(deleted)

    def forget(self, client: Client) -> None:
        """Its association has ended."""
        self._remove(self.within(Scope.ASSOCIATION, "", client))

    def _remove(self, data_sets: Iterable[DataSet]) -> None:
        for each in data_sets:
            del self._sets[each.name, each.owner]


def _owner(scope: Scope, client: Client | None) -> Client | None:
    return client if scope is Scope.ASSOCIATION else None


def _object_name(reference: str) -> ObjectName:
    if reference.startswith("@"):
        return ObjectName(Scope.ASSOCIATION, reference[1:])
    domain, _, item = reference.partition("/")
    return ObjectName(Scope.DOMAIN, item, domain)


def _check_name(name: ObjectName, directory: Directory) -> None:
    own_name = name.item
    if name.scope is Scope.VMD:
        raise ServiceError(ErrorCode.OBJECT_ACCESS_UNSUPPORTED)
    if name.scope is Scope.DOMAIN:
        node, _, own_name = name.item.partition("$")
        if directory.get(f"{name.domain}/{node}") is None:
            raise ServiceError(ErrorCode.OBJECT_NON_EXISTENT)
    if not _NAME.fullmatch(own_name):
        raise ServiceError(ErrorCode.OBJECT_ATTRIBUTE_INCONSISTENT)


def _member(specification: Specification, directory: Directory) -> Member:
    try:
        variable = directory.find(specification)
    except AccessError as error:
        is_unknown = error.code is DataAccessError.OBJECT_NON_EXISTENT
        raise ServiceError(ErrorCode.OBJECT_UNDEFINED if is_unknown else ErrorCode.OBJECT_ACCESS_UNSUPPORTED) from None
    # A range of elements has no reference that a report could give.
    is_range = any(isinstance(step, slice) for step in specification.steps)
    if is_range or not _DATA.fullmatch(variable.name):
        raise ServiceError(ErrorCode.OBJECT_ACCESS_UNSUPPORTED)
    return Member(variable, specification.encoded)
