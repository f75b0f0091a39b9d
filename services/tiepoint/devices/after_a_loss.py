"""Keeps the plant safe after the bus has lost a part of its log, or was restored, and frees it again afterwards.

Until the arbiter has mended the log, the lower of the recalled target and the log's holds (see `runtime.log.recall`).

A limit of ours whose record was lost looks like an outside limit, and is held like one. But nobody would ever lift it.
So it is marked as doubtful, and goes when the grid operator next sets or lifts a limit.
"""

import math
from collections.abc import Mapping

from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.own_writes import OwnWrites
from tiepoint.runtime.log.recall import check_the_log
from tiepoint.runtime.log.station_log import StationLog, Stored
from tiepoint_proto.events import DecisionRecalled, OutsideLimitCleared, RecordInterrupted, TargetDecided
from tiepoint_proto.vocabulary import OPERATOR, Target


class AfterALoss:
    """Says which target holds while the log is being mended."""

    def __init__(self, log: StationLog, inverters: Mapping[str, Inverter]) -> None:
        self._log, self._inverters = log, inverters
        self._recalled: DecisionRecalled | None = None
        self._decision: Stored[TargetDecided] | None = None
        self._is_noted = True
        self._interrupted_at = 0
        """The position of the last interruption."""
        self._knows_its_writes = self._is_first_start = False

    async def recall(self, own_writes: OwnWrites) -> None:
        log = self._log
        await check_the_log(log, "the devices service's disk")
        recalls = await log.since([DecisionRecalled], 0)
        for each in (stored.event for stored in recalls):
            if self._recalled is None or each.decided.seconds_since(self._recalled.decided) > 0:
                self._recalled = each
        self._knows_its_writes = own_writes.is_from_the_disk
        if interrupted := await log.latest(RecordInterrupted):
            self._interrupted_at = interrupted.seq
            self._is_first_start = (
                not own_writes.recalled or interrupted.envelope.seconds_since(own_writes.recalled) > 0
            )

    def target(self, decision: Stored[TargetDecided] | None) -> Target | None:
        """What to hold, given the log's latest decision."""
        if decision and self._recalled and decision.event.standing.accounts_for(self._recalled.decided):
            self._recalled = None
        self._decision, self._is_noted = decision, False
        targets = [each.decision.target for each in filter(None, [self._recalled])]
        targets += [decision.event.target] if decision else []
        return min(targets, key=_height, default=None)

    def look_after(self) -> None:
        """Once in each cycle, after the writes have begun."""
        if self._decision is None or self._recalled:
            return
        if not self._is_noted:
            self._log.local_copy.note(self._decision.envelope)
            self._is_noted = True
        decision, limits = self._decision.event, {name: each.machine.limit for name, each in self._inverters.items()}
        is_in_doubt = decision.standing.in_doubt or decision.seen < self._interrupted_at
        if (is_in_doubt or self._is_first_start) and not self._knows_its_writes:
            for limit in limits.values():
                limit.doubt_what_was_found()
        doubtful = {
            name: limit.outside for name, limit in limits.items() if limit.is_doubtful and limit.outside is not None
        }
        if doubtful and not is_in_doubt:
            self._log.post(OutsideLimitCleared(OPERATOR, doubtful))
            for name in doubtful:
                limits[name].clear_outside()


def _height(target: Target) -> tuple[float, bool]:
    return math.inf if target.limit_kw is None else target.limit_kw, not target.cut
