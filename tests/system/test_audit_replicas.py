"""Three audit replicas, each a process, while thirty stations post events without a pause."""

import asyncio
import contextlib
import itertools
import signal

import pytest

from tests.audit.test_recorder import chained
from tests.iec104 import until
from tests.system.stack import TIEPOINT
from tiepoint.audit.evidence.chain import TABLES
from tiepoint.audit.evidence.checkpoints import load_key
from tiepoint.audit.store.follower import catch_up
from tiepoint.runtime.children import Child
from tiepoint.runtime.fleet.heartbeats import FLEET, leases
from tiepoint.runtime.log.station_log import unfenced_log
from tiepoint.stack.embedded import url_of_service
from tiepoint_proto import events
from tiepoint_proto.events import Lane, LinkChanged, Sampled
from tiepoint_proto.vocabulary import Signal

STATIONS = [f"plant-{number}" for number in range(30)]


class Load:
    def __init__(self, bus, db):
        self.logs, self.db, self.goes_on = [unfenced_log(bus, name) for name in STATIONS], db, True
        self.bodies = {(name, lane): [] for name in STATIONS for lane in TABLES}

    async def post(self):
        for kw in itertools.takewhile(lambda _: self.goes_on, range(3000)):
            event = Sampled({Signal.ACTIVE_POWER: kw}) if kw % 10 else LinkChanged(True, "")
            for posted in [log.post(event) for log in self.logs]:
                await posted.stored
                self.bodies[posted.envelope.station, event.lane].append(events.encode(posted.envelope))
            await asyncio.sleep(0.1)

    async def is_recorded(self):
        """Returns once every station's record has all that has been posted by now."""
        for (name, lane), count in [(chain, len(bodies)) for chain, bodies in self.bodies.items()]:
            has = f"SELECT count(*) >= $2 FROM tiepoint.{TABLES[lane]} WHERE station = $1"
            await until(lambda has=has, name=name, count=count: self.db.fetchval(has, name, count), 60)


@pytest.mark.slow(35)
async def test_killing_or_freezing_any_of_three_replicas_loses_and_repeats_nothing(rig, db, db_url, tmp_path):
    await rig.join()
    load_key(key := tmp_path / "key.pem")
    variables = {"TIEPOINT_NATS": url_of_service(rig.nats.url, "audit"), "TIEPOINT_DB": db_url}
    variables["TIEPOINT_SIGNING_KEY"] = str(key)
    replicas = [Child("audit", [TIEPOINT, "run", "audit"], variables, tmp_path / f"{n}.log") for n in range(3)]
    load = Load(rig.bus, db)
    posting = asyncio.create_task(load.post())
    rig.callback(posting.cancel)

    async def are_shared_by(count):
        shares = [each.ready for each in await leases(rig.bus, "audit")]
        return len(shares) == count and all(shares) and sorted(itertools.chain(*shares)) == sorted([FLEET, *STATIONS])

    for replica in replicas:
        replica.start()
        rig.push_async_callback(replica.stop)
    await until(lambda: are_shared_by(3), 90)
    await load.is_recorded()

    with contextlib.ExitStack() as frozen:
        frozen.callback(replicas[0].process.send_signal, signal.SIGCONT)
        replicas[0].process.send_signal(signal.SIGSTOP)
        await until(lambda: are_shared_by(2))
        await load.is_recorded()
    await until(lambda: are_shared_by(3))
    await catch_up(db, rig.bus)

    for replica in replicas:
        await load.is_recorded()
        replica.process.kill()
        await until(lambda: are_shared_by(2))
        await load.is_recorded()
        if replica is not replicas[-1]:
            replica.start()
            await until(lambda: are_shared_by(3), 90)

    load.goes_on = False
    await posting
    await load.is_recorded()
    assert len(load.bodies["plant-0", Lane.SAMPLES]) > 20
    for (name, lane), bodies in load.bodies.items():
        assert await chained(db, name, lane) == bodies
    assert not any("Traceback" in log.read_text() for log in tmp_path.glob("*.log"))
