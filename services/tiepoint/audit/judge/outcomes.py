"""Keeps the commands whose outcome is open, and asks the watches about each of them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from tiepoint.audit.evidence.axis import Axis, Instant, is_within
from tiepoint.audit.findings import CommandFinding
from tiepoint.audit.judge.active import ActivePowerWatch
from tiepoint.audit.judge.breaker import METER_FOLLOWS_WITHIN_S, BreakerWatch, contacts_say_open
from tiepoint.audit.judge.demands import demand_of, ramps_of
from tiepoint.audit.judge.dispatch import DispatchWatch
from tiepoint.audit.judge.in_force import InForce, Key, Values, kw_in
from tiepoint.audit.judge.outcome import OpenCommand
from tiepoint.audit.judge.reactive import ReactivePowerWatch
from tiepoint.audit.judge.release import Release
from tiepoint.audit.judge.shedding import SheddingWatch
from tiepoint.audit.judge.stages import CommandList, Listed
from tiepoint.audit.judge.storage import StorageWatch
from tiepoint_proto import events
from tiepoint_proto.events import Envelope
from tiepoint_proto.vocabulary import NO_PARTIES, OPERATOR, Command, Control, Signal, Target

_CLEARLY_HIGHER = 0.05
"""Of the plant's maximum."""


class Outcomes:
    """Follows each of a station's commands until its outcome is known."""

    def __init__(
        self,
        in_force: InForce,
        axis: Axis,
        active: Callable[[str | None], ActivePowerWatch],
        reactive: ReactivePowerWatch,
        breaker: BreakerWatch,
        dispatch: DispatchWatch,
        storage: StorageWatch,
        shedding: SheddingWatch,
    ) -> None:
        """`active` gives the watch of a part of the plant, or with None of the whole."""
        self._in_force, self._axis = in_force, axis
        self._active, self._reactive, self._breaker = active, reactive, breaker
        self._dispatch, self._storage, self._shedding = dispatch, storage, shedding
        self._list = CommandList(axis)
        self.are_open: list[OpenCommand] = []
        self._of_this_event: list[Listed] = []
        self._deferred: dict[Key, Listed] = {}
        self._undecided: dict[str, list[Listed]] = {}
        """By the arbiter's input."""
        self._target: Target | None = None
        self._last_decision: str | None = None
        self._dues: list[tuple[float, Listed]] = []

    def hear(self, now: Instant, envelope: Envelope[Any]) -> None:
        self._of_this_event = entries = self._list.hear(now, envelope, self._in_force.station.deadline_s)
        releases = [each.release for each in self.are_open if each.release and each.is_decided and now.t <= each.due]
        match envelope.event:
            case events.TargetDecided(target=target) if envelope.cause in self._undecided:
                self._decided(now, envelope, target)
            case events.TargetWritten() as written:
                for each in self.are_open:
                    is_for_it = each.entry in entries or envelope.cause == self._last_decision
                    if each.release in releases and each.release and is_for_it:
                        each.release.written(written)
            case events.DeviceChanged(device=device, problem=None):
                for release in releases:
                    release.in_order(device)
            case events.MeasurementsAcknowledged(values=values, sent=sent):
                for each in self.are_open:
                    if self._is_shown_by(each, values):
                        each.shown(self._axis.instant(sent), now)
            case events.LinkChanged(up=False):
                for each in self.are_open:
                    each.link_lost = True
            case events.TripDeclined(reason=reason) if entries:
                self._drop(entries)
                entries[0].end("refused", f"Declined: {reason}.")
            case events.TripPulsed(stage="failed", reason=reason) if entries:
                # A pulse that a restart cut short may still have opened the breaker: then its position decides.
                if not entries[0].has("pulsed"):
                    self._drop(entries)
                    entries[0].end("missed")
                entries[0].finding.notes.append(f"The pulse failed: {reason}.")

    def enter(
        self, now: Instant, envelope: Envelope[Any], effective: list[Command], before: Mapping[str | None, float]
    ) -> float:
        """For an input of the arbiter, with the limits from `before` it. Returns from when its deadline counts."""
        event, entries, counted_from = envelope.event, self._of_this_event, now.t
        self._conclude([each for each in self.are_open if self._is_replaced(each, effective)], now.t, replaced=True)
        if isinstance(event, events.CommandConfirmed):
            if effective or event.command.control is Control.OPEN_BREAKER:
                counted_from = self._open(entries[0], event.command, None, before).counted_from
            else:
                entries[0].end("deferred", "It arrived in local mode.")
                self._deferred[event.command.key], entries = entries[0], []
        elif isinstance(event, events.LocalModeChanged):
            for command in effective:
                if entry := self._deferred.pop(command.key, None):
                    entry.note("resumed", now)
                    entries = [*entries, self._open(entry, command, now, before).entry]
        self._undecided[envelope.id] = entries
        return counted_from

    def read(self, now: Instant, values: Values) -> None:
        for each in list(self.are_open):
            if each.at_rest or now.t < each.start.t:
                continue
            if each.demand.opens_the_breaker:
                self._read_the_breaker(each, now, values)
            elif each.demand.q and each.demand.q.function and self._breaker.is_disconnected:
                self._drop([each.entry])
                each.entry.end("superseded", "The breaker was open, so the plant could give no reactive power.")
            else:
                each.read(now, self._complies(each, now.t, values))
        self._conclude([each for each in self.are_open if each.is_over(now.t)], now.t)

    def findings(self, start: Instant, end: Instant, unreliable: list[tuple[float, float]]) -> list[CommandFinding]:
        """A deadline that falls into an `unreliable` time was not proven to be missed."""
        self._conclude(self.are_open, end.t)
        for due, entry in self._dues:
            if entry.finding.outcome == "missed" and is_within(due, unreliable):
                entry.end("unproven", "But the meter or the record was at fault around then.")
        entries = [entry for entry in self._list.entries if entry.received.t >= start.t]
        for entry in entries:
            entry.finding.stages.sort(key=lambda stage: stage.after_s)
            is_unanswered = entry.finding.outcome == "pending" and not entry.has("confirmed")
            if is_unanswered and end.t - entry.received.t > self._in_force.station.deadline_s:
                entry.end("unproven", "The record has no answer to it.")
        return [entry.finding for entry in sorted(entries, key=lambda entry: entry.received.t)]

    def _open(
        self, entry: Listed, command: Command, resumed: Instant | None, before: Mapping[str | None, float]
    ) -> OpenCommand:
        station = self._in_force.station
        demand = demand_of(command, self._in_force, self._active(None).p_kw)
        entry.finding.deadline_s, entry.finding.clause = float(demand.deadline_s), demand.clause or None
        entry.finding.has_level = demand.has_level
        opened = OpenCommand(entry, command, demand, resumed, station)
        former_kw = before.get(demand.part, math.inf)
        rise_kw = self._in_force.limits_by_part.get(demand.part, math.inf) - former_kw
        is_a_party_s = command.party == OPERATOR or command.party not in NO_PARTIES
        if is_a_party_s and (rise_kw > 0 or not demand.has_level):
            is_clear = rise_kw > _CLEARLY_HIGHER * station.plant.max_power_kw and demand.part is None
            may_rise_at_once = not self._in_force.setting(Control.RAMP_UP) and not station.services
            opened.release = Release(station, former_kw if is_clear and may_rise_at_once else None)
        self.are_open.append(opened)
        self._dues.append((opened.due, entry))
        return opened

    def _decided(self, now: Instant, envelope: Envelope[Any], target: Target) -> None:
        """One decision answers every input up to its cause."""
        entries: list[Listed] = []
        for name in list(self._undecided):
            entries += self._undecided.pop(name)
            if name == envelope.cause:
                break
        self._list.decided(entries, now, envelope.id)
        for each in self.are_open:
            if each.entry in entries:
                each.is_decided = True
                if each.release and target == self._target:
                    each.release.needs_no_write()
        if target != self._target:
            self._target, self._last_decision = target, envelope.id

    def _complies(self, command: OpenCommand, t: float, values: Values) -> bool | None:
        """None where the reading does not tell."""
        demand, release = command.demand, command.release
        answers: list[bool | None] = []
        if demand.limit_kw is not None:
            since_t = command.reached.t if command.reached else math.inf
            is_read = kw_in(values, demand.part) is not None
            watch = self._active(demand.part)
            answers.append(watch.is_under(demand.limit_kw, since_t, demand.key) if is_read else None)
        match demand.reaches:
            case "set_point":
                answers.append(self._dispatch.is_at_the_set_point(values))
            case "reserve":
                answers.append(self._dispatch.keeps_the_range_free(t, values))
            case "storage_power":
                answers.append(self._storage.follows(values))
            case "shed_loads":
                answers.append(self._shedding.follows(values))
        if demand.q:
            answers.append(self._has_its_q(command, values))
        if release:
            release.read(values)
        if release or not demand.has_level:
            is_carried_out = command.is_decided and (not release or release.is_carried_out)
            answers.append(True if is_carried_out and Signal.ACTIVE_POWER in values else None)
        return False if False in answers else None if None in answers else True

    def _has_its_q(self, command: OpenCommand, values: Values) -> bool | None:
        assert command.demand.q
        band, q_kvar = self._reactive.band(command.demand.q, values), values.get(Signal.REACTIVE_POWER)
        return None if band is None or q_kvar is None else not band.miss(q_kvar)

    def _is_shown_by(self, command: OpenCommand, told: Values) -> bool:
        """The master's values are filtered, so they get no allowance for noise."""
        demand = command.demand
        if not demand.has_level:
            return told.get(Signal.ACTIVE_POWER) is not None
        if demand.limit_kw is not None:
            p_kw = kw_in(told, demand.part)
            if p_kw is None or p_kw > demand.limit_kw + self._active(demand.part).tolerance_kw:
                return False
        return not demand.q or bool(self._has_its_q(command, told))

    def _read_the_breaker(self, command: OpenCommand, now: Instant, values: Values) -> None:
        """The contacts give the time. The meter must then bear them out, and may take longer."""
        open_since, flows = self._breaker.open_since, self._breaker.flows
        if contacts_say_open(values) is False:
            command.read(now, False)
        elif open_since and flows is False:
            command.read(max(open_since, command.start), True)
        elif open_since and flows and now.t - open_since.t > METER_FOLLOWS_WITHIN_S:
            self._drop([command.entry])
            command.entry.end("missed", "The contacts said that the breaker was open, but power went on flowing.")

    def _is_replaced(self, command: OpenCommand, effective: list[Command]) -> bool:
        """A command that repeats or tightens a limit leaves the earlier one's deadline running."""
        in_force, demand = self._in_force, command.demand
        if demand.q and demand.q.function:
            return in_force.cut or demand.q.function != in_force.reactive
        if demand.reaches == "storage_power":
            return any(each.control in (Control.STORAGE_ON, Control.STORAGE_KW) for each in effective)
        if demand.reaches == "shed_loads":
            return any(each.control is Control.SHED_PERCENT for each in effective)
        if demand.key is None or not effective:
            return False
        if demand.limit_kw is None:
            return any(each.key == demand.key and each.value is not None for each in effective)
        claim = in_force.limits_of(demand.part).get(demand.key)
        ramp_changed = any(each.control in ramps_of(in_force) for each in effective)
        return claim is None or claim.kw > demand.limit_kw or (ramp_changed and in_force.is_switched(demand.key))

    def _conclude(self, commands: list[OpenCommand], t: float, *, replaced: bool = False) -> None:
        if commands:
            for each in commands:
                each.conclude(t, replaced=replaced)
            self._drop([each.entry for each in commands])

    def _drop(self, entries: list[Listed]) -> None:
        self.are_open = [each for each in self.are_open if each.entry not in entries]
