"""Where things are on the bus. Events are on `tiepoint.<station>.<kind>`."""

from tiepoint_proto.events import KINDS, Event, Lane

STREAMS = {
    Lane.LOG: "TIEPOINT_LOG",
    Lane.SAMPLES: "TIEPOINT_SAMPLES",
    Lane.SETTINGS: "TIEPOINT_SETTINGS",
    Lane.LEASES: "KV_TIEPOINT_LEASES",
}
ANY = "*"


def subject(station: str, kind: type[Event]) -> str:
    return f"tiepoint.{station}.{kind.kind()}"


def settings_subject(station: str) -> str:
    return f"tiepoint-settings.{station}"


def lease_subject(service: str, replica: str) -> str:
    return f"$KV.TIEPOINT_LEASES.{service}.{replica}"


def desk_subject(station: str) -> str:
    """Where one console hands a command to the console that holds the station."""
    return f"tiepoint-desk.{station}"


def subjects_of(lane: Lane) -> list[str]:
    whole = {Lane.SETTINGS: [settings_subject(ANY)], Lane.LEASES: ["$KV.TIEPOINT_LEASES.>"]}
    return whole.get(lane) or [subject(ANY, kind) for kind in KINDS if kind.lane is lane]


def station_of(subject: str) -> str:
    return subject.split(".")[1]


def lane_of(subject: str) -> Lane:
    """Of an event, or of settings."""
    _, _, *kind = subject.split(".")
    return next((each.lane for each in KINDS if [each.kind()] == kind), Lane.SETTINGS)
