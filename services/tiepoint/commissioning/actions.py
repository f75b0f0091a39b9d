"""Carries out the actions of one step.

Theory of operation
-------------------
A step is worth something only if a faulty station would fail it. So the first thing that it expects of the plant after
a command or a hand is also tried on where the plant stood before, and a reactive curve on a Q of 0. If either would
have passed, the finding proves nothing, and the step ends there as "not tried".

Where the plant stood is read at rest as the step begins. After that it is what the step last expected.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Callable

from tiepoint.commissioning.characteristics import due, voltage_to_show_q_of_u
from tiepoint.commissioning.checks import CHECKS, distance
from tiepoint.commissioning.manual_actions import REQUESTS, UNDOES, ManualActions, NotTriedError
from tiepoint.commissioning.master_session import Aim, Finding, MasterSession, first_time
from tiepoint.commissioning.procedure import Action, Amount, Hand, Step, is_storage_alone
from tiepoint.runtime import clock
from tiepoint_proto.profile import Point, Technology
from tiepoint_proto.vocabulary import CURVES, Control, Signal

_SIGNAL_WITHIN_S, _STAYS_S = 5, 2
_BANDS = {Signal.ACTIVE_POWER: (0.05, 0.005), Signal.REACTIVE_POWER: (0.02, 0.02), Signal.POWER_FACTOR: (0.01, 0.01)}
"""How far below and above a value a measurement may be, as shares of its nominal value."""
_BEYOND_A_RANGE = 0.005
"""How far Q may be outside the range for an importing site, as a share of the maximum."""
_REACTIVE_CURVES = ("cos_phi_of_p", "q_of_u", "voltage")
_OF_THE_STORAGE = f"{Signal.ACTIVE_POWER}:{Technology.STORAGE}"


class Actions:
    """Carries out one step's actions, and gives a finding for each thing that was expected."""

    def __init__(
        self, session: MasterSession, engineer: ManualActions, notes: dict[str, str], owed: list[Hand]
    ) -> None:
        """It adds to `notes` what is measured for the declaration, and to `owed` what the engineer must undo."""
        self._session, self._engineer, self._notes, self._owed = session, engineer, notes, owed
        self._station, self._points = session.station, session.points
        self._output_kw, self._acted_at = 0.0, clock.monotonic()
        self._fed_hz = self._station.plant.nominal_frequency_hz
        self._marks: dict[str, float] = {}
        self._stood_at: dict[str, float | None] = {}
        self._is_to_move = False
        """Whether the plant has been acted on since it was last seen to move."""

    async def of(self, step: Step) -> AsyncIterator[Finding]:
        await self._session.read_all()
        if step.needs_output:
            await self._measure_output(step.least_output_percent / 100)
        for key in dict.fromkeys(str(action.key) for action in step.actions if action.expects_a_move):
            if key not in self._stood_at:
                self._stood_at[key] = await self._at_rest(self._points.by_key[key])
        if self._would_stop_idle_storage(step):
            yield await self.hand("discharge", self._station.storage_kw / 2)
            await self._wait_for_the_storage()
        for action in step.actions:
            point = self._points.by_key.get(action.key or "")
            self._is_to_move |= bool(action.send or action.restore or action.hand) and not action.refused
            if action.curve == "q_of_u" and (percent := voltage_to_show_q_of_u(self._session)):
                yield await self.hand("voltage", percent)
                await self._at_rest(self._points.by_key[str(action.key)])
            if action.check:
                yield await CHECKS[action.check](self._session, self._engineer)
            elif action.hand:
                yield await self.hand(action.hand, self._by_hand(action))
            elif not point:
                yield await self._disconnect(action.disconnect or 0)
            elif action.expect:
                must_ask = point.is_measurement and not self._station.reporting.after_command
                async with self._session.asking(must_ask):
                    finding = await self._expect(point, action)
                yield finding
            elif action.note:
                yield await self._note(point, action.label or "")
            elif action.mark:
                yield await self._mark(point)
            elif point.control in CURVES and action.value:
                yield await self._level_curve(point, action.value.number, refused=action.refused)
            else:
                async for finding in self._send(point, action):
                    yield finding

    async def hand(self, hand: Hand, amount: float = 0) -> Finding:
        await self._engineer.do(hand, amount)
        if hand == "frequency":
            self._fed_hz = amount
        self._owed[:] = [each for each in self._owed if each not in (hand, UNDOES.get(hand))]
        if hand in UNDOES:
            self._owed.append(UNDOES[hand])
        self._acted_at = clock.monotonic()
        return Finding(REQUESTS[hand].format(amount=amount), "done by hand", True)

    def _would_stop_idle_storage(self, step: Step) -> bool:
        """Storage rests until it is asked for something, so a limit on it alone would show nothing."""
        limit = f"{Control.SOURCE_LIMIT_PERCENT}:{Technology.STORAGE}"
        is_stopped = _OF_THE_STORAGE in self._stood_at and any(action.key == limit for action in step.actions)
        return is_stopped and not self._storage_discharges()

    def _storage_discharges(self) -> bool:
        return (self._session.value_of(_OF_THE_STORAGE) or 0) > self._station.storage_kw / 10

    async def _wait_for_the_storage(self) -> None:
        """Near the contracted maximum, it begins only once the station has found room for it."""
        async with self._session.asking(needed=True):
            await first_time(self._storage_discharges, clock.monotonic() + self._station.deadline_s)
        self._stood_at[_OF_THE_STORAGE] = await self._at_rest(self._points.by_key[_OF_THE_STORAGE])

    async def _at_rest(self, point: Point) -> float | None:
        return await self._session.at_rest(point, self._deadline_s(point))

    async def _measure_output(self, least: float) -> None:
        maximum, point = self._station.plant.max_power_kw, self._points.by_key.get(Signal.ACTIVE_POWER)
        kw = await self._session.at_rest(point, self._station.deadline_s) if point else None
        self._stood_at[Signal.ACTIVE_POWER] = kw
        if is_storage_alone(self._station) and self._station.profile.follows_set_point:
            kw = self._station.storage_kw
        if kw is None or kw < least * maximum:
            makes = "its output is not known" if kw is None else f"it makes {kw:g} kW"
            raise NotTriedError(f"the plant must make {least * maximum:g} kW to show this, and {makes}")
        self._output_kw = min(kw, maximum)

    def _amount(self, amount: Amount) -> float:
        """A share of the output is a whole percentage of the limits' base, so that every kind of limit can say it."""
        station = self._station
        if amount.of == "output":
            percent_kw = station.base_kw() / 100
            return math.floor(amount.number / 100 * self._output_kw / percent_kw) * percent_kw
        ratings_kw = {
            "maximum": station.plant.max_power_kw,
            "installed": station.base_kw(),
            "storage": station.storage_kw,
            "loads": sum(station.loads_kw.values()),
            "reserve": station.frequency.reserve_percent * station.plant.max_power_kw / 100,
        }
        return amount.number * ratings_kw[amount.of] / 100 if amount.of else amount.number

    def _by_hand(self, action: Action) -> float:
        """An order by telephone is in percent, as on the link."""
        if not action.value:
            return 0
        amount = self._amount(action.value)
        return 100 * amount / self._station.base_kw() if action.hand == "telephone" and action.value.of else amount

    def _count(self, point: Point, action: Action) -> float:
        if not action.value:
            return self._session.earlier(point) if action.count is None else action.count
        value = self._amount(action.value)
        if action.value.of and point.control is Control.LIMIT_PERCENT:
            value *= 100 / self._station.base_kw()
        if action.value.of and point.control in (Control.RAMP_DOWN, Control.RAMP_UP) and point.max is not None:
            value = min(value, point.max)  # A large plant's share may be steeper than the point takes.
        if action.value.of and not action.refused and point.min is not None and value < point.min:
            raise NotTriedError(
                f"it needs {value:g} on {point.ioa} ({point.name}), which takes no less than {point.min:g}"
            )
        return self._points.count(point, value)

    async def _send(self, point: Point, action: Action) -> AsyncIterator[Finding]:
        session, count = self._session, self._count(point, action)
        start, self._acted_at = len(session.master.told), clock.monotonic()
        if point.control is Control.OPEN_BREAKER and not action.refused:
            self._owed.append("close_breaker")
        confirmed = await session.send(point, count)
        if point.control is Control.OPEN_BREAKER and action.refused and confirmed:
            self._owed.append("close_breaker")
        expected = f"{point.ioa} = {count:g} ({point.name}) is {'refused' if action.refused else 'confirmed'}"
        observed, took_s = "confirmed" if confirmed else "refused", clock.monotonic() - self._acted_at
        yield Finding(expected, observed, confirmed != action.refused, took_s)
        if not confirmed:
            return
        if receipt := self._points.receipt(point):
            yield await self._expect_receipt(receipt, start)
        echo = self._points.echo(point)
        if echo and not action.deferred and count != point.cancel:
            yield await self._expect_echo(echo, point, count)

    async def _level_curve(self, point: Point, level: float, *, refused: bool) -> Finding:
        self._acted_at = clock.monotonic()
        confirmed = await self._session.level_curve(point, level)
        expected = f"{point.ioa} ({point.name}), level at {level:g}, is {'refused' if refused else 'confirmed'}"
        observed = "confirmed" if confirmed else "refused"
        return Finding(expected, observed, confirmed != refused, clock.monotonic() - self._acted_at)

    async def _expect_receipt(self, receipt: Point, start: int) -> Finding:
        """`start` is how many values the master had been told before the command."""
        raised = (receipt.ioa, self._points.count(receipt, 1))

        def has_come() -> bool:
            return any((told.ioa, told.count) == raised for told in self._session.master.told[start:])

        after_s = await self._soon(has_come)
        observed = "none came" if after_s is None else "it did"
        return Finding(f"{receipt.ioa} ({receipt.name}) follows", observed, after_s is not None, after_s)

    async def _expect_echo(self, echo: Point, command: Point, count: float) -> Finding:
        """The echo may be off by its own rounding, and by that of the command's step."""
        sent = self._points.value(command, count)
        if echo.is_float:
            band = abs(sent) / 1e5
        else:
            resolution = abs(echo.scale) if echo.is_measurement else 0
            band = resolution / 2 + (command.step or 0) / 2 + 1e-9

        def shows_it() -> bool:
            value = self._session.value(echo)
            return value is not None and abs(value - sent) <= band

        after_s = await self._soon(shows_it)
        expected = f"{echo.ioa} ({echo.name}) shows {self._points.in_words(echo, sent)}"
        return Finding(expected, self._session.reading(echo), after_s is not None, after_s)

    async def _soon(self, holds: Callable[[], bool]) -> float | None:
        """How long after the last action it came true; None if it did not in time."""
        at = await first_time(holds, clock.monotonic() + _SIGNAL_WITHIN_S)
        return at and at - self._acted_at

    async def _expect(self, point: Point, action: Action) -> Finding:
        """Where the station must send what shows it, the master does not ask."""
        session, nominal = self._session, self._station.plant.nominal(point.signal)
        marked = self._marks.get(point.key, 0)

        def wanted() -> float:
            if action.curve:
                return due(action.curve, session, self._fed_hz, marked)
            amount = action.value or action.at_least or action.at_most or Amount(0)
            return self._amount(amount) + (marked if action.from_mark else 0)

        def band() -> tuple[float, float]:
            if action.curve == "importing":
                half_kvar = abs(wanted()) + _BEYOND_A_RANGE * nominal
                return half_kvar, half_kvar
            below, above = _BANDS.get(point.signal, (0, 0)) if point.signal else (0, 0)
            return below * nominal, above * nominal

        def holds() -> bool:
            return would_pass(session.value(point))

        def would_pass(value: float | None) -> bool:
            if value is None:
                return False
            if action.at_least:
                return value >= wanted()
            if action.at_most:
                return value <= wanted()
            below, above = band()
            return distance(point.key, value, wanted()) <= (above if value > wanted() else below) + 1e-9

        def expected() -> str:
            level = self._points.in_words(point, wanted())
            if action.at_least or action.at_most:
                return f"{point.ioa} ({point.name}) is at {'least' if action.at_least else 'most'} {level}"
            below, above = band()
            return f"{point.ioa} ({point.name}) is {level}" + (f" (−{below:g}, +{above:g})" if below else "")

        def aim() -> Aim:
            below, above = band()
            low = -math.inf if action.at_most else wanted() - (0 if action.at_least else below)
            high = math.inf if action.at_least else wanted() + (0 if action.at_most else above)
            return Aim(point.key, low, high, began)

        began = clock.monotonic() if action.hold else self._acted_at
        if action.hold:
            broke = await first_time(lambda: not holds(), clock.monotonic() + action.hold)
            return Finding(f"{expected()} for {action.hold:g} s", session.reading(point), broke is None, aim=aim())
        within_s = self._deadline_s(point)
        at = await first_time(holds, self._acted_at + within_s, _STAYS_S if point.is_measurement else 0)
        if at and point.is_status:
            at = max(self._acted_at, session.master.latest[point.ioa].at)
        after_s = (at or clock.monotonic()) - self._acted_at
        finding = Finding(f"{expected()} within {within_s:g} s", session.reading(point), at is not None, after_s, aim())
        if action.expects_a_move and finding.passed:
            finding = finding._replace(proves_nothing=self._why_it_proves_nothing(point, action, would_pass))
            self._stood_at = {key: session.value_of(key) for key in self._stood_at}
            if action.value or action.curve:
                self._stood_at[point.key] = wanted()
            self._is_to_move = False
        return finding

    def _why_it_proves_nothing(self, point: Point, action: Action, would_pass: Callable[[float], bool]) -> str:
        if action.curve in _REACTIVE_CURVES and would_pass(0):
            return f"the curve {action.curve} asks for next to no Q here, so a plant without it would pass too"
        stood_at = self._stood_at[point.key]
        if self._is_to_move and stood_at is not None and would_pass(stood_at):
            level = self._points.in_words(point, stood_at)
            return f"{point.ioa} ({point.name}) was {level} before, so a plant that does not obey would pass too"
        return ""

    def _deadline_s(self, point: Point) -> float:
        profile = self._station.profile
        if point.signal in (Signal.REACTIVE_POWER, Signal.POWER_FACTOR):
            return profile.reactive_deadline
        return profile.breaker_deadline if point.signal is Signal.BREAKER_POSITION else self._station.deadline_s

    async def _mark(self, point: Point) -> Finding:
        value = await self._at_rest(point)
        self._marks[point.key] = value or 0
        return Finding(f"{point.ioa} ({point.name}) is read at rest", self._session.reading(point), value is not None)

    async def _note(self, point: Point, label: str) -> Finding:
        value = await self._at_rest(point)
        self._notes[label] = self._session.reading(point)
        return Finding(f"{label}, for the declaration", self._notes[label], value is not None)

    async def _disconnect(self, seconds: float) -> Finding:
        await self._session.hear_the_station_out()
        await self._session.master.disconnect()
        await asyncio.sleep(seconds)
        self._acted_at = clock.monotonic()
        self._session.master.latest.clear()
        await self._session.read_all()
        expected = f"After {seconds:g} s without a link, the station answers again"
        return Finding(expected, "it does", True, clock.monotonic() - self._acted_at)
