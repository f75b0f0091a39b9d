"""The faults that the simulated plant can be told to have. docs/simulation.md lists them."""

import asyncio
import math
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from tiepoint.simulator import skies
from tiepoint.simulator.devices.mapped import MappedDevice, MappedInverter
from tiepoint.simulator.devices.modbus_server import ModbusEndpoint
from tiepoint.simulator.devices.quirks import Quirks
from tiepoint.simulator.devices.sunspec import SunSpecInverter
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.values import Duration

_INVERTERS = SunSpecInverter | MappedInverter
_SPELLING = re.compile(r"([^:]+):([^=@]+)(?:=([^@]+))?(?:@(.+))?")


class _Kind(NamedTuple):
    """A kind of fault: what it does to which part, its default amount, and the devices that can have it."""

    part: str
    """What it acts on: the device; its quirks, readout or inverter; its endpoint's quirks; or the plant."""
    act: Callable[[Any, float], object]
    amount: float = 1
    devices: Any = object


def _sets(name: str, convert: Callable[[float], object] = bool) -> Callable[[Any, float], None]:
    return lambda part, amount: setattr(part, name, convert(amount))


def _reverts_silently(quirks: Quirks, after_s: float) -> None:
    quirks.reverts_after_s, quirks.hides_its_timer = after_s, True


def _limit_from_outside(device: SunSpecInverter | MappedInverter, percent: float) -> None:
    device.limit_from_outside(percent if percent < 100 else None)


_OF_READINGS = {
    "refreshes-every": _Kind("readout", _sets("refreshes_every_s", float), 5),
    "averages-over": _Kind("readout", _sets("averages_over_s", float), 5),
    "frozen": _Kind("readout", _sets("frozen")),
    "zero": _Kind("readout", _sets("gain", lambda on: 0 if on else 1)),
    "wrong-sign": _Kind("readout", _sets("gain", lambda on: -1 if on else 1)),
    "wrong-ratio": _Kind("readout", _sets("gain", float), 0.5),
    "wild-reading": _Kind("readout", _sets("wild_kw", float), 3000),
    "shifting-scale": _Kind("quirks", _sets("shifting_scale"), devices=SunSpecInverter),
    "asleep": _Kind("quirks", _sets("asleep"), devices=SunSpecInverter),
    "blank-while-stopped": _Kind("quirks", _sets("blank_while_stopped"), devices=SunSpecInverter),
    "all-ones": _Kind("quirks", _sets("all_ones")),
    "swapped-words": _Kind("quirks", _sets("swapped_words"), devices=MappedDevice),
}
_OF_CONTROLS = {
    "late-read-back": _Kind("quirks", _sets("reads_back_after_s", float), 3, _INVERTERS),
    "no-read-back": _Kind("quirks", _sets("reads_back_after_s", lambda on: math.inf if on else 0), 1, _INVERTERS),
    "unreadable-controls": _Kind("quirks", _sets("unreadable_controls"), devices=_INVERTERS),
    "floor": _Kind("quirks", _sets("floor_percent", float), 10, _INVERTERS),
    "refuses-under": _Kind("quirks", _sets("refuses_under_percent", float), 10, SunSpecInverter),
    "rounds-to": _Kind("quirks", _sets("step_percent", float), 1, _INVERTERS),
    "ignores-enable": _Kind("quirks", _sets("ignores_enable"), devices=SunSpecInverter),
    "needs-enabling-again": _Kind("quirks", _sets("needs_enabling_again"), devices=SunSpecInverter),
    "only-function-6": _Kind("quirks", _sets("only_function_6")),
    "reverts": _Kind("quirks", _sets("reverts_after_s", float), 30, _INVERTERS),
    "reverts-silently": _Kind("quirks", _reverts_silently, 30, _INVERTERS),
    "flash": _Kind("quirks", _sets("flash_writes", int), 100),
    "restart": _Kind("device", lambda device, _: device.restart(), devices=_INVERTERS),
    "restart-keeping-registers": _Kind("device", lambda device, _: device.restart(registers_kept=True), 1, _INVERTERS),
    "outside-limit": _Kind("device", _limit_from_outside, 30, _INVERTERS),
}
_OF_OUTPUT = {
    "dead-time": _Kind("inverter", _sets("dead_time_s", float), 3, _INVERTERS),
    "slow-ramp": _Kind("inverter", _sets("ramp_percent_s", float), 0.5, _INVERTERS),
    "rests-at": _Kind("inverter", _sets("rests_at_percent", float), 97, _INVERTERS),
    "percent-base": _Kind("inverter", _sets("base_percent", float), 110, _INVERTERS),
    "makes-at-least": _Kind("inverter", _sets("least_percent", float), 10, _INVERTERS),
    "ignores-limit": _Kind("inverter", _sets("ignores_limit"), devices=_INVERTERS),
    "standby-under-1-percent": _Kind("inverter", _sets("standby_under_1_percent"), devices=_INVERTERS),
    "stopped": _Kind("inverter", _sets("faulted"), devices=_INVERTERS),
    "night": _Kind("inverter", _sets("is_night"), devices=_INVERTERS),
    "sun": _Kind("inverter", _sets("sky", skies.steady), 30, _INVERTERS),
    "clouds": _Kind("inverter", _sets("sky", lambda seed: skies.clouds(round(seed))), 1, _INVERTERS),
    "site-load": _Kind("plant", _sets("load_kw", float), 300),
    "noise": _Kind("plant", _sets("noise", lambda percent: percent / 100), 0.2),
}
_OF_THE_LINK = {
    "late": _Kind("quirks", _sets("answers_after_s", float), 3),
    "silent": _Kind("quirks", _sets("silent")),
    "one-connection": _Kind("endpoint", _sets("one_connection")),
    "deaf-after-connect": _Kind("endpoint", _sets("deaf_after_connect_s", float), 0.8),
    "hangs-up-if-idle": _Kind("endpoint", _sets("hangs_up_if_idle_s", float), 0.5),
    "slow-endpoint": _Kind("endpoint", _sets("seconds_per_request", float), 0.05),
}
FAULTS = _OF_READINGS | _OF_CONTROLS | _OF_OUTPUT | _OF_THE_LINK


class Fault(NamedTuple):
    """A fault that is yet to be injected, and when."""

    after_s: float
    inject: Callable[[], object]


def schedule(site: SimulatedSite, texts: Iterable[str]) -> None:
    for after_s, inject in [fault(site, text) for text in texts]:
        asyncio.get_running_loop().call_later(after_s, inject)


def fault(site: SimulatedSite, text: str) -> Fault:
    """From `DEVICE:FAULT[=AMOUNT][@AFTER]`."""
    try:
        if not (match := _SPELLING.fullmatch(text.strip())):
            raise ValueError("write it like inverter-1:silent, or inverter-1:outside-limit=30@2m")
        device: Any = site.devices[choose(match[1], site.devices, "--fault", "device")]
        kind = FAULTS[choose(match[2], FAULTS, "--fault", "fault")]
        amount, after_s = float(match[3] or kind.amount), Duration.parse(match[4]) if match[4] else 0
        endpoint = next(each for each in site.endpoints if any(unit is device for unit in each.units.values()))
        needs_modbus = kind.part == "endpoint"
        if not isinstance(device, kind.devices) or (needs_modbus and not isinstance(endpoint, ModbusEndpoint)):
            raise ValueError("that kind of device cannot have that fault")
        if not 0 <= amount < math.inf:
            raise ValueError("the amount must be 0 or more")
    except ValueError as error:
        raise BadInputError(f"--fault {text}: {error}") from None
    part = device
    if kind.part == "plant":
        part = site.plant
    elif isinstance(endpoint, ModbusEndpoint) and kind.part == "endpoint":
        part = endpoint.quirks
    elif kind.part != "device":
        part = getattr(device, kind.part)
    return Fault(after_s, lambda: kind.act(part, amount))
