"""The alert rules and the dashboard's queries, evaluated by Prometheus's own tool on made-up series."""

import json
import re
import shutil
import subprocess

import pytest
import yaml

from tests.system.compose import ROOT
from tiepoint.runtime.fleet.heartbeats import SERVICES
from tiepoint.runtime.otlp import METRICS

pytestmark = pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")

FOLDER = ROOT / "deploy/observability"
RULES = {rule["alert"]: rule for rule in yaml.safe_load((FOLDER / "alerts.yaml").read_text())["groups"][0]["rules"]}
PANELS = json.loads((FOLDER / "grafana/dashboards/tiepoint.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"] if "expr" in target]
MISSED = 'tiepoint_deadline_margin_seconds_bucket{station="a",le="0.0"}'
ALL_IS_WELL = {
    'up{job="collector"}': "1x40",
    **{f'tiepoint_stations_held{{job="tiepoint/{name}"}}': "1x40" for name in SERVICES},
    'tiepoint_link_up{station="a"}': "1 1 0 0 1x36",
    MISSED: "0x40",
    'tiepoint_poll_errors_total{station="a",device="meter"}': "_ 1 2 3x37",
    'tiepoint_consumer_lag{job="tiepoint/audit",stream="log"}': "0 50000 10x38",
    "tiepoint_poll_stretch": "1 3 1x38",
    "tiepoint_spool_size_bytes": "0 900 0x38",
}
"""A value each minute, with the hiccups that are to wake nobody."""
GONE = "1 stale"


def promtool(*words):
    done = subprocess.run(["promtool", *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def expect(folder, series, *expectations):
    """Each is a minute, a query, and its values by their labels."""
    queries = [
        {
            "expr": query,
            "eval_time": f"{minute}m",
            "exp_samples": [{"labels": labels, "value": value} for labels, value in values.items()],
        }
        for minute, query, values in expectations
    ]
    given = [{"series": name, "values": values} for name, values in series.items()]
    test = {"interval": "1m", "input_series": given, "promql_expr_test": queries}
    (file := folder / "test.yaml").write_text(
        yaml.safe_dump({"rule_files": [str(FOLDER / "alerts.yaml")], "tests": [test]})
    )
    promtool("test", "rules", file)


def test_prometheus_accepts_its_settings_and_the_rules_use_only_metrics_that_the_dashboard_has():
    promtool("check", "config", FOLDER / "prometheus.yaml")
    in_rules = set(re.findall(r"tiepoint_\w+", " ".join(rule["expr"] for rule in RULES.values())))
    assert in_rules <= set(re.findall(r"tiepoint_\w+", " ".join(QUERIES)))


FAULTS = [
    ("CollectorDown", dict.fromkeys(ALL_IS_WELL, GONE) | {'up{job="collector"}': "1 0x39"}),
    ("ServiceMissing", {'tiepoint_stations_held{job="tiepoint/arbiter"}': GONE}),
    ("NoMaster", {'tiepoint_link_up{station="a"}': "1 0x39"}),
    ("DeadlineMissed", {MISSED: "_x15 1x24"}),
    ("DeadlineMissed", {MISSED: "3x15 4x24"}),
    ("DeviceUnreachable", {'tiepoint_poll_errors_total{station="a",device="meter"}': "1+60x40"}),
    ("PollsLate", {"tiepoint_poll_stretch": "1 2x39"}),
    ("ServiceBehind", {'tiepoint_consumer_lag{job="tiepoint/audit",stream="log"}': "0+5000x40"}),
    ("SamplesSpooled", {"tiepoint_spool_size_bytes": "0+900x40"}),
]


@pytest.mark.parametrize(("alert", "changed"), FAULTS)
def test_a_fault_fires_its_alert_and_no_other(tmp_path, alert, changed):
    firing = 'count by (alertname) (ALERTS{alertstate="firing"})'
    expect(tmp_path, ALL_IS_WELL | changed, (20, firing, {f'{{alertname="{alert}"}}': 1}))


def test_hiccups_fire_nothing_and_each_alert_has_a_fault_above(tmp_path):
    expect(tmp_path, ALL_IS_WELL, (40, 'count_over_time(ALERTS{alertstate="firing"}[40m])', {}))
    assert {alert for alert, _ in FAULTS} == {*RULES}


@pytest.mark.parametrize("metric", [name for name, each in METRICS.items() if each.kind == "histogram"])
def test_the_dashboard_shows_the_first_command_and_then_a_gap_but_never_nan(tmp_path, metric):
    """Its series begin in minute 3, with the first command counted. The next, in minute 33, is in a higher bucket."""
    name, bounds = f"tiepoint_{metric.replace('.', '_')}_seconds_bucket", METRICS[metric].buckets
    counts = ["0x37", "1x37", "1x29 2x7", *["1x29 2x7"] * (len(bounds) - 2)]
    series = {f'{name}{{le="{le}"}}': f"_ _ _ {each}" for le, each in zip((*bounds, "+Inf"), counts, strict=True)}
    queries = [query for query in QUERIES if name in query]
    assert queries
    for query in queries:
        first, second = (f"count(({query}) > {bounds[n]} <= {bounds[n + 1]})" for n in (0, 1))
        expect(tmp_path, series, (1, query, {}), (3, first, {"{}": 1}), (25, query, {}), (34, second, {"{}": 1}))


def test_every_query_of_the_dashboard_gives_a_number_even_for_the_first_failed_poll(tmp_path):
    names = {name for query in QUERIES for name in re.findall(r"tiepoint_\w+", query)}
    series = {name: "_ 3x3" for name in names if not name.endswith("_bucket")}
    series |= {f'{name}{{le="{le}"}}': "_ 1x3" for name in names - series.keys() for le in ("1", "+Inf")}
    (polls,) = (query for query in QUERIES if "poll_errors" in query)
    numbers = [(2, f"count(({query}) >= 0)", {"{}": 1}) for query in QUERIES]
    expect(tmp_path, series, *numbers, (2, polls, {"{}": 3 / 300}))
