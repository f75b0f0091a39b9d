"""When the service refreshes the measurements, on simulated time."""

import asyncio

from tests.stations import make_station
from tiepoint.runtime.log.station_log import StationLog, unfenced_log
from tiepoint.simulator.scenarios import virtual_time
from tiepoint.simulator.scenarios.memory_bus import MemoryBus, MemoryServer
from tiepoint.simulator.scenarios.services import Process, kill
from tiepoint.telemetry import service as telemetry
from tiepoint_proto.events import DeviceChanged, MeasurementsRefreshed


def test_a_run_of_device_events_neither_adds_refreshes_nor_puts_them_off(monkeypatch):
    station, told = make_station(), []

    async def tell(_log, event):
        told.append(type(event))

    async def story():
        server = MemoryServer()
        process = Process("telemetry", telemetry.service, station, server, None)
        process.start()
        devices = unfenced_log(MemoryBus(server, "devices"), station.id)
        await asyncio.sleep(20)
        told.clear()
        for _ in range(120):
            await devices.post(DeviceChanged("meter", None)).stored
            await asyncio.sleep(0.1)
        await kill(process)

    monkeypatch.setattr(StationLog, "tell", tell)
    virtual_time.run(story())
    assert 9 <= told.count(MeasurementsRefreshed) <= 11
