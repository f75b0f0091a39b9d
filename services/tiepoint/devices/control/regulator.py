"""From the target and one cycle's readings to each unit's set-point.

Theory of operation
-------------------
The controlled variable is the active power at the meter. The actuators are caps: a unit makes the lesser of its cap and
what the weather allows. A PI loop on the meter suits that badly. It winds up under a cloud, has to be tuned to dead
times that nobody knows, and drives the plant to full power when the meter fails. So this is feed-forward control with a
disturbance observer, and has no integrator:

    limit ──▶(+)── budget ──▶ share-out ──▶ inverse unit models ── caps ──▶ units ──▶(−)──▶ meter
              ▲                                                               │   losses,     │
              │ allowance                                                     ▼   site load   │
              └──────────────── observer, and check of the meter ◀── the units' readings ◀────┘

The *budget* is what the units may make together: the limit, plus an *allowance* for what losses and site load take
before the meter, less a small margin. `active` is the path from the budget to the caps, and `feedback` the observer.

1. **The feed-forward path alone is safe.** The output that the caps allow never adds up to more than the budget
   (`share_out`). With no allowance the plant is under its limit whatever the weather, and whatever the meter says, as
   far as the units obey, can go that low, and nothing else feeds in.
2. **Each unit's response is identified, not assumed** (`unit`): dead time, refresh time, gain, and the floor
   below which it will not go. One cap is raised only when the cap that made room for it has had its dead time.
3. **The observer adds only what is proven** (`allowance`). It estimates losses and site load as the units' output less
   the meter's, in steady state (`steady_state`). Because it waits for as long as the devices were measured to need,
   their lags make it slow but cannot make it oscillate. The allowance is negative where something else feeds in.
4. **The meter and the units check each other** (`meter_check`). A failing meter looks like more load, so the allowance
   rises only after the meter has followed a change of output. If there has been none, `step_test` makes one, downwards.
   A meter that does not follow is distrusted, and the loop runs open until it follows again. Only two things are
   given untested: an allowance as small as the margin, and under zero export enough output to step down from.

Ahead of this loop, a ramp moves the limit gradually, and frequency response and load shedding lower it. Where the grid
operator gives set-points, `dispatch` turns them into a limit and a wish for the storage. Market duties may lower the
limit too, and charge or discharge the batteries. Batteries take their part of the budget before the generators.
Reactive power has a loop of the same kind (`reactive`).
"""

import math
from collections.abc import Mapping
from statistics import fmean

from tiepoint.devices.control.active import Budget, caps_within
from tiepoint.devices.control.curves import Characteristic, OperatingPoint
from tiepoint.devices.control.dispatch import Situation, order_for
from tiepoint.devices.control.feedback import Feedback
from tiepoint.devices.control.frequency import Droop
from tiepoint.devices.control.headroom import Headroom
from tiepoint.devices.control.market import Market, Seen, Wish
from tiepoint.devices.control.meter_check import MeterFault
from tiepoint.devices.control.plant_model import PlantModel
from tiepoint.devices.control.ramp import Ramped, due_limit_kw, firm_limit_kw
from tiepoint.devices.control.reactive import ReactivePower
from tiepoint.devices.control.shedding import Shedding
from tiepoint.devices.control.storage import Storage, exposure_kw
from tiepoint.devices.process_image import InverterState, SetPoint, States
from tiepoint_proto.market import Asset
from tiepoint_proto.profile import Technology
from tiepoint_proto.station import Services, Station
from tiepoint_proto.vocabulary import LINE_VOLTAGES, LIVE_LINE, METERED, Control, Function, Signal, Target

_METER_LOST_AFTER_S = 3.0
_WEATHER_LOST_AFTER_S = 30.0
_OVER_BY, _OVER_FOR_S = 0.01, 3.0
_SLACK = 0.001
"""Beyond the margin that is kept under a limit, or a battery would never quite stop charging."""
_GAP_WORTH_A_MOVE = 0.003
"""Of the plant's maximum."""
_THROUGH_CURRENT_TRANSFORMERS = frozenset(METERED) - {*LINE_VOLTAGES, Signal.FREQUENCY}


class Regulator:
    """One station's control loops. Each cycle calls `observe`, and then `set_points`."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._plant = plant = station.plant
        self.signals: dict[Signal, float] = {}
        """What its functions are doing."""
        self.holds_the_maximum = False
        """Whether `max_power_kw` is a limit, beside the target's."""
        self.model = PlantModel(station)
        self.feedback = Feedback(station)
        self.shedding = Shedding(station.loads_kw)
        self._ramped, self._storage = Ramped(plant.max_power_kw), Storage(station)
        self._reactive = ReactivePower(plant.max_power_kw, self.feedback)
        self._droop, self._characteristic = Droop(station), Characteristic(station)
        self._operator_drives_the_storage = station.profile.follows_set_point or station.profile.offers(
            Control.STORAGE_ON
        )
        self._headroom = Headroom(station)
        self._gap_kw = 0.0
        """Between the units and the meter, when both were last at rest."""
        self._market_cap_kw: float | None = None
        self._assets = {each.id: each.asset for each in station.devices}
        self._own_ffr = {each.id for each in station.devices if (model := station.model_of(each)) and model.ffr}
        own = any(each.id in self._own_ffr for each in station.devices_of(Asset.STORAGE))
        self._market = Market(station.services or Services(), plant.nominal_frequency_hz, storage_has_ffr=own)
        self._meter: Mapping[Signal, float] = {}
        """The readings that may be used."""
        self._metered_at = 0.0
        self._available: tuple[float, float] | None = None
        self._over_since: float | None = None
        self._target: Target | None = None
        self._limits: object = None

    @property
    def of_the_market(self) -> dict[str, float]:
        due = {f"due:{asset}": round(kw, 1) for asset, kw in self._market.due_kw.items()}
        if self._market_cap_kw is not None:
            due[f"cap:{Asset.GENERATION}"] = round(self._market_cap_kw, 1)
        return due | {"fcr_reference": round(self._market.reference_hz, 4)}

    @property
    def distrusted(self) -> frozenset[Signal]:
        """The meter's signals that its fault spoils."""
        if self.feedback.fault is None:
            return frozenset()
        return frozenset(METERED) if self.feedback.fault is MeterFault.FROZEN else _THROUGH_CURRENT_TRANSFORMERS

    def observe(self, inverters: States, signals: Mapping[Signal, float], now: float) -> None:
        """`signals` holds only what has just been read."""
        self.model.observe(inverters, now)
        self._headroom.read(signals)
        if Signal.AVAILABLE_POWER in signals:
            self._available = signals[Signal.AVAILABLE_POWER], now
        elif self._available and now - self._available[1] > _WEATHER_LOST_AFTER_S:
            self._available = None
        if Signal.ACTIVE_POWER in signals:
            self._metered_at = now
        elif now - self._metered_at > max(_METER_LOST_AFTER_S, 2 * self._plant.poll_every):
            signals = {}
        else:
            return
        self.feedback.observe(self.model.production(now), signals.get(Signal.ACTIVE_POWER), now)
        distrusted = self.distrusted
        self._meter = {signal: value for signal, value in signals.items() if signal not in distrusted}
        self._reactive.observe(inverters, self._meter.get(Signal.REACTIVE_POWER), self.model.delay_s, now)

    def is_over(self, target: Target) -> bool:
        limit_kw, p_kw = due_limit_kw(target, self._droop.change_kw), self.meter_kw
        return limit_kw is not None and p_kw is not None and p_kw > limit_kw + _OVER_BY * self._plant.max_power_kw

    def to_rewrite(self, now: float) -> list[str]:
        """Those that seem to have lost their limit. Of one that does not tell its output, only the meter can tell."""
        meter_stays_over = self._over_since is not None and now - self._over_since >= _OVER_FOR_S
        return [
            name
            for name, unit in self.model.generators.items()
            if unit.has_lost_its_cap or (meter_stays_over and unit.state.p_kw is None)
        ]

    def set_points(self, target: Target, inverters: States, now: float) -> dict[str, SetPoint]:
        self.model.observe(inverters, now)
        if target != self._target:
            self._target = target
            self.feedback.test.abandon(now)
        if not self.is_over(target):
            self._over_since = None
        elif self._over_since is None:
            self._over_since = now

        meter_kw, hz = self.meter_kw, self._meter.get(Signal.FREQUENCY)
        p_kw = sum(state.p_kw or 0 for state in inverters.values()) if meter_kw is None else meter_kw
        available_kw = self._available[0] if self._available else None
        follows_set_point = self._station.profile.follows_set_point
        ramped_kw = self._ramped.limit_kw(target, p_kw - self._droop.change_kw if follows_set_point else p_kw, now)
        if ramped_kw is None and self.holds_the_maximum:
            ramped_kw = self._plant.max_power_kw
        self._observe_the_gap()
        possible_kw = self._possible_at_the_meter_kw(available_kw, inverters)
        limit_kw = self._droop.limit_kw(ramped_kw, target, hz, p_kw, possible_kw, now)
        self.signals, storage_kw = dict(self._droop.acting), 0.0
        if follows_set_point:
            self._observe_the_headroom(available_kw, inverters, now)
            limit_kw, storage_kw = self._dispatched(target, ramped_kw, limit_kw, inverters, now)
            if limit_kw is not None and target.set_point_kw is not None:
                self.signals[Signal.POWER_DUE] = limit_kw
        wish = self._wish(target, Seen(hz, available_kw=available_kw, limit_kw=limit_kw), inverters, now)
        self._market_cap_kw = wish.cap_kw
        if storage_kw:
            wish = wish._replace(storage_kw=(wish.storage_kw or 0) + storage_kw)
        limit_kw = min((kw for kw in (limit_kw, wish.peak_kw) if kw is not None), default=None)

        shed = dict.fromkeys((*target.shed, *self.shedding.covering(wish.shed_kw)))
        room_kw = self.shedding.room_kw(shed, limit_kw, meter_kw, now)
        self._consider_a_test(target, limit_kw, now)
        caps, powers = self._active(target, wish, None if limit_kw is None else limit_kw - room_kw, inverters)

        q_kvar = self._q_kvar(target, p_kw, limit_kw, now)
        reactive = self._reactive.set_points(q_kvar, self._sharing_q(target, inverters), cut=target.cut)
        if q_kvar is not None:
            self.signals[Signal.REACTIVE_DUE] = round(q_kvar, 1)
        own = self._own_functions(target, inverters, limited=limit_kw is not None or bool(target.source_percent))
        return {
            name: SetPoint(caps.get(name), reactive[name], powers.get(name), *own.get(name, ())) for name in inverters
        }

    @property
    def meter_kw(self) -> float | None:
        """Without spikes. None while the meter is lost or distrusted."""
        return self.feedback.steady.meter_kw if Signal.ACTIVE_POWER in self._meter else None

    def _observe_the_gap(self) -> None:
        """Site load and losses, which lie between the units and the meter."""
        point, worth_a_move_kw = self.feedback.steady.point, _GAP_WORTH_A_MOVE * self._plant.max_power_kw
        if point and not self.feedback.fault and abs(point.gap_kw - self._gap_kw) > worth_a_move_kw:
            self._gap_kw = point.gap_kw

    def _possible_at_the_meter_kw(self, available_kw: float | None, inverters: States) -> float | None:
        """What a reserve is counted from: the measured weather, or for fuel the rating in service."""
        if available_kw is not None:
            # The reading stops at the plant's maximum, so there it may be that the gap is covered too.
            return available_kw if available_kw == self._plant.max_power_kw else available_kw - self._gap_kw
        generators = self._storage.split(inverters)[0].values()
        if self._station.depends_on_the_weather or not generators:
            return None
        return sum(state.rated_kw for state in generators if state.running) - self._gap_kw

    def _observe_the_headroom(self, available_kw: float | None, inverters: States, now: float) -> None:
        max_kw = self._plant.max_power_kw
        self._headroom.observe(self.model.generators.values(), available_kw, self.model.measured_delay_s, now)
        batteries = self._storage.split(inverters)[1]
        is_charge_known = all(each.charge_percent is not None for each in batteries.values() if each.controllable)
        if self._headroom.known_kw is not None and is_charge_known:
            discharge_kw = self._storage.whole(batteries)[0].discharge
            self.signals[Signal.HIGHEST_POWER] = min(self._headroom.known_kw + discharge_kw, max_kw)
        self.signals[Signal.RESPONSE_DUE] = self._droop.change_kw

    def _dispatched(
        self, target: Target, ramped_kw: float | None, by_the_droop_kw: float | None, inverters: States, now: float
    ) -> tuple[float | None, float]:
        """The limit, and what the storage is to add. Without FCR, a high frequency cuts from the present output."""
        max_kw, response_kw = self._plant.max_power_kw, self._droop.change_kw
        has_set_point, has_fcr = target.set_point_kw is not None, Control.FSM_ON in target.frequency_response
        if not has_fcr and (response_kw < 0 or not (has_set_point or response_kw)):
            return by_the_droop_kw, math.inf if has_set_point else 0
        firm_kw = firm_limit_kw(target)
        firm_kw = min(max_kw if firm_kw is None else firm_kw, self._droop.curve_kw)
        set_point_kw = ramped_kw if has_set_point and ramped_kw is not None else math.inf
        reserve_kw = self._station.frequency.reserve_percent * max_kw / 100 if has_fcr else 0
        gap_kw = max(0.0, self._gap_kw)
        needed_kw = gap_kw + (min(set_point_kw + reserve_kw, max_kw) if has_set_point else firm_kw)
        may_look = has_fcr and response_kw >= 0
        generation_kw = self._headroom.for_a_reserve_kw(needed_kw, now, is_driven=has_set_point, may_look=may_look)
        situation = Situation(
            set_point=set_point_kw,
            firm_limit=firm_kw,
            maximum=max_kw,
            generation=generation_kw - gap_kw,
            storage=self._storage.whole(self._storage.split(inverters)[1])[0],
            reserve=0 if may_look and self._headroom.is_looking(now) else reserve_kw,
            response=response_kw,
        )
        return order_for(situation)

    def _sharing_q(self, target: Target, inverters: States) -> States:
        """A battery that is to give no Q while it charges is shown as having none."""
        is_on_the_curve = target.reactive and target.reactive.function is Function.COS_PHI_OF_P
        if self._station.reactive.charging_gives_q or not is_on_the_curve:
            return inverters
        batteries = self._storage.split(inverters)[1]
        charging = {name: each._replace(rated_kvar=0) for name, each in batteries.items() if _is_charging(each)}
        return {**inverters, **charging}

    def _q_kvar(self, target: Target, p_kw: float, limit_kw: float | None, now: float) -> float | None:
        least_kv, steady = LIVE_LINE * self._plant.nominal_voltage_kv, self.feedback.steady
        volts = [self._meter[each] for each in LINE_VOLTAGES if self._meter.get(each, 0) > least_kv]
        dead_time_s = (steady.refresh.measured_s or 0) + (steady.measured_delay_s or 0) + self.model.measured_delay_s
        u_kv = fmean(volts) if volts else None
        coming_kw = p_kw if limit_kw is None else min(p_kw, limit_kw)
        at = OperatingPoint(coming_kw, p_kw, u_kv, self._meter.get(Signal.REFERENCE_VOLTAGE), self._base_kw(target))
        return self._characteristic.q_kvar(target.reactive, at, now, dead_time_s)

    def _base_kw(self, target: Target) -> float:
        return self._station.base_kw(target.parameters.get(Control.INSTALLED_KW))

    def _consider_a_test(self, target: Target, limit_kw: float | None, now: float) -> None:
        if target.cut:
            return
        q_is_in_doubt = self._reactive.wants_a_test
        may_need_one = limit_kw is not None or q_is_in_doubt or self.feedback.check.wants_a_test
        units = self.model.testable(with_batteries=Asset.STORAGE not in target.duties) if may_need_one else {}
        self.feedback.consider_a_test(units, limit_kw, now, q_is_in_doubt=q_is_in_doubt)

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
        self, target: Target, wish: Wish, limit_kw: float | None, inverters: States
    ) -> tuple[dict[str, float | None], dict[str, float]]:
        """The generators' caps and the batteries' set-points. A battery rises only into room that has been made."""
        station, storage, batteries = self._station, self._storage, self._storage.split(inverters)[1]
        budget_kw = None if limit_kw is None else self.feedback.budget_kw(limit_kw)
        if not batteries:
            return self._caps(target, wish, limit_kw, budget_kw), {}
        asked_kw = target.parameters.get(Control.STORAGE_KW, wish.storage_kw or 0)
        import_percent = target.parameters.get(Control.IMPORT_LIMIT_PERCENT, 100)
        absorbs, wanted_kw = station.storage.absorbs_excess or wish.peak_kw is not None, 0.0
        absorbs |= asked_kw == math.inf and limit_kw is not None and limit_kw < 0
        if (percent := target.source_percent.get(Technology.STORAGE)) is not None:
            asked_kw = min(asked_kw, station.plant.sources.get(Technology.STORAGE, station.storage_kw) * percent / 100)
        if not target.cut:
            possible_kw = storage.possible_kw(self.model.generators.values(), budget_kw)
            if asked_kw > 0 and self._available and self._operator_drives_the_storage:
                possible_kw = min(possible_kw, storage.measured_kw(self.model.generators.values(), self._available[0]))
            wanted_kw = storage.wanted_kw(asked_kw, budget_kw, import_percent, possible_kw, batteries, absorbs=absorbs)
        held_kw = [self.feedback.test.ceilings_kw.get(name) for name in batteries]
        if None not in held_kw:
            wanted_kw = min(wanted_kw, sum(filter(None, held_kw)))
        wanted = storage.shares(wanted_kw, batteries)
        if budget_kw is None:
            return self._caps(target, wish, None, None), wanted

        taken_kw = sum(exposure_kw(self.model.batteries[name], kw) for name, kw in wanted.items())
        caps = self._caps(target, wish, limit_kw, budget_kw - taken_kw)
        unreachable_kw = sum(
            exposure_kw(each, 0) for each in self.model.batteries.values() if not each.state.controllable
        )
        generation_kw = sum(
            max(unit.exposure_kw, unit.allotted_kw * unit.state.controllable) for unit in self.model.generators.values()
        )
        room_kw = budget_kw - generation_kw - unreachable_kw
        if room_kw < 0:  # The generation is using what the batteries take, so they go on until it has come down.
            taking_kw = sum(state.p_kw or 0 for state in batteries.values())
            taking_kw = max(taking_kw, -import_percent * station.storage_kw / 100)
            slack_kw = self.feedback.margin_kw + _SLACK * station.plant.max_power_kw
            room_kw = min(0.0, max(room_kw + slack_kw, taking_kw))
        return caps, storage.shares(min(wanted_kw, room_kw), batteries)

    def _caps(
        self, target: Target, wish: Wish, limit_kw: float | None, budget_kw: float | None
    ) -> dict[str, float | None]:
        """Within the limit on each energy source, the market's cap on the generation, and the limit at the meter."""
        station, generators = self._station, self.model.generators
        budgets: list[Budget] = []
        for source, installed_kw in station.installed_kw(target.parameters.get(Control.INSTALLED_KW)).items():
            if (percent := target.source_percent.get(source)) is not None:
                names = [each.id for each in station.devices if each.produces and station.source_of(each) == source]
                budgets.append((names, installed_kw * percent / 100 - self.feedback.margin_kw))
        if wish.cap_kw is not None:
            budgets.append((list(generators), wish.cap_kw))
        if budget_kw is not None:
            budgets.append((list(generators), 0 if target.cut else budget_kw))
        limits_before, self._limits = self._limits, (limit_kw, target.source_percent, wish.cap_kw)
        return caps_within(budgets, generators, self.feedback.test.ceilings_kw, unchanged=self._limits == limits_before)


def _is_charging(battery: InverterState) -> bool:
    return ((battery.p_kw if battery.told_kw is None else battery.told_kw) or 0) < 0
