"""The common data classes of IEC 61850-7-3 as Tiepoint serves them, and what IEC 61850-7-4 makes mandatory."""

from typing import NamedTuple

MOST_PAIRS = 10
VENDOR = "Tiepoint"


class Attribute(NamedTuple):
    """A data attribute of a common data class, or a member of a structure."""

    name: str
    type: str
    """A basic type, or a key of `STRUCTURES` or `ENUMERATIONS`."""
    fc: str = ""
    trigger: str = ""
    length: int = 0
    value: str = ""
    """As the SCL file has it."""


def _stamped(fc: str) -> tuple[Attribute, ...]:
    return Attribute("q", "Quality", fc, "qchg"), Attribute("t", "Timestamp", fc)


def _status(kind: str, value: str = "") -> tuple[Attribute, ...]:
    return Attribute("stVal", kind, "ST", "dchg", value=value), *_stamped("ST")


def _measured(kind: str, instant: str, deadbanded: str) -> tuple[Attribute, ...]:
    return Attribute(instant, kind, "MX"), Attribute(deadbanded, kind, "MX", "dchg"), *_stamped("MX")


def _operation(kind: str) -> tuple[Attribute, ...]:
    rest = {"origin": "Originator", "ctlNum": "INT8U", "T": "Timestamp", "Test": "BOOLEAN", "Check": "Check"}
    return Attribute("ctlVal", kind), *(Attribute(*each) for each in rest.items())


_DIRECT = Attribute("ctlModel", "CtlModels", "CF", "dchg", value="direct-with-normal-security")
_STATUS_ONLY = _DIRECT._replace(value="status-only")
_VENDOR = Attribute("vendor", "VisString255", "DC", value=VENDOR)

CLASSES: dict[str, tuple[Attribute, ...]] = {
    "SPS": _status("BOOLEAN"),
    "DPS": _status("Dbpos"),
    "INS": _status("INT32"),
    "ENS_Beh": _status("Behaviour", "on"),
    "ENS_Health": _status("Health"),
    "ENC_Mod": (*_status("Behaviour", "on"), _STATUS_ONLY),
    "SPC_Status": (*_status("BOOLEAN"), _STATUS_ONLY),
    "DPC_Status": (*_status("Dbpos"), _STATUS_ONLY),
    "MV": _measured("AnalogueValue", "instMag", "mag"),
    "CMV": _measured("Vector", "instCVal", "cVal"),
    "ASG": (Attribute("setMag", "AnalogueValue", "SP", "dchg"),),
    "ING": (Attribute("setVal", "INT32", "SP", "dchg"),),
    "SPC": (*_status("BOOLEAN"), Attribute("Oper", "SwitchOperation", "CO"), _DIRECT),
    "APC": (
        Attribute("mxVal", "AnalogueValue", "MX", "dchg"),
        *_stamped("MX"),
        Attribute("Oper", "AnalogueOperation", "CO"),
        _DIRECT,
    ),
    "CSG": (
        Attribute("numPts", "INT16U", "SP", "dchg"),
        Attribute("crvPts", "Point", "SP", "dchg", MOST_PAIRS),
        Attribute("xUnits", "Unit", "CF"),
        Attribute("yUnits", "Unit", "CF"),
        Attribute("maxPts", "INT16U", "CF", value=str(MOST_PAIRS)),
        Attribute("xD", "VisString255", "DC"),
        Attribute("yD", "VisString255", "DC"),
    ),
    "LPL": (
        _VENDOR,
        Attribute("swRev", "VisString255", "DC"),
        Attribute("configRev", "VisString255", "DC"),
        Attribute("ldNs", "VisString255", "EX", value="IEC 61850-7-4:2007B"),
    ),
    "DPL": (_VENDOR,),
}
"""The types of data object. A name is that of the common data class, and after an underscore that of a variant."""
MANDATORY = {
    "LLN0": {"NamPlt": "LPL", "Beh": "ENS_Beh", "Health": "ENS_Health", "Mod": "ENC_Mod"},
    "LPHD": {"PhyNam": "DPL", "PhyHealth": "ENS_Health", "Proxy": "SPS"},
    "XCBR": {
        "Beh": "ENS_Beh",
        "Loc": "SPS",
        "OpCnt": "INS",
        "Pos": "DPC_Status",
        "BlkOpn": "SPC_Status",
        "BlkCls": "SPC_Status",
    },
}
"""The data objects that IEC 61850-7-4 demands of these classes of logical node."""
MANDATORY_ELSEWHERE = {"Beh": "ENS_Beh"}
STATUS_ONLY = {"SPS": "SPC_Status", "DPS": "DPC_Status"}
"""What a status point is served as, where the standard has a controllable class."""
STRUCTURES: dict[str, tuple[Attribute, ...]] = {
    "AnalogueValue": (Attribute("f", "FLOAT32"),),
    "Vector": (Attribute("mag", "AnalogueValue"),),
    "Point": (Attribute("xVal", "FLOAT32"), Attribute("yVal", "FLOAT32")),
    "Unit": (Attribute("SIUnit", "SIUnit"),),
    "Originator": (Attribute("orCat", "OriginatorCategory"), Attribute("orIdent", "Octet64")),
    "SwitchOperation": _operation("BOOLEAN"),
    "AnalogueOperation": _operation("AnalogueValue"),
}
ENUMERATIONS: dict[str, dict[int, str]] = {
    "Behaviour": dict(enumerate(("on", "blocked", "test", "test/blocked", "off"), 1)),
    "Health": {1: "Ok", 2: "Warning", 3: "Alarm"},
    "SIUnit": {1: "", 33: "Hz"},
    "CtlModels": {0: "status-only", 1: "direct-with-normal-security"},
    "OriginatorCategory": dict(enumerate((
        "not-supported", "bay-control", "station-control", "remote-control", "automatic-bay", "automatic-station",
        "automatic-remote", "maintenance", "process",
    ))),
}  # fmt: skip
VALUES = {
    "SPS": ("ST", "stVal"), "DPS": ("ST", "stVal"), "INS": ("ST", "stVal"), "SPC": ("ST", "stVal"),
    "SPC_Status": ("ST", "stVal"), "DPC_Status": ("ST", "stVal"),
    "MV": ("MX", "mag.f"), "CMV": ("MX", "cVal.mag.f"), "APC": ("MX", "mxVal.f"),
    "ASG": ("SP", "setMag.f"), "ING": ("SP", "setVal"),
}  # fmt: skip
"""Where each class has its value: the functional constraint and the attribute. It changes by the deadband."""
INSTANT_VALUES = {"MV": "instMag.f", "CMV": "instCVal.mag.f"}
