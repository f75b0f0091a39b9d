import pytest

from tests.system.campaign import campaign
from tests.system.outage import outage


@pytest.mark.slow(90)
async def test_a_short_fault_campaign_loses_nothing(tmp_path):
    complaints, tally = await campaign(tmp_path, faults=12, seed=3, stations=2)
    assert complaints == []
    assert tally["confirmed"] > 8


async def test_commands_work_while_the_database_is_away_and_are_recorded_afterwards(tmp_path):
    audit = await outage(tmp_path, seconds=6)
    assert (audit["verdict"], audit["gaps"]) == ("pass", [])
