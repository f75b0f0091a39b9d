"""Exports traces, metrics and logs by OTLP over HTTP. The SDK's own OTEL_* variables set it up."""

import contextlib
import logging
import math
import os
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from datetime import datetime
from importlib.metadata import version
from typing import Any, NamedTuple

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.exporter.otlp.proto.http.log_exporter import OTLPLogExporter
from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.logs import SeverityNumber
from opentelemetry.metrics import CallbackOptions, Meter, Observation
from opentelemetry.sdk.logs import LoggerProvider
from opentelemetry.sdk.logs.export import BatchLogRecordProcessor
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import PeriodicExportingMetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from tiepoint_proto.events import CommandConfirmed, CommandReceived, CommandRefused, Envelope

Labels = Mapping[str, str]
Record = Callable[[float, Labels], None]


class Metric(NamedTuple):
    """The definition of one metric: a counter, a gauge or a histogram."""

    kind: str
    unit: str
    description: str
    buckets: tuple[float, ...] | None = None


_LATENCY_S = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 30, 60)
_MARGIN_S = (0, 5, 10, 20, 30, 40, 50, 55, 60, 120, 300)
METRICS = {
    "command.answer": Metric("histogram", "s", "From a command's arrival to its answer", _LATENCY_S),
    "target.write": Metric("histogram", "s", "From a decision to a device's first write", _LATENCY_S),
    "deadline.margin": Metric("histogram", "s", "What was left of the deadline when the meter met a limit", _MARGIN_S),
    "link.up": Metric("gauge", "", "1 while a master has started data transfer"),
    "poll.errors": Metric("counter", "", "Polls of a device that failed"),
    "poll.stretch": Metric("gauge", "", "The time between polls, as a multiple of what is asked for"),
    "consumer.lag": Metric("gauge", "", "Messages on the bus that wait for this replica"),
    "spool.size": Metric("gauge", "By", "Samples that wait for the bus"),
    "stations.held": Metric("gauge", "", "Stations that this replica holds"),
}

_PROPAGATOR = TraceContextTextMapPropagator()
_EVENTS_REMEMBERED = 20_000
_FLUSH_WITHIN_S = 2


class Exporter:
    """One process's sender of traces, metrics and logs to an OpenTelemetry collector."""

    def __init__(self, service: str) -> None:
        about = {"service.namespace": "tiepoint", "service.name": service, "service.version": version("tiepoint")}
        resource = Resource.create(about | {"service.instance.id": uuid.uuid4().hex})
        every_ms = None if "OTEL_METRIC_EXPORT_INTERVAL" in os.environ else 15_000
        reader = PeriodicExportingMetricReader(OTLPMetricExporter(), every_ms)
        traces = TracerProvider(resource=resource, shutdown_on_exit=False)
        logs = LoggerProvider(resource=resource, shutdown_on_exit=False)
        metrics = MeterProvider([reader], resource, shutdown_on_exit=False)
        traces.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        logs.add_log_record_processor(BatchLogRecordProcessor(OTLPLogExporter()))
        logging.getLogger().addHandler(_LogHandler(logs))
        self._providers = traces, metrics, logs
        self._tracer = traces.get_tracer("tiepoint")
        self._records = {name: _instrument(metrics.get_meter("tiepoint"), name, each) for name, each in METRICS.items()}
        self._causes: dict[str, tuple[Context, datetime]] = {}

    def close(self) -> None:
        """A collector that is down must not hold up a stop."""
        flushing = threading.Thread(target=lambda: [each.shutdown() for each in self._providers], daemon=True)
        flushing.start()
        flushing.join(_FLUSH_WITHIN_S)

    def measure(self, metric: str, value: float, labels: Labels) -> None:
        self._records[metric](value, labels)

    def span_of(self, envelope: Envelope[Any]) -> AbstractContextManager[str] | None:
        """A command begins a trace. Each event that follows from it spans from its cause until it is stored."""
        event, cause = envelope.event, self._causes.get(envelope.cause or "")
        if not cause and not isinstance(event, CommandReceived | CommandConfirmed | CommandRefused):
            return None
        parent, since = cause or (Context(), envelope.at)
        attributes = {"station": envelope.station, "event.id": envelope.id}
        if command := getattr(event, "command", None):
            attributes |= {"party": command.party, "control": command.control.value, "value": command.value}
        if wire := getattr(event, "wire", None):
            attributes |= {"ioa": wire.ioa, "asdu": wire.asdu}
        span = self._start(event.kind(), parent, since, attributes)
        self._remember(envelope, trace.set_span_in_context(span))
        return _until_stored(span)

    def heard(self, envelope: Envelope[Any], traceparent: str) -> None:
        self._remember(envelope, _PROPAGATOR.extract({"traceparent": traceparent}))

    def stage(self, name: str, cause: str, end: datetime, attributes: Mapping[str, Any]) -> None:
        if known := self._causes.get(cause):
            span = self._start(name, *known, attributes)
            if attributes.get("error"):
                span.set_status(trace.StatusCode.ERROR)
            span.end(_nanoseconds(max(end, known[1])))

    def _start(self, name: str, parent: Context, since: datetime, attributes: Mapping[str, Any]) -> trace.Span:
        given = {f"tiepoint.{key}": value for key, value in attributes.items() if value is not None}
        return self._tracer.start_span(name, parent, attributes=given, start_time=_nanoseconds(since))

    def _remember(self, envelope: Envelope[Any], context: Context) -> None:
        self._causes[envelope.id] = context, envelope.at
        if len(self._causes) > _EVENTS_REMEMBERED:
            del self._causes[next(iter(self._causes))]


@contextlib.contextmanager
def _until_stored(span: trace.Span) -> Iterator[str]:
    carrier: dict[str, str] = {}
    with trace.use_span(span, end_on_exit=True):
        _PROPAGATOR.inject(carrier)
        yield carrier.get("traceparent", "")


def _instrument(meter: Meter, name: str, metric: Metric) -> Record:
    name, unit, description = f"tiepoint.{name}", metric.unit, metric.description
    if metric.kind == "counter":
        return meter.create_counter(name, unit, description).add
    if metric.kind == "histogram":
        # The SDK refuses values below zero, so a missed deadline is recorded as 0.
        histogram = meter.create_histogram(name, unit, description, explicit_bucket_boundaries_advisory=metric.buckets)
        return lambda value, labels: histogram.record(max(0, value), labels)
    # The SDK's own gauge is exported only after it was set, and a link's state must be there at every export.
    values: dict[frozenset[tuple[str, str]], float] = {}

    def observe(_: CallbackOptions) -> list[Observation]:
        return [Observation(value, dict(labels)) for labels, value in values.copy().items() if not math.isnan(value)]

    meter.create_observable_gauge(name, [observe], unit, description)
    return lambda value, labels: values.__setitem__(frozenset(labels.items()), value)


class _LogHandler(logging.Handler):
    """A logging handler that passes each line on to the collector, except those about the export itself."""

    def __init__(self, provider: LoggerProvider) -> None:
        super().__init__()
        self._logger = provider.get_logger("tiepoint")
        self.addFilter(lambda record: not record.name.startswith(("opentelemetry", "urllib3")))

    def emit(self, record: logging.LogRecord) -> None:
        station = getattr(record, "station", None)
        self._logger.emit(
            timestamp=int(record.created * 1e9),
            severity_text=record.levelname,
            severity_number=SeverityNumber(min(21, record.levelno * 4 // 10 + 1)),
            body=self.format(record),
            attributes={"tiepoint.station": station} if station else {"logger": record.name},
        )


def _nanoseconds(at: datetime) -> int:
    return round(at.timestamp() * 1e6) * 1000
