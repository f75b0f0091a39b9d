import json
import re
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.iec104 import Master, set_point, until
from tests.system.compose import ROOT
from tests.system.stack import Up
from tiepoint.runtime.otlp import METRICS
from tiepoint.simulator.faults import fault
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.station_file import load_stations

SIGNALS = {
    "/v1/traces": (ExportTraceServiceRequest, "spans", "spans"),
    "/v1/metrics": (ExportMetricsServiceRequest, "metrics", "metrics"),
    "/v1/logs": (ExportLogsServiceRequest, "logs", "log_records"),
}


def attributes(item):
    return {each.key: getattr(each.value, each.value.WhichOneof("value")) for each in item.attributes}


@pytest.fixture
def receiver():
    """Its URL, and for each signal the items that have come, with their service's name."""
    received = defaultdict(list)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            kind, signal, items = SIGNALS[self.path]
            request = kind.FromString(self.rfile.read(int(self.headers["Content-Length"])))
            for resource in getattr(request, f"resource_{signal}"):
                service = attributes(resource.resource)["service.name"]
                for scope in getattr(resource, f"scope_{signal}"):
                    received[signal] += [(service, item) for item in getattr(scope, items)]
            self.send_response_only(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", received
        server.shutdown()


async def test_a_command_is_one_trace_from_the_frame_to_the_meter_beside_metrics_and_logs(file, tmp_path, receiver):
    (station,), (url, received) = load_stations(file), receiver
    variables = {"OTEL_METRIC_EXPORT_INTERVAL": "500", "OTEL_BSP_SCHEDULE_DELAY": "200", "NO_PROXY": "127.0.0.1"}
    variables |= {"OTEL_EXPORTER_OTLP_ENDPOINT": url, "TIEPOINT_LOG_FORMAT": "json"}
    async with SimulatedSite(station).running() as site, Up(file, tmp_path / "data", **variables) as up:
        master = await Master.connect(station)
        assert await master.request(set_point(301, 800))
        await until(lambda: any(span.name == "settled" for _, span in received["spans"]))
        fault(site, "meter:silent").inject()
        await until(lambda: {each.name for _, each in received["metrics"]} == {f"tiepoint.{n}" for n in METRICS})
        links = [each.gauge.data_points[0].as_int for _, each in received["metrics"] if each.name == "tiepoint.link.up"]

    spans = {span.span_id: (service, span) for service, span in received["spans"]}
    assert len({span.trace_id for _, span in spans.values()}) == 1

    def way_to(name):
        service, span = next(each for each in spans.values() if each[1].name == name)
        before = way_to(spans[span.parent_span_id][1].name) if span.parent_span_id else []
        return [*before, f"{service} {name}"]

    decided = ["gateway command_received", "gateway command_confirmed", "arbiter target_decided"]
    assert way_to("device_written") == [*decided, "devices device_written"]
    assert way_to("settled") == [*decided, "telemetry settled"]
    about = {span.name: attributes(span) for _, span in spans.values()}
    assert about["command_received"]["tiepoint.asdu"] == set_point(301, 800).hex()
    assert 700 < about["settled"]["tiepoint.p_kw"] <= 810

    last = {each.name: each for _, each in received["metrics"]}
    (margin,) = last["tiepoint.deadline.margin"].histogram.data_points
    assert (margin.count, 0 < margin.sum < 60, links[-1]) == (1, True, 1)
    assert {"station": "demo", "device": "meter"} in map(attributes, last["tiepoint.poll.errors"].sum.data_points)
    assert ("gateway", {"tiepoint.station": "demo"}) in [(by, attributes(each)) for by, each in received["logs"]]
    lines = [json.loads(line) for line in up.output.read_text().splitlines() if "tiepoint ready" not in line]
    assert {"service": "gateway", "station": "demo"}.items() <= next(e for e in lines if "station" in e).items()


def test_the_dashboard_shows_every_metric_by_its_name_in_prometheus():
    units, kinds = {"s": "_seconds", "By": "_bytes", "": ""}, {"histogram": "_bucket", "counter": "_total", "gauge": ""}
    names = {f"tiepoint_{name.replace('.', '_')}{units[each.unit]}{kinds[each.kind]}" for name, each in METRICS.items()}
    dashboard = json.loads((ROOT / "deploy/observability/grafana/dashboards/tiepoint.json").read_text())
    queries = " ".join(target.get("expr", "") for panel in dashboard["panels"] for target in panel["targets"])
    assert set(re.findall(r"tiepoint_\w+", queries)) == names
