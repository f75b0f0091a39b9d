"""Revisions of the fleet's settings: what each one changed, and whether the replicas have taken a new one up."""

import asyncio
import time
from typing import Any

from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet.difference import differences
from tiepoint.runtime.fleet.heartbeats import leases, troubles
from tiepoint.runtime.fleet.settings import History
from tiepoint_proto.station import Station

_RUNNING_WITHIN_S = 15


def change_in_words(before: Station | None, after: Station | None) -> list[str]:
    if before and after:
        return list(differences(before, after))
    if after:
        return ["added"]
    return ["removed; its plant keeps the last limit, and nothing controls it"]


def change_log(history: History, only: str | None = None) -> list[dict[str, Any]]:
    """An entry for each version of each station, or of the station `only`, oldest first."""
    latest: dict[str, Station | None] = {}
    entries = []
    for version in history.versions:
        if only not in (None, version.id):
            continue
        before, after = latest.get(version.id), version.station()
        latest[version.id] = after
        about = {key: getattr(version, key) for key in ("revision", "at", "by", "how", "file")}
        entries.append(about | {"station": version.id, "changes": change_in_words(before, after)})
    return entries


async def wait_until_taken_up(bus: Bus, revision: int, stations: list[str]) -> list[str] | None:
    """Returns what is still wrong with `stations` when the time is up, or None if no service is running."""
    deadline = time.monotonic() + _RUNNING_WITHIN_S
    while heartbeats := await leases(bus):
        serving = [each for each in heartbeats if each.service != "audit"]
        problems = [f"{each.replica} has not taken it up" for each in serving if each.revision < revision]
        problems += troubles(heartbeats, stations)
        if not problems or time.monotonic() > deadline:
            return problems
        await asyncio.sleep(0.2)
    return None
