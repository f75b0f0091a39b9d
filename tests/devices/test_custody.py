import pytest

from tiepoint.devices.custody import after_a_start, after_reading
from tiepoint_proto.events import Custody


@pytest.mark.parametrize(("found", "outside"), [(49.6, None), (49.83, None), (50, 50), (47.3, 47.3), (None, None)])
def test_after_a_start_a_limit_near_our_last_is_ours_unless_it_is_a_whole_percentage(found, outside):
    assert after_reading(after_a_start(Custody(ours=(49.6,)), found), found, None).outside == outside
