"""Keeps a sheddable load's relay as it is wanted."""

from tiepoint.devices.drivers.schedule import Priority
from tiepoint.devices.equipment.poller import Poller
from tiepoint_proto.station import SHED


class Load(Poller):
    """A load that one output switches off."""

    _wanted: bool | None = None

    @property
    def is_shed(self) -> bool | None:
        return None if (state := self.readings.get(SHED)) is None else bool(state)

    def want(self, shed: bool) -> None:
        if shed != self._wanted:
            self._wanted = shed
            self._wake.set()

    async def poll(self, priority: Priority = Priority.METER) -> None:
        await super().poll(priority)
        if self._wanted is not None and self._wanted != self.is_shed:
            await self.unit.switch(self.polled_registers()[SHED], Priority.WRITE, on=self._wanted)
