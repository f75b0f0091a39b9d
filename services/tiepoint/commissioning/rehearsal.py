"""Walks through the steps, and leaves the station as it found it."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from tiepoint.commissioning.actions import Actions
from tiepoint.commissioning.invalid_points import InvalidPoint, invalid_points, take_a_last_look
from tiepoint.commissioning.manual_actions import REQUESTS, ManualActions, NotTriedError
from tiepoint.commissioning.master_session import Finding, MasterSession
from tiepoint.commissioning.procedure import Hand, Step
from tiepoint.masters.base import NoAnswerError, Told
from tiepoint.runtime import clock


@dataclass
class Outcome:
    """How one step went, with its findings."""

    step: Step
    result: Literal["pass", "fail", "not tried"] = "not tried"
    reason: str = "the run was interrupted"
    at: datetime | None = None
    findings: list[Finding] = field(default_factory=list)
    told: list[Told] = field(default_factory=list)
    """What the master was told while the step ran."""


@dataclass(frozen=True)
class Allowed:
    """What the engineer has agreed to: changing the plant, opening its breaker, and steps that take long."""

    changes: bool
    breaker: bool
    long: bool
    ending_an_order: bool = True
    """False while a real order by telephone is known to stand."""

    def objection(self, step: Step) -> str | None:
        if step.opens_the_breaker and not self.breaker:
            return "it can open the breaker; give --open-breaker"
        if step.ends_a_telephone_order and not self.ending_an_order:
            return "it would end the order by telephone that stands; try again when that is over"
        if step.is_long and not self.long:
            return "it takes long; give --long"
        return "changing the plant was not agreed to" if step.changes_the_plant and not self.changes else None


class Rehearsal:
    """One run through the chosen steps. A step ends at its first failure, and what it changed is put back."""

    def __init__(self, session: MasterSession, engineer: ManualActions, steps: Sequence[Step]) -> None:
        self.session, self._engineer = session, engineer
        self.outcomes = [Outcome(step) for step in steps]
        self.notes: dict[str, str] = {}
        self._owed: list[Hand] = []

    @property
    def verdict(self) -> Literal["pass", "fail", "incomplete"]:
        results = {outcome.result for outcome in self.outcomes}
        if "fail" in results or self.left_to_do:
            return "fail"
        is_whole = results == {"pass"} and all(each.is_declared for each in self.invalid_points)
        return "pass" if is_whole else "incomplete"

    @property
    def invalid_points(self) -> list[InvalidPoint]:
        return invalid_points(self.session)

    @property
    def left_to_do(self) -> list[str]:
        """To have the station as it was."""
        commands = [f"Send {ioa} = {count:g}" for ioa, count in self.session.changed.items()]
        for ioa, pairs in self.session.changed_curves.items():
            commands.append(f"Write the curve {ioa} as {', '.join(f'({x:g}, {y:g})' for x, y in pairs)}")
        return commands + [REQUESTS[hand] for hand in self._owed]

    async def run(self, allowed: Allowed, tell: Callable[[Outcome | Finding], object]) -> None:
        try:
            for outcome in self.outcomes:
                if objection := allowed.objection(outcome.step):
                    outcome.reason = objection
                else:
                    await self._try(outcome, tell)
                tell(outcome)
            if any(outcome.at for outcome in self.outcomes):
                with contextlib.suppress(NoAnswerError):
                    await take_a_last_look(self.session)
        finally:
            await self.session.restore()
            await self.session.master.disconnect()

    async def _try(self, outcome: Outcome, tell: Callable[[Finding], object]) -> None:
        outcome.at, told_before = clock.now().at, len(self.session.master.told)
        actions = Actions(self.session, self._engineer, self.notes, self._owed)
        try:
            async for finding in actions.of(outcome.step):
                outcome.findings.append(finding._replace(at=clock.monotonic()))
                tell(finding)
                if not finding.passed:
                    outcome.result, outcome.reason = "fail", f"{finding.expected}: {finding.observed}"
                    break
                if finding.proves_nothing:
                    raise NotTriedError(finding.proves_nothing)
            else:
                outcome.result, outcome.reason = "pass", ""
        except NoAnswerError as error:
            outcome.result, outcome.reason = "fail", str(error)
        except NotTriedError as error:
            outcome.reason = str(error)
        outcome.told = self.session.master.told[told_before:]
        await self.session.restore()
        for hand in [*self._owed]:
            with contextlib.suppress(NotTriedError):
                await actions.hand(hand)
