"""The streams that Tiepoint keeps on the bus. The server removes nothing from them but leases and plans."""

import uuid
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import STREAMS, subjects_of

Api = Callable[[str, dict[str, Any], Sequence[int]], Awaitable[dict[str, Any]]]
"""Takes an endpoint of JetStream's API, a request, and the error codes that are an answer."""

LEASE_S = 5
STREAM_ID = "tiepoint.id"
"""A stream that is set up anew counts from 1 again, so each gets a random id under this key of its metadata."""
MOST_BYTES = "tiepoint.most_bytes"
"""The key in its metadata that bounds the samples' stream. `audit.store.bus_retention` holds it to that."""
_USUAL_MOST_BYTES = 16 * 10**9

_NAME_IN_USE, NO_STREAM, _NOT_CLUSTERED = 10058, 10059, 10074
_SECOND = 10**9
_SETTINGS: dict[Lane, dict[str, object]] = {
    # A publish is retried for as long as the bus is away, and must still be recognised when it comes back.
    Lane.LOG: {"duplicate_window": 24 * 3600 * _SECOND},
    Lane.SAMPLES: {"duplicate_window": 120 * _SECOND},
    Lane.SETTINGS: {},
    Lane.ACCESS: {},
    Lane.PLANS: {"max_msgs_per_subject": 1000},
    # In memory, so that renewals neither wear a flash disk nor stop when it is full.
    Lane.LEASES: {
        "max_age": LEASE_S * _SECOND,
        "max_msgs_per_subject": 1,
        "storage": "memory",
        "discard": "new",
        "allow_rollup_hdrs": True,
        "allow_direct": True,
        "deny_delete": True,
    },
}
_ON_ONE_SERVER: dict[Lane, dict[str, object]] = {Lane.SAMPLES: {"persist_mode": "async"}}


async def ensure(api: Api, lane: Lane) -> None:
    """Sets the stream up if it is missing, and adds any subjects that it lacks."""
    subjects, name = subjects_of(lane), STREAMS[lane]
    config = (await api(f"STREAM.INFO.{name}", {}, [NO_STREAM])).get("config")
    if config is None:
        for config in _configs(lane):
            answer = await api(f"STREAM.CREATE.{name}", config, [_NAME_IN_USE, _NOT_CLUSTERED])
            if answer.get("error", {}).get("err_code") != _NOT_CLUSTERED:
                return
    elif not set(subjects) <= set(config["subjects"]):
        await api(f"STREAM.UPDATE.{name}", config | {"subjects": sorted({*subjects, *config["subjects"]})}, [])


def most_bytes(config: dict[str, Any]) -> int:
    stated = config["metadata"].get(MOST_BYTES, "")
    return int(stated) if stated.isdecimal() else _USUAL_MOST_BYTES


async def bound_the_samples(api: Api, size_bytes: int) -> None:
    name = STREAMS[Lane.SAMPLES]
    config = (await api(f"STREAM.INFO.{name}", {}, []))["config"]
    if most_bytes(config) != size_bytes:
        config["metadata"][MOST_BYTES] = str(size_bytes)
        await api(f"STREAM.UPDATE.{name}", config, [])


def _configs(lane: Lane) -> list[dict[str, Any]]:
    """For a new stream: on a cluster, and failing that on one server."""
    config = {"name": STREAMS[lane], "subjects": subjects_of(lane), "metadata": {STREAM_ID: uuid.uuid4().hex}}
    on_a_cluster = config | _SETTINGS[lane] | {"num_replicas": 3}
    on_one_server = config | _SETTINGS[lane] | _ON_ONE_SERVER.get(lane, {})
    return [on_a_cluster, on_one_server]
