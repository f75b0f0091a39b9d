"""Makes one sample of a station from whatever its devices have read since the last."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from statistics import fmean

from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.equipment.poller import Poller
from tiepoint.devices.equipment.signals import metered, of_the_minute, pv_kw, signals_of
from tiepoint.devices.process_image import InverterState
from tiepoint_proto.events import Moment, Sampled
from tiepoint_proto.files.device_file import input_of
from tiepoint_proto.market import Asset
from tiepoint_proto.profile import FROM_THE_WEATHER, Technology
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import CHARGE_IS_PARTIAL, CONTACTS, LINE_VOLTAGES, LIVE_LINE, REFERENCE, Signal

_NEEDS: dict[Signal | None, tuple[Signal, ...]] = {
    **dict.fromkeys((Signal.MOST_Q_INJECTED, Signal.MOST_Q_ABSORBED), (Signal.REACTIVE_RANGE,)),
    Signal.FUNCTION_STATE: (Signal.REACTIVE_DUE, Signal.P_OF_F_ACTING),
}
_ALWAYS = (Signal.GROSS_POWER, Signal.CAPACITY_PERCENT, Signal.AVAILABLE_POWER, Signal.DEVICE_UNREACHABLE)
_FOR_SET_POINTS = (Signal.HIGHEST_POWER, Signal.RATING_IN_SERVICE, Signal.RESPONSE_DUE, Signal.POWER_DUE)


class Sampler:
    """Of what can be worked out, a sample has only what the operator is told or the audit needs."""

    def __init__(self, station: Station, devices: Mapping[str, Poller]) -> None:
        self._station, self._devices, points = station, devices, station.profile.points
        self._inverters = {name: each for name, each in devices.items() if isinstance(each, Inverter)}
        self._wanted = {*_ALWAYS, *(need for p in points for need in _NEEDS.get(p.signal, (p.signal,)))}
        if station.profile.follows_set_point:
            self._wanted.update(_FOR_SET_POINTS)
        self._inputs = {point.input for point in points if point.input}
        members: dict[str, list[str]] = defaultdict(list)
        for name, each in self._inverters.items():
            for part in sorted(station.reported_as(each.device)):
                members[part].append(name)
        told = {Technology.STORAGE, *station.plant.sources, *(point.slot for point in points)}
        with_a_meter = {device.part for device in station.devices if device.role == "meter"}
        self._parts = {part: names for part, names in members.items() if part in told - with_a_meter}
        self._sampled: dict[str, Moment] = {}
        self._reference: tuple[float, float] | None = None
        """When the reference level's voltage was last read, and its kV."""

    def take(
        self, states: Mapping[str, InverterState], regulated: Mapping[Signal, float]
    ) -> tuple[Sampled, Moment | None]:
        """And when the meter was read: the sample is evidence for then, not for when the slowest inverter was."""
        signals, others, metered_at = dict[Signal, float](), dict[str, float](), None
        for name, poller in self._devices.items():
            if poller.read_at and poller.read_at is not self._sampled.get(name):
                device, self._sampled[name] = poller.device, poller.read_at
                for signal, value in signals_of(device, poller.readings, self._station, poller.complain).items():
                    if device.part and signal not in CONTACTS:
                        others[f"{signal}:{device.part}"] = value
                    else:
                        signals[signal] = value
                for key, read in poller.readings.items() if self._inputs else ():
                    others |= {f"input:{key}": read} if read is not None and input_of(key, self._inputs) else {}
                if poller.of_the_minute:
                    others |= _take_the_minute(poller)
                metered_at = poller.read_at if device.is_the_meter else metered_at
                if device.part == REFERENCE:
                    self._note_the_reference(others, poller.read_at)
        if metered_at and self._reference and metered_at.mono - self._reference[0] <= self._station.plant.stale_after_s:
            signals[Signal.REFERENCE_VOLTAGE] = self._reference[1]
        self._add_the_charge(signals, others)
        for part, names in self._parts.items():
            if (kw := _total(states, names)) is not None:
                others[f"{Signal.ACTIVE_POWER}:{part}"] = kw
        if all(device.tried for device in self._devices.values()):
            found = {**self._of_the_plant(signals, states), **regulated}
            wanted = self._wanted | ({Signal.REACTIVE_RANGE} if Signal.REACTIVE_DUE in regulated else set())
            signals |= {key: round(value, 1) for key, value in found.items() if key in wanted and value is not None}
            if self._wanted & {Signal.RATED_POWER, Signal.RATED_REACTIVE_POWER}:
                self._add_the_ratings(signals, others)
            if Signal.CURTAILED_BY_TRADER in self._wanted and len(self._station.plant.sources) > 1:
                others |= self._available_by_source(signals, states)
        return Sampled(signals, others), metered_at

    def _note_the_reference(self, others: Mapping[str, float], read_at: Moment) -> None:
        volts = [others.get(f"{signal}:{REFERENCE}", 0) for signal in LINE_VOLTAGES]
        alive = [kv for kv in volts if kv > LIVE_LINE * self._station.reference_voltage_kv]
        self._reference = (read_at.mono, round(fmean(alive), 4)) if alive else None

    def _add_the_charge(self, signals: dict[Signal, float], others: dict[str, float]) -> None:
        """Rules go on with the batteries that answer, but the grid operator is not told a part for the whole."""
        charges = {each: kept for each in self._devices.values() if (kept := _charge(each)) is not None}
        if not charges:
            return
        signals[Signal.STATE_OF_CHARGE] = round(fmean(charges.values(), [_kwh(each) or 1 for each in charges]), 2)
        if any(each not in charges for each in self._devices.values() if each.device.role == "storage"):
            others[CHARGE_IS_PARTIAL] = 1
        elif Signal.STORED_ENERGY in self._wanted and all(map(_kwh, charges)):
            signals[Signal.STORED_ENERGY] = round(sum(_kwh(each) * kept / 100 for each, kept in charges.items()), 1)

    def _add_the_ratings(self, signals: dict[Signal, float], others: dict[str, float]) -> None:
        """Of each block and of the plant, once every unit in it has told its own."""
        for asset in (Asset.GENERATION, Asset.STORAGE, None):
            machines = [each.machine for each in self._inverters.values() if asset in (None, each.device.asset)]
            for signal, ratings in (
                (Signal.RATED_POWER, [each.rated_kw for each in machines]),
                (Signal.RATED_REACTIVE_POWER, [each.known_kvar for each in machines]),
            ):
                if None in ratings or not self._inverters:
                    continue
                total = round(sum(filter(None, ratings), 0.0), 1)
                if asset:
                    others[f"{signal}:{asset}"] = total
                else:
                    signals[signal] = total

    def _available_by_source(
        self, signals: Mapping[Signal, float], states: Mapping[str, InverterState]
    ) -> dict[str, float]:
        found = {}
        for source in self._station.plant.sources:
            working = [name for name in self._parts.get(source, ()) if self._inverters[name].machine.in_service]
            ratings_kw = {name: states[name].rated_kw for name in working}
            needs_the_weather = working and source in FROM_THE_WEATHER
            kw = self._available_kw(signals, ratings_kw) if needs_the_weather else sum(ratings_kw.values(), 0.0)
            if kw is not None:
                found[f"{Signal.AVAILABLE_POWER}:{source}"] = round(kw, 1)
        return found

    def _are_rated(self, names: Collection[str]) -> bool:
        return all(self._inverters[name].machine.rated_kw for name in names)

    def _of_the_plant(
        self, signals: Mapping[Signal, float], states: Mapping[str, InverterState]
    ) -> dict[Signal, float | None]:
        max_kw = self._station.plant.max_power_kw
        generators = [name for name, each in self._inverters.items() if each.device.produces]
        working = [name for name in generators or self._inverters if self._inverters[name].machine.in_service]
        working_kw = float(sum(states[name].rated_kw for name in working))
        available_kw = self._available_kw(signals, {name: states[name].rated_kw for name in working})
        stopped = [name for name in generators or self._inverters if name not in working]
        in_service_kw = min(working_kw, max_kw) if self._inverters and self._are_rated(working) else None
        out_of_service_kw = sum(states[name].rated_kw for name in stopped)
        return {
            Signal.DEVICE_UNREACHABLE: float(any(device.problem for device in self._devices.values())),
            Signal.CAPACITY_PERCENT: float(round(min(100.0, 100 * working_kw / max_kw))),
            Signal.AVAILABLE_POWER: available_kw,
            Signal.HIGHEST_POWER: self._highest_kw(available_kw, in_service_kw),
            Signal.RATING_IN_SERVICE: in_service_kw,
            Signal.RATING_OUT_OF_SERVICE: out_of_service_kw if self._inverters and self._are_rated(stopped) else None,
            Signal.GROSS_POWER: _total(states, generators) if self._inverters else None,
            Signal.REACTIVE_RANGE: sum(
                each.rated_kvar for each in states.values() if each.controllable and each.running
            ),
        }

    def _highest_kw(self, available_kw: float | None, in_service_kw: float | None) -> float | None:
        """A plant that follows set-points has it from its regulator, which also knows the storage and the caps."""
        station = self._station
        if station.profile.follows_set_point:
            return None
        return available_kw if available_kw is not None or station.depends_on_the_weather else in_service_kw

    def _available_kw(self, signals: Mapping[Signal, float], ratings_kw: Mapping[str, float]) -> float | None:
        """What each unit says itself; else for PV what the irradiance gives, and for fuel its rating."""
        station, total_kw, pv_rating_kw, is_measured = self._station, 0.0, 0.0, False
        for name, rated_kw in ratings_kw.items():
            inverter = self._inverters[name]
            if (own_kw := inverter.readings.get(Signal.AVAILABLE_POWER)) is not None:
                total_kw, is_measured = total_kw + max(0.0, min(own_kw, rated_kw)), True
            elif (source := station.source_of(inverter.device)) is Technology.PV:
                pv_rating_kw += rated_kw
            elif source in FROM_THE_WEATHER:
                return None
            else:
                total_kw += rated_kw
        if (sun_kw := pv_kw(signals, station.plant)) is None and (pv_rating_kw or not is_measured):
            return None
        total_kw += min(sun_kw or 0, pv_rating_kw)
        return total_kw if station.profile.percent_of == "installed" else min(total_kw, station.plant.max_power_kw)


def without(sample: Sampled, distrusted: Collection[Signal]) -> Sampled:
    """What a distrusted meter reads is kept for whoever looks into it, but where nothing takes it for a measurement."""
    signals = {signal: value for signal, value in sample.signals.items() if signal not in distrusted}
    set_aside = {f"distrusted:{signal}": value for signal, value in sample.signals.items() if signal in distrusted}
    return Sampled(signals | {Signal.METER_DISTRUSTED: 1, Signal.DEVICE_UNREACHABLE: 1}, sample.others | set_aside)


def _take_the_minute(meter: Poller) -> dict[str, float]:
    device, readings, meter.of_the_minute = meter.device, meter.of_the_minute, {}
    q_kvar = metered(Signal.REACTIVE_POWER, meter.readings, device)
    found = of_the_minute(device, meter.unit.model, readings, q_kvar, meter.complain)
    return {f"{name}:{device.part}" if device.part else name: value for name, value in found.items()}


def _total(states: Mapping[str, InverterState], names: list[str]) -> float | None:
    outputs = [states[name].p_kw for name in names]
    return None if None in outputs else round(sum(filter(None, outputs)), 3)


def _charge(device: Poller) -> float | None:
    percent = device.readings.get(Signal.STATE_OF_CHARGE)
    return percent if percent is not None and 0 <= percent <= 100 else None


def _kwh(device: Poller) -> float:
    return device.device.capacity_kwh or device.ratings.get("capacity_kwh") or 0
