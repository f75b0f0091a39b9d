"""Runs the arbiter's own rules again over the recorded inputs. It has no way to reach a plant."""

from collections.abc import Callable
from datetime import datetime
from typing import Any

from tiepoint.arbiter.rules import Arbiter
from tiepoint.audit.findings import Divergence, Replay
from tiepoint_proto.events import ARBITER_INPUTS, Envelope, Standing, StationConfigured, TargetDecided
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Target
from tiepoint_proto.wording import asked, target_in_words


class Rerun:
    """An arbiter that is fed from the record, and whose decisions are compared with the recorded ones."""

    def __init__(self, station: Station, standing: Standing, software: str) -> None:
        self._arbiter, self._software = Arbiter(station, standing), software
        self._after: dict[str, Arbiter] = {}
        self.found = Replay()

    def forget(self, is_unreliable: Callable[[datetime], bool]) -> None:
        """An arbiter whose log has gone backwards decides from another state than the record's, until it is mended."""
        self.found.details = [each for each in self.found.details if not is_unreliable(each.at)]
        self.found.divergences = len(self.found.details)

    def hear(self, envelope: Envelope[Any]) -> Target | None:
        """For a decision, returns what the rules decide now."""
        event = envelope.event
        self.found.events += 1
        if isinstance(event, StationConfigured):
            self._software = event.software
        if isinstance(event, ARBITER_INPUTS):
            self._arbiter = self._after[envelope.id] = self._arbiter.after(event)
        elif isinstance(event, TargetDecided):
            self.found.decisions += 1
            again = self._as_of(envelope.cause)
            if again is None or (again.target, again.standing) != (event.target, event.standing):
                expected = (
                    _in_words(again.target, again.standing) if again else "no decision: its input is not recorded"
                )
                decided = _in_words(event.target, event.standing)
                self.found.details.append(Divergence(envelope.at, envelope.id, self._software, decided, expected))
                self.found.divergences += 1
            return again.target if again else None
        return None

    def _as_of(self, cause: str | None) -> Arbiter | None:
        """Inputs that were stored while the arbiter was deciding are not yet its concern."""
        while cause in self._after:
            name = next(iter(self._after))
            arbiter = self._after.pop(name)
            if name == cause:
                return arbiter
        return None


def _in_words(target: Target, standing: Standing) -> str:
    commands = ", ".join(f"{command.party}: {asked(command)}" for command in (*standing.in_force, *standing.deferred))
    return target_in_words(target) + (f" [{commands}]" if commands else "")
