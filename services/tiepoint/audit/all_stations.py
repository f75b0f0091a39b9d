"""The audit of every station in the database, over one period."""

from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from tiepoint.audit.evidence.excerpt import Excerpt, Question
from tiepoint.audit.evidence.reading import DamagedError, EmptyPeriodError
from tiepoint.audit.examine import Examined
from tiepoint.audit.findings import Fleet
from tiepoint.audit.judge.verdict import fleet_of
from tiepoint.audit.store import stored
from tiepoint.audit.store.database import Connection
from tiepoint_proto.errors import BadInputError


async def audit_all(
    connection: Connection, question: Question, examine: Callable[[Excerpt, Question], Awaitable[Examined]]
) -> Fleet:
    """Asks `question` of each station. One that cannot be audited is listed with the reason."""
    audits = []
    failures: dict[str, Exception] = {}
    for station in await stored.stations(connection):
        asked = replace(question, station=station)
        try:
            examined = await examine(await stored.excerpt_for(connection, asked), asked)
            audits.append(examined.audit)
        except (BadInputError, DamagedError) as error:
            failures[station] = error
    if not audits and all(isinstance(error, EmptyPeriodError) for error in failures.values()):
        raise BadInputError("nothing is recorded for any station in this period")
    return fleet_of(audits, {station: str(error) for station, error in failures.items()})
