"""What all clients of one station share: its variables, data sets and report control blocks. There is no I/O here."""

import itertools
import math
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

from tiepoint.gateway import counts
from tiepoint.gateway.iec61850.data_sets import Client, DataSet, DataSets
from tiepoint.gateway.iec61850.directory import GOOD, INVALID, QUESTIONABLE_OVERFLOW, Directory, structure_of
from tiepoint.gateway.iec61850.mms.ber import Element
from tiepoint.gateway.iec61850.mms.variables import AccessError, Assignments, DataAccessError, Leaf, Structure, Variable
from tiepoint.gateway.iec61850.model import (
    GOOSE_BLOCK,
    GOOSE_MAX_MS,
    GOOSE_MIN_MS,
    GOOSE_PRIORITY,
    GOOSE_SET,
    INSTANCES,
    Model,
)
from tiepoint.gateway.iec61850.orders import ChangeCurve, Operate, Order, Outcome
from tiepoint.gateway.iec61850.report_block import ReportBlock
from tiepoint.gateway.iec61850.report_buffer import ReportBuffer
from tiepoint.gateway.iec61850.templates import INSTANT_VALUES, MOST_PAIRS, VALUES
from tiepoint.gateway.image import Reading
from tiepoint_proto.events import Moment
from tiepoint_proto.profile import Point
from tiepoint_proto.vocabulary import CURVES, Pairs, Signal

_OK, _WARNING, _ALARM = 1, 2, 3
_HEALTH = {
    "Health": {Signal.EQUIPMENT_FAULT: _ALARM, Signal.DEVICE_UNREACHABLE: _WARNING},
    "PhyHealth": {Signal.EQUIPMENT_FAULT: _ALARM},
}
"""For each of the two data objects, the signals that it sums up, and what each of them means for it."""


class Ied:
    """A station as an intelligent electronic device."""

    def __init__(self, model: Model, now: Moment) -> None:
        self.model, self.data_sets = model, DataSets()
        self._link = model.station.operator
        self._blocks: dict[str, ReportBlock] = {}
        configured_sets = self._make_report_blocks(now)
        goose_blocks = [_goose_block(model)] if self._link.goose else []
        self.directory = Directory(model, [block.variable for block in self._blocks.values()] + goose_blocks)
        self.data_sets.configure(model, self.directory)
        for block, reference in configured_sets.items():
            block.use(self.data_sets.referred_to(reference))
        self._commanded = {self._name_written(point): point for point in model.commands.values()}
        self._curves_being_stored: set[str] = set()
        self._healths = [ref for ref, kind in model.data_objects() if kind == "ENS_Health"]
        self._faults: dict[str, Reading | None] = {p.key: None for p in model.monitored if p.key in _HEALTH["Health"]}
        self._vouch_for_what_is_fixed(now.at)
        self._blank_the_unknown_settings()

    def _make_report_blocks(self, now: Moment) -> dict[ReportBlock, str]:
        """Returns the reference of each one's data set."""
        model, configured_sets = self.model, {}
        # No EntryID from before a restart may be mistaken for one of now.
        entry_ids = itertools.count(max(1, int(now.at.timestamp() * 1000)) << 16)
        for control, instance in itertools.product(model.report_controls, range(1, INSTANCES + 1)):
            name = model.block("BR" if control.is_buffered else "RP", f"{control.name}{instance:02}")
            buffer = ReportBuffer(self._link.queue_length)
            self._blocks[name] = ReportBlock(name, self.data_sets, model.revision, buffer, entry_ids)
            configured_sets[self._blocks[name]] = model.block("", control.data_set)
        return configured_sets

    def _name_written(self, point: Point) -> str:
        return self.directory.name_of(point.ref, "SP" if point.control in CURVES else "CO")

    def _vouch_for_what_is_fixed(self, time: datetime) -> None:
        """Whatever else no point stands behind stays invalid."""
        model = self.model
        of_points = {point.ref for point in model.station.profile.points}
        fixed = [
            (point.ref, VALUES[model.data_class(point)][0]) for point in model.monitored if point.constant is not None
        ]
        for ref, _ in model.data_objects():
            if ref.endswith((".Beh", ".Mod", ".Proxy")) and ref not in of_points:
                fixed.append((ref, "ST"))
        for ref, fc in fixed:
            for leaf, value in self._assignments(ref, fc, {"q": GOOD, "t": time}).items():
                leaf.value = value

    def _blank_the_unknown_settings(self) -> None:
        """A setting such as a rating has no quality to mark it invalid, so it is not a number until it is known."""
        for point in self.model.monitored:
            if point.type == "ASG" and point.constant is None:
                fc, attribute = VALUES[point.type]
                for leaf, value in self._assignments(point.ref, fc, {attribute: math.nan}).items():
                    leaf.value = value

    # From the plant

    def show(self, to_report: Iterable[Reading], latest: Iterable[Reading], now: Moment) -> None:
        """`to_report` are events, in their order. `latest` sets the instantaneous values, which trigger nothing."""
        for point, value, *_ in latest:
            if instant := INSTANT_VALUES.get(self.model.data_class(point)):
                count, _ = counts.count_for(point, value, self._link)
                self._assign(self._assignments(point.ref, "MX", {instant: count}), now)
        for reading in to_report:
            if reading.point.constant is None:
                self._assign(self._of_reading(reading) | self._of_health(reading), now)
        self.tick(now)

    def show_curve(self, point: Point, pairs: Pairs, now: Moment) -> None:
        pairs = pairs[:MOST_PAIRS]
        values = itertools.chain([len(pairs)], *pairs, itertools.repeat(0.0))
        self._assign(dict(zip(self.directory.variable(point.ref, "SP").leaves(), values, strict=False)), now)

    def show_goose(self, is_publishing: bool) -> None:
        enabled = self.directory.get(f"{self.model.block('GO', GOOSE_BLOCK)}$GoEna")
        assert isinstance(enabled, Leaf)
        enabled.value = is_publishing

    def _of_reading(self, reading: Reading) -> Assignments:
        point = reading.point
        fc, attribute = VALUES[self.model.data_class(point)]
        if fc == "SP" and not reading.valid:
            return {}  # A setting stays as it was last known.
        count, is_clamped = counts.count_for(point, reading.value, self._link)
        quality = QUESTIONABLE_OVERFLOW if is_clamped else GOOD
        return self._stamped(
            point.ref, fc, {attribute: count, "q": quality if reading.valid else INVALID}, reading.time
        )

    def _of_health(self, reading: Reading) -> Assignments:
        """A fault that is known decides. Without one, a health is valid only if all of its signals are."""
        if reading.point.key not in self._faults:
            return {}
        self._faults[reading.point.key] = reading
        assignments: Assignments = {}
        for ref in self._healths:
            meanings = _HEALTH[ref.rpartition(".")[2]]
            signals = [(self._faults[key], meaning) for key, meaning in meanings.items() if key in self._faults]
            health = max((meaning for each, meaning in signals if each and each.valid and each.value), default=_OK)
            is_known = health != _OK or (signals and all(each and each.valid for each, _ in signals))
            assignments |= self._stamped(ref, "ST", {"stVal": health, "q": GOOD if is_known else INVALID}, reading.time)
        return assignments

    def _stamped(self, ref: str, fc: str, values: Mapping[str, Any], time: datetime) -> Assignments:
        """The time stamp of a status is that of its last change."""
        assignments = self._assignments(ref, fc, values)
        if fc == "ST" and all(leaf.value == value for leaf, value in assignments.items()):
            return {}
        return assignments | self._assignments(ref, fc, {"t": time})

    def _assignments(self, ref: str, fc: str, values: Mapping[str, Any]) -> Assignments:
        """For those of the attributes that the data object has."""
        leaves = ((self.directory.leaf(f"{ref}.{attribute}", fc), value) for attribute, value in values.items())
        return {leaf: value for leaf, value in leaves if leaf}

    def _assign(self, assignments: Assignments, now: Moment) -> None:
        triggers = {}
        for leaf, value in assignments.items():
            if leaf.value != value and leaf in self.directory.triggers:
                triggers[leaf] = self.directory.triggers[leaf]
            leaf.value = value
        if triggers:
            for block in self._blocks.values():
                block.changed(triggers, now)

    # Time

    @property
    def due(self) -> float:
        """When `tick` has something to do, on the monotonic clock."""
        return min((block.due for block in self._blocks.values()), default=math.inf)

    def tick(self, now: Moment) -> None:
        for block in self._blocks.values():
            block.tick(now)

    # From the clients

    def write(self, variable: Variable, data: Element, client: Client, now: Moment) -> Order | None:
        """None if it is done. An order has changed nothing yet, and is to be given to `conclude` in any case."""
        parts = variable.name.split("$")
        owner, within = "$".join(parts[:3]), parts[3:]
        if owner in self._blocks and within:
            (value,) = variable.assignments(data).values()
            self._blocks[owner].write(within[0], value, client, now)
            return None
        for name, point in self._commanded.items():
            if point.control not in CURVES and variable.name == f"{name}$Oper":
                return Operate.of(point, variable, variable.assignments(data))
            if point.control in CURVES and f"{variable.name}$".startswith(f"{name}$"):
                return self._change_curve(point, variable.assignments(data))
        raise AccessError(DataAccessError.OBJECT_ACCESS_DENIED)

    def _change_curve(self, point: Point, assignments: Assignments) -> ChangeCurve:
        """One at a time, because each is worked out from the curve that the last one left."""
        if point.ref in self._curves_being_stored:
            raise AccessError(DataAccessError.TEMPORARILY_UNAVAILABLE)
        order = ChangeCurve.of(point, self.directory.variable(point.ref, "SP"), assignments)
        self._curves_being_stored.add(point.ref)
        return order

    def conclude(self, order: Order, outcome: Outcome, now: Moment) -> None:
        """The value of a control is not set here: the plant's echo does that."""
        if isinstance(order, ChangeCurve):
            self._curves_being_stored.remove(order.point.ref)
            if outcome is Outcome.STORED:
                self._assign(order.assignments, now)
                self.tick(now)

    def data_sets_in_use(self) -> list[DataSet]:
        return [block.data_set for block in self._blocks.values() if block.data_set]

    def lose(self, client: Client, now: Moment) -> None:
        """Its association has ended."""
        for block in self._blocks.values():
            block.lose(client, now)
        self.data_sets.forget(client)

    # To the clients

    def reports_to(self, client: Client) -> bool:
        return any(block.reports_to(client) for block in self._blocks.values())

    def take_report(self, client: Client) -> list[bytes]:
        """The segments of the oldest entry that waits for it in any of its blocks, or none."""
        waiting = [each for each in self._blocks.values() if each.reports_to(client) and each.next_entry_id < math.inf]
        return min(waiting, key=lambda block: block.next_entry_id).take_report() if waiting else []


def _goose_block(model: Model) -> Structure:
    goose, name = model.station.operator.goose, model.block("GO", GOOSE_BLOCK)
    assert goose
    block = structure_of(
        name,
        {
            "GoEna": ("BOOLEAN", False),
            "GoID": ("VisString129", model.ied),
            "DatSet": ("VisString129", model.block("", GOOSE_SET)),
            "ConfRev": ("INT32U", model.revision),
            "NdsCom": ("BOOLEAN", False),
        },
    )
    block.components["DstAddress"] = structure_of(
        f"{name}$DstAddress",
        {
            "Addr": ("Octet6", bytes.fromhex(goose.destination.replace(":", "").replace("-", ""))),
            "PRIORITY": ("INT8U", 0 if goose.vlan is None else GOOSE_PRIORITY),
            "VID": ("INT16U", goose.vlan or 0),
            "APPID": ("INT16U", goose.app_id),
        },
    )
    timing = {"MinTime": ("INT32U", GOOSE_MIN_MS), "MaxTime": ("INT32U", GOOSE_MAX_MS), "FixedOffs": ("BOOLEAN", False)}
    block.components |= structure_of(name, timing).components
    return block
