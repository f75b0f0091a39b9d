"""Says which of word order, ratio and sign is the likely mistake, from one reading of a station's devices.

Theory of operation
-------------------
Each mistake leaves its own trace, and they are looked for in this order, as an earlier one hides the later ones.

| Mistake       | Trace                                                                                         |
| ------------- | --------------------------------------------------------------------------------------------- |
| Word order    | More of the device's values make sense with their words the other way round.                  |
| Voltage ratio | The line voltage is far from the nominal one.                                                 |
| A phase       | P and Q do not fit the meter's own voltages, currents or power factor.                        |
| Sign          | The meter shows as much as the units make, but the other way.                                 |
| Current ratio | With the voltage put right, it shows a multiple or a fraction of what they make.              |

Site load also parts the meter from the units. It can only lower the reading, and the advice allows for it.
"""

import math
from collections.abc import Iterator, Mapping
from statistics import fmean

from tiepoint.devices.drivers import registers
from tiepoint.devices.drivers.unit import Readings
from tiepoint.devices.equipment.poller import Poller
from tiepoint.devices.equipment.signals import metered
from tiepoint_proto.device_model import Register
from tiepoint_proto.station import Station
from tiepoint_proto.vocabulary import LINE_VOLTAGES, Signal

_CURRENTS = (Signal.CURRENT_1, Signal.CURRENT_2, Signal.CURRENT_3)
_AGREE_WITHIN = 0.1
_TOO_LITTLE = 0.02
"""Of the plant's maximum: below it, noise and standby load outweigh a mistake."""
_USUAL_VOLTAGE = (0.85, 1.15)
_DEAD_KV = 0.02
_LEAST_READING = 1e-5
"""In kW, kvar, A or kV. Swapped floats are often far smaller, and no device resolves that."""
_FAR_LESS = 0.25
"""Site load hardly ever leaves so small a share that it passes for a missing transformer."""


def likely_mistakes(station: Station, devices: Mapping[str, Poller]) -> Iterator[str]:
    """The devices have just been polled. The meter is compared with the units only if all of those are among them."""
    read = {name: each for name, each in devices.items() if each.readings}
    swapped = [name for name, each in read.items() if _has_swapped_words(each, station)]
    for name in swapped:
        other = "low_first" if read[name].unit.word_order == "high_first" else "high_first"
        yield f'{name}: the likely mistake is the word order; its values make sense with word_order = "{other}"'
    meter = next((read.get(each.id) for each in station.devices if each.is_the_meter), None)
    if meter is None or meter.device.id in swapped:
        return
    units = [each.id for each in station.devices if each.produces or each.is_battery]
    outputs_kw = [read[name].readings.get(Signal.ACTIVE_POWER) if name in read else None for name in units]
    is_known = units and None not in outputs_kw and not swapped
    made_kw = sum(filter(None, outputs_kw)) if is_known else None
    yield from (f"{meter.device.id}: {mistake}" for mistake in _of_the_meter(meter, made_kw, station))


def _has_swapped_words(poller: Poller, station: Station) -> bool:
    wired = poller.wiring | poller.unit.model.ratings
    as_read = {name: value for name, value in (poller.readings | poller.ratings).items() if name in wired}
    other_way = {name: _swapped(wired[name], value) for name, value in as_read.items()}
    most_kw = 5 * station.plant.max_power_kw
    return _count_the_sensible(other_way, most_kw) > _count_the_sensible(as_read, most_kw)


def _swapped(register: Register, value: float | None) -> float | None:
    if value is None or register.width == 1 or register.ioa or register.scale_factor or register.word_order:
        return value
    if not register.is_plain:
        return value
    count = value / register.scale
    try:
        words = registers.words_of(register, count if register.is_float else round(count), "high_first")
    except OverflowError:  # The very largest float, made larger by rounding.
        return value
    return registers.decode(register, words, register.address, "low_first")


def _count_the_sensible(readings: Readings, most_kw: float) -> int:
    sizes: dict[str, tuple[float, float]] = {
        **dict.fromkeys((Signal.ACTIVE_POWER, Signal.REACTIVE_POWER), (_LEAST_READING, most_kw)),
        **dict.fromkeys(("rated_kw", "rated_kvar"), (0.1, most_kw)),
        **dict.fromkeys(_CURRENTS, (_LEAST_READING, 1e4)),
        **dict.fromkeys(LINE_VOLTAGES, (_DEAD_KV, 500)),
        Signal.FREQUENCY: (45, 65),
    }
    return sum(least <= abs(readings.get(name) or 0) <= most for name, (least, most) in sizes.items())


def _of_the_meter(meter: Poller, made_kw: float | None, station: Station) -> Iterator[str]:
    device, plant = meter.device, station.plant
    volts = [kv for name in LINE_VOLTAGES if (kv := metered(name, meter.readings, device)) and kv > _DEAD_KV]
    voltage_factor = 1.0
    if volts and not _USUAL_VOLTAGE[0] <= fmean(volts) / plant.nominal_voltage_kv <= _USUAL_VOLTAGE[1]:
        voltage_factor = plant.nominal_voltage_kv / fmean(volts)
        yield (
            f"the likely mistake is the voltage ratio; it shows {fmean(volts):.3g} kV where nominal_voltage_kv is "
            f"{plant.nominal_voltage_kv:g}, so check voltage_transformer = [primary, secondary]"
        )
    if (p_kw := metered(Signal.ACTIVE_POWER, meter.readings, device)) is None:
        return
    is_loaded = max(abs(made_kw or 0), abs(p_kw)) > _TOO_LITTLE * plant.max_power_kw
    if is_loaded and (contradiction := _contradiction(meter, p_kw, volts)):
        yield f"{contradiction}; check each current transformer's phase and direction, and the registers' scales"
    elif made_kw is not None:
        # A meter on the low-voltage side has another voltage, and the right P all the same.
        yield from min(
            (list(_against_the_units(p_kw * factor, made_kw, plant.max_power_kw)) for factor in (voltage_factor, 1)),
            key=bool,
        )


def _contradiction(meter: Poller, p_kw: float, volts: list[float]) -> str | None:
    """A current transformer on the wrong phase or the wrong way round changes P and Q, but no current."""
    q_kvar, *amperes = (metered(name, meter.readings, meter.device) for name in (Signal.REACTIVE_POWER, *_CURRENTS))
    if q_kvar is None or not (kva := math.hypot(p_kw, q_kvar)):
        return None
    if volts and None not in amperes:
        by_current_kva = fmean(volts) * sum(filter(None, amperes)) / math.sqrt(3)
        if not math.isclose(kva, by_current_kva, rel_tol=2 * _AGREE_WITHIN):
            return f"its P and Q make {kva:.4g} kVA, but its voltages and currents make {by_current_kva:.4g} kVA"
    factor = meter.of_the_minute.get(Signal.POWER_FACTOR)
    if factor is not None and abs(abs(factor) - abs(p_kw) / kva) > _AGREE_WITHIN:
        return f"its P and Q make a power factor of {abs(p_kw) / kva:.2f}, but it shows {abs(factor):.2f}"
    return None


def _against_the_units(meter_kw: float, made_kw: float, max_kw: float) -> Iterator[str]:
    band_kw = max(_AGREE_WITHIN * abs(made_kw), _TOO_LITTLE * max_kw)
    if abs(made_kw - meter_kw) <= band_kw:
        return
    seen = f"the inverters make {made_kw:.0f} kW, but the meter shows {meter_kw:.4g} kW into the grid"
    sign, ratio = "check the meter's `positive`", "check current_transformer = [primary, secondary]"
    if abs(made_kw) <= band_kw and meter_kw > 0:
        yield f"the likely mistake is the sign, unless a generator is missing from the file; {seen}, so {sign}"
    elif abs(made_kw) <= band_kw:
        yield f"{seen}; unless that is site load, read again while they make more"
    elif abs(made_kw + meter_kw) <= band_kw:
        yield f"the likely mistake is the sign; {seen}, so {sign}"
    elif not meter_kw:
        yield f"{seen}; check that its current transformers are not shorted"
    else:
        share = meter_kw / made_kw
        unless = "" if meter_kw > made_kw or abs(share) < _FAR_LESS else "unless that is site load, "
        factor = f"a factor of {abs(1 / share):.3g} is missing"
        advice = f"{seen}: {factor}, so {ratio}"
        if share > 0:
            yield f"{unless}the likely mistake is the current ratio; {advice}"
        else:
            yield f"{unless}the likely mistakes are the current ratio and the sign; {advice}, and {sign}"
