from tests.system.campaign import campaign


async def test_a_short_fault_campaign_loses_nothing(tmp_path):
    complaints, tally = await campaign(tmp_path, faults=12, seed=3, stations=2)
    assert complaints == []
    assert tally["confirmed"] > 8
