"""Makes and revokes the tokens for the page and the API. The bus stores only their hashes."""

import secrets
from collections.abc import Sequence
from datetime import datetime

from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet import access, settings
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import ANY


async def not_revoked(bus: Bus) -> dict[str, access.TokenMade]:
    """By name."""
    granted = access.Access()
    async for act in access.history(bus):
        granted.fold(act)
    return {token.name: token for token in granted.tokens.values()}


async def make(
    bus: Bus, name: str, role: access.Role, stations: Sequence[str], party: str | None, until: datetime | None
) -> str:
    """Returns the token. Without `stations` it is for all, also for those that come later."""
    if name.lower() in map(str.lower, await not_revoked(bus)):
        raise BadInputError(f"{name} has a token already; revoke it first")
    fleet = (await settings.History.read(bus)).fleet()
    ids = tuple(choose(each, fleet, "--station", "station") for each in stations)
    party_id = None
    if role == "party":
        # The party must be one of each station that is named, or else of any station.
        for station_id in ids:
            party_id = _party_among(party or name, [fleet[station_id]])
        if not ids:
            party_id = _party_among(party or name, list(fleet.values()))
    secret = f"tp_{secrets.token_urlsafe(32)}"
    made = access.TokenMade(
        by=settings.who(),
        name=name,
        sha256=access.digest(secret),
        role=role,
        stations=ids or (ANY,),
        party=party_id,
        until=until,
    )
    await access.post(bus, made)
    return secret


async def revoke(bus: Bus, name: str) -> str:
    """Returns the name as it was stored."""
    known = choose(name, await not_revoked(bus), "", "token")
    await access.post(bus, access.TokenRevoked(by=settings.who(), name=known))
    return known


def _party_among(name: str, stations: list[Station]) -> str:
    return choose(name, {party.id for station in stations for party in station.parties}, "--party", "party")
