"""Posts each change of a station's alarms to a URL: in order, and at least once."""

import asyncio
from urllib.parse import urlsplit

import httpx

from tiepoint.runtime.log.station_log import StationLog, Stored
from tiepoint_proto import events
from tiepoint_proto.events import AlarmsChanged, AlarmsNotified

_ANSWER_WITHIN_S = 10
_RETRY_S = (1, 2, 5, 15, 60)
_GIVE_UP_AFTER_S = 24 * 3600


class Webhook:
    """The URL that is told of alarms. It often holds a secret, so only its host is ever logged."""

    def __init__(self, url: str) -> None:
        self._url, self._host = url, urlsplit(url).hostname
        self._client = httpx.AsyncClient(timeout=_ANSWER_WITHIN_S, limits=httpx.Limits(max_connections=8))

    async def notify(self, log: StationLog) -> None:
        async with log.follow(AlarmsChanged) as feed:
            if done := await log.latest(AlarmsNotified):
                await feed.rewind(done.event.position, AlarmsChanged)
            else:
                last = await log.latest(AlarmsChanged)
                log.post(AlarmsNotified(last.seq if last else 0))
            async for stored in feed:
                await self._deliver(stored, log)
                log.post(AlarmsNotified(stored.seq))

    async def _deliver(self, stored: Stored[AlarmsChanged], log: StationLog) -> None:
        event, envelope, failures = stored.event, stored.envelope, 0
        text = f"{log.station}, {event.change}: {'; '.join(alarm.text for alarm in event.changed)}"
        about = {"id": envelope.id, "station": log.station, "at": envelope.at, "change": event.change}
        # Chat services read <...> in `text` as a link or a mention.
        body = events.encode(about | {"alarms": event.changed, "text": text.replace("<", "(").replace(">", ")")})
        while log.clock.age_s(envelope) < _GIVE_UP_AFTER_S:
            if not (problem := await self._post(body)):
                return
            if not failures:
                log.logger.warning("the webhook at %s %s; trying again", self._host, problem)
            await asyncio.sleep(_RETRY_S[min(failures, len(_RETRY_S) - 1)])
            failures += 1
        log.logger.error("the webhook at %s was never told: %s", self._host, text)

    async def _post(self, body: bytes) -> str | None:
        try:
            headers = {"Content-Type": "application/json"}
            async with self._client.stream("POST", self._url, content=body, headers=headers) as response:
                return None if response.is_success else f"answered {response.status_code}"
        except httpx.HTTPError as error:
            return f"cannot be reached ({type(error).__name__})"
