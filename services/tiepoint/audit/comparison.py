"""A recorded period as it was, beside what other settings would have given. The plant is not simulated."""

from collections.abc import Callable
from typing import NamedTuple

from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.examine import examine
from tiepoint.audit.findings import Audit, CommandFinding
from tiepoint.audit.history import Alternative, what_if
from tiepoint_proto.station import Station


class Comparison(NamedTuple):
    """The audits under both settings, with the decisions and the commands' outcomes that differ."""

    recorded: Audit
    instead: Audit
    decisions: list[Alternative]
    commands: list[tuple[CommandFinding, CommandFinding]]
    """Each as it was recorded, and as it would have been."""


async def compare(read: Callable[[], Reading], station: Station) -> Comparison:
    """`read` begins a new pass over the same period each time."""
    decisions = await what_if(read(), station)
    recorded = (await examine(read())).audit
    instead = (await examine(read(), station)).audit
    pairs = zip(recorded.commands, instead.commands, strict=True)
    commands = [(was, would) for was, would in pairs if was.outcome != would.outcome]
    return Comparison(recorded, instead, decisions, commands)
