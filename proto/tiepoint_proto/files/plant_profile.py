"""Fits a profile to one plant: which points it has, their scales, and whether its devices can do what they ask."""

import math
import re
from collections.abc import Iterator
from typing import get_args

from msgspec.structs import replace

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.faults import Faults
from tiepoint_proto.files.point_scales import MISSING_SCALE
from tiepoint_proto.files.profile_file import Table, changed, key_of
from tiepoint_proto.files.toml_file import choose, convert, lower_keys
from tiepoint_proto.profile import MEANINGS, NORMALISED, DataClass, Point, Profile, Technology
from tiepoint_proto.station import SUNSPEC, Capability, Station
from tiepoint_proto.vocabulary import CURVES, FEATURES, REACTIVE_CONTROLS, UNITS, Control, Signal

_HEADROOM = 1.25
_OF_THE_TABLE = ("defaults", "like", "points", "options", "coarser", "deadlines_by_agreement", "defaults_with")
_OF_A_POINT = ("for", "per_source", "full_scale", "as", "omit")
_MAY_NAME_A_FACT = ("scale", "constant", "min", "max", "deadband")
_MOST_COUNTS = 32767
_converted: dict[str, Point] = {}


def fit(table: Table, changes: object, station: Station, *, every_point: bool = False) -> Profile:
    """`changes` are the station's own, and `station` has no profile yet."""
    known = [str(each).lower() for each in table.get("options", ())]
    if station.operator.options and not known:
        raise BadInputError("operator.options: this profile has none")
    rest = {key: value for key, value in table.items() if key not in _OF_THE_TABLE}
    rules = convert(rest | {"initially": {}, "points": []}, Profile, "profile")
    station = replace(station, profile=rules)
    traits = _traits(station) | {choose(each, known, "operator.options") for each in station.operator.options}
    points: list[Table] = []
    for point in table["points"]:
        if every_point or _is_for(point, traits):
            points += _for_each_source(point, station)
    facts, coarser = _facts(station), lower_keys(table.get("coarser", {}), "coarser")
    if _largest_kw(station) > coarser.get("above_kw", math.inf):
        points = [_coarsened(point, coarser.get("times", 10)) for point in points]
    if coarser:
        points = [_fitted_to_the_storage(point, station.storage_kwh) for point in points]
    initially = {
        key: _fact(value, facts, key) for key, value in lower_keys(table.get("initially", {}), "initially").items()
    }
    autonomous = [name for name in CURVES.values() if station.operator.capability_of(name) == "autonomous"]
    initially |= {FEATURES[name][0]: 1 for name in autonomous}
    profile = convert(rest | {"initially": initially, "points": []}, Profile, "profile")
    fitted, faults = [], Faults()
    for point in changed(points, changes):
        with faults.gathering():
            fitted.append(_point(point, station, facts))
    faults.raise_any()
    return replace(profile, points=tuple(fitted))


def misfits(station: Station) -> Iterator[str]:
    """Each way in which the points clash, or ask what the plant cannot do."""
    points, plant = station.profile.points, station.plant
    if not points:
        yield ("profile: it has no points")
    addresses, keys = dict[int, Point](), dict[str, Point]()
    for point in points:
        if (first := addresses.setdefault(point.ioa, point)) is not point:
            yield (
                f"points: two points have the address {point.ioa}, {first.name} and {point.name}; "
                f'move one, such as with [points."{first.key}"] and ioa = ...'
            )
        if (first := keys.setdefault(point.key, point)) is not point:
            yield (f"points: two points stand for {point.key}, {first.ioa} and {point.ioa}; change one")
        for problem in _problems(point, station):
            yield (f"points.{point.ioa} ({point.name}): {problem}")
    producers = [device for device in station.devices if device.produces]
    for device in producers:
        if station.source_of(device) not in plant.technologies or (len(plant.sources) > 1 and not device.source):
            yield (f"device {device.id}: give it a source that is one of plant.sources")
    if station.profile.reports_every_source:
        yield from _unreported_sources(station)
    models = [station.models.get(each.model or "") for each in station.devices if each.produces or each.is_battery]
    asked = {point.control for point in points if _is_offered(point, station)}
    sunspec = any(device.model == SUNSPEC for device in producers)
    needs_reactive = asked & REACTIVE_CONTROLS and station.reactive.max_percent
    lacks_reactive = not sunspec and all(model and not model.reactive for model in models)
    if producers and needs_reactive and lacks_reactive:
        yield (
            "the operator commands reactive power, and no device's model has steps for reactive; "
            "add them, or declare that the plant has none with reactive.max_percent = 0"
        )
    needs_limit = asked & {Control.LIMIT_KW, Control.LIMIT_PERCENT}
    lacks_limit = all(model and not model.limit and not model.power for model in models)
    if producers and needs_limit and lacks_limit:
        yield ("the operator limits active power, and no device's model has steps for limit; add them")


def _unreported_sources(station: Station) -> Iterator[str]:
    slots = {point.slot for point in station.profile.points if point.signal is Signal.ACTIVE_POWER}
    for device in station.devices:
        if (device.produces or device.is_battery) and not slots & station.reported_as(device):
            source = station.source_of(device)
            remedy = f'add a point with signal = "active_power" and slot = "{source}"'
            if source is Technology.CHP:
                remedy = 'say what it burns, such as with fuel = "gas"'
            yield (f"device {device.id}: the list has no point for power from {source}; {remedy}")


def _is_for(point: Table, traits: set[str]) -> bool:
    """The plant must have every word of the point's `for`, and of a word like `pv|wind` either part."""
    needs = str(point.get("for", "")).lower().split()
    return all(traits & set(need.split("|")) for need in needs)


def _is_offered(point: Point, station: Station) -> bool:
    return not any(point.control in FEATURES[name] for name, who in station.operator.capability.items() if who == "na")


def _problems(point: Point, station: Station) -> Iterator[str]:
    over_mms = station.operator.protocol == "iec61850"
    has_data_class = point.type in get_args(DataClass)
    if has_data_class != over_mms or bool(point.ref) != over_mms:
        yield f"{station.operator.protocol} needs {'a data class and a ref' if over_mms else 'an ASDU type and no ref'}"
    if point.ioa >= 256**station.operator.ioa_octets:
        yield f"its address does not fit operator.ioa_octets = {station.operator.ioa_octets}"
    if (point.type == "CSG") != (point.control in CURVES):
        yield "a curve, and nothing else, has the type CSG"
    for count in (*point.states, point.cancel):
        if count is not None and not point.carries(count):
            yield f"{point.type} cannot carry {count}"
    unit = UNITS.get(point.meaning, "") if point.meaning else ""
    is_analogue = bool(unit) and "=" not in unit  # Otherwise the "unit" lists the signal's states.
    has_two_states, is_single_point = point.counts[1] <= 3, point.counts[1] == 1
    if has_two_states and unit and not point.states and (is_analogue or is_single_point):
        yield f"{point.type} cannot carry {point.meaning}"
    values = [point.min, point.max, point.constant]
    is_unbounded = point.max is None and not point.states and point.meaning is not Control.FSM_DEADBAND
    if is_analogue and is_unbounded and (point.control or point.signal):
        values.append(_largest(point, station))
    for value in values:
        if value is not None and not has_two_states and abs(value / point.scale) > point.counts[1] + 1:
            yield f"{point.type} overflows below {value:g} {unit}; give the point a larger scale"
    for control, has, what in (
        (Control.IMPORT_LIMIT_PERCENT, station.storage_kw, "storage with rated_kw"),
        (Control.SHED_PERCENT, station.loads_kw, "a device with role load"),
        (Control.SOURCE_LIMIT_PERCENT, point.slot in station.plant.technologies, f"{point.slot} in plant.sources"),
    ):
        if point.control is control and station.devices and not has:
            yield f"the plant cannot do that without {what}"
    if point.signal is Signal.FUNCTION_STATE and point.slot not in FEATURES:
        yield f"its slot is one of {', '.join(FEATURES)}"


def _largest(point: Point, station: Station) -> float:
    return station.storage_kwh if point.signal is Signal.STORED_ENERGY else station.plant.nominal(point.meaning)


def _largest_kw(station: Station) -> float:
    return max(station.plant.max_power_kw, station.base_kw(), station.storage_kw, sum(station.loads_kw.values()))


def _traits(station: Station) -> set[str]:
    plant = station.plant
    generates = any(device.produces for device in station.devices)
    holds = {
        "storage": any(device.role == "storage" for device in station.devices),
        "battery": station.storage_kw,
        "loads": station.loads_kw,
        "mixed": len(plant.sources) > 1 or (generates and station.loads_kw),
        "from_1_mw": station.base_kw() >= 1000,
    }
    return {*plant.technologies, *(trait for trait, applies in holds.items() if applies)}


def _facts(station: Station) -> dict[str, float]:
    """What a profile can name in place of a number."""
    plant, most_kvar = station.plant, station.reactive.max_percent * station.base_kw() / 100
    return {
        "max_power": plant.max_power_kw,
        "1% of max_power": plant.max_power_kw / 100,
        "min_power": plant.min_power_kw,
        "nominal_voltage": plant.nominal_voltage_kv,
        "reference_voltage": station.reference_voltage_kv,
        "85% of reference_voltage": 0.85 * station.reference_voltage_kv,
        "115% of reference_voltage": 1.15 * station.reference_voltage_kv,
        "max_reactive": most_kvar,
        "-max_reactive": -most_kvar,
        "fsm_droop": station.frequency.fsm_droop_percent,
        "fsm_deadband": station.frequency.fsm_deadband_hz,
        "storage_power": station.storage_kw,
        "1% of storage_power": (station.storage_kw or plant.max_power_kw) / 100,
        "storage_capacity": station.storage_kwh,
        "1% of storage_capacity": station.storage_kwh / 100,
        "load_power": sum(station.loads_kw.values()),
        **{f"capability.{name}": get_args(Capability).index(station.operator.capability_of(name)) for name in FEATURES},
    }


def _fact(value: object, facts: dict[str, float], where: str) -> object:
    return facts[choose(value, facts, where)] if isinstance(value, str) else value


def _for_each_source(point: Table, station: Station) -> list[Table]:
    """`per_source` is the distance between the addresses."""
    if not (isinstance(apart := point.get("per_source"), int) and isinstance(point.get("ioa"), int)):
        return [point]
    return [
        point | {"ioa": point["ioa"] + apart * index, "slot": str(source), "name": f"{point.get('name')}, {source}"}
        for index, source in enumerate(station.plant.technologies)
    ]


def _coarsened(point: Table, times: float) -> Table:
    meaning = re.sub(r"^echo:|[:@].*", "", key_of(point))
    is_power = any(name == meaning and unit in ("kW", "kvar") for name, unit in UNITS.items())
    return point | {"scale": point.get("scale", 1) * times} if is_power else point


def _fitted_to_the_storage(point: Table, capacity_kwh: float) -> Table:
    """The stored energy is made coarser by tens until the full storage fits."""
    scale = point.get("scale", 1)
    if point.get("signal") != Signal.STORED_ENERGY or "full_scale" in point or not isinstance(scale, int | float):
        return point
    while scale and capacity_kwh > _MOST_COUNTS * abs(scale):
        scale *= 10
    return point | {"scale": scale} if scale != 1 else point


def _point(table: Table, station: Station, facts: dict[str, float]) -> Point:
    where = f"points.{table.get('as', table.get('ioa', '?'))}"
    if not table.keys() & MEANINGS:
        raise BadInputError(f"{where} ({table.get('name')}): say what it does with control = ..., or give omit = true")
    if MISSING_SCALE in table:
        raise BadInputError(f"{where} ({table.get('name')}): {table[MISSING_SCALE]}")
    fields = {key: value for key, value in table.items() if key not in _OF_A_POINT}
    fields |= {key: _fact(fields[key], facts, f"{where}.{key}") for key in _MAY_NAME_A_FACT if key in fields}
    if (text := repr(fields)) not in _converted:
        _converted[text] = convert(fields, Point, where)
    point = _converted[text]
    if point.type[:4] in ("M_DP", "C_DC") and not point.states and not point.signal and not point.input:
        point = replace(point, states={1: 0, 2: 1})
    if "scale" in table or not (point.type.startswith(NORMALISED) or "full_scale" in table):
        return point
    largest = abs(point.constant or 0) or station.plant.nominal(point.meaning)
    full_scale = table.get("full_scale", 1 if largest == 1 else _round_up(_HEADROOM * largest))
    if not isinstance(full_scale, int | float) or not 0 < abs(full_scale) < math.inf:
        raise BadInputError(f"{where}.full_scale: expected a number other than 0")
    return replace(point, scale=full_scale / 32768)


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= value)
