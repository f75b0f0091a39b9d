"""The SQLite file in a replica's own folder, which its `Spool` and its `LocalCopy` share."""

import sqlite3
from pathlib import Path

FILE = "spool-1.sqlite"
_PRAGMAS = """
    PRAGMA auto_vacuum = FULL;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
"""


def open_database(folder: Path | None, schema: str) -> sqlite3.Connection:
    """Without a `folder` it is in memory. Each statement commits by itself."""
    database = sqlite3.connect(folder / FILE if folder else ":memory:", isolation_level=None)
    database.executescript(_PRAGMAS + schema)
    return database
