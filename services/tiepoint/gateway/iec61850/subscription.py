"""Turns what a local controller publishes again and again into the commands that it means. Pure."""

from collections.abc import Mapping, Sequence

from tiepoint_proto.profile import Point
from tiepoint_proto.vocabulary import FEATURES


def changes(points: Sequence[Point], before: Mapping[str, float], now: Mapping[str, float]) -> list[list[Point]]:
    """For each function that has changed, its points in the order in which they are to be commanded.

    A switch that was never heard counts as off, so that a controller that appears switches nothing off.
    A function that is switched on gets all its values first.
    """
    found = []
    for switch_control, *parameters in FEATURES.values():
        switch = next((point for point in points if point.control is switch_control), None)
        is_on = not switch or bool(now[switch.key])
        switched = [switch] if switch and is_on != bool(before.get(switch.key)) else []
        values = [point for point in points if point.control in parameters]
        if not is_on:
            # While a function is off, a value that is heard for the first time is no change.
            values = [point for point in values if before.get(point.key, now[point.key]) != now[point.key]]
        elif not switched:
            values = [point for point in values if before.get(point.key) != now[point.key]]
        if switched or values:
            found.append(values + switched if is_on else switched + values)
    return found
