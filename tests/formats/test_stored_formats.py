"""Files that earlier releases wrote. They are never made anew: a release that cannot read them is wrong."""

import json
from pathlib import Path

from tests.system.stack import tiepoint

EVIDENCE = Path(__file__).with_name("evidence-1.gz")


def test_an_evidence_file_of_format_1_verifies_and_replays():
    audit = json.loads(tiepoint("verify", EVIDENCE, "--json").stdout)
    assert (audit["verdict"], audit["replay"]["divergences"], audit["chain"]["damage"]) == ("pass", 0, [])
    assert [each["limit_kw"] for each in audit["limits"]] == [None, 1000, 400, 0, 400, 1000, None]
    assert "full cut by operator" in tiepoint("replay", "--evidence", EVIDENCE).stdout
