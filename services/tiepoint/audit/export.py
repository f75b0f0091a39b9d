"""Chooses the part of the record that goes into an evidence file, and judges it for the file's header.

The file must be judged alike wherever it is verified. So it ends at the last signed checkpoint, and its header claims
no longer a period than its events cover.
"""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from msgspec.structs import replace

from tiepoint.audit.evidence.excerpt import Excerpt, Question
from tiepoint.audit.evidence.file import Header
from tiepoint.audit.examine import Examined
from tiepoint.audit.store import stored
from tiepoint.audit.store.database import Connection
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.wording import time_in_words


class Export(NamedTuple):
    """What an evidence file is written from, and the audit of it."""

    excerpt: Excerpt
    header: Header
    examined: Examined


async def prepare_export(
    connection: Connection,
    question: Question,
    examine: Callable[[Excerpt, Question], Awaitable[Examined]],
    warn: Callable[[str], None],
) -> Export:
    whole = await stored.excerpt_for(connection, question)
    signed = await stored.excerpt_for(connection, question, must_be_signed=True)
    if whole.size and not signed.closing_number:
        raise BadInputError(f"nothing of {question.station} is signed yet; that takes up to a minute, so try again")
    if signed.size < whole.size:
        signed_at = (await stored.latest_checkpoint(connection, question.station))[0].at
        if question.end:
            question = replace(question, end=min(question.end, signed_at))
        warn("the evidence ends at the last signed checkpoint; the newest events are signed within a minute")
    examined = await examine(signed, question)
    if question.end and examined.audit.end < question.end:
        # A file that claims a longer period than it signs is never a pass.
        question = replace(question, end=examined.audit.end)
        if examined.audit.doubts:
            warn(f"the evidence ends with the last recorded event, at {time_in_words(examined.audit.end)} UTC")
            examined = await examine(signed, question)
    return Export(signed, Header.of(signed, question, examined.audit.verdict), examined)
