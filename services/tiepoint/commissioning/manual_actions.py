"""What a master cannot do itself: the engineer does it at a real plant, and this module at a simulated one."""

import asyncio
import os
import sys
import threading
from collections.abc import Awaitable, Callable
from typing import Protocol

from tiepoint.commissioning.procedure import Hand
from tiepoint.runtime import clock
from tiepoint.runtime.bus import calls
from tiepoint.simulator.devices.mapped import MappedDevice
from tiepoint.simulator.physics import SimulatedBattery
from tiepoint.simulator.site import SimulatedSite
from tiepoint_proto.market import Asset, Duties
from tiepoint_proto.questions import HandIn, OrderByTelephone
from tiepoint_proto.vocabulary import Command, Control, Output, Signal

REQUESTS: dict[Hand, str] = {
    "local": "Switch the equipment to local mode",
    "remote": "Switch the equipment to remote mode",
    "party_limit": "Have a third party limit the plant to {amount:g} kW",
    "party_lift": "Have the third party lift its limit",
    "close_breaker": "Close the breaker, if it is open",
    "frequency": "Have a test set feed {amount:g} Hz to the meter's frequency measurement",
    "true_frequency": "Put the meter back on the grid's frequency",
    "telephone": "Have an administrator enter an order by telephone of {amount:g} %",
    "end_telephone": "Have an administrator end the order by telephone, if it still stands",
    "charge": "Have the storage charge at {amount:g} kW, such as through its aggregator",
    "end_charge": "Take back the request that the storage charges",
    "discharge": "Have the storage discharge at {amount:g} kW, such as through its aggregator",
    "end_discharge": "Take back the request that the storage discharges",
    "voltage": "Have a test set feed {amount:g} % of the nominal voltage to the meter's voltage measurement",
    "true_voltage": "Put the meter back on the grid's voltage",
    "import": "Have the site import about {amount:g} kW while its units run, such as by switching on load",
    "end_import": "Let the site export again",
}
UNDOES: dict[Hand, Hand] = {
    "local": "remote",
    "party_limit": "party_lift",
    "frequency": "true_frequency",
    "telephone": "end_telephone",
    "charge": "end_charge",
    "discharge": "end_discharge",
    "voltage": "true_voltage",
    "import": "end_import",
}
_REHEARSAL = "the rehearsal"


class NotTriedError(Exception):
    """A step cannot be tried, which is neither a pass nor a failure. The message says why."""


class ManualActions(Protocol):
    """Whoever is at the plant, to work its switches and read its instruments."""

    async def do(self, hand: Hand, amount: float) -> None: ...

    async def read_meter_kw(self) -> float:
        """From an instrument that does not depend on the station."""

    async def saw_router_reset(self, since: float, due_s: float) -> bool: ...


class Engineer:
    """A person at a real plant, who is asked at the terminal."""

    async def do(self, hand: Hand, amount: float) -> None:
        await self._ask(f"{REQUESTS[hand].format(amount=amount)}, then press Enter.")

    async def read_meter_kw(self) -> float:
        while True:
            typed = await self._ask("Type the active power on an independent meter, in kW, such as 1250.5:")
            try:
                if abs(kw := float(typed.lower().removesuffix("kw").replace(",", "."))) < 1e9:
                    return kw
            except ValueError:
                pass

    async def saw_router_reset(self, since: float, due_s: float) -> bool:
        return await self.agrees(f"Did the router lose power once, {due_s / 60:g} min into the outage, and regain it?")

    async def agrees(self, question: str) -> bool:
        return (await self._ask(f"{question} [y/N]")).lower() in ("y", "yes")

    async def _ask(self, prompt: str) -> str:
        print(f"  > {prompt} ('skip' leaves it out) ", end="", file=sys.stderr, flush=True)
        loop = asyncio.get_running_loop()
        typed: asyncio.Queue[bytes] = asyncio.Queue()
        # Not `to_thread`, for which the process would wait at its end, and unbuffered for the same reason.
        read = os.fdopen(0, "rb", buffering=0, closefd=False).readline
        threading.Thread(target=lambda: loop.call_soon_threadsafe(typed.put_nowait, read()), daemon=True).start()
        line = (await typed.get()).decode(errors="replace")
        if not (line and os.isatty(0)):
            print(file=sys.stderr)
        if not line or line.strip().lower() == "skip":
            raise NotTriedError("it was skipped" if line else "it needs a hand, and nobody is at the terminal")
        return line.strip()


class SimulatedActions:
    """Does at a simulated plant what the engineer would do at a real one."""

    def __init__(
        self, site: SimulatedSite, party: str, console: Callable[[HandIn | OrderByTelephone], Awaitable[object]]
    ) -> None:
        """`party` is an aggregator. Its commands and an administrator's orders are given to `console`."""
        self._site, self._party, self._console = site, party, console
        self._true_hz, self._true_kv, self._added_load_kw = site.plant.frequency_hz, site.plant.voltage_kv, 0.0

    async def do(self, hand: Hand, amount: float) -> None:
        match hand:
            case "local" | "remote":
                self._wired(Signal.LOCAL_MODE).contacts[Signal.LOCAL_MODE] = hand == "local"
            case "party_limit" | "party_lift":
                command = Command(self._party, Control.LIMIT_KW, amount if hand == "party_limit" else None)
                await self._tell_the_console(HandIn(command, clock.now(), _REHEARSAL))
            case "close_breaker":
                self._site.plant.connected = True
            case "frequency":
                self._site.plant.frequency_hz = amount
            case "true_frequency":
                self._site.plant.frequency_hz = self._true_hz
            case "telephone" | "end_telephone":
                percent = amount if hand == "telephone" else None
                await self._tell_the_console(OrderByTelephone(percent, _REHEARSAL, clock.now(), _REHEARSAL))
            case "voltage" | "true_voltage":
                self._site.plant.voltage_kv = self._true_kv * (amount / 100 if hand == "voltage" else 1)
            case "charge" | "end_charge" | "discharge" | "end_discharge":
                kw = -amount if hand == "charge" else amount
                value, duties = (1, Duties(energy=kw)) if hand in UNDOES else (None, None)
                command = Command(self._party, Control.SERVICES, value, Asset.STORAGE, duties=duties)
                await self._tell_the_console(HandIn(command, clock.now(), _REHEARSAL))
            case "import":
                plant = self._site.plant
                most_kw = sum(unit.possible_kw for unit in plant.inverters if not isinstance(unit, SimulatedBattery))
                self._add_load(plant.at_meter(most_kw) + amount)
            case "end_import":
                self._add_load(-self._added_load_kw)

    async def read_meter_kw(self) -> float:
        return self._site.plant.p_kw

    async def saw_router_reset(self, since: float, due_s: float) -> bool:
        cabinet = self._wired(Output.ROUTER_POWER_OFF)
        pulses = [at - since for at in cabinet.pulses[Output.ROUTER_POWER_OFF] if since < at <= clock.monotonic()]
        return len(pulses) == 1 and pulses[0] > 0.9 * due_s and not cabinet.is_on(Output.ROUTER_POWER_OFF)

    def _add_load(self, kw: float) -> None:
        self._site.plant.load_kw += kw
        self._added_load_kw += kw

    async def _tell_the_console(self, request: HandIn | OrderByTelephone) -> None:
        try:
            await self._console(request)
        except calls.RefusalError as refusal:
            raise NotTriedError(str(refusal)) from None

    def _wired(self, name: str) -> MappedDevice:
        for device in self._site.devices.values():
            if isinstance(device, MappedDevice) and name in device.wiring:
                return device
        raise NotTriedError(f"{name} is not wired to any device")
