"""The layers between transport and MMS: session (ISO 8327), presentation (ISO 8823) and ACSE (ISO 8650).

They have work to do only when an association begins and ends. Its first message nests one request of each layer, with
MMS's Initiate innermost, and the answer nests their responses. From then on they put a fixed wrapping round each PDU.
Selectors, titles and passwords are not looked at: a station has one access point, guarded by its allow-list.
"""

from dataclasses import dataclass

from tiepoint.gateway.iec61850.mms import ber
from tiepoint.gateway.iec61850.mms.ber import Element, MalformedError
from tiepoint.gateway.iec61850.mms.transport import DisconnectedError

LARGEST_PDU = 65_000
SMALLEST_PDU = 64
"""Every error fits into it."""
_MOST_OUTSTANDING, _DEEPEST_NESTING = 5, 10

_FINISH, _DISCONNECT, _CONNECT, _ACCEPT, _ABORT = 9, 10, 13, 14, 25
_GIVE_TOKENS_AND_DATA = bytes([1, 0, 1, 0])
_CALLED_SESSION_SELECTOR, _USER_DATA, _EXTENDED_USER_DATA, _LONG_LENGTH = 52, 193, 194, 255
_VERSION_2_AND_DUPLEX = bytes.fromhex("05 06 13 01 00 16 01 02  14 02 00 02")

_ACSE_SYNTAX, _MMS_SYNTAX = bytes.fromhex("52 01 00 01"), bytes.fromhex("28 ca 22 02 01")
_BER_SYNTAX, _MMS_APPLICATION = bytes.fromhex("51 01"), bytes.fromhex("28 ca 22 02 03")
_FULLY_ENCODED_DATA, _SINGLE_TYPE, _EXTERNAL = 0x61, 0xA0, 0x28
_ASSOCIATE_REQUEST, _ASSOCIATE_RESPONSE, _RELEASE_RESPONSE, _USER_INFORMATION = 0x60, 0x61, 0x63, 0xBE
_INITIATE_REQUEST, _INITIATE_RESPONSE = 0xA8, 0xA9

_PARAMETERS = {"str1": 0, "str2": 1, "vnam": 2, "valt": 3, "vlis": 7}
_SERVICES = {
    "status": 0,
    "getNameList": 1,
    "identify": 2,
    "read": 4,
    "write": 5,
    "getVariableAccessAttributes": 6,
    "defineNamedVariableList": 11,
    "getNamedVariableListAttributes": 12,
    "deleteNamedVariableList": 13,
    "informationReport": 79,
    "conclude": 83,
}
_PARAMETER_BITS, _SERVICE_BITS = 11, 85


@dataclass(frozen=True)
class Association:
    """What a client and the server have agreed on."""

    pdu_size: int
    """The longest MMS PDU that the client takes, in octets."""
    acse_context: int
    mms_context: int

    def wrap(self, pdu: bytes) -> bytes:
        return _GIVE_TOKENS_AND_DATA + _presented(self.mms_context, pdu)

    def unwrap(self, message: bytes) -> bytes:
        if message.startswith(bytes([_ABORT])):
            raise DisconnectedError("the client aborted the association")
        if not message.startswith(_GIVE_TOKENS_AND_DATA):
            raise MalformedError("it is no data of the session layer")
        context, pdu = _presented_value(ber.decode(message.removeprefix(_GIVE_TOKENS_AND_DATA)))
        if context != self.mms_context:
            raise MalformedError("it is not in the presentation context of MMS")
        return pdu

    def release_response(self) -> bytes:
        normal = ber.encode(_RELEASE_RESPONSE, ber.integer(0x80, 0))
        return _unit(_DISCONNECT, _unit(_USER_DATA, _presented(self.acse_context, normal)))


def is_release(message: bytes) -> bool:
    return message.startswith(bytes([_FINISH]))


def accept(message: bytes) -> tuple[Association, bytes]:
    """The association that a client's first message asks for, and the answer to that message."""
    session = _units(_units(message)[_CONNECT].content)
    user_data = session.get(_EXTENDED_USER_DATA) or session[_USER_DATA]
    presentation = ber.decode(user_data.content).fields()[0xA2].fields()
    proposed = [each.fields() for each in presentation[0xA4].members()]
    syntaxes = [each[ber.OBJECT_IDENTIFIER].content for each in proposed]
    contexts = {syntax: each[ber.INTEGER].integer() for syntax, each in zip(syntaxes, proposed, strict=True)}
    if not {_ACSE_SYNTAX, _MMS_SYNTAX} <= contexts.keys():
        raise MalformedError("it proposes no presentation contexts for ACSE and MMS")
    _, request = _presented_value(presentation[_FULLY_ENCODED_DATA])
    pdu_size, initiated = _initiate(_initiate_request(request))
    association = Association(pdu_size, contexts[_ACSE_SYNTAX], contexts[_MMS_SYNTAX])

    associated = _presented(association.acse_context, _associate_response(association, initiated))
    connected = _presentation_accept(presentation.get(0x82), syntaxes, associated)
    selector = session.get(_CALLED_SESSION_SELECTOR)
    responding = _unit(*selector) if selector else b""
    return association, _unit(_ACCEPT, _VERSION_2_AND_DUPLEX + responding + _unit(_USER_DATA, connected))


# Session


def _units(data: bytes) -> ber.Fields:
    """An SPDU and its parameters have one form: a code, a length and the content."""
    found = ber.Fields()
    while data:
        if len(data) < 2:
            raise MalformedError("a unit of the session layer is cut short")
        start, length = 2, data[1]
        if length == _LONG_LENGTH:
            start, length = 4, int.from_bytes(data[2:4])
        if start + length > len(data):
            raise MalformedError("a unit of the session layer is cut short")
        found[data[0]] = Element(data[0], data[start : start + length])
        data = data[start + length :]
    return found


def _unit(code: int, content: bytes) -> bytes:
    if len(content) < _LONG_LENGTH:
        return bytes([code, len(content)]) + content
    if len(content) > LARGEST_PDU:
        raise MalformedError("its parameters are too long to be answered")
    return bytes([code, _LONG_LENGTH]) + len(content).to_bytes(2) + content


# Presentation


def _presented(context: int, value: bytes) -> bytes:
    in_context = ber.encode(ber.SEQUENCE, ber.integer(ber.INTEGER, context), ber.encode(_SINGLE_TYPE, value))
    return ber.encode(_FULLY_ENCODED_DATA, in_context)


def _presented_value(user_data: Element) -> tuple[int, bytes]:
    fields = user_data.only_member().fields()
    return fields[ber.INTEGER].integer(), fields[_SINGLE_TYPE].content


def _presentation_accept(called_selector: Element | None, syntaxes: list[bytes], user_data: bytes) -> bytes:
    acceptance = ber.encode(ber.SEQUENCE, ber.integer(0x80, 0), ber.encode(0x81, _BER_SYNTAX))
    syntax_not_supported = ber.encode(ber.SEQUENCE, ber.integer(0x80, 2), ber.integer(0x82, 1))
    results = (acceptance if each in (_ACSE_SYNTAX, _MMS_SYNTAX) else syntax_not_supported for each in syntaxes)
    responding = ber.encode(0x83, called_selector.content) if called_selector else b""
    normal_mode = ber.encode(0xA0, ber.integer(0x80, 1))
    return ber.encode(0x31, normal_mode, ber.encode(0xA2, responding, ber.encode(0xA5, *results), user_data))


# ACSE


def _initiate_request(acse: bytes) -> Element:
    request = ber.Fields({each.tag: each for each in ber.split(acse)})[_ASSOCIATE_REQUEST]
    external = request.fields()[_USER_INFORMATION].fields()[_EXTERNAL]
    return external.fields()[_SINGLE_TYPE].fields()[_INITIATE_REQUEST]


def _associate_response(association: Association, initiated: bytes) -> bytes:
    application_context = ber.encode(0xA1, ber.encode(ber.OBJECT_IDENTIFIER, _MMS_APPLICATION))
    accepted = ber.encode(0xA2, ber.integer(ber.INTEGER, 0))
    no_diagnostic = ber.encode(0xA3, ber.encode(0xA1, ber.integer(ber.INTEGER, 0)))
    context = ber.integer(ber.INTEGER, association.mms_context)
    information = ber.encode(_USER_INFORMATION, ber.encode(_EXTERNAL, context, ber.encode(_SINGLE_TYPE, initiated)))
    return ber.encode(_ASSOCIATE_RESPONSE, application_context, accepted, no_diagnostic, information)


# MMS


def _initiate(request: Element) -> tuple[int, bytes]:
    """The agreed PDU size, and the Initiate response. Nothing is agreed above what the client proposes."""
    proposal = request.fields()

    def at_most(tag: int, ours: int) -> int:
        return max(0, min(proposal[tag].integer(), ours)) if tag in proposal else ours

    pdu_size = at_most(0x80, LARGEST_PDU)
    if pdu_size < SMALLEST_PDU:
        raise MalformedError(f"it proposes a PDU size of {pdu_size} octets, and the least is {SMALLEST_PDU}")
    their_parameters = proposal[0xA4].fields()[0x81].content[1:3].ljust(2, b"\0")
    parameters = int.from_bytes(their_parameters) >> (16 - _PARAMETER_BITS) & _bits(_PARAMETERS, _PARAMETER_BITS)
    detail = (
        ber.integer(0x80, 1),
        ber.bits(0x81, parameters, _PARAMETER_BITS),
        ber.bits(0x82, _bits(_SERVICES, _SERVICE_BITS), _SERVICE_BITS),
    )
    return pdu_size, ber.encode(
        _INITIATE_RESPONSE,
        ber.integer(0x80, pdu_size),
        ber.integer(0x81, at_most(0x81, _MOST_OUTSTANDING)),
        ber.integer(0x82, at_most(0x82, _MOST_OUTSTANDING)),
        ber.integer(0x83, at_most(0x83, _DEEPEST_NESTING)),
        ber.encode(0xA4, *detail),
    )


def _bits(positions: dict[str, int], size: int) -> int:
    return sum(1 << (size - 1 - position) for position in positions.values())
