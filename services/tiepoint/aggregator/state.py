"""All that the aggregator remembers. Each change is stored whole on the bus, which keeps the last 1,000."""

import asyncio
import uuid
import zlib
from datetime import UTC, datetime
from typing import Any

import msgspec
from msgspec import Struct

from tiepoint.runtime.bus.connection import Bus, Fence
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane
from tiepoint_proto.market import Duties
from tiepoint_proto.plans import Plan
from tiepoint_proto.subjects import PLANS_SUBJECT

FORMAT = 1


class AggregatorState(Struct, frozen=True):
    """The last plan and what people have overridden: by a manual plan, or by direct control of a resource."""

    v: int = FORMAT
    at: datetime | None = None
    by: str = ""
    plan: Plan | None = None
    planned_at: datetime | None = None
    planned_because: str = ""
    manual: Plan | None = None
    direct: dict[str, Duties] = {}


class StateStore:
    """Holds the current `AggregatorState`. A change takes effect only once the bus has stored it."""

    def __init__(self, bus: Bus) -> None:
        self._bus, self._position, self._lock = bus, 0, asyncio.Lock()
        self.state = AggregatorState()

    async def recall(self) -> None:
        if last := await self._bus.last(PLANS_SUBJECT, Lane.PLANS):
            stored = msgspec.json.decode(zlib.decompress(last.body))
            if stored["v"] != FORMAT:
                raise BadInputError(f"the stored plan has format {stored['v']}, which is not known to this release")
            self.state, self._position = msgspec.convert(stored, AggregatorState), last.seq

    async def change(self, by: str, **changes: Any) -> None:
        """Raises `FencedError` if another replica has written meanwhile. `direct` is merged, and None removes."""
        async with self._lock:
            direct = {name: each for name, each in (self.state.direct | changes.pop("direct", {})).items() if each}
            changed = msgspec.structs.replace(self.state, at=datetime.now(UTC), by=by, direct=direct, **changes)
            body, fence = zlib.compress(msgspec.json.encode(changed)), Fence(PLANS_SUBJECT, self._position)
            self._position = await self._bus.store(PLANS_SUBJECT, body, uuid.uuid4().hex, fence)
            self.state = changed
