"""The SCL file of a station's model (IEC 61850-6, edition 2)."""

from collections import defaultdict
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from tiepoint.gateway.iec61850.model import (
    GOOSE_BLOCK,
    GOOSE_MAX_MS,
    GOOSE_MIN_MS,
    GOOSE_PRIORITY,
    GOOSE_SET,
    INSTANCES,
    MOST_MEMBERS,
    MOST_PERSISTENT_SETS,
    Member,
    Model,
    Reference,
)
from tiepoint.gateway.iec61850.templates import CLASSES, ENUMERATIONS, STRUCTURES, VENDOR, Attribute

_PLAIN_SERVICES = (
    *("GetDirectory", "GetDataObjectDefinition", "DataObjectDirectory", "GetDataSetValue", "SetDataSetValue"),
    *("DataSetDirectory", "ReadWrite", "GetCBValues"),
)
_REPORT_SETTINGS = ("datSet", "rptID", "optFields", "bufTime", "trgOps", "intgPd")
_OPTIONAL_FIELDS = ("seqNum", "timeStamp", "reasonCode", "dataSet", "dataRef", "configRef")


def scl_file(model: Model) -> str:
    root = Element("SCL", xmlns="http://www.iec.ch/61850/2003/SCL", version="2007", revision="B")
    _add(root, "Header", id=model.station.id, toolID="Tiepoint", nameStructure="IEDName")
    _communication(_add(_add(root, "Communication"), "SubNetwork", name="Station", type="8-MMS"), model)
    ied = _add(root, "IED", name=model.ied, manufacturer=VENDOR)
    _services(_add(ied, "Services", nameLength=64), model)
    server = _add(_add(ied, "AccessPoint", name="AP1"), "Server")
    _add(server, "Authentication")
    for name, nodes in model.devices.items():
        device = _add(server, "LDevice", inst=name)
        for node in nodes:
            _node(device, model, name, node)
    templates = _add(root, "DataTypeTemplates")
    _node_types(templates, model)
    _types(templates)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'


def _services(services: Element, model: Model) -> None:
    _add(services, "DynAssociation", max=model.station.operator.max_connections)
    for service in _PLAIN_SERVICES:
        _add(services, service)
    _add(services, "DynDataSet", max=MOST_PERSISTENT_SETS, maxAttributes=MOST_MEMBERS)
    _add(services, "ReportSettings", cbName="Fix", **dict.fromkeys(_REPORT_SETTINGS, "Dyn"), resvTms="true")
    _add(services, "GOOSE", max=1)


def _node(parent: Element, model: Model, device: str, node: str) -> None:
    tag = "LN0" if node == "LLN0" else "LN"
    element = _add(parent, tag, lnClass=node[:4], inst=node[4:], lnType=f"{device}_{node}")
    has_the_blocks = (device, node) == (model.home, "LLN0")
    if has_the_blocks:
        for name, members in model.data_sets().items():
            data_set = _add(element, "DataSet", name=name)
            for member in members:
                _member(data_set, member)
        _report_controls(element, model)
    names = {point.ref: point.name for point in model.station.profile.points}
    for ref, text in model.settings().items():
        if ref.startswith(f"{device}/{node}."):
            data_object, *structures, leaf = Reference.parse(ref).path.split(".")
            instance = _instance(element, "DOI", data_object)
            if description := names.get(f"{device}/{node}.{data_object}"):
                instance.set("desc", description)
            for structure in structures:
                instance = _instance(instance, "SDI", structure)
            _add(_add(instance, "DAI", name=leaf), "Val").text = text
    if has_the_blocks and model.station.operator.goose:
        block = {"name": GOOSE_BLOCK, "datSet": GOOSE_SET, "confRev": model.revision, "appID": model.ied}
        _add(element, "GSEControl", **block, type="GOOSE")


def _instance(parent: Element, tag: str, name: str) -> Element:
    found = parent.find(f"{tag}[@name='{name}']")
    return _add(parent, tag, name=name) if found is None else found


def _member(data_set: Element, member: Member) -> None:
    device, node, data_object = Reference.parse(member.ref)
    names = {"ldInst": device, "lnClass": node[:4], "lnInst": node[4:], "doName": data_object}
    names |= {"daName": member.attribute, "fc": member.fc}
    _add(data_set, "FCDA", **{key: name for key, name in names.items() if name})


def _report_controls(node: Element, model: Model) -> None:
    for name, data_set, is_buffered in model.report_controls:
        buffered = str(is_buffered).lower()
        control = _add(node, "ReportControl", name=name, datSet=data_set, confRev=model.revision, buffered=buffered)
        _add(control, "TrgOps", dchg="true", qchg="true", period="true", gi="true")
        _add(control, "OptFields", **dict.fromkeys(_OPTIONAL_FIELDS, "true"), entryID=buffered, bufOvfl=buffered)
        _add(control, "RptEnabled", max=INSTANCES)


def _communication(network: Element, model: Model) -> None:
    link, access = model.station.operator, _add(network, "ConnectedAP", iedName=model.ied, apName="AP1")
    selectors = {"OSI-TSEL": "0001", "OSI-SSEL": "0001", "OSI-PSEL": "00000001"}
    _address(access, {"IP": link.listen.host, "MMS-Port": link.listen.port, **selectors})
    if goose := link.goose:
        block = _add(access, "GSE", ldInst=model.home, cbName=GOOSE_BLOCK)
        vlan = {} if goose.vlan is None else {"VLAN-ID": f"{goose.vlan:03X}", "VLAN-PRIORITY": GOOSE_PRIORITY}
        _address(
            block,
            {"MAC-Address": goose.destination.upper().replace(":", "-"), "APPID": f"{goose.app_id:04X}", **vlan},
        )
        for tag, milliseconds in ("MinTime", GOOSE_MIN_MS), ("MaxTime", GOOSE_MAX_MS):
            _add(block, tag, unit="s", multiplier="m").text = str(milliseconds)


def _node_types(templates: Element, model: Model) -> None:
    """A type for each logical node, and after them one for each three-phase data object."""
    groups = defaultdict[str, dict[str, str]](dict)
    for device, nodes in model.devices.items():
        for node, objects in nodes.items():
            node_type = _add(templates, "LNodeType", id=f"{device}_{node}", lnClass=node[:4])
            for path, kind in objects.items():
                data_object, _, phase = path.partition(".")
                group = f"{device}_{node}_{data_object}"
                if group not in groups:
                    _add(node_type, "DO", name=data_object, type=group if phase else kind)
                if phase:
                    groups[group][phase] = kind
    for name, phases in groups.items():
        is_phase_to_phase = len(next(iter(phases))) > len("phsA")
        group_type = _add(templates, "DOType", id=name, cdc="DEL" if is_phase_to_phase else "WYE")
        for phase, kind in phases.items():
            _add(group_type, "SDO", name=phase, type=kind)


def _address(parent: Element, values: dict[str, object]) -> None:
    address = _add(parent, "Address")
    for kind, value in values.items():
        _add(address, "P", type=kind).text = str(value)


def _types(templates: Element) -> None:
    for name, attributes in CLASSES.items():
        _attributes(_add(templates, "DOType", id=name, cdc=name.partition("_")[0]), "DA", attributes)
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
