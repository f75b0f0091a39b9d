"""Encodes what the server sends: the response of each service, errors, rejects and information reports."""

from collections.abc import Iterable, Sequence
from enum import Enum

from tiepoint.gateway.iec61850.mms import ber
from tiepoint.gateway.iec61850.mms.requests import RejectError
from tiepoint.gateway.iec61850.mms.variables import DataAccessError

CONCLUDED = ber.encode(0x8C)
OPERATIONAL = ber.encode(0xA0, ber.integer(0x80, 0), ber.integer(0x81, 0))
"""The response to Status."""
DEFINED = ber.encode(0x8B)
WRITTEN = ber.encode(0x81)
_NAME_LIST_OVERHEAD = 22
"""The most that a response to GetNameList takes beside its names."""


class ErrorCode(Enum):
    """Why a whole request is refused: the class of the error, and its code."""

    OBJECT_UNDEFINED = 2, 1
    TYPE_INCONSISTENT = 2, 4
    OBJECT_EXISTS = 2, 5
    OBJECT_ATTRIBUTE_INCONSISTENT = 2, 6
    CAPABILITY_UNAVAILABLE = 3, 4
    PDU_SIZE = 4, 3
    OBJECT_ACCESS_UNSUPPORTED = 7, 1
    OBJECT_NON_EXISTENT = 7, 2
    OBJECT_ACCESS_DENIED = 7, 3


class ServiceError(Exception):
    """The refusal of a whole request, which has changed nothing."""

    def __init__(self, code: ErrorCode) -> None:
        self.code = code


# Whole PDUs


def response(invoke_id: int, service: bytes) -> bytes:
    return ber.encode(0xA1, ber.integer(ber.INTEGER, invoke_id), service)


def error(invoke_id: int, code: ErrorCode) -> bytes:
    error_class, number = code.value
    service_error = ber.encode(0xA2, ber.encode(0xA0, ber.integer(0x80 + error_class, number)))
    return ber.encode(0xA2, ber.integer(0x80, invoke_id), service_error)


def reject(rejected: RejectError) -> bytes:
    invoke_id = b"" if rejected.invoke_id is None else ber.integer(0x80, rejected.invoke_id)
    return ber.encode(0xA4, invoke_id, ber.integer(*rejected.reason.value))


def list_report(name: str, values: Iterable[bytes]) -> bytes:
    """An information report of a list whose name holds in the whole server."""
    return _information_report(ber.encode(0xA1, ber.text(0x80, name)), values)


def variable_report(name: str, value: bytes) -> bytes:
    """An information report of one variable whose name holds in the whole server."""
    variable = ber.encode(ber.SEQUENCE, ber.encode(0xA0, ber.text(0x80, name)))
    return _information_report(ber.encode(0xA0, variable), [value])


def _information_report(variables: bytes, values: Iterable[bytes]) -> bytes:
    return ber.encode(0xA3, ber.encode(0xA0, variables, ber.encode(0xA0, *values)))


# The services' parts of a response


def identity(vendor: str, model: str, revision: str) -> bytes:
    return ber.encode(0xA2, ber.text(0x80, vendor), ber.text(0x81, model), ber.text(0x82, revision))


def name_list(names: Sequence[str], pdu_size: int) -> bytes:
    """As many of the names as fit."""
    page, room = [], pdu_size - _NAME_LIST_OVERHEAD
    for name in names:
        encoded = ber.text(ber.VISIBLE_STRING, name)
        room -= len(encoded)
        if room < 0:
            break
        page.append(encoded)
    if names and not page:
        raise ServiceError(ErrorCode.PDU_SIZE)
    more_follows = len(page) < len(names)
    return ber.encode(0xA1, ber.encode(0xA0, *page), ber.boolean(0x81, more_follows))


def failure(code: DataAccessError) -> bytes:
    """In the place of one variable's value, or of `WRITTEN`."""
    return ber.integer(0x80, code)


def read(results: Iterable[bytes], repeated: bytes) -> bytes:
    return ber.encode(0xA4, ber.encode(0xA0, repeated) if repeated else b"", ber.encode(0xA1, *results))


def written(results: Iterable[bytes]) -> bytes:
    return ber.encode(0xA5, *results)


def variable_attributes(description: bytes) -> bytes:
    return ber.encode(0xA6, ber.boolean(0x80, False), ber.encode(0xA2, description))


def list_attributes(is_deletable: bool, specifications: Iterable[bytes]) -> bytes:
    return ber.encode(0xAC, ber.boolean(0x80, is_deletable), ber.encode(0xA1, *specifications))


def specification(domain: str, item: str) -> bytes:
    """Of a whole variable, for `list_attributes`."""
    name = ber.encode(0xA1, ber.text(ber.VISIBLE_STRING, domain), ber.text(ber.VISIBLE_STRING, item))
    return ber.encode(ber.SEQUENCE, ber.encode(0xA0, name))


def deleted(number_matched: int, number_deleted: int) -> bytes:
    return ber.encode(0xAD, ber.integer(0x80, number_matched), ber.integer(0x81, number_deleted))
