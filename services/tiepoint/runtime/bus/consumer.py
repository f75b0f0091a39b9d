"""Reads from one JetStream consumer, for as long as it provably loses nothing.

Nothing is acknowledged, so the server never sends a message again. Instead the reader counts. It asks for a batch, and
the server numbers each delivery, and says how many it still owed when the request expired. A number out of turn, a
count that differs, silence or a reconnection ends the pull, and the caller makes a new consumer from its own position.
"""

import asyncio
import contextlib
import json
from collections.abc import AsyncGenerator, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

Arrivals = asyncio.Queue[Msg | None]
"""None ends the pull."""

_BATCH = 500
_EXPIRES_S, _GLANCE_S, _SILENT_AFTER_S = 2, 0.025, 4


class Message(NamedTuple):
    """One message of a stream, not yet decoded. `seq` is its position."""

    seq: int
    stored_at: datetime
    subject: str
    body: bytes
    traceparent: str | None = None
    pending: int = 0
    """How many more were waiting for the same consumer."""


def consumer_config(subjects: Sequence[str], after: int | None) -> dict[str, Any]:
    """Without a position, it starts with the last message on each subject."""
    start: dict[str, Any]
    if after is None:
        start = {"deliver_policy": "last_per_subject"}
    else:
        start = {"deliver_policy": "by_start_sequence", "opt_start_seq": after + 1}
    return {
        **start,
        "filter_subjects": list(subjects),
        "ack_policy": "none",
        "mem_storage": True,
        "num_replicas": 1,
        "inactive_threshold": 10 * 10**9,
    }


async def pull(
    client: Client, next_subject: str, arrived: Arrivals, every_s: float = 0
) -> AsyncGenerator[list[Message], None]:
    """Ends at the first sign of a lost message, so that the caller starts again from what it has.

    With `every_s` it only looks that often, so that a command does not wake it, and it yields empty batches too.
    """
    inbox = client.new_inbox()
    subscription = await client.subscribe(inbox, cb=arrived.put)
    expires_s = _GLANCE_S if every_s else _EXPIRES_S
    request = json.dumps({"batch": _BATCH, "expires": int(expires_s * 1e9)}).encode()
    delivered = 0  # Messages that have come from this consumer.
    outstanding = 0  # Those that the current request may still bring.
    pending = 0  # Those that were waiting in the server, as far as is known.
    try:
        while True:
            if not outstanding:
                await client.publish(next_subject, request, inbox)
                outstanding = _BATCH
            async with asyncio.timeout(_SILENT_AFTER_S):
                messages = [await arrived.get()]
            messages += [arrived.get_nowait() for _ in range(arrived.qsize())]
            batch = []
            for message in messages:
                if message is None:
                    return
                headers = message.headers or {}
                if not message.reply:
                    # An expired pull says how much it still owed: less than we wait for means a loss.
                    if headers.get("Nats-Pending-Messages") != str(outstanding):
                        return
                    outstanding = 0
                    continue
                about = message.metadata
                delivered += 1
                outstanding -= 1
                if about.sequence.consumer != delivered:
                    return
                place = about.sequence.stream, about.timestamp, message.subject
                batch.append(Message(*place, message.data, headers.get("traceparent"), about.num_pending))
            if batch or every_s:
                yield batch
            if batch:
                pending = batch[-1].pending
            elif not outstanding:
                pending = 0
            if every_s and not outstanding and not pending:
                await asyncio.sleep(every_s)
    except (TimeoutError, nats.errors.Error):
        return
    finally:
        with contextlib.suppress(nats.errors.Error, OSError):
            await subscription.unsubscribe()
