"""What a sample tells an aggregator, and the audit, of each asset."""

from collections.abc import Iterable, Mapping

from tiepoint.devices.equipment.load import Load
from tiepoint.devices.equipment.poller import Poller
from tiepoint.devices.process_image import InverterState
from tiepoint_proto.market import Asset
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import Control

_FRESH_S = 2.0
"""A reserve must move within seconds, which is sooner than a device is called unreachable."""


def assets_to_sample(station: Station) -> tuple[Asset, ...]:
    """All for an aggregator. The loads alone where only the grid operator can have them shed."""
    if station.services:
        return tuple(Asset)
    can_shed = any(point.control is Control.SHED_PERCENT for point in station.profile.points)
    return (Asset.LOADS,) if can_shed else ()


def of_the_assets(
    station: Station,
    assets: Iterable[Asset],
    devices: Mapping[str, Poller],
    states: Mapping[str, InverterState],
    now: float,
) -> dict[str, float]:
    """The rating that is in service, and the power: for loads, what is shed."""
    found: dict[str, float] = {}
    for asset in assets:
        ratings_kw, powers_kw = [], []
        for device in (members := station.devices_of(asset)):
            poller, state = devices[device.id], states.get(device.id)
            if not poller.read_at or now - poller.read_at.mono > _FRESH_S:
                continue
            if isinstance(poller, Load) and poller.is_shed is not None:
                ratings_kw.append(device.rated_kw or 0)
                powers_kw.append(ratings_kw[-1] * poller.is_shed)
            elif state and state.p_kw is not None:
                ratings_kw.append(state.rated_kw * (state.controllable and state.running))
                powers_kw.append(state.p_kw)
        found |= {f"rating:{asset}": sum(ratings_kw, 0.0)} if members else {}
        found |= {f"given:{asset}": round(sum(powers_kw), 1)} if powers_kw else {}
    return found
