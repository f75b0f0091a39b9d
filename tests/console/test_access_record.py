from tests.iec104 import until
from tiepoint.runtime.fleet import access
from tiepoint.runtime.fleet.access import SignedIn, TokenMade, TokenRevoked
from tiepoint_proto import events
from tiepoint_proto.events import AccessChanged


async def test_sign_ins_and_changes_of_tokens_join_the_log_of_the_stations_that_they_reach_once_and_without_hashes(rig):
    log = await rig.join()
    for name, station in ("Night shift", "demo"), ("Elsewhere", "other"):
        made = TokenMade(by="root", name=name, sha256=f"secret of {station}", role="viewer", stations=(station,))
        await access.post(rig.bus, made)
    await rig.run("console")
    await access.post(
        rig.bus, SignedIn(by="Night shift", sha256="secret", token_sha256="secret of demo", until=made.at)
    )
    await until(lambda: has(log, 2))
    await rig.stop("console")
    await access.post(rig.bus, TokenRevoked(by="root", name="Night shift"))
    await rig.run("console")
    recorded = await until(lambda: has(log, 3))
    assert [(each.event.change, each.event.token) for each in recorded] == [
        (change, "Night shift") for change in ("token_made", "signed_in", "token_revoked")
    ]
    assert not any(b"secret" in events.encode(each.envelope) for each in recorded)


async def has(log, count):
    return len(recorded := await log.since([AccessChanged], 0)) >= count and recorded
