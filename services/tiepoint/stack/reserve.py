"""Keeps the last room on the data folder's disk for commands and decisions.

A file holds a reserve. When less than the reserve's size is free, the disk is *short*: the file is removed, the
supervisor stops the audit so that the database grows no more, and the oldest readings on the bus make way for whatever
else is written. The disk is no longer short once there is room for the file and twice as much again.
"""

import asyncio
import contextlib
import logging
import os
import shutil

from tiepoint.audit.store import bus_retention
from tiepoint.runtime.bus import streams
from tiepoint.runtime.bus.connection import Bus
from tiepoint.stack.data_folder import DataFolder
from tiepoint_proto.events import Lane

logger = logging.getLogger("supervisor")

_MOST_BYTES, _SHARE = 64 << 20, 0.1
_SAMPLES_SHARE = 0.25
_LOOK_EVERY_S = 1
_ROOM_COMES_BACK_S = 130
"""NATS gives back the room of what was removed only when it next compacts its files, every two minutes."""
_NEWEST_READINGS_BYTES = 1 << 20
"""So much always stays on the bus: the services read it."""


class Reserve:
    """The reserve on the disk of one data folder, whose bus is the embedded one."""

    def __init__(self, folder: DataFolder) -> None:
        self._folder, self._file = folder.path, folder.path / "reserve"
        self.is_short = False

    async def keep(self, bus: Bus) -> None:
        total_bytes = shutil.disk_usage(self._folder).total
        size_bytes = min(_MOST_BYTES, int(_SHARE * total_bytes))
        # Each has a task of its own, as the bus may not answer once it has failed on a full disk.
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._bound_the_bus(bus, int(_SAMPLES_SHARE * total_bytes)))
            tasks.create_task(self._make_way(bus, size_bytes))
            while True:
                self._look(size_bytes)
                await asyncio.sleep(_LOOK_EVERY_S)

    def _look(self, size_bytes: int) -> None:
        free_bytes = shutil.disk_usage(self._folder).free
        if free_bytes < size_bytes and not self.is_short:
            self.is_short = True
            with contextlib.suppress(OSError):
                self._file.unlink()
            logger.error("the disk of %s is nearly full; what is left is kept for control", self._folder)
        elif free_bytes > 3 * size_bytes:
            self.is_short = False
            if not self._file.exists():
                with contextlib.suppress(OSError), open(self._file, "wb", opener=_privately) as file:
                    os.posix_fallocate(file.fileno(), 0, size_bytes)

    async def _bound_the_bus(self, bus: Bus, most_bytes: int) -> None:
        """The audit holds the bus to its bound too, but it may be down, and a site has none."""
        await streams.bound_the_samples(bus.api, most_bytes)
        await bus_retention.keep_within_its_bound(bus)

    async def _make_way(self, bus: Bus, size_bytes: int) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            lacking_bytes = size_bytes - shutil.disk_usage(self._folder).free
            if self.is_short and lacking_bytes > size_bytes / 4:
                held_bytes = (await bus.info(Lane.SAMPLES))["state"]["bytes"]
                await bus_retention.shed(bus, max(held_bytes - lacking_bytes, _NEWEST_READINGS_BYTES), down_to=1)
                await asyncio.sleep(_ROOM_COMES_BACK_S)


def _privately(name: str, flags: int) -> int:
    return os.open(name, flags, 0o600)
