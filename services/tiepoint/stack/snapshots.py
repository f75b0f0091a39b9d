"""Whole streams out of the bus and back in. Unlike a copy of their messages, that keeps every position."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator
from typing import IO, Any

import nats.errors
from nats.aio.msg import Msg

from tiepoint.runtime.bus import streams
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet.heartbeats import leases
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import STREAMS

LANES = (Lane.SAMPLES, Lane.LOG, Lane.ACCESS, Lane.PLANS, Lane.SETTINGS)
"""The settings come last, so that a restore which is cut short leaves no station to be served without its limits."""

_CHUNK = 128 * 1024
_ANSWER_WITHIN_S, _LOADED_WITHIN_S = 30, 3600


async def save(bus: Bus, lane: Lane, file: IO[bytes]) -> dict[str, Any]:
    """Returns what `load` needs beside the file."""
    inbox, chunks = bus.client.new_inbox(), asyncio.Queue[Msg]()
    stop = await bus.listen(inbox, chunks.put_nowait)
    try:
        async with _answering(lane):
            request = {"deliver_subject": inbox, "no_consumers": True, "chunk_size": _CHUNK}
            about = _success(await _ask(bus, f"STREAM.SNAPSHOT.{STREAMS[lane]}", request))
            while (chunk := await asyncio.wait_for(chunks.get(), _ANSWER_WITHIN_S)).data:
                file.write(chunk.data)
                if chunk.reply:
                    await bus.tell(chunk.reply, b"")
            if (status := (chunk.headers or {}).get("Status", "204")) != "204":
                raise BadInputError(f"the bus broke off the copy of {STREAMS[lane]} with status {status}")
    finally:
        await stop()
    return {"making": about["config"]["metadata"][streams.STREAM_ID], "state": about["state"]}


async def check_unused(bus: Bus) -> None:
    if running := await leases(bus):
        raise BadInputError(f"{running[0].service} is running on that bus; stop every service first")
    for lane in LANES:
        if await bus.head(lane):
            raise BadInputError(f"that bus is not empty ({STREAMS[lane]}); a backup is restored only into a new one")


async def load(bus: Bus, lane: Lane, file: IO[bytes], about: dict[str, Any], *, same_stream_id: bool) -> None:
    """A database that has gone on since the backup must take the stream for a new one, and read it from its start."""
    name, config = STREAMS[lane], (await bus.info(lane))["config"]
    config["metadata"] |= {streams.STREAM_ID: about["making"]} if same_stream_id else {}
    async with _answering(lane):
        await remove(bus, lane)
        answer = await _ask(bus, f"STREAM.RESTORE.{name}", {"config": config, "state": about["state"]})
        place = _success(answer)["deliver_subject"]
        while chunk := file.read(_CHUNK):
            if refusal := await bus.request(place, chunk, _ANSWER_WITHIN_S):
                raise BadInputError(f"the bus did not take {name}: {refusal.decode(errors='replace')}")
        _success(json.loads(await bus.request(place, b"", _LOADED_WITHIN_S)))


async def remove(bus: Bus, lane: Lane) -> None:
    await bus.api(f"STREAM.DELETE.{STREAMS[lane]}", {}, [streams.NO_STREAM])


async def _ask(bus: Bus, endpoint: str, request: dict[str, Any]) -> dict[str, Any]:
    """Once only: a second try would start a second transfer."""
    return dict(json.loads(await bus.request(f"$JS.API.{endpoint}", json.dumps(request).encode(), _ANSWER_WITHIN_S)))


def _success(answer: dict[str, Any]) -> dict[str, Any]:
    if "error" in answer:
        raise BadInputError(f"the bus refused: {answer['error'].get('description')}")
    return answer


@contextlib.asynccontextmanager
async def _answering(lane: Lane) -> AsyncIterator[None]:
    try:
        yield
    except (nats.errors.Error, TimeoutError):
        raise BadInputError(f"the bus stopped answering over {STREAMS[lane]}, or this user may not do that") from None
