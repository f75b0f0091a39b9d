"""Files that earlier releases wrote. They are never made anew: a release that cannot read them is wrong."""

import json
import zipfile
from pathlib import Path

from tests.system.stack import tiepoint
from tiepoint.audit.evidence.checkpoints import load_key, public

EVIDENCE = Path(__file__).with_name("evidence-1.gz")


def test_an_evidence_file_of_format_1_verifies_and_replays():
    audit = json.loads(tiepoint("verify", EVIDENCE, "--json").stdout)
    assert (audit["verdict"], audit["replay"]["divergences"], audit["chain"]["damage"]) == ("pass", 0, [])
    assert [each["limit_kw"] for each in audit["limits"]] == [None, 1000, 400, 0, 400, 1000, None]
    assert "full cut by operator" in tiepoint("replay", "--evidence", EVIDENCE).stdout


def test_a_backup_of_format_1_restores_with_its_record_and_its_settings(tmp_path):
    """It was made without a signing key."""
    assert tiepoint("restore", EVIDENCE.with_name("backup-1.zip"), "--data", tmp_path).returncode == 0
    (revision,) = json.loads(tiepoint("history", "--data", tmp_path, "--json").stdout)
    assert (revision["station"], revision["changes"]) == ("demo", ["added"])
    with zipfile.ZipFile(EVIDENCE.with_name("backup-1.zip")) as backup:
        key = json.loads(backup.read("tables/checkpoints").split(b"\t")[7].replace(b"\\\\", b"\\"))["key"]
        made_at = json.loads(backup.read("backup.json"))["at"]
    own_key = public(load_key(tmp_path / "signing-key.pem"))
    asked = "audit", "demo", "--data", tmp_path, "--key", key, "--key", own_key, "--json"
    whole = json.loads(tiepoint(*asked).stdout)
    assert (whole["verdict"], whole["chain"]["damage"]) == ("unproven", [])
    assert "the record was restored from a backup" in [each["why"] for each in whole["doubts"]]
    until = min(made_at, *(each["from"] for each in whole["doubts"]))
    audit = json.loads(tiepoint(*asked, "--to", until).stdout)
    assert (audit["verdict"], [each["limit_kw"] for each in audit["limits"]]) == ("pass", [None, 600])
