from types import SimpleNamespace

import pytest

from tests.iec104 import until
from tiepoint.console.alarms.rules import conditions
from tiepoint.watchdog import disk
from tiepoint_proto.events import HealthChanged
from tiepoint_proto.state import State

GB, HOUR_S = 10**9, 3600


def warnings_over(hours, free_gb):
    """Each warning as it is raised, with its hour."""
    forecast, raised = disk.Forecast(), []
    for hour in range(hours):
        before = forecast.warnings
        forecast.observe(hour * HOUR_S, int(free_gb(hour) * GB), 100 * GB)
        raised += [(hour, *each) for each in forecast.warnings.items() if each[0] not in before]
    return raised


def test_a_disk_that_fills_is_announced_once_at_each_step_with_the_time_that_is_left():
    raised = warnings_over(40 * 24, lambda hour: 79.99 - hour / 12)
    assert [(hour // 24, text.partition(":")[0]) for hour, _, text in raised] == [
        (10, "The disk will be full in about 30 days"),
        (26, "The disk will be full in about 14 days"),
        (33, "The disk will be full in about 7 days"),
        (37, "The disk will be full in about 3 days"),
        (39, "The disk will be full in about 24 hours"),
        (39, "The disk is nearly full"),
    ]


@pytest.mark.parametrize("free_gb", [lambda hour: 20, lambda hour: 20 + hour / 100, lambda hour: 20 - hour % 2 / 10])
def test_a_disk_that_does_not_fill_raises_nothing(free_gb):
    assert warnings_over(100, free_gb) == []


async def test_little_room_is_an_alarm_and_no_equipment_fault(rig, tmp_path, monkeypatch):
    monkeypatch.setattr(disk.shutil, "disk_usage", lambda _: SimpleNamespace(free=GB // 2, total=100 * GB))
    log, rig.context["state"] = await rig.join(), tmp_path
    await rig.run("watchdog")
    told = await until(lambda: log.latest(HealthChanged))
    state = State(station="demo", at=told.envelope.at, link_up=True)
    state.fold(told.envelope)
    assert ("disk", "high", "The disk is nearly full: 500 MB are free", 0) in conditions(rig.station, state)
    assert told.event.problems == {}
