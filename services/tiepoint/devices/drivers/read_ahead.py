"""Speeds up the discovery of many like devices behind one slow endpoint.

Walking a SunSpec chain takes a request for each model. So one device goes first, and the others read the registers
that it needed in a few long requests. Each still walks its own chain, through what it has read: nothing is assumed of
it, and wherever it differs from the first it is simply asked.
"""

import asyncio
import contextlib
from collections.abc import Iterable

from tiepoint.devices.drivers.registers import MAX_COUNT

_ONE_TRY_S, _WAITS_AT_MOST_S = 1.5, 3.0


class ReadAhead:
    """Shared by the devices of one role at one endpoint."""

    def __init__(self) -> None:
        self._spans: list[range] = []
        self._first_is_done: asyncio.Event | None = None

    async def spans(self) -> list[range]:
        """Empty for a device that is to go first, and must then call `tell`. A silent one is not waited for long."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_WAITS_AT_MOST_S):
                while not self._spans and (first := self._first_is_done) and not first.is_set():
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(_ONE_TRY_S):
                            await first.wait()
                    first.set()
        if not self._spans:
            self._first_is_done = asyncio.Event()
        return self._spans

    def tell(self, needed: Iterable[range]) -> None:
        """What a device had to read to be discovered; nothing if it was not."""
        self._spans = _joined(needed) or self._spans
        if self._first_is_done:
            self._first_is_done.set()


def _joined(spans: Iterable[range]) -> list[range]:
    joined: list[range] = []
    for span in sorted(spans, key=lambda span: span.start):
        if joined and span.stop - joined[-1].start <= MAX_COUNT:
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, span.stop))
        else:
            joined.append(span)
    return joined
