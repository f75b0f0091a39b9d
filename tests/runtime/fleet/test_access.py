"""Each service's user on the bus, and the URLs that name it."""

import asyncio
import json

import nats as client
import pytest

from tests.iec104 import until
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.urls import nats_urls
from tiepoint.stack.embedded import url_of_service
from tiepoint_proto.errors import BadInputError

FORBIDDEN = [
    ("gateway", "tiepoint.demo.target_decided"),
    ("console", "tiepoint.demo.command_received"),
    ("telemetry", "tiepoint.demo.command_confirmed"),
    ("audit", "tiepoint.demo.command_confirmed"),
    ("watchdog", "tiepoint.demo.trip_requested"),
    ("arbiter", "tiepoint-settings.demo"),
    ("arbiter", "$KV.TIEPOINT_LEASES.devices.x"),
    ("devices", "$JS.API.STREAM.PURGE.TIEPOINT_LOG"),
    ("audit", "$JS.API.STREAM.DELETE.TIEPOINT_LOG"),
]


async def test_a_service_can_publish_only_what_is_its_own(rig):
    await rig.join()
    await rig.bus.head()
    for service, subject in FORBIDDEN:
        errors = []

        async def note(error, errors=errors):
            errors.append(str(error))

        connection = await client.connect(url_of_service(rig.nats.url, service), error_cb=note)
        await connection.publish(subject, b"{}")
        assert "permissions violation" in (await until(lambda errors=errors: errors))[0]
        await connection.close()
    assert await rig.bus.head() == 0


async def test_a_password_in_a_file_may_hold_any_letter(nats, tmp_path):
    password, config = "p@ss:/?#%41, φ", json.loads((file := tmp_path / "bus/data/nats.conf").read_text())
    config["authorization"]["users"][0]["password"] = password
    file.write_text(json.dumps(config, ensure_ascii=False), encoding="utf-8")
    await nats.child.stop()
    await nats.start()
    (secret := tmp_path / "password").write_text(f"{password}\r\n", encoding="utf-8-sig")
    async with Bus(url := f"nats://tiepoint@127.0.0.1:{nats.port}?password_file={secret}", "test").reached() as bus:
        assert await bus.head() == 0
    secret.write_text("guess")
    with pytest.raises(BadInputError, match="Authorization Violation") as refusal:
        async with Bus(url, "test").reached(within_s=3):
            pass
    assert "guess" not in str(refusal.value)


def test_a_clusters_servers_share_the_first_ones_user():
    assert nats_urls("tls://me:pw@a:1, b:2?ca=x")[0] == ["tls://me:pw@a:1", "tls://me:pw@b:2"]


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("127.0.0.1:4222", "must look like"),
        ("nats://me:secret@127.0.0.1:port", "must look like"),
        ("nats://me@127.0.0.1?password=secret", "unknown option 'password'"),
        ("nats://me@127.0.0.1?password_file=/no/such", "cannot read the secret in /no/such"),
        ("tls://me:secret@127.0.0.1?ca=/no/such", "cannot use /no/such"),
    ],
)
def test_a_bad_url_is_named_without_its_password(url, message):
    with pytest.raises(BadInputError, match=message) as refusal:
        Bus(url, "test")
    assert ":secret" not in str(refusal.value)


async def test_a_server_that_is_too_old_is_named_and_asked_for_nothing():
    heard = []

    async def old_nats(reader, writer):
        writer.write(b'INFO {"server_id":"x","version":"2.9.10","max_payload":1048576,"headers":true}\r\n')
        async for line in reader:
            heard.append(line.split()[0])
            writer.write(b"PONG\r\n" * line.startswith(b"PING"))
        writer.close()

    async with await asyncio.start_server(old_nats, "127.0.0.1", 0) as server:
        with pytest.raises(BadInputError, match=r"is NATS 2\.9, .* use 2\.12 or later"):
            async with Bus(f"nats://127.0.0.1:{server.sockets[0].getsockname()[1]}", "test").running() as bus:
                await bus.head()
    assert set(heard) == {b"CONNECT", b"PING"}
