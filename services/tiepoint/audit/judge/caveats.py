"""What stands at the top of a report: whatever makes its verdict worth less than it looks."""

from collections.abc import Iterable, Iterator

from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.findings import Audit
from tiepoint_proto.files.leniency import leniencies
from tiepoint_proto.station import Station


def caveats_of(audit: Audit, question: Question, stations: Iterable[Station]) -> list[str]:
    """`stations` are the settings that the period was judged by."""
    lenient = dict.fromkeys(each for station in stations for each in leniencies(station))
    return [
        *(f"By the station's own settings, {each}." for each in lenient),
        *_of_the_tolerances(question),
        *_of_the_signatures(audit),
    ]


def _of_the_tolerances(question: Question) -> Iterator[str]:
    usual = Question(question.station)
    for what, given, default in (
        ("active power", question.tolerance_percent, usual.tolerance_percent),
        ("reactive power", question.reactive_tolerance_percent, usual.reactive_tolerance_percent),
    ):
        if given > default:
            yield f"The tolerance for {what} is {given:g} % of the maximum, laxer than the usual {default:g} %."


def _of_the_signatures(audit: Audit) -> Iterator[str]:
    if not audit.chain.pinned:
        yield "No key was given, so anyone could have signed this record."
