"""A stretch of one station's record, whether it lies in the database or in an evidence file."""

from collections.abc import AsyncIterator
from datetime import datetime, timedelta
from typing import Annotated, Protocol

from msgspec import Meta, Struct

from tiepoint.audit.evidence.block import Block
from tiepoint.audit.evidence.chain import Row
from tiepoint.audit.evidence.checkpoints import Signed
from tiepoint_proto.events import Lane
from tiepoint_proto.station import Percent

BATCH = 1000
"""Rows in memory at a time."""

LEAD_IN = timedelta(minutes=5)
"""Read before a period, for the commands that are under way when it starts."""

Time = Annotated[datetime, Meta(tz=True)]


class Question(Struct, frozen=True, rename={"start": "from", "end": "to"}):
    """What an audit is asked. Tolerances are in percent of the plant's maximum."""

    station: str
    start: Time | None = None
    end: Time | None = None
    tolerance_percent: Percent = 0.5
    reactive_tolerance_percent: Percent = 2.0


class Excerpt(Protocol):
    """Nothing in it is trusted until `Integrity` has checked it."""

    opening: Signed | None
    """None where it starts with the station's first event."""
    retention: Signed | None
    """A checkpoint that accounts for samples which were removed after the opening."""
    context: list[bytes]
    """The events that the opening names."""
    closing_number: int
    """The last checkpoint that it must have."""
    size: int
    """About how many rows it has."""
    must_be_signed: bool
    """Otherwise it may end in rows that were recorded after the last checkpoint."""

    def checkpoints(self) -> AsyncIterator[list[Signed]]:
        """Those after the opening."""

    def rows(self, lane: Lane) -> AsyncIterator[list[Row] | Block]:
        """Only samples come in blocks."""


async def spelt_out(excerpt: Excerpt, lane: Lane) -> AsyncIterator[list[Row]]:
    """Its rows, with those of each block."""
    async for rows in excerpt.rows(lane):
        yield rows.rows() if isinstance(rows, Block) else rows
