import subprocess

import pytest

from tests.system.compose import model
from tiepoint.runtime.fleet.health import HealthFile, why_unhealthy
from tiepoint.runtime.fleet.heartbeats import FLEET, Heartbeat


def replica(ready="", starting="", service="gateway", **problems):
    return Heartbeat(
        service=service, replica="a", ready=frozenset(ready), starting=frozenset(starting), problems=problems
    )


@pytest.mark.parametrize(
    ("me", "others", "stations", "reason"),
    [
        (replica("ab"), [], "ab", None),
        (replica(), [], "", None),
        (replica("a"), [replica(starting="b", b="its port is taken")], "ab", None),
        (replica(), [], None, "the settings have not been read"),
        (replica(), [], "ab", "no replica holds a and 1 more"),
        (replica("a"), [replica("b")], "abc", "no replica holds c"),
        (replica("a", "b"), [], "ab", "not ready for b"),
        (replica("a", "b", b="its port is taken"), [], "ab", "b: its port is taken"),
        (replica(FLEET, service="audit", **{FLEET: "cannot record"}), [], "a", "cannot record"),
        (replica(service="aggregator"), [replica(FLEET, service="aggregator")], "a", None),
        (replica(starting=FLEET, service="aggregator"), [], "a", "not ready for the fleet"),
    ],
)
def test_a_replica_is_healthy_only_while_its_stations_are_served(me, others, stations, reason):
    assert why_unhealthy(me, others, stations) == reason


def containers_check(file):
    _, *command = model()["services"]["gateway"]["healthcheck"]["test"]
    done = subprocess.run(command, env={"TIEPOINT_HEALTH_FILE": str(file)}, capture_output=True, text=True)
    return done.returncode == 0, done.stdout.partition(": ")[2].strip()


def test_the_containers_check_follows_the_file_and_fails_once_the_replica_stops_writing(tmp_path):
    file, uptime = tmp_path / "health", tmp_path / "uptime"
    assert containers_check(file) == (False, "")
    HealthFile(file).renewed(replica("a"), [], "a")
    assert containers_check(file) == (True, "healthy")
    HealthFile(file).renewed(replica(starting="a", a="two\nlines, $(and) `more`"), [], "a")
    assert containers_check(file) == (False, "a: two lines, $(and) `more`")
    uptime.write_text("1.50 2.00\n")
    HealthFile(file, uptime).renewed(replica("a"), [], "a")
    assert containers_check(file) == (False, "healthy")


def test_a_file_that_cannot_be_written_is_said_once(tmp_path, caplog):
    file = HealthFile(tmp_path / "no such folder" / "health")
    for _ in range(3):
        file.renewed(replica("a"), [], "a")
    assert caplog.text.count("cannot write") == 1
