"""A column of whole numbers in as few bits as its steps need. The database reads it too, with `tiepoint.unpack`.

A reading moves little from one poll to the next, and a meter counts in steps of its own. So what is stored for each
number is its step from the one before, above the least step of the column, in units that divide all of them. A column
that never changes, or that counts evenly, takes no bits at all.

    number[i] = number[i - 1] + least_step + unit * field[i]

A header is followed by the fields, all of one width, with the most significant bit first.
"""

import struct

import numpy as np
from numpy.typing import ArrayLike, NDArray

Numbers = NDArray[np.int64]

LARGEST = 2**52
"""Up to here a number is exact as a float too, and the field of any step fits into one 64-bit read."""
MOST_NUMBERS = 100_000
_HEADER = struct.Struct(">iqqqB")
"""The count, the first number, the least step, the unit, and the width in bits."""
_WIDEST = 56


def pack(numbers: ArrayLike) -> bytes:
    column = np.asarray(numbers, np.int64)
    steps = np.diff(column)
    least_step = int(steps.min()) if len(steps) else 0
    unit = int(np.gcd.reduce(steps - least_step)) or 1
    fields = (steps - least_step) // unit
    width = int(fields.max(initial=0)).bit_length()
    bits = np.unpackbits(fields.astype(">u8").view(np.uint8)).reshape(-1, 64)[:, 64 - width :]
    return _HEADER.pack(len(column), int(column[0]), least_step, unit, width) + np.packbits(bits).tobytes()


def unpack(series: bytes) -> Numbers:
    """Raises `ValueError` for bytes that are no series."""
    if len(series) < _HEADER.size:
        raise ValueError("a series is cut off")
    count, first, least_step, unit, width = _HEADER.unpack_from(series)
    is_possible = 0 < count <= MOST_NUMBERS and width <= _WIDEST
    if not is_possible or len(series) != _HEADER.size + ((count - 1) * width + 7) // 8:
        raise ValueError("a series does not have the length that it states")
    steps = np.full(count, least_step, np.int64)
    steps[0] = first
    if width:
        steps[1:] += unit * _fields(series[_HEADER.size :], count - 1, width)
    return np.cumsum(steps)


def _fields(data: bytes, count: int, width: int) -> Numbers:
    """Each is cut from the eight bytes that start where it does."""
    words = np.ndarray(len(data), ">i8", data + bytes(8), strides=(1,))
    starts = np.arange(count, dtype=np.int64) * width
    fields: Numbers = (words[starts >> 3] >> (64 - width - (starts & 7))) & ((1 << width) - 1)
    return fields
