"""A simulated plant for each of several stations."""

from collections.abc import Iterable, Sequence

from tiepoint.simulator import faults
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.station import Station
from tiepoint_proto.values import Endpoint


class SimulatedFleet:
    """The sites by their stations' ids. Each has its own servers, so no two can have devices at one address."""

    def __init__(self, stations: Sequence[Station]) -> None:
        users: dict[Endpoint, str] = {}
        for station in stations:
            for device in station.devices:
                if (first := users.setdefault(device.address, station.id)) != station.id:
                    raise BadInputError(
                        f"the stations {first} and {station.id} both have devices at {device.address}; "
                        "to simulate them, give each its own port"
                    )
        self.sites = {station.id: SimulatedSite(station) for station in stations}

    def schedule(self, texts: Iterable[str]) -> None:
        """Each is `STATION/DEVICE:FAULT`. With one station, its id can be left out."""
        for text in texts:
            name = text.partition(":")[0].rpartition("/")[0]
            if not name and len(self.sites) > 1:
                raise BadInputError(f"--fault {text}: name the station too, as in {next(iter(self.sites))}/{text}")
            site = self.sites[choose(name, self.sites, "--fault", "station") if name else next(iter(self.sites))]
            faults.schedule(site, [text.removeprefix(f"{name}/")])
