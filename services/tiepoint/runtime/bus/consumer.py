"""One JetStream consumer, for as long as it provably loses nothing."""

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
    seq: int
    stored_at: datetime
    subject: str
    body: bytes
    traceparent: str | None = None
    pending: int = 0
    """How many more were waiting for the same consumer."""


def consumer_config(subjects: Sequence[str], after: int | None) -> dict[str, Any]:
    """Without a position, it starts with the last message on each subject."""
    return {
        "deliver_policy": "last_per_subject" if after is None else "by_start_sequence",
        **({} if after is None else {"opt_start_seq": after + 1}),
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
    request = json.dumps({"batch": _BATCH, "expires": int((_GLANCE_S if every_s else _EXPIRES_S) * 1e9)}).encode()
    delivered = outstanding = pending = 0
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
                delivered, outstanding = delivered + 1, outstanding - 1
                if about.sequence.consumer != delivered:
                    return
                place = about.sequence.stream, about.timestamp, message.subject
                batch.append(Message(*place, message.data, headers.get("traceparent"), about.num_pending))
            if batch or every_s:
                yield batch
            pending = batch[-1].pending if batch else pending if outstanding else 0
            if every_s and not outstanding and not pending:
                await asyncio.sleep(every_s)
    except (TimeoutError, nats.errors.Error):
        return
    finally:
        with contextlib.suppress(nats.errors.Error, OSError):
            await subscription.unsubscribe()
