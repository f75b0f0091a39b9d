"""Has each station's latest checkpoint stamped by an RFC 3161 authority, beside the recorder and never in its way."""

import asyncio
import logging
from hashlib import sha256

import httpx
from rfc3161_client import HashAlgorithm, TimestampRequestBuilder, decode_timestamp_response

from tiepoint.audit.store import database, stored
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import CheckpointWitnessed

logger = logging.getLogger("stamper")

EVERY_S = 900
_AGAIN_AFTER_S, _ANSWER_WITHIN_S = 60, 10
_MOST_BYTES = 1 << 16


class Stamper:
    """One stamp covers all of a station's record before it, so one that is missed is simply made later."""

    def __init__(self, url: str, db_url: str, bus: Bus) -> None:
        self._url, self._db_url, self._bus = url, db_url, bus
        self._stamped: dict[str, int] = {}
        self._problem: str | None = None

    async def run(self) -> None:
        while True:
            is_done = await self.stamp_all()
            await asyncio.sleep(EVERY_S if is_done else _AGAIN_AFTER_S)

    async def stamp_all(self) -> bool:
        """Returns whether every station has its stamp."""
        try:
            async with database.connect(self._db_url) as connection:
                names = await stored.stations(connection)
                latest = {name: await stored.latest_checkpoint(connection, name) for name in names}
            async with httpx.AsyncClient(timeout=_ANSWER_WITHIN_S) as client:
                for station, (checkpoint, signed) in latest.items():
                    if signed and self._stamped.get(station) != checkpoint.number:
                        witnessed = CheckpointWitnessed(checkpoint.number, await self._ask(client, signed.whole))
                        await unfenced_log(self._bus, station).post(witnessed).stored
                        self._stamped[station] = checkpoint.number
        except (httpx.HTTPError, ValueError, BadInputError, *database.ERRORS) as error:
            # What httpx says may hold the URL, and that a password.
            problem = ("" if isinstance(error, httpx.HTTPError) else str(error)) or type(error).__name__
            if problem != self._problem:
                logger.warning("checkpoints are not being time-stamped (%s); trying again", problem)
            self._problem = problem
            return False
        self._problem = None
        return bool(latest) and self._stamped.keys() >= latest.keys()

    async def _ask(self, client: httpx.AsyncClient, message: bytes) -> bytes:
        request = TimestampRequestBuilder().data(message).hash_algorithm(HashAlgorithm.SHA256).build()
        async with asyncio.timeout(_ANSWER_WITHIN_S):
            answer = await client.post(
                self._url, content=request.as_bytes(), headers={"Content-Type": "application/timestamp-query"}
            )
        if not answer.is_success or len(answer.content) > _MOST_BYTES:
            raise ValueError(f"the authority answered with status {answer.status_code} and {len(answer.content)} bytes")
        response = decode_timestamp_response(answer.content)
        if response.status or response.tst_info.message_imprint.message != sha256(message).digest():
            raise ValueError("the authority did not stamp what it was asked to")
        return answer.content
