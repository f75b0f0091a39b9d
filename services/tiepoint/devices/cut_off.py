"""What a replica does that has lost the bus, but not the plant.

It cannot tell whether the bus is down, or only its own way there. In the first case it must go on regulating. In the
second a successor soon writes to the same inverters, and the two must not fight. So it goes on until it sees someone
else's write. From then on it only lowers a limit that is clearly above its own, and writes nothing else.

The successor takes such a write for an outside limit and never raises it, so the lower target wins. When the replica is
back and learns that it has been replaced, it names its writes, and the successor releases them.
"""

import asyncio
import contextlib
import math
from collections import defaultdict, deque
from collections.abc import Mapping

from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.equipment.limit_register import same
from tiepoint.runtime.log.station_log import StationLog
from tiepoint_proto import events
from tiepoint_proto.events import WritesHandedOver
from tiepoint_proto.subjects import subject

_NOTICED_WITHIN_S = 10.0
"""A lost connection shows only after a few pings, and a successor may be there sooner."""
_HEARS_OF_A_SUCCESSOR_S = 3.0
_SHOWS_WITHIN_S = 30.0
_VALUES_NAMED = 80
_STORE_WITHIN_S = 2.0


class CutOff:
    """What one station's controller does while it cannot be sure that it is the only one."""

    def __init__(self, log: StationLog, inverters: Mapping[str, Inverter]) -> None:
        self._log, self._inverters = log, inverters
        self._connected_at = self._away_at = -math.inf
        self._yields = False
        self._handed: WritesHandedOver | None = None
        self._handed_until = -math.inf
        self._written: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_VALUES_NAMED))

    def observe(self, now: float) -> None:
        if self._handed and now < self._handed_until:
            self._release(self._handed)
        if not self._log.bus.connected:
            self._away_at = now
        elif now - self._away_at > _HEARS_OF_A_SUCCESSOR_S:
            self._connected_at = now
        is_cut_off = self._connected_at < now
        if not (is_cut_off or self._yields):
            return
        machines = {name: each.machine for name, each in self._inverters.items()}
        since = self._connected_at - _NOTICED_WITHIN_S
        yields = is_cut_off and any(machine.foreign_write_at > since for machine in machines.values())
        if yields and not self._yields:
            self._log.logger.warning("the bus is away and someone else writes to the plant; only lowering from now on")
        self._yields = yields
        for name, machine in machines.items():
            machine.only_lowers = yields
            self._written[name].extend(
                each for each in machine.limit.written_since(since) if each not in self._written[name]
            )

    async def hand_over(self) -> None:
        """It has been replaced, so this one event goes past the fence."""
        if written := {name: tuple(values) for name, values in self._written.items() if values}:
            envelope = self._log.wrap(WritesHandedOver(written))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_STORE_WITHIN_S):
                    place = subject(envelope.station, WritesHandedOver)
                    await self._log.bus.store(place, events.encode(envelope), envelope.id)

    def take_over(self, handed: WritesHandedOver) -> None:
        """The predecessor's last write may show in a register only after this."""
        self._handed, self._handed_until = handed, self._log.clock.now().mono + _SHOWS_WITHIN_S

    def _release(self, handed: WritesHandedOver) -> None:
        for name in handed.inverters.keys() & self._inverters.keys():
            limit = self._inverters[name].machine.limit
            if any(same(limit.outside, percent) for percent in handed.inverters[name]):
                limit.clear_outside()
