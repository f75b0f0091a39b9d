"""The basic encoding rules of ASN.1 (ITU-T X.690). A tag is its identifier octets, read as one number."""

from typing import NamedTuple

INTEGER, OBJECT_IDENTIFIER, VISIBLE_STRING, SEQUENCE = 0x02, 0x06, 0x1A, 0x30

_LONG_TAG, _CONSTRUCTED, _MORE, _INDEFINITE = 0x1F, 0x20, 0x80, 0x80
_END_OF_CONTENTS = b"\0\0"
_MOST_TAG_OCTETS, _MOST_INTEGER_OCTETS, _DEEPEST = 3, 9, 32


class MalformedError(Exception):
    """Octets that are not what the protocol has in their place."""


class Element(NamedTuple):
    """One tag and its content."""

    tag: int
    content: bytes

    def members(self) -> list["Element"]:
        return split(self.content)

    def fields(self) -> "Fields":
        return Fields((each.tag, each) for each in self.members())

    def only_member(self) -> "Element":
        return decode(self.content)

    def integer(self) -> int:
        if not 0 < len(self.content) <= _MOST_INTEGER_OCTETS:
            raise MalformedError(f"an integer of {len(self.content)} octets")
        return int.from_bytes(self.content, signed=True)

    def text(self) -> str:
        text = self.content.decode("latin-1")
        if not (text.isascii() and text.isprintable()):
            raise MalformedError("a string with characters that are not visible")
        return text


class Fields(dict[int, Element]):
    """The members of a sequence or set, by their tags. To ask for one with `[]` says that it is mandatory."""

    def __missing__(self, tag: int) -> Element:
        raise MalformedError(f"the field with the tag {tag:02x} is missing")


def encode(tag: int, *parts: bytes) -> bytes:
    content = b"".join(parts)
    length = _shortest(len(content))
    if len(content) >= _MORE:
        length = bytes([_MORE | len(length)]) + length
    return _shortest(tag) + length + content


def integer(tag: int, value: int) -> bytes:
    magnitude = ~value if value < 0 else value
    return encode(tag, value.to_bytes(magnitude.bit_length() // 8 + 1, signed=True))


def boolean(tag: int, value: bool) -> bytes:
    return encode(tag, b"\xff" if value else b"\0")


def text(tag: int, value: str) -> bytes:
    return encode(tag, value.encode("ascii", "replace"))


def bits(tag: int, value: int, size: int) -> bytes:
    """The first bit of the string is the highest of the `size` bits of `value`."""
    unused = -size % 8
    return encode(tag, bytes([unused]), (value << unused).to_bytes((size + unused) // 8))


def decode(data: bytes) -> Element:
    """The one element that `data` consists of."""
    elements = split(data)
    if len(elements) != 1:
        raise MalformedError(f"{len(elements)} elements in the place of one")
    return elements[0]


def split(data: bytes) -> list[Element]:
    elements, at = [], 0
    while at < len(data):
        element, at = _element_at(data, at, depth=0)
        elements.append(element)
    return elements


def _element_at(data: bytes, at: int, depth: int) -> tuple[Element, int]:
    """The element that starts there, and where it ends."""
    is_constructed = _octet(data, at) & _CONSTRUCTED
    tag, at = _tag_at(data, at)
    length, at = _octet(data, at), at + 1
    if length == _INDEFINITE:
        if not is_constructed or depth == _DEEPEST:
            raise MalformedError("an indefinite length where there can be none")
        end = at
        while not data.startswith(_END_OF_CONTENTS, end):
            _, end = _element_at(data, end, depth + 1)
        return Element(tag, data[at:end]), end + len(_END_OF_CONTENTS)
    if length & _MORE:
        start = at + (length & ~_MORE)
        length, at = int.from_bytes(data[at:start]), start
    if at + length > len(data):
        raise MalformedError("an element is cut short")
    return Element(tag, data[at : at + length]), at + length


def _tag_at(data: bytes, at: int) -> tuple[int, int]:
    end = at + 1
    if data[at] & _LONG_TAG == _LONG_TAG:
        while _octet(data, end) & _MORE:
            end += 1
        end += 1
    if end - at > _MOST_TAG_OCTETS:
        raise MalformedError("a tag is too long")
    return int.from_bytes(data[at:end]), end


def _octet(data: bytes, at: int) -> int:
    if at >= len(data):
        raise MalformedError("an element is cut short")
    return data[at]


def _shortest(number: int) -> bytes:
    return number.to_bytes((number.bit_length() + 7) // 8 or 1)
