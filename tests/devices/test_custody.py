import pytest

from tiepoint.devices.equipment.limit_register import LimitRegister, reclaimed
from tiepoint_proto.events import Custody


def restarted(record, *readings):
    register = LimitRegister()
    register.recall(record, now=0)
    for now, found in enumerate(readings):
        register.read(found, now)
    return register


@pytest.mark.parametrize(("found", "outside"), [(49.6, None), (49.83, None), (50, 50), (47.3, 47.3), (None, None)])
def test_after_a_start_a_limit_near_our_last_is_ours_unless_it_is_a_whole_percentage(found, outside):
    assert restarted(Custody(ours=(49.6,)), found).outside == outside


@pytest.mark.parametrize(
    ("readings", "outside"),
    [
        ([30], None),
        ([30, 30], None),
        ([35], 35),
        ([49.6, 30], 30),
        ([30, None, 30], 30),
        ([30, 35, 30], 30),
    ],
)
def test_a_replica_reclaims_only_its_own_value_and_only_if_its_successor_never_saw_it_written(readings, outside):
    stored = restarted(Custody(ours=(49.6,)), *readings).record
    assert reclaimed(stored, noted=Custody(ours=(49.6, 30))).outside == outside
