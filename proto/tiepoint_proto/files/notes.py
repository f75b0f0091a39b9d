"""What a reader says beside its result: how it understood a table, and what it doubts or did not use.

Files name other files, so a reader can be many calls below the command that prints. It therefore speaks to whoever is
`listening`. If nobody is, a warning goes to the log.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar

Hear = Callable[[str], object]

_listeners = ContextVar[tuple[Hear, Hear | None]]("listeners", default=(logging.getLogger(__name__).warning, None))


def warn(text: str) -> None:
    _listeners.get()[0](text)


def explain(text: str) -> None:
    if hear := _listeners.get()[1]:
        hear(text)


@contextlib.contextmanager
def listening(on_warning: Hear, on_explanation: Hear | None = None) -> Iterator[None]:
    """Each text is heard once, however often its file is read."""
    token = _listeners.set((_once(on_warning), on_explanation and _once(on_explanation)))
    try:
        yield
    finally:
        _listeners.reset(token)


def _once(hear: Hear) -> Hear:
    heard = set[str]()

    def hear_if_new(text: str) -> None:
        if text not in heard:
            heard.add(text)
            hear(text)

    return hear_if_new
