"""The faults that the simulated plant can be told to have. docs/simulation.md lists them."""

import asyncio
import math
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from tiepoint.testbench.devices import SunSpecInverter
from tiepoint.testbench.mapped import MappedDevice, MappedInverter
from tiepoint.testbench.modbus_server import ModbusEndpoint
from tiepoint.testbench.site import SimulatedSite
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.toml_file import choose
from tiepoint_proto.values import Duration

_INVERTERS = SunSpecInverter | MappedInverter
_SPELLING = re.compile(r"([^:]+):([^=@]+)(?:=([^@]+))?(?:@(.+))?")


class _Kind(NamedTuple):
    part: str
    """What it acts on: the device, its quirks, its inverter, or its endpoint's quirks."""
    act: Callable[[Any, float], object]
    amount: float = 1
    devices: Any = object


def _sets(name: str, convert: Callable[[float], object] = bool) -> Callable[[Any, float], None]:
    return lambda part, amount: setattr(part, name, convert(amount))


FAULTS = {
    "shifting-scale": _Kind("quirks", _sets("shifting_scale"), devices=SunSpecInverter),
    "asleep": _Kind("quirks", _sets("asleep"), devices=SunSpecInverter),
    "all-ones": _Kind("quirks", _sets("all_ones")),
    "reverts": _Kind("quirks", _sets("reverts_after_s", float), 30, _INVERTERS),
    "needs-enabling-again": _Kind("quirks", _sets("needs_enabling_again"), devices=SunSpecInverter),
    "restart": _Kind("device", lambda device, _: device.restart(), devices=_INVERTERS),
    "restart-keeping-registers": _Kind(
        "device", lambda device, _: device.restart(registers_kept=True), devices=_INVERTERS
    ),
    "standby-under-1-percent": _Kind("inverter", _sets("standby_under_1_percent"), devices=_INVERTERS),
    "flash": _Kind("quirks", _sets("flash_writes", int), 100),
    "one-connection": _Kind("endpoint", _sets("one_connection")),
    "deaf-after-connect": _Kind("endpoint", _sets("deaf_after_connect_s", float), 0.8),
    "hangs-up-if-idle": _Kind("endpoint", _sets("hangs_up_if_idle_s", float), 0.5),
    "slow-endpoint": _Kind("endpoint", _sets("seconds_per_request", float), 0.05),
    "late": _Kind("quirks", _sets("answers_after_s", float), 3),
    "silent": _Kind("quirks", _sets("silent")),
    "swapped-words": _Kind("quirks", _sets("swapped_words"), devices=MappedDevice),
    "ignores-limit": _Kind("inverter", _sets("ignores_limit"), devices=_INVERTERS),
    "slow-ramp": _Kind("inverter", _sets("ramp_percent_s", float), 0.5, _INVERTERS),
    "stopped": _Kind("inverter", _sets("faulted"), devices=_INVERTERS),
    "outside-limit": _Kind(
        "device", lambda device, percent: device.limit_from_outside(percent if percent < 100 else None), 30, _INVERTERS
    ),
}


class Fault(NamedTuple):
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
        if not isinstance(device, kind.devices) or not (
            isinstance(endpoint, ModbusEndpoint) or kind.part != "endpoint"
        ):
            raise ValueError("that kind of device cannot have that fault")
        if not 0 <= amount < math.inf:
            raise ValueError("the amount must be 0 or more")
    except ValueError as error:
        raise BadInputError(f"--fault {text}: {error}") from None
    owner: Any = endpoint if kind.part == "endpoint" else device
    part = device if kind.part == "device" else owner.inverter if kind.part == "inverter" else owner.quirks
    return Fault(after_s, lambda: kind.act(part, amount))
