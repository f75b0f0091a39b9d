"""Answers the console's questions about the record, each over a connection of its own."""

import asyncio
import io
from datetime import UTC, datetime

from tiepoint.audit import history
from tiepoint.audit.evidence import file as evidence
from tiepoint.audit.evidence.checkpoints import Key
from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.evidence.reading import DamagedError, EmptyPeriodError, Reading
from tiepoint.audit.examine import Examined, examine
from tiepoint.audit.report.chart import waterfall
from tiepoint.audit.report.page import station_page
from tiepoint.audit.report.summary import sending
from tiepoint.audit.store import database, sealer, stored
from tiepoint.audit.store.database import Connection
from tiepoint.runtime.bus.calls import RefusalError
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.questions import Happening, Period, StateAt, Timeline
from tiepoint_proto.wording import event_in_words

MOST_ROWS = 400_000
_AT_ONCE, _TURN_WITHIN_S = 2, 20


class Answers:
    """The audit service's side of the console's questions."""

    def __init__(self, db_url: str, key: Key) -> None:
        self._db_url, self._key = db_url, key
        self._turns = asyncio.Semaphore(_AT_ONCE)

    async def __call__(self, station: str, asked: Period | Timeline | StateAt) -> object:
        try:
            await asyncio.wait_for(self._turns.acquire(), _TURN_WITHIN_S)
        except TimeoutError:
            raise RefusalError(429, "the audit is busy with other questions; try again") from None
        try:
            async with database.connect(self._db_url) as connection:
                return await self._answer(connection, station, asked)
        except EmptyPeriodError as error:
            raise RefusalError(404, str(error)) from None
        except DamagedError as error:
            raise RefusalError(409, f"the record is too damaged to be read: {error}") from None
        except (BadInputError, *database.ERRORS) as error:
            raise RefusalError(503, str(error) or "the database does not answer") from None
        finally:
            self._turns.release()

    async def _answer(self, connection: Connection, station: str, asked: Period | Timeline | StateAt) -> object:
        start, end = history.around(asked.at) if isinstance(asked, StateAt) else (asked.start, asked.end)
        question = Question(station, start, min(end, datetime.now(UTC)))
        signed = isinstance(asked, Period) and asked.wanted != "audit"
        if signed:
            await sealer.seal_to_the_end(connection, self._key, station)
        excerpt = await stored.excerpt_for(connection, question, must_be_signed=signed)
        if excerpt.size > MOST_ROWS:
            raise RefusalError(400, f"this period has over {MOST_ROWS:,} events; shorten it, or use `tiepoint audit`")
        reading = Reading(excerpt, question)
        if isinstance(asked, StateAt):
            return await history.state_at(reading, asked.at)
        if isinstance(asked, Timeline):
            return await _page_of(reading, asked)
        examined = await examine(reading)
        if asked.wanted == "evidence":
            header, file = evidence.Header.of(excerpt, question, examined.audit.verdict), io.BytesIO()
            await evidence.write(file, excerpt, header, compressed=True)
            return file.getvalue()
        return station_page(examined).encode() if asked.wanted == "report" else _with_pictures(examined)


async def _page_of(reading: Reading, asked: Timeline) -> dict[str, object]:
    items, total = [], 0
    async for envelope in history.timeline(reading, everything=False):
        if asked.offset <= total < asked.offset + asked.limit:
            items.append(Happening(envelope.at, envelope.event.kind(), event_in_words(envelope.event)))
        total += 1
    return {"items": items, "total": total}


def _with_pictures(examined: Examined) -> dict[str, object]:
    trace, start = examined.trace, examined.start.at.timestamp()
    return {
        "audit": examined.audit,
        "power": [(round(start + (n + 0.5) * trace.width_s, 3), *kw) for n, kw in sorted(trace.buckets.items())],
        "waterfalls": [
            {"bars": [bar._asdict() for bar in waterfall(each)] if each.stages else [], "sending": sending(each)}
            for each in examined.audit.commands
        ],
    }
