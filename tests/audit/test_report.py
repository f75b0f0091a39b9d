import csv
import io
import os
import shutil
import subprocess

import pytest

from tests.audit.story import Story, a_good_day
from tiepoint.audit.examine import examine
from tiepoint.audit.report.page import station_page
from tiepoint.audit.report.sheet import sheet
from tiepoint.audit.report.trace import PowerTrace
from tiepoint_proto.events import CommandRefused

HOSTILE = '=1+1;=2+2 <img src=x onerror="document.title=1">'


def hostile_story():
    story = Story()
    story.limit(400, HOSTILE)
    story.post(CommandRefused("trader", HOSTILE))
    story.meter(-3, 10)
    return story


async def test_users_text_stays_text_in_the_page_and_the_spreadsheet():
    examined = await examine(hostile_story().reading())
    page, table = station_page(examined), sheet([examined.audit]).decode("utf-8-sig")
    assert ("<img" in page, "&lt;img" in page) == (False, True)
    for separator in ",;":
        cells = [cell for row in csv.reader(io.StringIO(table), delimiter=separator) for cell in row]
        assert [cell for cell in cells if cell.startswith(("=", "+", "@"))] == []
    assert next(row["party"] for row in csv.DictReader(io.StringIO(table)) if row["kind"] == "command")[:4] == "'=1+"


async def test_the_spreadsheet_has_a_row_for_each_command_with_its_stages():
    rows = list(csv.DictReader(io.StringIO(sheet([await a_good_day().audit()]).decode("utf-8-sig"))))
    first = next(row for row in rows if row["kind"] == "command")
    assert (first["from"], first["ioa"], first["reached_after_s"]) == ("2026-06-01T10:01:40.004Z", "302", "3.037")
    assert [sum(row["kind"] == kind for row in rows) for kind in ("verdict", "command", "limit")] == [1, 4, 5]


def test_a_long_chart_keeps_a_peak_of_one_sample():
    trace = PowerTrace(0)
    for second in range(100_000):
        trace.add(second, 1500 if second == 777 else 1000)
    assert len(trace.buckets) <= 1600
    assert trace.buckets[int(777 / trace.width_s)] == [1000, 1500]


@pytest.mark.skipif(not (shutil.which("chromium") and shutil.which("pdftotext")), reason="needs chromium and pdftotext")
async def test_the_page_prints_from_a_browser_with_nothing_from_outside(tmp_path):
    page = station_page(await examine(a_good_day().reading()))
    assert not any(outside in page for outside in ("<script", "src=", "://", "<link"))
    (tmp_path / "report.html").write_text(page)
    quiet = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-sync"]
    quiet += [
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    printing = [f"--user-data-dir={tmp_path / 'profile'}", f"--print-to-pdf={tmp_path / 'report.pdf'}"]
    subprocess.run(
        ["chromium", "--headless", *quiet, *printing, tmp_path / "report.html"], check=True, capture_output=True
    )
    text = subprocess.run(["pdftotext", "-layout", tmp_path / "report.pdf", "-"], capture_output=True, text=True).stdout
    assert (text.count("Reached at the meter"), text.count("Acknowledged by the master")) == (2, 2)
    assert all(words in text for words in ("Audit of demo", "Tolerance: 0.5 %", "operator (1000 kW)"))
