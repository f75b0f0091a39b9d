"""The least that polling a fleet costs: pymodbus's own client sends Tiepoint's requests, and drops the answers."""

import asyncio
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import uvloop
from pymodbus.client import AsyncModbusTcpClient

from tiepoint.devices.equipment.field import Field

READS = {
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
    "holding": "read_holding_registers",
    "input": "read_input_registers",
}


async def cpu_s_a_poll(stations, poll_s, for_s):
    """Of a process of its own, for one poll of all of a station's devices. The stations must be alike."""
    requests = await requests_of_a_poll(stations[0])
    fleet = [[(device.address.host_port, device.unit) for device in station.devices] for station in stations]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return await asyncio.get_running_loop().run_in_executor(pool, measure, fleet, requests, poll_s, for_s)


async def requests_of_a_poll(station):
    """For each device, the table, address and count of each read."""
    with Field().devices(station, print) as devices:
        for device in devices.values():
            await device.poll()
        plans = [device.unit.plan(device.polled_registers()) for device in devices.values()]
    return [[(block.table, block.span.start, len(block.span)) for block in plan] for plan in plans]


def measure(fleet, requests, poll_s, for_s):
    rounds = max(1, round(for_s / poll_s))

    async def poll(devices, clients):
        began = time.monotonic()
        for number in range(1, rounds + 1):
            for (place, unit), reads in zip(devices, requests, strict=True):
                for table, address, count in reads:
                    reply = await getattr(clients[place], READS[table])(address, count=count, device_id=unit)
                    assert not reply.isError()
            await asyncio.sleep(began + number * poll_s - time.monotonic())

    async def main():
        places = {place for devices in fleet for place, _ in devices}
        clients = {place: AsyncModbusTcpClient(place.host, port=place.port, timeout=30) for place in places}
        for client in clients.values():
            assert await client.connect()
        before_s = time.process_time()
        await asyncio.gather(*(poll(devices, clients) for devices in fleet))
        return (time.process_time() - before_s) / (rounds * len(fleet))

    return uvloop.run(main())
