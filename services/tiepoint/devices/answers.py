"""What a console or the command line can ask of a station's devices."""

import asyncio
from collections.abc import Callable, Mapping

from tiepoint.devices.control.regulator import Regulator
from tiepoint.devices.equipment.inverter import Inverter
from tiepoint.devices.equipment.poller import Poller
from tiepoint.devices.problems import Problems
from tiepoint.devices.process_image import States
from tiepoint.runtime.bus.calls import RefusalError
from tiepoint.runtime.log.station_log import StationLog
from tiepoint_proto.events import OutsideLimitCleared
from tiepoint_proto.questions import ClearOutsideLimit, DeviceReading, Devices

_STORE_WITHIN_S = 8.0


class Answers:
    """The devices service's side of the console's questions about one station."""

    def __init__(
        self,
        log: StationLog,
        devices: Mapping[str, Poller],
        regulator: Regulator,
        problems: Problems,
        states: Callable[[], States],
    ) -> None:
        self._log, self._devices, self._regulator = log, devices, regulator
        self._problems, self._states = problems, states

    async def answer(self, _: str, question: Devices | ClearOutsideLimit) -> object:
        if isinstance(question, ClearOutsideLimit):
            return await self._clear(question)
        states = self._states()
        return [self._reading(name, poller, states) for name, poller in self._devices.items()]

    def _reading(self, name: str, poller: Poller, states: States) -> DeviceReading:
        age_s = round(self._log.clock.age_s(poller.read_at), 1) if poller.read_at else None
        reading = DeviceReading(name, poller.device.role, self._problems.by_device.get(name), age_s)
        if isinstance(poller, Inverter):
            state, reading.rated_kw = states[name], poller.machine.rated_kw
            reading.power_kw, reading.limit_kw, reading.outside_kw = state.p_kw, state.cap_kw, state.outside_kw
        if poller.device.is_the_meter:
            meter = self._regulator.feedback.steady
            reading.refreshes_every_s = _tenths(meter.refresh.measured_s)
            reading.delay_s = _tenths(meter.measured_delay_s)
        elif unit := self._regulator.model.generators.get(name):
            reading.refreshes_every_s = _tenths(unit.output.refresh.measured_s)
            reading.delay_s = _tenths(unit.measured_delay_s)
        return reading

    async def _clear(self, question: ClearOutsideLimit) -> dict[str, float]:
        """Nothing is released before it is on the record who asked for that."""
        if question.device is not None and question.device not in self._devices:
            raise RefusalError(404, f"station {self._log.station} has no device {question.device}")
        registers = {
            name: each.machine.limit
            for name, each in self._devices.items()
            if isinstance(each, Inverter) and question.device in (None, name)
        }
        cleared = {name: register.outside for name, register in registers.items() if register.outside is not None}
        if not cleared:
            raise RefusalError(404, f"there is no outside limit in {question.device or 'any inverter'}")
        stored = self._log.post(OutsideLimitCleared(question.by, cleared)).stored

        def release(_: object) -> None:
            for name, percent in cleared.items():
                if not stored.cancelled() and not stored.exception() and registers[name].outside == percent:
                    registers[name].clear_outside()

        stored.add_done_callback(release)
        await asyncio.wait([stored], timeout=_STORE_WITHIN_S)
        if not stored.done() or stored.exception():
            raise RefusalError(504, "the bus has not stored it yet, so it may or may not be carried out; ask again")
        return cleared


def _tenths(seconds: float | None) -> float | None:
    return None if seconds is None else round(float(seconds), 1)
