"""A question to the replica that holds a station, and its answer, of any size."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import msgspec
import nats.errors
from nats.aio.msg import Msg

from tiepoint.runtime.bus.connection import Bus
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.questions import AnyQuestion, Question
from tiepoint_proto.subjects import question_subject

logger = logging.getLogger("calls")

Answerer = Callable[[str, Any], Awaitable[object]]
"""Takes the station and the question. Bytes are sent as they are, and anything else as JSON."""

MOST_CHUNKS = 400
_CHUNK = 1 << 18
_REFUSAL, _PARTS = "Tiepoint-Refusal", "Tiepoint-Parts"
"""The last part says how many there were."""
_decode = msgspec.json.Decoder(AnyQuestion).decode


class RefusalError(Exception):
    """A question that was refused or not answered, with the HTTP status that says it best."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class NobodyThereError(RefusalError):
    """The question reached no one."""

    def __init__(self, reason: str) -> None:
        super().__init__(503, reason)


async def ask(bus: Bus, service: str, station: str, question: Question, within_s: float) -> bytes:
    if not bus.connected:
        raise NobodyThereError("the bus does not answer")
    inbox = bus.client.new_inbox()
    replies = asyncio.Queue[Msg]()
    parts = []
    try:
        async with asyncio.timeout(within_s), contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(await bus.listen(inbox, replies.put_nowait))
            await bus.client.publish(question_subject(service, station), events.encode(question), inbox)
            while True:
                reply = await replies.get()
                headers = reply.headers or {}
                if "Status" in headers:
                    raise NobodyThereError(f"no {service} service is running for {station}")
                if _REFUSAL in headers:
                    raise RefusalError(int(headers[_REFUSAL]), reply.data.decode())
                parts.append(reply.data)
                if _PARTS in headers:
                    break
    except (TimeoutError, nats.errors.Error, OSError):
        raise RefusalError(504, f"the {service} service did not answer; try again") from None
    if len(parts) != int(headers[_PARTS]):
        raise RefusalError(504, "a part of the answer was lost; try again")
    return b"".join(parts)


@contextlib.asynccontextmanager
async def answering(bus: Bus, service: str, station: str, answerer: Answerer) -> AsyncIterator[None]:
    """Whatever goes wrong with an answer, the service's own work goes on."""

    async def answer(request: Msg) -> None:
        asked_about = request.subject.rpartition(".")[2]
        try:
            found = await answerer(asked_about, _decode(request.data))
        except Exception as error:
            if not isinstance(error, RefusalError | BadInputError):
                logger.exception("cannot answer on %s", request.subject)
                error = RefusalError(500, f"the {service} service failed; see its log")
            await bus.tell(request.reply, str(error).encode(), {_REFUSAL: str(getattr(error, "status", 400))})
            return
        body = found if isinstance(found, bytes) else events.encode(found)
        *starts, last = range(0, len(body) or 1, _CHUNK)
        for start in starts:
            await bus.tell(request.reply, body[start : start + _CHUNK])
        await bus.tell(request.reply, body[last:], {_PARTS: str(len(starts) + 1)})

    tasks: set[asyncio.Task[None]] = set()

    def begin(request: Msg) -> None:
        task = asyncio.create_task(answer(request))
        tasks.add(task)
        task.add_done_callback(tasks.discard)

    stop = await bus.listen(question_subject(service, station), begin)
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await stop()
