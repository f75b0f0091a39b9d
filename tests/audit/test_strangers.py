"""What a stranger can rely on in an evidence file: what is signed, and with time stamps what was witnessed."""

import asyncio
import contextlib
import json
import subprocess
from datetime import UTC, datetime, timedelta

import pytest
from rfc3161_client import HashAlgorithm, TimestampRequestBuilder

from tests.audit.story import PUBLIC, Story
from tests.audit.test_stored import after, through_a_file
from tests.iec104 import until
from tests.system.stack import tiepoint
from tiepoint.audit.evidence.file import EvidenceFile
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.evidence.stamps import load_authorities, time_of
from tiepoint.audit.examine import examine
from tiepoint.audit.stamper import Stamper
from tiepoint.audit.store import stored
from tiepoint_proto import events
from tiepoint_proto.events import CheckpointWitnessed, Lane

CONFIGURATION = """
[tsa]
default_tsa = own
[own]
serial = serial
signer_cert = stamper.pem
signer_key = stamper.key
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha256, sha512
"""


class Authority:
    """`openssl ts`, under a root of its own."""

    def __init__(self, folder):
        self.folder, self.root = folder, folder / "root.pem"
        folder.mkdir()
        (folder / "tsa.cnf").write_text(CONFIGURATION)
        (folder / "serial").write_text("01")
        new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        self._openssl(f"{new} -keyout root.key -out root.pem -subj /CN=root")
        usage = "-addext extendedKeyUsage=critical,timeStamping -addext basicConstraints=CA:FALSE"
        self._openssl(
            f"{new} -keyout stamper.key -out stamper.pem -subj /CN=stamper -CA root.pem -CAkey root.key {usage}"
        )

    def answer(self, request):
        (self.folder / "request").write_bytes(request)
        return self._openssl("ts -reply -config tsa.cnf -queryfile request")

    def stamps(self, story):
        story.sign()
        response = self.answer(
            TimestampRequestBuilder()
            .data(story.signed[-1].whole)
            .hash_algorithm(HashAlgorithm.SHA256)
            .build()
            .as_bytes()
        )
        story.post(CheckpointWitnessed(story.closing_number, response))

    @contextlib.asynccontextmanager
    async def serving(self, status=200):
        async def serve(reader, writer):
            head = (await reader.readuntil(b"\r\n\r\n")).lower()
            body = self.answer(await reader.readexactly(int(head.split(b"content-length: ")[1].split()[0])))
            writer.write(b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n%s" % (status, len(body), body))
            writer.close()

        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/"

    def _openssl(self, arguments):
        return subprocess.run(["openssl", *arguments.split()], cwd=self.folder, capture_output=True, check=True).stdout


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "authority")


def with_header(path, **question):
    lines = path.read_text().splitlines()
    header = json.loads(lines[1].removeprefix("header "))
    header["question"] |= question
    path.write_text("\n".join([lines[0], f"header {json.dumps(header)}", *lines[2:]]))
    return path


async def judged(path, *roots):
    file = EvidenceFile(path)
    return (await examine(Reading(file, file.header.question, [PUBLIC], authorities=load_authorities(roots)))).audit


async def test_verify_takes_no_tolerance_from_the_file_and_says_when_no_key_was_given(tmp_path):
    story = Story()
    story.limit(500)
    story.meter(1800, 70)
    done = tiepoint("verify", with_header(await story.export(tmp_path / "file"), tolerance_percent=70))
    assert (done.returncode, "Verdict: fail" in done.stdout, "other tolerances" in done.stderr) == (1, True, True)
    assert done.stdout.splitlines()[1] == "NOTE: No key was given, so anyone could have signed this record."


@pytest.mark.parametrize("claimed", [{"from": after(0).isoformat()}, {"to": after(3000).isoformat()}])
async def test_a_file_that_claims_more_time_than_it_signs_is_no_pass(db, tmp_path, claimed):
    story = Story()
    story.meter(1800, 3000)
    await story.store(db)
    assert (await through_a_file(db, tmp_path / "file", after(1000), after(2000))).verdict == "pass"
    audit = await judged(with_header(tmp_path / "file", **claimed))
    assert (audit.verdict, after(900) < audit.start, audit.end < after(2100)) == ("unproven", True, True)
    assert "outside what is signed" in audit.reasons[0]


@pytest.mark.parametrize(
    ("age", "by_another", "unstamped_s", "doubt"),
    [
        (timedelta(minutes=2), False, 0, None),
        (timedelta(minutes=2), True, 0, "no stamp"),
        (timedelta(minutes=2), False, 20, "no stamp"),
        (timedelta(days=30), False, 0, "more than a day later"),
    ],
)
async def test_with_an_authority_only_what_it_stamped_in_time_passes(
    authority, tmp_path, age, by_another, unstamped_s, doubt
):
    story = Story(datetime.now(UTC) - age)
    story.meter(1800, 90)
    (Authority(tmp_path / "another") if by_another else authority).stamps(story)
    story.meter(1800, unstamped_s)
    path = await story.export(tmp_path / "file")
    audit = await judged(path, authority.root)
    assert [doubt in each.why for each in audit.doubts] == [True] * bool(doubt)
    assert doubt or 115 < audit.chain.longest_unwitnessed_s < 180
    assert tiepoint("verify", path, "--key", PUBLIC, "--authority", authority.root).returncode == bool(doubt)
    assert ((unchecked := await judged(path)).verdict, unchecked.chain.stamps) == ("pass", 1)


async def test_a_stamp_does_not_fit_a_past_that_the_keys_holder_has_rewritten(authority, tmp_path):
    start = datetime.now(UTC) - timedelta(minutes=2)
    true, rewritten = Story(start), Story(start)
    for story, kw in (true, 1800), (rewritten, 500):
        story.limit(500)
        story.meter(kw, 90)
    authority.stamps(true)
    rewritten.sign()
    rewritten.post(events.decode(true.chains[Lane.LOG][-1][1]).event)
    path = await rewritten.export(tmp_path / "file")
    assert ((await judged(path)).verdict, (await judged(path, authority.root)).verdict) == ("pass", "unproven")


async def test_the_stamper_gets_a_stamp_once_the_authority_is_back(authority, rig, db, db_url):
    story, log = Story(), await rig.join()
    await story.store(db)
    async with authority.serving(status=503) as url:
        assert not await Stamper(url, db_url, rig.bus).stamp_all()
    assert not await Stamper(url, db_url, rig.bus).stamp_all()
    async with authority.serving() as url:
        assert await Stamper(url, db_url, rig.bus).stamp_all()
    witnessed = (await until(lambda: log.latest(CheckpointWitnessed))).event
    checkpoint, signed = await stored.latest_checkpoint(db, "demo")
    stamped_at = time_of(witnessed.response, bytes.fromhex(signed.digest), load_authorities([authority.root]))
    assert (witnessed.checkpoint, abs(stamped_at - datetime.now(UTC)) < timedelta(minutes=2)) == (
        checkpoint.number,
        True,
    )
