"""Lists come a page at a time."""

from collections.abc import Sequence
from typing import Annotated, Generic, TypeVar

from litestar.params import QueryParameter
from msgspec import Struct

T = TypeVar("T")

Offset = Annotated[int, QueryParameter(ge=0, le=10**9, description="How many to skip.")]
Limit = Annotated[int, QueryParameter(ge=1, le=1000, description="The most to return.")]


class Page(Struct, Generic[T]):
    """A part of a list, and the length of the whole."""

    items: list[T]
    total: int


def page(items: Sequence[T], offset: int, limit: int) -> Page[T]:
    return Page(list(items[offset : offset + limit]), len(items))
