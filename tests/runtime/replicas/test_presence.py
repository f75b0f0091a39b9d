"""Who loses a lease before it runs out, on a real bus with a service's own rights."""

import asyncio
import contextlib

import pytest

from tests.iec104 import until
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet import heartbeats
from tiepoint.runtime.fleet.heartbeats import Heartbeat
from tiepoint.runtime.replicas import presence
from tiepoint.stack.embedded import url_of_service
from tiepoint_proto.events import Lane
from tiepoint_proto.subjects import lease_subject


def replica(name, shows_presence=True):
    return Heartbeat(service="devices", replica=name, shows_presence=shows_presence)


@pytest.fixture
async def connect(nats, rig):
    await (await rig.join()).bus.head()  # Sets the streams up.
    async with contextlib.AsyncExitStack() as stack:
        yield lambda: stack.enter_async_context(Bus(url_of_service(nats.url, "devices"), "devices").reached())


async def leases_once_the_dead_has_lost_its(bus, others):
    """Another one dies after these have been watched for a while, so they have had their turn before it."""
    dead, ended = replica("dead"), asyncio.Event()
    watching = asyncio.create_task(presence.watch(bus, lambda: others, ended.set))
    await asyncio.sleep(0.6)
    await heartbeats.renew(bus, dead)
    others.append(dead)

    async def it_is_ended():
        """A lease that has only run out leaves no message."""
        last = await bus.last(lease_subject("devices", "dead"), Lane.LEASES)
        return last is not None and last.body == b""

    try:
        await until(it_is_ended)
        await ended.wait()
    finally:
        watching.cancel()
    found = [await bus.last(lease_subject("devices", each.replica), Lane.LEASES) for each in others]
    return [each.replica for each, last in zip(others, found, strict=True) if last is None or last.body]


async def test_only_a_closed_connection_ends_a_lease_early(connect):
    """None of them renews. One that is busy or frozen is as silent as this one that is still connected."""
    bus, busy_bus = await connect(), await connect()
    busy, of_the_first_release = replica("busy"), replica("old", shows_presence=False)
    assert await presence.show(busy_bus, "devices", "busy")
    for each in (busy, of_the_first_release):
        await heartbeats.renew(busy_bus, each)
    assert await leases_once_the_dead_has_lost_its(bus, [busy, of_the_first_release]) == ["busy", "old"]


async def test_a_replica_finds_out_that_the_bus_refuses_its_presence(connect):
    assert not await presence.show(await connect(), "gateway", "with-the-rights-of-devices")


async def test_a_replica_that_renews_keeps_its_lease_although_it_seems_absent(connect):
    """As in a cluster that is split, where a subscription is not known everywhere."""
    bus, far = await connect(), replica("far")
    request = bus.request

    async def after_a_renewal(subject, body, within_s, headers=None):
        if subject.endswith("presence.devices.far"):
            await heartbeats.renew(bus, far)
        return await request(subject, body, within_s, headers)

    bus.request = after_a_renewal
    assert await leases_once_the_dead_has_lost_its(bus, [far]) == ["far"]
