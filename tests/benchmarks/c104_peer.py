"""The baselines that c104 gives, in a process of its own: `round-trip` in seconds, or `memory` in MB a station."""

import os
import resource
import sys
import time
from pathlib import Path
from statistics import median

import c104

from tiepoint.runtime.sockets import free_port
from tiepoint_proto.station_file import stand_in


def accept(point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage) -> c104.ResponseState:
    return c104.ResponseState.SUCCESS


def serve(port):
    server = c104.Server(ip="127.0.0.1", port=port)
    station = server.add_station(common_address=1)
    for point in stand_in("hedno").profile.points:
        added = station.add_point(io_address=point.ioa, type=getattr(c104.Type, point.type))
        if point.control:
            added.on_receive(callable=accept)
    server.start()
    return server


def round_trip():
    server, client = serve(port := free_port()), c104.Client()
    connection = client.add_connection(ip="127.0.0.1", port=port, init=c104.Init.MUTED)
    point = connection.add_station(common_address=1).add_point(io_address=301, type=c104.Type.C_SE_NB_1)
    client.start()
    while connection.state != c104.ConnectionState.OPEN:
        if connection.state == c104.ConnectionState.OPEN_MUTED:
            connection.unmute()
        time.sleep(0.1)
    took_s = []
    for count in range(200):
        time.sleep(0.02)
        point.value, began = c104.Int16(count), time.perf_counter()
        assert point.transmit(cause=c104.Cot.ACTIVATION)
        took_s.append(time.perf_counter() - began)
    assert server.is_running
    return median(took_s)


def memory():
    def resident_mb():
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20

    servers, before = [serve(free_port())], resident_mb()
    servers += [serve(free_port()) for _ in range(199)]
    time.sleep(2)
    return (resident_mb() - before) / 199


if __name__ == "__main__":
    print({"round-trip": round_trip, "memory": memory}[sys.argv[1]](), flush=True)
    os._exit(0)  # c104 takes seconds to stop each server.
