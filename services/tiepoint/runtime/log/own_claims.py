"""Commands that a service gives by itself: a limit found in the plant, or one that a rule calls for."""

from tiepoint.runtime.log.station_log import Posted, StationLog
from tiepoint_proto.events import CommandConfirmed, TargetDecided
from tiepoint_proto.vocabulary import Command


class OwnClaims:
    """The commands in force that a service has given as one party. Nobody waits for an answer: no `CommandIntake`."""

    def __init__(self, log: StationLog, party: str) -> None:
        self._log, self._party = log, party
        self._last: Posted | None = None
        self.standing: dict[tuple[object, ...], Command] = {}

    def decided(self, decision: TargetDecided) -> None:
        """A decision says what stands, unless it was made before this service's last word."""
        if self._last is None or (self._last.stored.done() and self._last.stored.result() <= decision.seen):
            # One that is deferred in local mode has been said already.
            given = (*decision.standing.in_force, *decision.standing.deferred)
            latest = {each.key: each for each in given if each.party == self._party}
            self.standing = {key: each for key, each in latest.items() if each.value is not None}

    def hold(self, command: Command) -> None:
        """Posts it only if it changes something. A value of None lifts."""
        wanted = None if command.value is None else command
        if self.standing.get(command.key) == wanted:
            return
        self.standing.pop(command.key, None)
        if wanted is not None:
            self.standing[command.key] = wanted
        self._last = self._log.post(CommandConfirmed(command, self._log.clock.now()))
