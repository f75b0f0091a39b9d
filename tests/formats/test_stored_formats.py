"""Files that earlier releases wrote. They are never made anew: a release that cannot read them is wrong."""

import asyncio
import json
import zipfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from tests.system.stack import tiepoint
from tiepoint.audit.evidence.checkpoints import Key, load_key, public
from tiepoint.audit.store import database, packing

EVIDENCE = Path(__file__).with_name("evidence-1.gz")


def test_an_evidence_file_of_format_1_verifies_and_replays():
    audit = json.loads(tiepoint("verify", EVIDENCE, "--json").stdout)
    assert (audit["verdict"], audit["replay"]["divergences"], audit["chain"]["damage"]) == ("pass", 0, [])
    assert [each["limit_kw"] for each in audit["limits"]] == [None, 1000, 400, 0, 400, 1000, None]
    assert "full cut by operator" in tiepoint("replay", "--evidence", EVIDENCE).stdout


@pytest.mark.parametrize("name", ["backup-1.zip", "backup-2.zip"])
def test_a_backup_restores_with_its_record_and_its_settings(tmp_path, name):
    """Each was made without a signing key. The second has its samples in a block."""
    assert tiepoint("restore", EVIDENCE.with_name(name), "--data", tmp_path).returncode == 0
    (revision,) = json.loads(tiepoint("history", "--data", tmp_path, "--json").stdout)
    assert (revision["station"], revision["changes"]) == ("demo", ["added"])
    with zipfile.ZipFile(EVIDENCE.with_name(name)) as backup:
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


def test_the_first_releases_samples_are_packed_and_give_the_same_evidence(db_url, tmp_path):
    async def pack():
        async with database.connect(db_url) as db:
            await packing.pack_what_is_due(db, Key.generate(), "demo", datetime.now(UTC) + timedelta(days=2))
            return tuple(await db.fetchrow("SELECT count(*), sum(cardinality(series)) > 0 FROM tiepoint.blocks"))

    assert tiepoint("migrate", "--db", db_url).returncode == 0
    assert tiepoint("restore", EVIDENCE.with_name("backup-1.zip"), "--db", db_url).returncode == 0
    tiepoint("audit", "demo", "--db", db_url, "--export", tmp_path / "rows")
    assert asyncio.run(pack()) == (1, True)
    tiepoint("audit", "demo", "--db", db_url, "--export", tmp_path / "blocks")
    assert (tmp_path / "blocks").read_bytes() == (tmp_path / "rows").read_bytes()
