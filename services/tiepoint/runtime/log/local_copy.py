"""A replica's own copy of a few events, on its own disk: a second witness of what the bus should have."""

import contextlib
import logging
import sqlite3
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from tiepoint.runtime.log.local_database import FILE, open_database
from tiepoint_proto import events
from tiepoint_proto.events import Envelope, Event

logger = logging.getLogger("notebook")

E = TypeVar("E", bound=Event)

_SCHEMA = """
    CREATE TABLE IF NOT EXISTS notes (station TEXT PRIMARY KEY, body BLOB NOT NULL);
"""


class LocalCopy:
    """A table on the replica's disk, with each station's last noted event of a kind. A failing disk stops nothing."""

    def __init__(self, folder: Path | None) -> None:
        """Without a `folder` it lasts as long as the process."""
        try:
            self._db = open_database(folder, _SCHEMA)
        except sqlite3.Error as error:
            logger.error("cannot use %s in %s (%s); a bus that loses its log may go unnoticed", FILE, folder, error)
            self._db = open_database(None, _SCHEMA)

    def note(self, envelope: Envelope[Any]) -> None:
        self.write(f"{envelope.station}/{envelope.event.kind()}", events.encode(envelope))

    def noted(self, station: str, kind: type[E]) -> Envelope[E] | None:
        """The first release kept one note for each station, under the station's name alone."""
        with contextlib.suppress(msgspec.DecodeError):
            for place in f"{station}/{kind.kind()}", station:
                if body := self.read(place):
                    envelope = events.decode(body)
                    if isinstance(envelope.event, kind):
                        return envelope
        return None

    def write(self, place: str, body: bytes) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._db.execute("REPLACE INTO notes VALUES (?, ?)", (place, body))

    def read(self, place: str) -> bytes:
        with contextlib.suppress(sqlite3.Error):
            if row := self._db.execute("SELECT body FROM notes WHERE station = ?", (place,)).fetchone():
                return bytes(row[0])
        return b""
