"""Registers to numbers and back, and which requests read a set of them. Pure."""

import math
import struct
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

from tiepoint_proto.device_model import DeviceModel, Register, Table, WordOrder

_CODES = {"uint16": "H", "int16": "h", "uint32": "I", "int32": "i", "uint64": "Q", "int64": "q"}
_CODES |= {"float32": "f", "float64": "d"}
_FORMATS = {name: struct.Struct(f">{code}") for name, code in _CODES.items()}
_WORDS = {width: struct.Struct(f">{width}H") for width in (1, 2, 4)}
MAX_COUNT = 125
_ALL_ONES = 0xFFFF


class Block(NamedTuple):
    """One request."""

    table: Table
    span: range
    registers: dict[str, Register]


def plan(registers: Mapping[str, Register], model: DeviceModel) -> list[Block]:
    """As few requests as the model allows. A value and its scale factor are never apart."""
    blocks: list[Block] = []
    for name, register in sorted(registers.items(), key=lambda item: (item[1].table, item[1].span.start)):
        span = register.span
        if blocks and (last := blocks[-1]).table == register.table:
            joined = range(last.span.start, max(last.span.stop, span.stop))
            apart = bisect_right(model.blocks, last.span.start) != bisect_right(model.blocks, span.start)
            if span.start - last.span.stop <= model.max_gap and len(joined) <= MAX_COUNT and not apart:
                blocks[-1] = Block(last.table, joined, last.registers | {name: register})
                continue
        blocks.append(Block(register.table, span, {name: register}))
    return blocks


def with_their_parts(wanted: Mapping[str, Register]) -> dict[str, Register]:
    """And the other registers that each depends on, for `join_the_parts`."""
    parts = {f"{name}.part{n}": part for name, each in wanted.items() for n, part in enumerate(each.parts)}
    return {**wanted, **parts}


def join_the_parts(name: str, register: Register, readings: dict[str, float | None]) -> None:
    """One contact that is on is enough. Off is known only if all of them are known."""
    parts = [readings.pop(f"{name}.part{n}", None) for n in range(len(register.parts))]
    if register.invalid_if and parts.pop() != 0:
        readings[name] = None
    elif parts:
        contacts = [readings.get(name), *parts]
        if any(contacts):
            readings[name] = 1.0
        elif None in contacts:
            readings[name] = None


def unit_of(register: Register, words: Sequence[int], first: int) -> float | None:
    """What one count is worth. `words` start at address `first`."""
    if register.scale_factor is None:
        return register.scale
    power = (words[register.scale_factor - first] ^ 0x8000) - 0x8000
    return register.scale * 10.0**power if -10 <= power <= 10 else None


def decode(register: Register, words: Sequence[int], first: int, order: WordOrder) -> float | None:
    """None where the device says that it has no value."""
    start, width = register.address - first, register.width
    if register.table in ("coil", "discrete"):
        return float(bool(words[start]) != register.invert)
    # A rebooting device may answer all ones, which as a signed value with a scale factor would read as -0.1.
    if words[0] == _ALL_ONES and register.invalid is None and words.count(_ALL_ONES) == len(words) > 1:
        return None
    raw = words[start]
    if width > 1:
        own = words[start : start + width]
        raw = int.from_bytes(_WORDS[width].pack(*(own[::-1] if (register.word_order or order) == "low_first" else own)))
    (count,) = _FORMATS[register.type].unpack(raw.to_bytes(2 * width))
    unit = unit_of(register, words, first)
    invalid = _not_implemented(register.type) if register.invalid is None else register.invalid
    if unit is None or not math.isfinite(count) or count in invalid or raw in invalid:
        return None
    if register.is_plain:
        return float(count) if unit == 1 else float(f"{count * unit:.12g}")
    return _meaning(register, count, unit)


def is_within_its_range(register: Register, count: float) -> bool:
    lowest, highest = register.valid_counts or (-math.inf, math.inf)
    return lowest <= count <= highest


def _meaning(register: Register, count: float, unit: float) -> float | None:
    if not is_within_its_range(register, count):
        return None
    if register.mask:
        return float(bool(int(count) & register.mask) != register.invert)
    if register.on is not None:
        return float((count == register.on) != register.invert)
    if register.invert:
        return float(not count)
    value = count * unit + register.offset
    if register.coding and abs(value) > 2:
        return None
    if register.coding and abs(value) > 1:
        value = math.copysign(2, value) - value
    return float(f"{value:.12g}")


def switched(register: Register, words: Sequence[int], order: WordOrder, *, on: bool) -> list[int]:
    """The register's own words, with its bit switched and the others as they are."""
    masks = list(_WORDS[register.width].unpack(register.mask.to_bytes(2 * register.width)))
    if (register.word_order or order) == "low_first":
        masks.reverse()
    is_set = on != register.invert
    return [word | mask if is_set else word & ~mask for word, mask in zip(words, masks, strict=True)]


def count_for(register: Register, *, on: bool) -> int | None:
    """What switches an output that is a whole register. None if nothing is to be written."""
    if on != register.invert:
        return 1 if register.on is None else register.on
    return None if register.off == "nothing" else register.off


def text_of(words: Sequence[int]) -> str:
    """With two letters in a register, or one."""
    letters = struct.pack(f">{len(words)}H", *words).decode("latin-1")
    return "".join(filter(str.isprintable, letters)).strip()


def words_of(register: Register, count: float, order: WordOrder) -> list[int]:
    words = list(_WORDS[register.width].unpack(_FORMATS[register.type].pack(count)))
    return words[::-1] if (register.word_order or order) == "low_first" else words


def encode(register: Register, value: float, unit: float, order: WordOrder) -> list[int]:
    """Rounds towards zero, and stays within the type."""
    count = (value - register.offset) / unit
    if not register.is_float:
        bits = 16 * register.width
        highest = 2**bits - 2 if register.type[0] == "u" else 2 ** (bits - 1) - 1
        count = min(max(math.trunc(round(count, 6)), 0 if register.type[0] == "u" else -highest), highest)
    return words_of(register, count, order)


@cache
def _not_implemented(kind: str) -> tuple[int, ...]:
    bits = int(kind[-2:])
    return {"u": (2**bits - 1,), "i": (-(2 ** (bits - 1)),), "f": ()}[kind[0]]
