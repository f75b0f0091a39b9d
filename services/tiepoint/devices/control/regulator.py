"""From the target and one cycle's readings to each inverter's set-point. Pure: time is an argument."""

from collections.abc import Mapping
from functools import partial
from statistics import fmean
from typing import NamedTuple

from tiepoint.devices.control.active import ActivePower
from tiepoint.devices.control.curves import Characteristic
from tiepoint.devices.control.frequency import Droop
from tiepoint.devices.control.market import Market, Seen, Wish
from tiepoint.devices.control.ramp import Ramped, firm_limit_kw
from tiepoint.devices.control.reactive import ReactivePower
from tiepoint.devices.control.shedding import Shedding
from tiepoint.devices.control.storage import States, Storage, exposure_kw
from tiepoint.devices.process_image import InverterState
from tiepoint_proto.market import Asset
from tiepoint_proto.station import Services, Station
from tiepoint_proto.vocabulary import LINE_VOLTAGES, Control, Signal, Target

_METER_LOST_AFTER_S = 3.0
_WEATHER_LOST_AFTER_S = 30.0
_OVER_BY, _OVER_FOR_S = 0.01, 3.0
_SLACK = 0.003
"""A little more than the margin that is kept under a limit, or a battery would never quite stop charging."""
_ALIVE = 0.5
"""Below this share of the nominal voltage the line is dead, and no curve applies."""


class SetPoint(NamedTuple):
    limit_kw: float | None = None
    q_kvar: float | None = None
    p_kw: float | None = None
    """For a battery."""
    ffr_percent: float = 0
    dynamic_percent: float = 0
    """For the device's own functions."""


class Regulator:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._plant = plant = station.plant
        self._ramped, self._storage = Ramped(plant.max_power_kw), Storage(station)
        self.signals: dict[Signal, float] = {}
        """What its functions are doing."""
        self.active = ActivePower(plant.max_power_kw, plant.max_allowance_kw)
        self.shedding = Shedding(station.loads_kw)
        self._reactive = ReactivePower(plant.max_power_kw)
        self._droop, self._characteristic = Droop(station), Characteristic(station)
        self._assets = {each.id: each.asset for each in station.devices}
        self._own_ffr = {each.id for each in station.devices if (model := station.model_of(each)) and model.ffr}
        own = any(each.id in self._own_ffr for each in station.devices_of(Asset.STORAGE))
        self._market = Market(station.services or Services(), plant.nominal_frequency_hz, storage_has_ffr=own)
        self._meter: Mapping[Signal, float] = {}
        self._metered_at = 0.0
        self._available: tuple[float, float] | None = None
        self._over_since: float | None = None

    @property
    def of_the_market(self) -> dict[str, float]:
        due = {f"due:{asset}": round(kw, 1) for asset, kw in self._market.due_kw.items()}
        return due | {"fcr_reference": round(self._market.reference_hz, 4)}

    def observe(self, inverters: Mapping[str, InverterState], signals: Mapping[Signal, float], now: float) -> None:
        """`signals` holds only what has just been read."""
        if Signal.AVAILABLE_POWER in signals:
            self._available = signals[Signal.AVAILABLE_POWER], now
        elif self._available and now - self._available[1] > _WEATHER_LOST_AFTER_S:
            self._available = None
        if Signal.ACTIVE_POWER in signals:
            self._meter, self._metered_at = signals, now
        elif now - self._metered_at > max(_METER_LOST_AFTER_S, 2 * self._plant.poll_every):
            self._meter = {}
        else:
            return
        (generators, batteries), meter_kw = self._storage.split(inverters), self._meter.get(Signal.ACTIVE_POWER)
        stored_kw = sum(state.p_kw or 0 for state in batteries.values())
        self.active.observe(generators, None if meter_kw is None else meter_kw - stored_kw, now)
        self._reactive.observe(inverters, self._meter.get(Signal.REACTIVE_POWER), now)

    def is_over(self, target: Target) -> bool:
        limit_kw, p_kw = firm_limit_kw(target), self._meter.get(Signal.ACTIVE_POWER)
        return limit_kw is not None and p_kw is not None and p_kw > limit_kw + _OVER_BY * self._plant.max_power_kw

    def doubted(self, inverters: Mapping[str, InverterState], now: float) -> set[str]:
        """Whose limit is to be written again. Of one that does not tell its output, only the meter can tell."""
        lasting = self._over_since is not None and now - self._over_since >= _OVER_FOR_S
        return self.active.doubted | {name for name, state in inverters.items() if lasting and state.p_kw is None}

    def set_points(self, target: Target, inverters: Mapping[str, InverterState], now: float) -> dict[str, SetPoint]:
        meter, meter_kw = self._meter, self._meter.get(Signal.ACTIVE_POWER)
        p_kw = sum(state.p_kw or 0 for state in inverters.values()) if meter_kw is None else meter_kw
        self._over_since = (self._over_since or now) if self.is_over(target) else None
        available_kw, hz = self._available[0] if self._available else None, meter.get(Signal.FREQUENCY)
        limit_kw = self._droop.limit_kw(self._ramped.limit_kw(target, p_kw, now), target, hz, p_kw, available_kw, now)
        wish = self._wish(target, Seen(hz, available_kw=available_kw, limit_kw=limit_kw), inverters, now)
        limit_kw = min((kw for kw in (limit_kw, wish.peak_kw) if kw is not None), default=None)
        shed = dict.fromkeys((*target.shed, *self.shedding.covering(wish.shed_kw)))
        room_kw = self.shedding.room_kw(shed, limit_kw, meter_kw, now)
        caps, powers = self._active(target, wish, None if limit_kw is None else limit_kw - room_kw, inverters, now)
        volts = [meter[each] for each in LINE_VOLTAGES if meter.get(each, 0) > _ALIVE * self._plant.nominal_voltage_kv]
        p_kw = p_kw if limit_kw is None else min(p_kw, limit_kw)
        q_kvar = self._characteristic.q_kvar(target.reactive, p_kw, fmean(volts) if volts else None, now)
        reactive = self._reactive.set_points(q_kvar, inverters, now, cut=target.cut)
        self.signals = self._droop.acting | ({} if q_kvar is None else {Signal.REACTIVE_DUE: round(q_kvar, 1)})
        own = self._own_functions(target, inverters, limited=limit_kw is not None or bool(target.source_percent))
        return {
            name: SetPoint(caps.get(name), reactive[name], powers.get(name), *own.get(name, ())) for name in inverters
        }

    def _wish(self, target: Target, seen: Seen, inverters: States, now: float) -> Wish:
        if not self._station.services:
            return Wish()
        generators, batteries = self._storage.split(inverters)
        reach, percent, capacity_kwh = self._storage.whole(batteries)
        made_kw = sum(state.p_kw or 0 for state in generators.values())
        seen = seen._replace(made_kw=made_kw, reach=reach, charge_percent=percent, capacity_kwh=capacity_kwh)
        return self._market.wish(target.duties, seen, now)

    def _own_functions(self, target: Target, inverters: States, *, limited: bool) -> dict[str, tuple[float, float]]:
        """A device's own FFR knows of no limit, so it is off while there is one."""
        found: dict[str, tuple[float, float]] = {}
        for asset, duties in target.duties.items() if self._station.services else ():
            members = [name for name in inverters if self._assets.get(name) is asset]
            rated_kw = sum(inverters[name].rated_kw for name in members if name in self._own_ffr)
            percent = 0 if limited or not rated_kw else min(100.0, 100 * duties.ffr / rated_kw)
            found |= dict.fromkeys(members, (percent, 100.0 * bool(duties.voltage)))
        return found

    def _active(
        self, target: Target, wish: Wish, limit_kw: float | None, inverters: States, now: float
    ) -> tuple[dict[str, float | None], dict[str, float]]:
        """The generators' caps and the batteries' set-points. A battery rises only into room that has been made."""
        station, storage, (generators, batteries) = self._station, self._storage, self._storage.split(inverters)
        groups = [
            (
                [each.id for each in station.devices if each.produces and station.source_of(each) == source],
                kw * percent / 100,
            )
            for source, kw in station.plant.installed_kw.items()
            if (percent := target.source_percent.get(source)) is not None
        ]
        caps_under = partial(self.active.caps, now=now, cut=target.cut, groups=groups, most_kw=wish.cap_kw)
        if not batteries:
            return caps_under(limit_kw, generators), {}
        asked_kw = target.parameters.get(Control.STORAGE_KW, wish.storage_kw or 0)
        import_percent = target.parameters.get(Control.IMPORT_LIMIT_PERCENT, 100)
        absorbs, wanted_kw = station.storage.absorbs_excess or wish.peak_kw is not None, 0.0
        if not target.cut:
            wanted_kw = storage.wanted_kw(asked_kw, limit_kw, import_percent, generators, batteries, absorbs=absorbs)
        wanted = storage.shares(wanted_kw, batteries)
        taken_kw = sum(exposure_kw(batteries[name], kw) for name, kw in wanted.items())
        caps = caps_under(None if limit_kw is None else limit_kw - taken_kw, generators)
        if limit_kw is not None:
            loose_kw = sum(state.rated_kw for state in batteries.values() if not state.controllable)
            room_kw = self.active.room_kw(limit_kw, generators) - loose_kw
            if room_kw < 0:  # The generation is using what the batteries take, so they go on until it has come down.
                taking_kw = max(
                    sum(each.p_kw or 0 for each in batteries.values()), -import_percent * station.storage_kw / 100
                )
                room_kw = min(0.0, max(room_kw + _SLACK * station.plant.max_power_kw, taking_kw))
            wanted = storage.shares(min(wanted_kw, room_kw), batteries)
        return caps, wanted
