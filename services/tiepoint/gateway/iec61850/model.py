"""A station's IEC 61850 data model. The server and the SCL file are both made from it, so they say the same."""

import zlib
from collections.abc import Iterator
from importlib.metadata import version
from typing import NamedTuple

from tiepoint.gateway import counts
from tiepoint.gateway.iec61850.templates import MANDATORY, MANDATORY_ELSEWHERE, STATUS_ONLY, VALUES
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import CURVES

GOOSE_BLOCK, GOOSE_SET = "gcbPlant", "Goose"
GOOSE_MIN_MS, GOOSE_MAX_MS, GOOSE_PRIORITY = 20, 1000, 4
REPORTS = {"ST": ("States", "brcbStates"), "MX": ("Measurements", "urcbMeasurements")}
"""For each functional constraint, its data set and its report control block."""
INSTANCES = 4
"""Of each report control block."""
MOST_PERSISTENT_SETS, MOST_SETS_OF_AN_ASSOCIATION, MOST_MEMBERS = 16, 8, 128
"""Of the data sets that clients make."""

_WITHOUT_UNITS = {"xUnits.SIUnit": "", "yUnits.SIUnit": ""}
_AXES = {
    "q_of_u": {"xD": "Voltage, % of the nominal", "yD": "Reactive power, % of the rated power"},
    "p_of_f": {"xD": "Frequency", "yD": "Active power, % of the rated power", "xUnits.SIUnit": "Hz"},
    "cos_phi_of_p": {"xD": "Active power, % of the rated power", "yD": "Power factor"},
}


class Reference(NamedTuple):
    """Where something is in the model."""

    device: str
    node: str
    path: str
    """A data object, and after dots whatever lies within it."""

    @classmethod
    def parse(cls, ref: str) -> "Reference":
        device, _, rest = ref.partition("/")
        node, _, path = rest.partition(".")
        return cls(device, node, path)


class Member(NamedTuple):
    """Of a data set that the SCL file has."""

    ref: str
    fc: str
    attribute: str = ""


class ReportControl(NamedTuple):
    """A report control block as the SCL file has it. The server has `INSTANCES` of it."""

    name: str
    data_set: str
    is_buffered: bool


class Model:
    """The logical devices, data sets and control blocks of a station's point list. A `ref` lacks the IED's name."""

    def __init__(self, station: Station) -> None:
        self.station, self.ied = station, station.operator.ied_name
        points = station.profile.points
        self.monitored = [point for point in points if not point.control]
        self.commands = {point.ref: point for point in points if point.control}
        self.published = [point for point in self.monitored if point.goose]
        self.subscribed = [point for point in self.commands.values() if point.goose]
        self.home = Reference.parse(points[0].ref).device
        """The logical device that has the control blocks."""
        self.revision = zlib.crc32(" ".join(f"{p.ref}{p.type}{p.goose}" for p in points).encode()) % 2**31 or 1
        self.software = version("tiepoint")
        self._classes = {point.ref: _class_of(point) for point in (*self.monitored, *self.commands.values())}
        self.devices = self._devices()
        """Logical devices, their nodes, and the class of each data object."""
        self.report_controls = [
            ReportControl(block, data_set, is_buffered=fc == "ST")
            for fc, (data_set, block) in REPORTS.items()
            if self.members(fc)
        ]

    def data_class(self, point: Point) -> str:
        """An echo is the value of its command's own data object."""
        return self._classes[point.ref]

    def data_objects(self) -> Iterator[tuple[str, str]]:
        """The ref and the class of each."""
        for device, nodes in self.devices.items():
            for node, objects in nodes.items():
                for path, kind in objects.items():
                    yield f"{device}/{node}.{path}", kind

    def block(self, kind: str, name: str) -> str:
        """The full name of a control block, or without a `kind` that of a data set."""
        return f"{self.ied}{self.home}/LLN0${kind}${name}" if kind else f"{self.ied}{self.home}/LLN0${name}"

    def members(self, fc: str) -> list[Point]:
        """Of a report's data set."""
        return [point for point in self.monitored if VALUES[self.data_class(point)][0] == fc]

    def data_sets(self) -> dict[str, list[Member]]:
        found = {name: [Member(point.ref, fc) for point in self.members(fc)] for fc, (name, _) in REPORTS.items()}
        found[GOOSE_SET] = []
        for point in self.published:
            fc, value = VALUES[self.data_class(point)]
            found[GOOSE_SET] += [Member(point.ref, fc, value), Member(point.ref, fc, "q")]
        return {name: members for name, members in found.items() if members}

    def settings(self) -> dict[str, str]:
        """The values that are fixed and are not their class's own, as the SCL file has them, by their ref."""
        found = {}
        for device, nodes in self.devices.items():
            if nodes["LLN0"]["NamPlt"] == "LPL":
                found[f"{device}/LLN0.NamPlt.swRev"] = self.software
                found[f"{device}/LLN0.NamPlt.configRev"] = str(self.revision)
        for point in self.monitored:
            if point.constant is not None:
                count, _ = counts.count_for(point, point.constant, self.station.operator)
                text = str(bool(count)).lower() if point.type == "SPS" else f"{count:.9g}"
                found[f"{point.ref}.{VALUES[self.data_class(point)][1]}"] = text
        for ref, point in self.commands.items():
            if point.control in CURVES:
                axes = _WITHOUT_UNITS | _AXES[CURVES[point.control]]
                found |= {f"{ref}.{name}": text for name, text in axes.items()}
        return found

    def _devices(self) -> dict[str, dict[str, dict[str, str]]]:
        """A point takes the place of the mandatory data object that it has the name of."""
        devices: dict[str, dict[str, dict[str, str]]] = {}
        for ref, kind in self._classes.items():
            device, node, path = Reference.parse(ref)
            nodes = devices.setdefault(device, {name: _mandatory(name) for name in ("LLN0", "LPHD1")})
            nodes.setdefault(node, _mandatory(node))[path] = kind
        return devices


def _mandatory(node: str) -> dict[str, str]:
    return dict(MANDATORY.get(node[:4], MANDATORY_ELSEWHERE))


def _class_of(point: Point) -> str:
    _, node, path = Reference.parse(point.ref)
    controllable = STATUS_ONLY.get(point.type)
    return controllable if controllable and controllable == _mandatory(node).get(path) else point.type
