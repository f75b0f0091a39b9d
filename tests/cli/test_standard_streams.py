"""A file that goes to standard output, or comes from standard input, is the whole file and nothing else."""

import gzip
import json
import os
import pty
import subprocess
import tomllib
import zipfile
from io import BytesIO
from pathlib import Path

import pytest

from tests.system.stack import TIEPOINT
from tiepoint.cli.output import writing
from tiepoint_proto.errors import BadInputError

FORMATS = Path(__file__).parents[1] / "formats"
EVIDENCE, BACKUP = FORMATS / "evidence-1.gz", FORMATS / "backup-1.zip"


def tiepoint(*words, stdout=subprocess.PIPE, **options):
    return subprocess.run([TIEPOINT, *words], stdout=stdout, stderr=subprocess.PIPE, timeout=120, **options)


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_a_report_arrives_alone_in_a_pipe_and_in_a_redirected_file(tmp_path, name):
    piped = tiepoint("verify", EVIDENCE, "--csv", name, "--html", "page.html", cwd=tmp_path)
    (appended := tmp_path / "appended").write_bytes(b"before\n")
    with appended.open("ab") as file:
        tiepoint("verify", EVIDENCE, "--html", name, "--csv", "sheet.csv", stdout=file, cwd=tmp_path)
    assert piped.stdout == (tmp_path / "sheet.csv").read_bytes()
    assert appended.read_bytes().lower().startswith(b"before\n<!doctype html>")
    assert appended.read_bytes().rstrip().endswith((tmp_path / "page.html").read_bytes().rstrip()[-40:])
    assert b"Verdict" in piped.stderr
    assert {each.name for each in tmp_path.iterdir()} == {"appended", "page.html", "sheet.csv"}


@pytest.mark.slow(15)
def test_a_backup_goes_in_and_comes_out_through_pipes_and_so_does_its_evidence(tmp_path):
    restored = tiepoint("restore", "-", "--data", tmp_path / "data", input=BACKUP.read_bytes())
    assert restored.returncode == 0, restored.stderr
    again = tiepoint("backup", "/dev/stdout", "--data", tmp_path / "data").stdout
    archive = zipfile.ZipFile(BytesIO(again))
    assert (again[:2], again[-22:-18], archive.testzip()) == (b"PK", b"PK\x05\x06", None), "nothing before or after"
    assert json.loads(archive.read("backup.json"))["database"]

    station = json.loads(tiepoint("audit", "--json", "--data", tmp_path / "data").stdout)["stations"][0]["station"]
    exported = tiepoint("audit", station, "--json", "--export", "-", "--data", tmp_path / "data")
    verified = json.loads(tiepoint("verify", "-", "--json", input=gzip.compress(exported.stdout)).stdout)
    assert verified["chain"]["damage"] == []
    assert verified["commands"] == json.loads(exported.stderr[exported.stderr.index(b"{") :])["commands"] != []


def test_a_new_station_file_and_a_forecast_arrive_alone(tmp_path):
    assert tomllib.loads(tiepoint("init", "-", cwd=tmp_path).stdout.decode())["id"] == "station"
    hours = (f"2027-01-{1 + hour // 24:02}T{hour % 24:02}:00Z,{hour % 24}\n" for hour in range(24 * 28))
    (tmp_path / "past.csv").write_text("start,kw\n" + "".join(hours))
    forecast = ("forecast", "past.csv", "--power-kw", "30", "--output")
    assert tiepoint(*forecast, "file", cwd=tmp_path).returncode == 0
    assert tiepoint(*forecast, "-", cwd=tmp_path).stdout == (tmp_path / "file").read_bytes()


def test_what_could_not_arrive_whole_is_refused(tmp_path):
    both = tiepoint("verify", EVIDENCE, "--csv", "-", "--html", "/dev/stdout")
    assert (both.returncode, both.stdout, b"only one file" in both.stderr) == (2, b"", True)
    failed = tiepoint("backup", "-", "--data", tmp_path / "none")
    assert (failed.returncode, failed.stdout) == (2, b"")
    cut_off = tiepoint("restore", "-", "--data", tmp_path / "new", input=BACKUP.read_bytes()[:-100])
    assert (cut_off.returncode, b"standard input is not a whole file" in cut_off.stderr) == (2, True)
    terminal = pty.openpty()
    try:
        assert b"a terminal would spoil" in tiepoint("backup", "-", "--data", tmp_path, stdout=terminal[1]).stderr
    finally:
        for end in terminal:
            os.close(end)


def test_a_link_stays_a_link_and_a_failure_leaves_the_earlier_file(tmp_path):
    (link := tmp_path / "latest").symlink_to(target := tmp_path / "report")
    with writing(link, "--html") as draft:
        draft.write_text("whole")
    with pytest.raises(BadInputError, match="cannot write"), writing(link, "--html") as draft:
        (draft / "no folder").write_text("half")
    assert (link.is_symlink(), target.read_text(), len(list(tmp_path.iterdir()))) == (True, "whole", 2)
