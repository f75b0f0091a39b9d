"""Gathers the faults of a file, so that its writer hears of all at once. A `BadInputError` has a line for each."""

import contextlib
from collections.abc import Iterable, Iterator

from tiepoint_proto.errors import BadInputError

MOST_FAULTS = 50


class Faults:
    """The faults found so far, each once and in their order."""

    def __init__(self, found: Iterable[str] = ()) -> None:
        self.lines = dict.fromkeys(found)

    @contextlib.contextmanager
    def gathering(self) -> Iterator[None]:
        """A fault ends the block, and the work goes on after it."""
        try:
            yield
        except BadInputError as error:
            self.add(str(error))

    def add(self, lines: str) -> None:
        self.lines |= dict.fromkeys(lines.split("\n"))

    def raise_any(self) -> None:
        if self.lines:
            raise BadInputError("\n".join(self.lines))


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """Puts the name of a file, or of a place in it, before each fault."""
    try:
        yield
    except BadInputError as error:
        raise BadInputError("\n".join(f"{source}: {line}" for line in str(error).split("\n"))) from None
