"""Who is asking, and what they may do."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum

from tiepoint.runtime.fleet.access import Access, Role
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import ANY


class Right(StrEnum):
    """Something that a role may do. Its value completes the refusal "a viewer may not ..."."""

    WATCH = "watch"
    RECORD = "read the record or the operator's link"
    COMMAND = "set limits"
    ACKNOWLEDGE = "acknowledge alarms"
    CLEAR = "clear an outside limit"
    TELEPHONE = "enter an order by telephone"


# The record and the link show every party's limits by name, which one party must not learn of another.
RIGHTS: dict[Role, set[Right]] = {
    "viewer": {Right.WATCH, Right.RECORD},
    "party": {Right.WATCH, Right.COMMAND},
    "administrator": set(Right),
}


@dataclass(frozen=True)
class Grant:
    """Who a valid token or session stands for: a name, a role, and its stations."""

    name: str
    role: Role
    parties: Mapping[str, str | None]
    """Its stations, each with the party that it is there."""
    token_sha256: str

    def party_at(self, station: str) -> str | None:
        return self.parties.get(station) or self.parties.get(ANY)

    def covers(self, station: Station) -> bool:
        party = self.party_at(station.id)
        listed = station.id in self.parties or ANY in self.parties
        return listed and (party is None or any(each.id == party for each in station.parties))

    def covers_at_a_site(self, station: str) -> bool:
        """A party is one of a station file, and a centre has none of its sites'."""
        return self.role != "party" and (station in self.parties or ANY in self.parties)


def of_token(sha256: str, access: Access, stations: Mapping[str, Station]) -> Grant | None:
    """One from `tiepoint token`, or a party's from the station files."""
    if token := access.tokens.get(sha256):
        expired = token.until and token.until <= datetime.now(UTC)
        return None if expired else Grant(token.name, token.role, dict.fromkeys(token.stations, token.party), sha256)
    parties = {
        name: party.id
        for name, station in stations.items()
        for party in station.parties
        if party.token_sha256 and party.token_sha256.lower() == sha256
    }
    return Grant(min(parties.values()), "party", parties, sha256) if parties else None


def of_session(sha256: str, access: Access, stations: Mapping[str, Station]) -> Grant | None:
    """A session ends with its token."""
    session = access.sessions.get(sha256)
    return of_token(session.token_sha256, access, stations) if session and session.until > datetime.now(UTC) else None
