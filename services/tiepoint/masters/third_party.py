"""Plays a third party against the HTTP interface."""

import asyncio
import json
import urllib.error
import urllib.request
from dataclasses import dataclass

from tiepoint_proto.values import HostPort

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass(frozen=True)
class ThirdParty:
    """A trader's or an owner's HTTP client for one station."""

    http: HostPort
    station: str
    party: str
    token: str

    async def limit(self, **body: object) -> int:
        """Returns the HTTP status."""
        return await asyncio.to_thread(self._send, "limits", "PUT", json.dumps(body).encode())

    async def lift(self) -> int:
        return await asyncio.to_thread(self._send, "limits", "DELETE", None)

    async def reactive(self, **body: object) -> int:
        """Without a body, it lifts."""
        method, data = ("PUT", json.dumps(body).encode()) if body else ("DELETE", None)
        return await asyncio.to_thread(self._send, "reactive", method, data)

    def _send(self, what: str, method: str, body: bytes | None) -> int:
        url = f"http://{self.http}/api/v1/stations/{self.station}/{what}/{self.party}"
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        try:
            with _DIRECT.open(urllib.request.Request(url, body, headers, method=method), timeout=15) as response:
                return int(response.status)
        except urllib.error.HTTPError as refusal:
            with refusal:
                return refusal.code
