"""A model's recipes, which are the writes that set one control, in this device's own units. Pure."""

from collections.abc import Sequence
from typing import NamedTuple

from tiepoint.devices.drivers.unit import Readings
from tiepoint_proto.device_model import WATCHDOG, DeviceModel, Register, Step

Recipe = Sequence[Step]
Writes = tuple[tuple[Step, float], ...]


class Ratings(NamedTuple):
    """What a percentage refers to."""

    kw: float
    kvar: float

    def per_unit(self, step: Step) -> float:
        """The register's quantity for one percent of a limit, or for one kvar."""
        match step.value:
            case "kw":
                return self.kw / 100
            case "q_percent":
                return 100 / self.kw
            case "q_percent_of_kvar":
                return 100 / (self.kvar or 1)
        return 1


class ReadBack(NamedTuple):
    """What a recipe's registers hold."""

    is_known: bool
    amount: float | None = None
    """None if the control is switched off."""


def registers_of(model: DeviceModel, names: Sequence[str]) -> dict[str, Register]:
    """To be polled, so that `read_back` can find them."""
    steps = {f"{name}.{index}": step for name in names for index, step in enumerate(getattr(model, name))}
    return {name: step for name, step in steps.items() if step.value != WATCHDOG}


def mode_shown(model: DeviceModel, readings: Readings) -> float | None:
    """What the register holds that is to be restored after Q control. The mode that we set ourselves does not count."""
    restored = {step.place for step in model.reactive_off if step.restore}
    for index, step in enumerate(model.reactive):
        if step.place in restored and (mode := readings.get(f"reactive.{index}")) != step.value:
            return mode
    return None


def restoring(writes: Writes, mode: float | None) -> Writes:
    return tuple((step, mode if step.restore and mode is not None else value) for step, value in writes)


def read_back(model: DeviceModel, name: str, readings: Readings, ratings: Ratings) -> ReadBack:
    amount, is_complete = None, bool(getattr(model, name))
    for index, step in enumerate(getattr(model, name)):
        value = readings.get(f"{name}.{index}")
        if value is None:
            is_complete = is_complete and step.value == WATCHDOG
        elif step.is_set_point:
            amount = value / ratings.per_unit(step)
        elif value != step.value:
            return ReadBack(is_known=True)
    return ReadBack(is_complete, amount if is_complete else None)


def set_point_step(recipe: Recipe) -> Step:
    return next(step for step in recipe if step.is_set_point)


def setting(recipe: Recipe, amount: float, ratings: Ratings) -> Writes:
    """A watchdog's value is a placeholder, for whoever writes it to replace."""
    return tuple(
        (step, amount * ratings.per_unit(step) if isinstance(step.value, str) else step.value) for step in recipe
    )


def switching_off(recipe: Recipe, off: Recipe, neutral: float, ratings: Ratings) -> Writes:
    """Some devices heed only the set-point and others only the switch, so both are written."""
    if not off:
        return setting(recipe, neutral, ratings)
    step = set_point_step(recipe)
    is_among_them = any((each.table, each.address) == (step.table, step.address) for each in off)
    return setting(off if is_among_them else (step, *off), neutral, ratings)
