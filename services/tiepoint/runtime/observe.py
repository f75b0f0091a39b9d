"""Traces and metrics, as the services see them. Without an OTLP endpoint nothing is imported, and each call returns."""

import contextlib
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from datetime import datetime
from typing import TYPE_CHECKING, Any

from tiepoint_proto.events import Envelope

if TYPE_CHECKING:
    from tiepoint.runtime.otlp import Exporter

_exporter: "Exporter | None" = None
_NO_SPAN = contextlib.nullcontext(None)


@contextlib.contextmanager
def exporting(service: str) -> Iterator[None]:
    global _exporter
    if os.environ.get("OTEL_EXPORTER_OTLP_ENDPOINT"):
        from tiepoint.runtime.otlp import Exporter

        _exporter = Exporter(service)
    try:
        yield
    finally:
        if _exporter:
            _exporter.close()


def measure(metric: str, value: float, **labels: str) -> None:
    """`metric` is a key of `otlp.METRICS`. NaN ends a gauge."""
    if _exporter:
        _exporter.measure(metric, value, labels)


def span_of(envelope: Envelope[Any]) -> AbstractContextManager[str | None]:
    """Entered while the event is being stored, it gives the header that carries its trace, if it is part of one."""
    return (_exporter and _exporter.span_of(envelope)) or _NO_SPAN


def heard(envelope: Envelope[Any], traceparent: str | None) -> None:
    if _exporter and traceparent:
        _exporter.heard(envelope, traceparent)


def stage(name: str, cause: str, end: datetime, **attributes: str | float | None) -> None:
    """A span from the event `cause` to something that is no event."""
    if _exporter:
        _exporter.stage(name, cause, end, attributes)
