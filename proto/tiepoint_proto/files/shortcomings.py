"""Where a station's wiring cannot give what its profile asks for. `tiepoint check` warns of these."""

from collections.abc import Iterator

from tiepoint_proto.files.device_file import input_of
from tiepoint_proto.profile import FROM_THE_WEATHER, Point, Technology
from tiepoint_proto.station import Device, Station
from tiepoint_proto.vocabulary import CONTACTS, Control, Signal

_SWITCHES: dict[Signal | None, str] = {Signal.BREAKER_POSITION: "breaker", Signal.EARTHING_POSITION: "earthing"}


def shortcomings(station: Station) -> Iterator[str]:
    profile = station.profile
    contacts = {point.ioa: _contacts_of(point, station) for point in profile.points if point.is_status}
    if profile.time_tags_within and (polled := [ioa for ioa, names in contacts.items() if names]):
        yield (
            f"the time tags of {_listed(polled)} come from polling, up to {1000 * station.plant.poll_every:g} ms late; "
            f"the grid code asks for ±{1000 * profile.time_tags_within:g} ms"
        )
    double_points = [point.ioa for point in profile.points if point.type.startswith("M_DP")]
    if single := [ioa for ioa in double_points if 0 < len(contacts[ioa]) < profile.contacts_per_switch]:
        yield f"the positions on {_listed(single)} come from one contact; the grid code asks for two on each switch"
    keeps_a_reserve = profile.follows_set_point and profile.offers(Control.FSM_ON) and station.frequency.reserve_percent
    if keeps_a_reserve and not all(_has_its_weather_measured(each, station) for each in station.devices):
        yield (
            "nothing measures the available power, so FCR's range is kept by the output alone, and cannot be proven; "
            "wire available_power, or for PV irradiance with plant.pv_peak_kw"
        )
    if profile.percent_of == "installed" and station.stated_installed_kw is None:
        yield (
            "the installed power is not stated, so max_power_kw stands for it until every unit has told its rating, "
            "and in the choice of points and scales; give each unit rated_kw, or give plant.sources"
        )


def _contacts_of(point: Point, station: Station) -> list[str]:
    wired = [name for device in station.devices for name in station.signals_of(device)]
    if point.signal in CONTACTS:
        return [name for name in wired if name == point.signal]
    feeds = _SWITCHES.get(point.signal, point.input)
    return [name for name in wired if feeds and input_of(name, [feeds])]


def _has_its_weather_measured(device: Device, station: Station) -> bool:
    source = station.source_of(device)
    if not device.produces or source not in FROM_THE_WEATHER or Signal.AVAILABLE_POWER in station.signals_of(device):
        return True
    return bool(source is Technology.PV and station.plant.pv_peak_kw and station.wired(Signal.IRRADIANCE))


def _listed(addresses: list[int]) -> str:
    return ", ".join(map(str, addresses))
