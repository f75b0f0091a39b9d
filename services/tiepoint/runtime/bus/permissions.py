"""Who may do what on the bus. Each service has a user that can publish only its own kinds of event."""

from collections.abc import Mapping
from typing import Any

from tiepoint.runtime.bus.calls import MOST_CHUNKS
from tiepoint_proto import events
from tiepoint_proto.events import TOOK_OVER, Event, Lane
from tiepoint_proto.subjects import (
    ANY,
    PLANS_SUBJECT,
    STREAMS,
    access_subject,
    lease_subject,
    presence_subject,
    question_subject,
    site_answer_subject,
    site_question_subject,
    subject,
)

ADMIN = "tiepoint"
SITE = "site-"
"""With the site's name, the user that its leaf node connects as."""

_ANSWERS = (events.CommandConfirmed, events.CommandRefused)
_POSTS: dict[str, tuple[type[Event], ...]] = {
    "gateway": (
        *(events.CommandReceived, *_ANSWERS, events.LinkChanged, events.ClockSynchronised, events.ReceiptSent),
        *(events.StatusAcknowledged, events.MeasurementsAcknowledged, events.StatusQueueOverflowed, events.GooseHeard),
    ),
    "arbiter": (
        *(events.StationConfigured, events.TargetDecided, events.CommandExpired),
        *(events.TripRequested, events.TripDeclined, events.DecisionRecalled, events.RecordInterrupted),
    ),
    "devices": (
        *(events.Sampled, events.SamplesDropped, events.CustodyChanged, events.TargetWritten, events.DeviceChanged),
        *(events.LocalModeChanged, events.TripPulsed, events.RouterPulsed, events.CommandConfirmed),
        *(events.OutsideLimitCleared, events.DecisionRecalled, events.WritesHandedOver),
    ),
    "telemetry": (
        events.StatusReported,
        events.MeasurementsReported,
        events.MeasurementsRefreshed,
        events.MarginMeasured,
        events.CommandTerminated,
    ),
    "watchdog": (events.RouterResetRequested, events.HealthChanged, events.CommandConfirmed),
    "console": (
        *(events.RequestReceived, *_ANSWERS, events.ScheduleChanged, events.AlarmsChanged, events.AlarmsNotified),
        events.AccessChanged,
    ),
    "audit": (events.DecisionRecalled, events.SigningKeyChanged, events.CheckpointWitnessed),
    "aggregator": (),
}
_READING = ("STREAM.INFO.*", "STREAM.MSG.GET.*", "CONSUMER.CREATE.*", "CONSUMER.MSG.NEXT.*.*")
_TRIMMING = tuple(f"STREAM.PURGE.{STREAMS[lane]}" for lane in (Lane.LOG, Lane.SAMPLES))
_ALSO = {
    "audit": [f"$JS.API.{each}" for each in _TRIMMING] + [f"$JS.*.API.{each}" for each in (*_READING, *_TRIMMING)],
    "console": [question_subject(ANY, ANY), access_subject("session")],
    "aggregator": [question_subject("console", ANY), PLANS_SUBJECT],
}

_ASK_SITES = ("console", "aggregator")
"""The services of a centre that may ask its sites. Each has its own subjects, by which a site tells them apart."""

KEPT_AT_A_SITE = [
    *("tiepoint.>", "tiepoint-settings.>", "tiepoint-access.>", "tiepoint-plans.>", "tiepoint-ask.>", "$KV.>"),
    presence_subject(ANY, ANY),
    *(f"$JS.*.API.STREAM.{verb}.>" for verb in ("CREATE", "UPDATE", "DELETE", "RESTORE", "MSG.DELETE")),
]
"""What does not cross a leaf link in either direction. The centre reads and trims, and asks the site's console."""


def users(passwords: Mapping[str, str]) -> list[dict[str, Any]]:
    """For the server's `authorization` block."""
    return [{"user": user, "password": password, **_rights(user)} for user, password in passwords.items()]


def _rights(user: str) -> dict[str, Any]:
    if user == ADMIN:
        return {}
    if user.startswith(SITE):
        site = user.removeprefix(SITE)
        allowed = {
            "publish": ["_INBOX.audit.>", f"_INBOX.{ADMIN}.>", site_answer_subject(site, ANY, ANY)],
            "subscribe": [f"$JS.{site}.API.>", site_question_subject(site, ANY, ANY)],
        }
        return {"permissions": allowed, "allowed_connection_types": ["LEAFNODE"]}
    kinds = [*_POSTS[user], *([TOOK_OVER[user]] if user in TOOK_OVER else [])]
    publish = [
        *(subject(ANY, kind) for kind in kinds),
        lease_subject(user, ANY),
        presence_subject(user, ANY),
        *(f"$JS.API.{endpoint}" for endpoint in (*_READING, f"STREAM.CREATE.{STREAMS[Lane.LEASES]}")),
        *_ALSO.get(user, ()),
    ]
    subscribe = [f"_INBOX.{user}.>", "tiepoint.>", lease_subject(ANY, ANY), question_subject(user, ANY)]
    subscribe.append(presence_subject(user, ANY))
    if user in _ASK_SITES:
        publish.append(site_question_subject(ANY, user, ANY))
        subscribe.append(site_answer_subject(ANY, user, ANY))
    if user == "console":
        subscribe.append(site_question_subject(ANY, ANY, ANY))
    answers = {"max": MOST_CHUNKS, "expires": "2m"}
    return {"permissions": {"publish": publish, "subscribe": subscribe, "allow_responses": answers}}
