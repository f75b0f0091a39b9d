"""Findings as one CSV table, a row each, that a spreadsheet opens without running any of it."""

import csv
import io
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import get_args

from tiepoint.audit.findings import Audit, StageName, Stretch
from tiepoint.audit.report.summary import beaten, deviation_in_words

_STAGES = tuple(f"{name}_after_s" for name in get_args(StageName) if name != "received")
COLUMNS = (
    *("station", "kind", "from", "to", "seconds", "party", "what", "outcome", "ioa", "limit_kw", "peak_kw"),
    *("estimated_lost_kwh", "deadline_s", "settled_after_s", "clause", *_STAGES, "notes"),
)
Row = dict[str, object]


def sheet(audits: Iterable[Audit]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    for audit in audits:
        writer.writerows({k: _cell(v) for k, v in ({"station": audit.station} | row).items()} for row in _rows(audit))
    return text.getvalue().encode("utf-8-sig")  # Without the mark, Excel reads it in the local code page.


def _rows(audit: Audit) -> Iterator[Row]:
    tolerance = f"tolerance {audit.tolerance_percent:g} % of the maximum"
    yield {"kind": "verdict", "from": audit.start, "to": audit.end, "what": tolerance, "outcome": audit.verdict} | {
        "notes": " ".join([*audit.reasons, *audit.caveats])
    }
    for command in audit.commands:
        row: Row = {"kind": "command", "from": command.received_at, "party": command.source, "what": command.asked}
        row |= {name: getattr(command, name) for name in ("outcome", "ioa", "deadline_s", "settled_after_s", "clause")}
        row |= {f"{stage.name}_after_s": stage.after_s for stage in command.stages if stage.name != "received"}
        yield row | {"notes": " ".join(command.notes)}
    for limit in audit.limits:
        beat = ", ".join(f"over {claim}" for claim in beaten(limit))
        yield _stretch("limit", limit, party=limit.set_by, limit_kw=limit.limit_kw, what=beat, notes=limit.name)
    for each in audit.breaches:
        yield _stretch(
            "breach",
            each,
            party=each.set_by,
            limit_kw=each.limit_kw,
            peak_kw=each.peak_kw,
            clause=each.clause,
            notes=each.name,
        )
    for run in audit.deviations:
        yield _stretch("deviation", run, party=run.set_by, what=deviation_in_words(run), clause=run.clause)
    yield from (_stretch("doubt", doubt, what=doubt.why) for doubt in audit.doubts)
    for energy in audit.energy:
        row = {"kind": "energy", "party": energy.party, "seconds": energy.held_s}
        yield row | {
            "estimated_lost_kwh": energy.estimated_lost_kwh,
            "notes": f"{energy.not_estimated_s:g} s not estimated",
        }
    yield from (_stretch("gap", gap, what="under a limit" * gap.under_limit) for gap in audit.gaps)
    yield from (_stretch("meter_distrusted", each, what=each.fault) for each in audit.meter_distrusted)
    yield from (_stretch("local_mode", stretch) for stretch in audit.local_mode)
    yield from (_stretch("link_outage", stretch) for stretch in audit.link.outages)
    for reset in audit.router_resets:
        yield {"kind": "router_reset", "from": reset.due_at, "to": reset.requested_at, "outcome": reset.outcome}
    for step in audit.clock_steps:
        yield {"kind": "clock_step", "from": step.at, "seconds": step.step_s, "what": step.clock}
    for kind, found in (("disagreement", audit.disagreements), ("divergence", audit.replay.details)):
        yield from ({"kind": kind, "from": d.at, "what": d.decided, "notes": f"expected {d.expected}"} for d in found)


def _stretch(kind: str, stretch: Stretch, **more: object) -> Row:
    return {"kind": kind, "from": stretch.start, "to": stretch.end, "seconds": stretch.seconds} | more


def _cell(value: object) -> object:
    if isinstance(value, datetime):
        return value.isoformat(timespec="milliseconds").replace("+00:00", "Z")
    if not isinstance(value, str):
        return value
    # Where the list separator is a semicolon, a spreadsheet would start a cell, and so a formula, after each one.
    text = " ".join(value.replace(";", ",").split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
