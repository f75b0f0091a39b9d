"""A stand-in for the devices service, on the real bus, whose inverters of 1,000 kW have limits from outside."""

from tiepoint.runtime.bus import calls
from tiepoint_proto.questions import DeviceReading, Devices


async def devices_with_outside_limits(rig, percent_by_inverter):
    """Returns the list to which each question to clear a limit is added."""
    left, asked = dict(percent_by_inverter), []

    def reading(name):
        outside_kw = 10 * left[name] if name in left else None
        return DeviceReading(name, "inverter", None, 0, outside_kw=outside_kw, refreshes_every_s=2.5, delay_s=0.8)

    async def answer(_, question):
        if isinstance(question, Devices):
            return [reading(name) for name in percent_by_inverter]
        asked.append(question)
        cleared = {name: left.pop(name) for name in list(left) if question.device in (None, name)}
        if not cleared:
            raise calls.RefusalError(404, "there is no outside limit")
        return cleared

    await rig.enter_async_context(calls.answering(rig.bus, "devices", rig.station.id, answer))
    return asked
