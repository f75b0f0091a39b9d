"""Where events are on the bus: `tiepoint.<station>.<kind>`."""

from tiepoint_proto.events import KINDS, Event, Lane

STREAMS = {Lane.LOG: "TIEPOINT_LOG", Lane.SAMPLES: "TIEPOINT_SAMPLES"}
ANY_STATION = "*"
HEARTBEATS = "tiepoint-heartbeat"


def subject(station: str, kind: type[Event]) -> str:
    return f"tiepoint.{station}.{kind.kind()}"


def subjects_of(lane: Lane) -> list[str]:
    return [subject(ANY_STATION, kind) for kind in KINDS if kind.lane is lane]


def station_of(subject: str) -> str:
    return subject.split(".")[1]
