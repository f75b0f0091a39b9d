"""Where things are on the bus. Events are on `tiepoint.<station>.<kind>`."""

from tiepoint_proto.events import KINDS, Event, Lane

STREAMS = {
    Lane.LOG: "TIEPOINT_LOG",
    Lane.SAMPLES: "TIEPOINT_SAMPLES",
    Lane.SETTINGS: "TIEPOINT_SETTINGS",
    Lane.ACCESS: "TIEPOINT_ACCESS",
    Lane.PLANS: "TIEPOINT_PLANS",
    Lane.LEASES: "KV_TIEPOINT_LEASES",
}
ANY = "*"
PORTFOLIO = "portfolio"
"""In place of a station, in a question to the aggregator."""
SEVERAL = "@several"
"""In place of a station, in a question about more than one. No station can have this id."""
PLANS_SUBJECT = "tiepoint-plans.portfolio"


def subject(station: str, kind: type[Event]) -> str:
    return f"tiepoint.{station}.{kind.kind()}"


def events_subject(station: str) -> str:
    """Every kind of event."""
    return f"tiepoint.{station}.{ANY}"


def settings_subject(station: str) -> str:
    return f"tiepoint-settings.{station}"


def lease_subject(service: str, replica: str) -> str:
    return f"$KV.TIEPOINT_LEASES.{service}.{replica}"


def presence_subject(service: str, replica: str) -> str:
    """What a replica subscribes to, so that the bus can tell the others when its connection has closed."""
    return f"tiepoint-presence.{service}.{replica}"


def access_subject(topic: str) -> str:
    return f"tiepoint-access.{topic}"


def question_subject(service: str, station: str) -> str:
    """Where the replica that holds the station answers a console."""
    return f"tiepoint-ask.{service}.{station}"


def site_question_subject(site: str, asker: str, station: str) -> str:
    """Where a site's console answers the service `asker` of its centre."""
    return f"tiepoint-ask-site.{site}.{asker}.{station}"


def site_answer_subject(site: str, asker: str, question: str) -> str:
    """Apart from the centre's inboxes, so that a site cannot answer in the name of the centre's bus."""
    return f"tiepoint-site-answer.{site}.{asker}.{question}"


_WHOLE = {
    Lane.SETTINGS: settings_subject(ANY),
    Lane.ACCESS: access_subject(ANY),
    Lane.PLANS: PLANS_SUBJECT,
    Lane.LEASES: "$KV.TIEPOINT_LEASES.>",
}


def subjects_of(lane: Lane) -> list[str]:
    return [_WHOLE[lane]] if lane in _WHOLE else [subject(ANY, kind) for kind in KINDS if kind.lane is lane]


def station_of(subject: str) -> str:
    return subject.split(".")[1]


def lane_of(subject: str) -> Lane:
    first, *_, last = subject.split(".")
    whole = (lane for lane, pattern in _WHOLE.items() if pattern.startswith(f"{first}."))
    return next(whole, None) or next(each.lane for each in KINDS if each.kind() == last)
