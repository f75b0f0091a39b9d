import asyncio
import contextlib
from collections import Counter
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.iec104 import until
from tiepoint.runtime.bus.streams import LEASE_S
from tiepoint.runtime.fleet import heartbeats
from tiepoint.runtime.fleet.heartbeats import Heartbeat
from tiepoint.runtime.log.station_log import StationLogs
from tiepoint.runtime.replicas.leases import Lease, should_hold
from tiepoint.runtime.replicas.replica import Replica
from tiepoint.runtime.replicas.station_runner import StationRunner
from tiepoint.runtime.service import Context, Service

STATIONS = [f"plant-{number}" for number in range(600)]


def replica(name, **state):
    return Heartbeat(service="gateway", replica=name, seed=name, **{"steady": True} | state)


def takers(station, replicas):
    return [me.replica for me in replicas if should_hold(station, me, [each for each in replicas if each is not me])]


@given(st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=5), st.sampled_from(STATIONS))
def test_a_free_station_has_exactly_one_taker_and_an_able_one_if_there_is_any(states, station):
    replicas = [
        replica(str(n), steady=steady, unable=frozenset([station] * unable))
        for n, (steady, unable) in enumerate(states)
    ]
    (taker,) = takers(station, replicas)
    assert not replicas[int(taker)].unable or all(each.unable for each in replicas)


def test_shares_are_even_and_a_replica_that_goes_moves_only_its_own():
    three = [replica(name) for name in "abc"]
    before, after = ({name: takers(name, each)[0] for name in STATIONS} for each in (three, three[:2]))
    assert all(160 < count < 240 for count in Counter(before.values()).values())
    assert {before[name] for name in STATIONS if before[name] != after[name]} == {"c"}


def test_a_station_is_given_up_before_it_is_taken_and_only_to_a_steady_replica():
    station = next(name for name in STATIONS if takers(name, [replica("a"), replica("b")]) == ["b"])
    holder = replica("a", ready=frozenset([station]))
    assert takers(station, [holder, replica("b", steady=False)]) == ["a"]
    assert takers(station, [holder, replica("b")]) == []
    assert takers(station, [holder, replica("b", unable=frozenset([station]))]) == ["a"]


def test_a_station_follows_its_address():
    station = frozenset(["plant-0"])
    for holder, other in ("ab", "ba"):
        lost_it = replica(holder, ready=station, unable=station)
        assert takers("plant-0", [lost_it, replica(other)]) == []
        assert takers("plant-0", [replace(lost_it, ready=frozenset()), replica(other)]) == [other]


def test_a_replica_stops_acting_before_its_lease_can_have_run_out():
    lease = Lease()
    assert not lease.holds(0)
    lease.renewed(asked_at=10)
    assert (lease.holds(12), lease.holds(10 + LEASE_S - 0.5)) == (True, False)


def test_it_goes_on_without_the_bus_but_not_straight_after_standing_still():
    lease = Lease()
    lease.renewed(asked_at=0)
    for now in range(2, 100, 2):
        assert lease.holds(now)
        lease.unanswered(now)
    acts = []
    for now in (200, 202, 204):
        lease.unanswered(now)
        acts.append(lease.holds(now))
    assert acts == [False, False, True]


def test_a_replica_that_stood_still_does_not_report_that_as_a_stall_of_the_bus():
    """`up` would restart NATS for it."""
    one = Replica("devices", Service(), Context(SimpleNamespace(stalled_s=17), http=None))
    one._lease.renewed(asked_at=100)
    assert [one._heartbeat(now).stalled_s for now in (101, 117)] == [17, 0]


async def test_a_lease_that_a_restarted_server_forgot_is_waited_for(rig):
    await rig.join()
    asking = asyncio.create_task(heartbeats.still_holds(rig.bus, "devices", "a", "plant-0"))
    assert not (await asyncio.wait([asking], timeout=0.3))[0]
    await heartbeats.renew(rig.bus, Heartbeat(service="devices", replica="a", ready=frozenset(["plant-0"])))
    assert await asking
    await heartbeats.release(rig.bus, "devices", "a")
    assert not await heartbeats.still_holds(rig.bus, "devices", "a", "plant-0")
    assert not await heartbeats.still_holds(rig.bus, "devices", "never-heard-of", "plant-0")


async def test_a_station_stays_ready_in_the_instant_when_one_of_its_timeouts_runs_out(rig):
    """A heartbeat taken then must not tell the operator of a fault."""

    async def serve(station, log):
        log.ready = True
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0.001):
                    await asyncio.Future()

    await rig.join()
    rig.callback(asyncio.create_task((logs := StationLogs(rig.bus, [])).run()).cancel)
    runner, leased = StationRunner("arbiter", "one", Service(serve), rig.station, logs, False), asyncio.Event()
    leased.set()
    rig.callback(asyncio.create_task(runner.run(leased)).cancel)
    await until(lambda: runner.ready)
    assert all([await asyncio.sleep(0, runner.ready) for _ in range(20_000)])
