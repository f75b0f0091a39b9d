"""Stores whose limit is in each inverter, for the next start: on the bus, and on this host's disk until it is there."""

import asyncio
from collections.abc import Mapping

from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.equipment.limit_register import reclaimed
from tiepoint.runtime.log import Posted, StationLog
from tiepoint.runtime.spool import Spool
from tiepoint_proto.events import Custody, CustodyChanged, Envelope

_WAIT_FOR_THE_BUS_S = 0.02


class Custodian:
    def __init__(self, log: StationLog, spool: Spool, inverters: Mapping[str, Inverter]) -> None:
        self._log, self._spool, self._inverters = log, spool, inverters
        self._told: dict[str, Custody] = {}
        self._posted: Posted | None = None
        self._noted: Envelope[CustodyChanged] | None = None
        for inverter in inverters.values():
            inverter.record_custody = self._record

    async def recall(self) -> None:
        stored, noted = await self._log.latest(CustodyChanged), self._spool.noted(self._log.station)
        self._told, self._noted = stored.event.inverters if stored else {}, noted
        note_is_later = noted and (not stored or noted.seconds_since(stored.envelope) > 0)
        for name, inverter in self._inverters.items():
            on_disk = noted.event.inverters.get(name, Custody()) if noted else Custody()
            inverter.custody = on_disk if note_is_later else reclaimed(self._told.get(name, Custody()), on_disk)

    def post(self) -> None:
        custody = {name: each.custody for name, each in self._inverters.items() if each.custody != Custody()}
        if custody != self._told:
            self._told, self._posted = custody, self._log.post(CustodyChanged(custody))
        elif self._noted and (not self._posted or self._posted.stored.done()):
            self._spool.forget(self._log.station)
            self._noted = None

    async def _record(self) -> None:
        """Waits a moment for the bus, but a limit never waits for long: then the disk has to do."""
        while not self._log.may_act():  # What it found after standing still may be a successor's.
            await asyncio.sleep(_WAIT_FOR_THE_BUS_S)
        await asyncio.sleep(0)  # The other inverters of this cycle get into the same event.
        self.post()
        if (posted := self._posted) and posted.envelope is not self._noted:
            await asyncio.wait([posted.stored], timeout=_WAIT_FOR_THE_BUS_S if self._log.bus.connected else 0)
            if not posted.stored.done() and self._posted.envelope is not self._noted:
                self._noted = self._posted.envelope
                self._spool.note(self._noted)
