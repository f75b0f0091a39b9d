"""A station's data model, and its SCL file (IEC 61850-6, edition 2). The server is built from that very file."""

import zlib
from collections import defaultdict
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from tiepoint.gateway import counts
from tiepoint.gateway.iec61850.templates import CLASSES, ENUMERATIONS, STRUCTURES, VALUES, Attribute
from tiepoint_proto.profile import Point
from tiepoint_proto.station import Station

GOOSE_BLOCK, GOOSE_SET = "gcbPlant", "Goose"
REPORTS = {"ST": ("States", "brcbStates"), "MX": ("Measurements", "urcbMeasurements")}
"""For each functional constraint, its data set and its report control block."""
GOOSE_MIN_MS, GOOSE_MAX_MS = 20, 1000
_INSTANCES = 4
_SERVICES = (
    *("DynAssociation", "GetDirectory", "GetDataObjectDefinition", "DataObjectDirectory"),
    *("GetDataSetValue", "DataSetDirectory", "ReadWrite", "GetCBValues"),
)


class Model:
    """A station's IEC 61850 data model: the references, data sets and control blocks of its point list."""

    def __init__(self, station: Station) -> None:
        self.station, self.ied = station, station.operator.ied_name
        points = station.profile.points
        self.monitored = [point for point in points if not point.control]
        self.commands = {point.ref: point for point in points if point.control}
        self.published = [point for point in self.monitored if point.goose]
        self.subscribed = [point for point in self.commands.values() if point.goose]
        self.home = points[0].ref.partition("/")[0]
        """The logical device that has the control blocks."""
        self.revision = zlib.crc32(" ".join(f"{p.ref}{p.type}{p.goose}" for p in points).encode()) % 2**31 or 1
        self._classes: dict[str, str] = {p.ref: p.type for p in (*self.monitored, *self.commands.values())}

    def data_class(self, point: Point) -> str:
        """An echo is the value of its command's own data object."""
        return self._classes[point.ref]

    def attribute(self, point: Point, name: str | None = None) -> tuple[str, str]:
        """The full reference of its value, or of another attribute beside it, and the functional constraint."""
        fc, value = VALUES[self.data_class(point)]
        return f"{self.ied}{point.ref}.{name or value}", fc

    def block(self, kind: str, name: str) -> str:
        return f"{self.ied}{self.home}/LLN0${kind}${name}" if kind else f"{self.ied}{self.home}/LLN0${name}"

    def members(self, fc: str) -> list[Point]:
        """Of a report's data set."""
        return [point for point in self.monitored if VALUES[self.data_class(point)][0] == fc]

    def scl(self) -> str:
        root = Element("SCL", xmlns="http://www.iec.ch/61850/2003/SCL", version="2007", revision="B")
        _add(root, "Header", id=self.station.id, toolID="Tiepoint", nameStructure="IEDName")
        self._communication(_add(_add(root, "Communication"), "SubNetwork", name="Station", type="8-MMS"))
        ied, templates = _add(root, "IED", name=self.ied, manufacturer="Tiepoint"), _add(root, "DataTypeTemplates")
        services = _add(ied, "Services", nameLength=64)
        for service in _SERVICES:
            _add(services, service)
        _add(services, "GOOSE", max=1)
        server = _add(_add(ied, "AccessPoint", name="AP1"), "Server")
        _add(server, "Authentication")
        groups: dict[str, dict[str, str]] = {}
        for name, nodes in self._tree().items():
            device = _add(server, "LDevice", inst=name)
            for node, objects in nodes.items():
                groups |= self._node(device, templates, name, node, objects)
        for name, phases in groups.items():
            is_phase_to_phase = len(next(iter(phases))) > len("phsA")
            group = _add(templates, "DOType", id=name, cdc="DEL" if is_phase_to_phase else "WYE")
            for phase, kind in phases.items():
                _add(group, "SDO", name=phase, type=kind)
        _types(templates)
        indent(root)
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'

    def _tree(self) -> dict[str, dict[str, dict[str, str]]]:
        """Logical devices, their nodes, and the class of each data object."""
        tree: dict[str, dict[str, dict[str, str]]] = defaultdict(
            lambda: {"LLN0": {"Beh": "ENS", "NamPlt": "LPL"}, "LPHD1": {"PhyNam": "DPL"}}
        )
        for ref, kind in self._classes.items():
            device, node, name = _parts(ref)
            tree[device].setdefault(node, {"Beh": "ENS"})[name] = kind
        return tree

    def _node(
        self, device: Element, templates: Element, name: str, node: str, objects: dict[str, str]
    ) -> dict[str, dict[str, str]]:
        """Returns the types that its three-phase objects need."""
        identity, groups = f"{name}_{node}", defaultdict[str, dict[str, str]](dict)
        element = _add(device, "LN0" if node == "LLN0" else "LN", lnClass=node[:4], inst=node[4:], lnType=identity)
        node_type = _add(templates, "LNodeType", id=identity, lnClass=node[:4])
        if (name, node) == (self.home, "LLN0"):
            self._data_sets(element)
        for path, kind in objects.items():
            data_object, _, phase = path.partition(".")
            if (group := f"{identity}_{data_object}") not in groups:
                _add(node_type, "DO", name=data_object, type=group if phase else kind)
            if phase:
                groups[group][phase] = kind
        for point in self.monitored:
            if point.constant is not None and _parts(point.ref)[:2] == (name, node):
                *structures, leaf = VALUES[point.type][1].split(".")
                parent = _add(element, "DOI", name=_parts(point.ref)[2], desc=point.name)
                for structure in structures:
                    parent = _add(parent, "SDI", name=structure)
                count = counts.count_for(point, point.constant, self.station.operator)[0]
                _add(_add(parent, "DAI", name=leaf), "Val").text = f"{count:.9g}"
        if (name, node) == (self.home, "LLN0") and self.station.operator.goose:
            _add(
                element,
                "GSEControl",
                name=GOOSE_BLOCK,
                datSet=GOOSE_SET,
                confRev=self.revision,
                appID=self.ied,
                type="GOOSE",
            )
        return groups

    def _data_sets(self, node: Element) -> None:
        reported = {fc: names for fc, names in REPORTS.items() if self.members(fc)}
        for fc, (name, _) in reported.items():
            data_set = _add(node, "DataSet", name=name)
            for point in self.members(fc):
                _member(data_set, point, fc)
        data_set = _add(node, "DataSet", name=GOOSE_SET) if self.published else node
        for point in self.published:
            fc, value = VALUES[self.data_class(point)]
            _member(data_set, point, fc, daName=value)
            _member(data_set, point, fc, daName="q")
        for fc, (name, block) in reported.items():
            buffered = str(fc == "ST").lower()
            control = _add(node, "ReportControl", name=block, datSet=name, confRev=self.revision, buffered=buffered)
            _add(control, "TrgOps", dchg="true", qchg="true", period="true", gi="true")
            options = ("seqNum", "timeStamp", "reasonCode", "dataSet", "dataRef", "configRef")
            _add(control, "OptFields", **dict.fromkeys(options, "true"), entryID=buffered, bufOvfl=buffered)
            _add(control, "RptEnabled", max=_INSTANCES)

    def _communication(self, network: Element) -> None:
        link, access = self.station.operator, _add(network, "ConnectedAP", iedName=self.ied, apName="AP1")
        selectors = {"OSI-TSEL": "0001", "OSI-SSEL": "0001", "OSI-PSEL": "00000001"}
        _address(access, {"IP": link.listen.host, "MMS-Port": link.listen.port, **selectors})
        if goose := link.goose:
            block = _add(access, "GSE", ldInst=self.home, cbName=GOOSE_BLOCK)
            vlan = {} if goose.vlan is None else {"VLAN-ID": f"{goose.vlan:03X}", "VLAN-PRIORITY": "4"}
            _address(
                block,
                {"MAC-Address": goose.destination.upper().replace(":", "-"), "APPID": f"{goose.app_id:04X}", **vlan},
            )
            for tag, milliseconds in ("MinTime", GOOSE_MIN_MS), ("MaxTime", GOOSE_MAX_MS):
                _add(block, tag, unit="s", multiplier="m").text = str(milliseconds)


def _parts(ref: str) -> tuple[str, str, str]:
    device, _, rest = ref.partition("/")
    node, _, data_object = rest.partition(".")
    return device, node, data_object


def _member(data_set: Element, point: Point, fc: str, **attribute: str) -> None:
    device, node, data_object = _parts(point.ref)
    instance = {"lnInst": node[4:]} if node[4:] else {}
    _add(data_set, "FCDA", ldInst=device, lnClass=node[:4], **instance, doName=data_object, **attribute, fc=fc)


def _address(parent: Element, values: dict[str, object]) -> None:
    address = _add(parent, "Address")
    for kind, value in values.items():
        _add(address, "P", type=kind).text = str(value)


def _types(templates: Element) -> None:
    for name, attributes in CLASSES.items():
        _attributes(_add(templates, "DOType", id=name, cdc=name), "DA", attributes)
    for name, attributes in STRUCTURES.items():
        _attributes(_add(templates, "DAType", id=name), "BDA", attributes)
    for name, words in ENUMERATIONS.items():
        enumeration = _add(templates, "EnumType", id=name)
        for number, word in words.items():
            _add(enumeration, "EnumVal", ord=number).text = word


def _attributes(parent: Element, tag: str, attributes: tuple[Attribute, ...]) -> None:
    for each in attributes:
        if each.type in STRUCTURES:
            basic, named = "Struct", each.type
        elif each.type in ENUMERATIONS:
            basic, named = "Enum", each.type
        else:
            basic, named = each.type, ""
        optional = {"type": named, "fc": each.fc, "count": each.length}
        if each.trigger:
            optional[each.trigger] = "true"
        given = {key: value for key, value in optional.items() if value}
        element = _add(parent, tag, name=each.name, bType=basic, **given)
        if each.value:
            _add(element, "Val").text = each.value


def _add(parent: Element, tag: str, /, **attributes: object) -> Element:
    return SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})
