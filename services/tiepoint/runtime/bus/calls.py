"""A question to the replica that holds a station, and its answer, of any size."""

import asyncio
import contextlib
import logging
import re
import uuid
from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager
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
_ANSWER = "Tiepoint-Answer"
"""The parts of one answer share an id, as several replicas may answer at once."""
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
    place, nobody = question_subject(service, station), f"no {service} service is running for {station}"
    return await ask_at(bus, place, bus.client.new_inbox(), question, within_s, f"the {service} service", nobody)


async def ask_at(
    bus: Bus, place: str, reply_to: str, question: Question, within_s: float, who: str, nobody: str
) -> bytes:
    """`ask`, on any subject. `who` names the one that is asked, and `nobody` is the refusal if it is not there."""
    try:
        answers = _answers(bus, place, reply_to, question, nobody)
        async with asyncio.timeout(within_s), contextlib.aclosing(answers):
            return await anext(answers)
    except TimeoutError:
        raise RefusalError(504, f"{who} did not answer; try again") from None


def ask_all(bus: Bus, service: str, station: str, question: Question) -> AsyncGenerator[bytes, None]:
    """The answer of each replica that listens, as it comes. The caller decides how long to wait for more."""
    place = question_subject(service, station)
    return _answers(bus, place, bus.client.new_inbox(), question, f"no {service} service is running")


async def _answers(bus: Bus, place: str, reply_to: str, question: Question, nobody: str) -> AsyncGenerator[bytes, None]:
    if not bus.connected:
        raise NobodyThereError("the bus does not answer")
    replies = asyncio.Queue[Msg]()
    parts_of = defaultdict[str, list[bytes]](list)
    try:
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(await bus.listen(reply_to, replies.put_nowait))
            await bus.client.publish(place, events.encode(question), reply_to)
            while True:
                reply = await replies.get()
                headers = reply.headers or {}
                if "Status" in headers:
                    raise NobodyThereError(nobody)
                if _REFUSAL in headers:
                    status = int(headers[_REFUSAL]) if re.fullmatch(r"[45][0-9][0-9]", headers[_REFUSAL]) else 502
                    raise RefusalError(status, reply.data.decode(errors="replace"))
                parts = parts_of[headers.get(_ANSWER, "")]
                parts.append(reply.data)
                if _PARTS in headers:
                    if headers[_PARTS] != str(len(parts)):
                        raise RefusalError(504, "a part of the answer was lost; try again")
                    yield b"".join(parts)
    except (nats.errors.Error, OSError):
        raise RefusalError(504, "the bus did not carry the question; try again") from None


def answering(bus: Bus, service: str, station: str, answerer: Answerer) -> AbstractAsyncContextManager[None]:
    """Whatever goes wrong with an answer, the service's own work goes on."""
    return answering_at(bus, question_subject(service, station), f"the {service} service", answerer)


@contextlib.asynccontextmanager
async def answering_at(
    bus: Bus, place: str, who: str, answerer: Answerer, *, queue: str = "", replies_under: str = ""
) -> AsyncIterator[None]:
    """`answering`, on any subject. A question is dropped unless it wants its answer under `replies_under`."""

    async def answer(request: Msg) -> None:
        asked_about = request.subject.rpartition(".")[2]
        try:
            found = await answerer(asked_about, _read(request.data))
        except Exception as error:
            if not isinstance(error, RefusalError | BadInputError):
                logger.exception("cannot answer on %s", request.subject)
                error = RefusalError(500, f"{who} failed; see its log")
            await bus.tell(request.reply, str(error).encode(), {_REFUSAL: str(getattr(error, "status", 400))})
            return
        body = found if isinstance(found, bytes) else events.encode(found)
        headers = {_ANSWER: uuid.uuid4().hex}
        *starts, last = range(0, len(body) or 1, _CHUNK)
        for start in starts:
            await bus.tell(request.reply, body[start : start + _CHUNK], headers)
        await bus.tell(request.reply, body[last:], headers | {_PARTS: str(len(starts) + 1)})

    tasks: set[asyncio.Task[None]] = set()

    def begin(request: Msg) -> None:
        if not request.reply.startswith(replies_under):
            return
        task = asyncio.create_task(answer(request))
        tasks.add(task)
        task.add_done_callback(tasks.discard)

    stop = await bus.listen(place, begin, queue)
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await stop()


def _read(body: bytes) -> Question:
    try:
        question: Question = _decode(body)
    except msgspec.DecodeError as error:
        raise RefusalError(400, f"this release cannot read the question: {error}") from None
    return question
