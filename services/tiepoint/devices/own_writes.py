"""Stores whose limit is in each inverter, for the next start: on the bus, and on this host's disk."""

import asyncio
from collections.abc import Mapping

from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.equipment.limit_register import reclaimed
from tiepoint.runtime.log.station_log import Posted, StationLog
from tiepoint_proto.events import Custody, CustodyChanged, Envelope

_WAIT_FOR_THE_BUS_S = 0.02
_NOTHING = Custody()


class OwnWrites:
    """The record of what Tiepoint has written to one station's inverters."""

    def __init__(self, log: StationLog, inverters: Mapping[str, Inverter]) -> None:
        self._log, self._inverters = log, inverters
        self._told: dict[str, Custody] = {}
        self._has_news = False
        self._posted: Posted | None = None
        self._noted: Envelope[CustodyChanged] | None = None
        self.is_from_the_disk = False
        """Whether this host has a record of its own, which no loss of the bus has touched."""
        self.recalled: Envelope[CustodyChanged] | None = None
        for inverter in inverters.values():
            inverter.store_the_record = self._record

    async def recall(self) -> None:
        stored, noted = (
            await self._log.latest(CustodyChanged),
            self._log.local_copy.noted(self._log.station, CustodyChanged),
        )
        self._told = stored.event.inverters if stored else {}
        self.is_from_the_disk = noted is not None
        self.recalled = stored.envelope if stored else None
        note_is_later = noted and (not stored or noted.seconds_since(stored.envelope) > 0)
        for name, inverter in self._inverters.items():
            on_disk = noted.event.inverters.get(name, Custody()) if noted else Custody()
            record = on_disk if note_is_later else reclaimed(self._told.get(name, Custody()), on_disk)
            inverter.machine.recall(record, self._log.clock.now().mono)

    def post(self) -> None:
        records = {name: inverter.machine.record for name, inverter in self._inverters.items()}
        records = {name: record for name, record in records.items() if record != _NOTHING}
        if records != self._told:
            self._told, self._posted = records, self._log.post(CustodyChanged(records))

    def note_once_stored(self) -> None:
        """What the bus has refused may be the view of a replica that has been replaced, and must not outlive it."""
        stored = self._posted.stored if self._posted else None
        if stored and stored.done() and not stored.cancelled() and not stored.exception():
            self._note()

    def _note(self) -> None:
        if self._posted and self._posted.envelope is not self._noted:
            self._noted = self._posted.envelope
            self._log.local_copy.note(self._noted)

    async def _record(self) -> None:
        """Waits a moment for the bus, but a limit never waits for long: then the disk has to do."""
        while not self._log.may_act():  # What it found after standing still may be a successor's.
            await asyncio.sleep(_WAIT_FOR_THE_BUS_S)
        self._has_news = True
        await asyncio.sleep(0)  # The other inverters of this cycle get into the same event.
        if self._has_news:
            self._has_news = False
            self.post()
        if (posted := self._posted) and posted.envelope is not self._noted and not posted.stored.done():
            await asyncio.wait([posted.stored], timeout=_WAIT_FOR_THE_BUS_S if self._log.bus.connected else 0)
            if not posted.stored.done():
                self._note()
