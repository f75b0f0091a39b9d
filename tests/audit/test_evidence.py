import contextlib
import hashlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.audit.story import PUBLIC, Story, a_good_day
from tiepoint.audit.evidence.file import EvidenceFile
from tiepoint.audit.evidence.reading import DamagedError, Reading
from tiepoint.audit.examine import examine
from tiepoint.audit.report.page import station_page
from tiepoint_proto.errors import BadInputError


@pytest.fixture
async def file(tmp_path):
    return await a_good_day().export(tmp_path / "evidence.txt")


async def verify(file, trusted=()):
    evidence = EvidenceFile(file)
    return (await examine(Reading(evidence, evidence.header.question, trusted))).audit


def index_of(lines, start):
    return next(index for index, line in enumerate(lines) if line.startswith(start))


def edit(lines):
    index = index_of(lines, "samples 300 ")
    lines[index] = lines[index].replace("995", "994")


def edit_and_hash_again(lines):
    edit(lines)
    digest = bytes.fromhex(lines[index_of(lines, "samples 299 ")].split()[2])
    for index in range(index_of(lines, "samples 300 "), len(lines)):
        name, n, _, body = lines[index].split(" ", 3)
        digest = hashlib.sha256(digest + body.encode()).digest()
        lines[index] = f"{name} {n} {digest.hex()} {body}"


def remove(lines):
    del lines[index_of(lines, "events 8 ")]


def reorder(lines):
    index = index_of(lines, "events 8 ")
    lines[index : index + 2] = reversed(lines[index : index + 2])


def cut_off(lines):
    del lines[index_of(lines, "samples 2001 ") :]


def append(lines):
    _, n, digest, body = lines[-1].split(" ", 3)
    lines.append(f"samples {int(n) + 1} {hashlib.sha256(bytes.fromhex(digest) + body.encode()).hexdigest()} {body}")


def strip_the_signatures(lines):
    lines[:] = [line for line in lines if not line.startswith("checkpoint")]


def forge_a_checkpoint(lines):
    index = index_of(lines, "checkpoint") + 2
    lines[index] = lines[index].replace("2026", "2025")


def forge_the_last_checkpoint(lines):
    index = index_of(lines, "events 1 ") - 1
    lines[index] = lines[index].replace('"at":"2026', '"at":"2025')


@pytest.mark.parametrize(
    ("tamper", "found"),
    [
        (edit, "sample 300 was changed"),
        (edit_and_hash_again, "samples 251 to 310 are not those that were signed"),
        (remove, "event 8 is missing or out of place: 9 stands there"),
        (reorder, "event 8 is missing or out of place: 9 stands there"),
        (cut_off, "samples 2001 to 2280 are cut off"),
        (append, "samples 2281 to 2281 are under no signature"),
        (strip_the_signatures, "checkpoints 1 to 34 are cut off"),
        (forge_a_checkpoint, "checkpoint 3 does not match its signature"),
        (forge_the_last_checkpoint, "checkpoint 34 does not match its signature"),
    ],
)
async def test_tampering_is_found_and_located(file, tamper, found):
    lines = file.read_text().splitlines()
    tamper(lines)
    file.write_text("\n".join(lines))
    audit = await verify(file)
    assert (audit.verdict, audit.chain.damage[0]) == ("unproven", found)


async def test_an_untouched_file_gives_the_same_findings_however_it_travelled(file, tmp_path):
    expected = await a_good_day().audit()
    assert await verify(file) == expected
    assert await verify(await a_good_day().export(tmp_path / "evidence.gz")) == expected
    file.write_bytes(b"\xef\xbb\xbf" + file.read_bytes().replace(b"\n", b"\r\n") + b"\r\n")
    assert await verify(file) == expected


async def test_a_record_signed_by_another_key_is_not_trusted(file):
    assert (await verify(file, [PUBLIC])).verdict == "pass"
    assert (await verify(file, ["00" * 32])).chain.damage == [
        f"checkpoint 1 is signed by {PUBLIC}, which is not a trusted key"
    ]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: b"", "is not an evidence file"),
        (lambda data: data.replace(b"evidence 1", b"evidence 2", 1), "a format that this release does not know"),
        (lambda data: data.replace(b'"question"', b'"q"', 1), "its header, in line 2, is damaged"),
        (lambda data: data.replace(b"\nevents 3 ", b"\nevents x "), "line 39 is damaged"),
        (lambda data: data + data, "is damaged, cut off or out of place"),
    ],
)
async def test_a_file_that_cannot_be_read_gets_a_clear_message(file, spoil, message):
    file.write_bytes(spoil(file.read_bytes()))
    with pytest.raises(BadInputError, match=message):
        await verify(file)


async def test_a_compressed_file_that_ends_early_gets_a_clear_message(tmp_path):
    file = await a_good_day().export(tmp_path / "evidence.gz")
    file.write_bytes(file.read_bytes()[:-3000])
    with pytest.raises(BadInputError, match=r"line \d+ is damaged, cut off"):
        await verify(file)


async def test_the_checker_in_the_manual_needs_nothing_of_tiepoint(file):
    (program,) = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/evidence.md").read_text(), re.S)
    assert "import tiepoint" not in program

    def check():
        return subprocess.run([sys.executable, "-c", program, file, PUBLIC], capture_output=True, text=True)

    assert json.loads(check().stdout) == {"events": 21, "samples": 2280}
    lines = file.read_text().splitlines()
    edit_and_hash_again(lines)
    file.write_text("\n".join(lines))
    assert check().returncode == 1


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(2, 70), st.integers(0, 400), st.sampled_from([b"", b"7", b"9e300", b'"', b"\xff", b"\n"]))
async def test_no_change_of_a_byte_passes_or_crashes(tmp_path, line, column, byte):
    story = Story()
    story.limit(400)
    story.meter(400, 35)
    lines = (file := await story.export(tmp_path / "evidence")).read_bytes().split(b"\n")
    before, column = lines[line], column % len(lines[line])
    lines[line] = before[:column] + byte + before[column + 1 :]
    file.write_bytes(b"\n".join(lines))
    with contextlib.suppress(BadInputError, DamagedError):
        evidence = EvidenceFile(file)
        examined = await examine(Reading(evidence, evidence.header.question))
        assert examined.audit.verdict in station_page(examined)
        assert bool(examined.audit.chain.damage) == (lines[line] != before)
