"""Ways in which a station can be wrong. Each takes a `Desk` before it starts, and leaves the master's file as it is."""

from unittest import mock

from msgspec.structs import replace

from tiepoint.gateway.iec60870 import time_tags
from tiepoint.simulator.faults import fault
from tiepoint_proto.values import Duration


def units(**habits):
    def inject(desk):
        for unit in desk.site.plant.inverters:
            vars(unit).update(habits)

    return inject


DEAF = units(dead_time_s=1e6)
"""They take every order, and keep to the one that they have."""
NO_Q = units(gives_no_q=True)


def of_the_plant(text):
    return lambda desk: fault(desk.site, text).inject()


def after(words, inject):
    """From the first finding that has these words."""

    def on_finding(desk, finding):
        if words in getattr(finding, "expected", ""):
            inject(desk)

    return lambda desk: desk.listeners.append(lambda finding: on_finding(desk, finding))


def set_up(section, **keys):
    """It runs with other settings than its file has."""

    def inject(desk):
        desk.station = replace(desk.station, **{section: replace(getattr(desk.station, section), **keys)})

    return inject


def points(change):
    """`change` gives each point as the station has it, or None."""
    return lambda desk: set_up("profile", points=tuple(filter(None, map(change, desk.station.profile.points))))(desk)


def point(key, **changes):
    return points(lambda each: replace(each, **changes) if each.key == key else each)


def misread(key, times):
    """A point and its echo have the same wrong scale, so that the echo does not give it away."""
    keys = key, f"echo:{key}"
    return points(lambda each: replace(each, scale=each.scale * times, max=None) if each.key in keys else each)


def stuck(echo):
    return point(echo, echo_of=None, constant=0)


def rewired(**names):
    """The cabinet's wires are taken for other signals."""

    def inject(desk):
        devices = (replace(d, signals={names.get(n, n): r for n, r in d.signals.items()}) for d in desk.station.devices)
        desk.station = replace(desk.station, devices=tuple(devices))

    return inject


def lacks_a_point(desk):
    last = [each for each in desk.station.profile.points if each.signal][-1]
    points(lambda each: each is not last and each)(desk)


def misplaces_the_decimal_point(desk):
    points(lambda each: replace(each, scale=each.scale / 10) if each.is_measurement and each.signal else each)(desk)


def only_shows_local_mode(desk):
    shown = {"local_mode": "breaker_local", "breaker_local": "local_mode"}
    rewired(local_mode="breaker_local")(desk)
    points(lambda each: replace(each, signal=type(each.signal)(shown[each.key])) if each.key in shown else each)(desk)


def keeps_the_frequency_to_itself(desk):
    """With its real cycle, as the simulation's short one would send the value anyway."""
    point("frequency", deadband=1)(desk)
    set_up("reporting", cycle=Duration(900))(desk)


def takes_no_time(desk):
    desk.undo.enter_context(mock.patch.object(time_tags, "to_utc", side_effect=ValueError("no clock")))


def loses_third_parties_commands(desk):
    desk.undo.enter_context(mock.patch("tiepoint.console.held_station.HeldStation.carry_out"))


def has_a_welded_contactor(desk):
    desk.site.devices["pump"].quirks.welded_contactor = True
