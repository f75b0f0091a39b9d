"""The whole stack, a simulated plant and a test master act out a short story."""

import asyncio
import contextlib
import json
import secrets
import time
import tomllib
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable
from importlib import resources
from itertools import count
from pathlib import Path
from string import Template

from tiepoint.audit.evidence.excerpt import Question
from tiepoint.audit.evidence.reading import Reading
from tiepoint.audit.examine import examine
from tiepoint.audit.findings import Audit
from tiepoint.audit.report.page import station_page
from tiepoint.audit.store.stored import excerpt_for
from tiepoint.masters import master_for
from tiepoint.masters.point_list import PointList
from tiepoint.masters.third_party import ThirdParty
from tiepoint.runtime.bus.connection import Bus
from tiepoint.runtime.fleet import access
from tiepoint.runtime.sockets import free_port
from tiepoint.simulator.site import SimulatedSite
from tiepoint.stack.data_folder import DataFolder
from tiepoint.stack.record import prepare, record_in
from tiepoint.stack.supervisor import Stack
from tiepoint_proto.station import Station
from tiepoint_proto.station_file import load_stations, stand_in, unchecked
from tiepoint_proto.subjects import ANY
from tiepoint_proto.values import HostPort
from tiepoint_proto.vocabulary import PROTECTION, WEATHER, Signal

_BAR = 40
_BELOW, _ABOVE = 0.015, 0.0015
"""How near to a level the plant must come, as shares of its maximum."""
_NOT_WIRED = {*PROTECTION, *WEATHER, Signal.BREAKER_LOCAL, Signal.EARTHING_POSITION, Signal.AVAILABLE_POWER}
_WIRED = {Signal.OVERVOLTAGE}
_NOT_METERED = ("transformer", "generator", "direct_line")


class StoryError(Exception):
    """The stack did not do what the story needs."""


def station_text(token: str, profile: str = "hedno") -> str:
    """The demo's station, on free ports."""
    example = stand_in(profile)
    voltage_kv = example.plant.nominal_voltage_kv
    text = Template((resources.files(__package__) / "demo_station.toml").read_text()).substitute(
        profile=example.profile.name,
        max_power_kw=2000 if voltage_kv < 100 else 20_000,
        voltage_kv=f"{voltage_kv:g}",
        operator_port=free_port(),
        modbus_port=free_port(),
        token_sha256=access.digest(token),
    )
    # An operator's list may use an address twice.
    points = unchecked(tomllib.loads(text)).profile.points
    free = (ioa for ioa in count(1) if all(point.ioa != ioa for point in points))
    doubled = [
        point for index, point in enumerate(points) if any(later.ioa == point.ioa for later in points[index + 1 :])
    ]
    absent = [p.key for p in points if p.input or p.signal in _NOT_WIRED - _WIRED or p.slot in _NOT_METERED]
    text = text.replace("[[party]]", f"[commissioning]\nabsent = {json.dumps(absent)}\n\n[[party]]")
    return text + "".join(f'\n[points."{point.key}"]\nioa = {next(free)}\n' for point in doubled)


class Story(ABC):
    """What every demo does: start a stack, play its scenes, and have the record audited."""

    file: Path
    station: Station
    stack: Stack

    def __init__(self, pause_s: float) -> None:
        self._pause_s, self._started = pause_s, time.monotonic()

    @abstractmethod
    def running(self) -> contextlib.AbstractAsyncContextManager[None]: ...

    @abstractmethod
    async def tell(self) -> None: ...

    @abstractmethod
    def _findings(self, audit: Audit) -> list[str]: ...

    def hints(self) -> list[str]:
        return []

    async def sign_in_token(self) -> str:
        """An administrator's, for the page."""
        token = secrets.token_urlsafe()
        made = access.TokenMade(
            by="demo", name="demo", sha256=access.digest(token), role="administrator", stations=(ANY,)
        )
        async with Bus(self.stack.nats_url, "demo").running() as bus:
            await access.post(bus, made)
        return token

    async def judge(self, report: Path, name: str) -> Audit:
        """As `tiepoint audit STATION --data DIR --html FILE` would. `name` is what the reader is told of the file."""
        question = Question(self.station.id)
        async with record_in(self.stack.folder) as connection:
            examined = await examine(Reading(await excerpt_for(connection, question), question))
        report.write_text(station_page(examined), encoding="utf-8")
        audit = examined.audit
        self._say(f"The audit checks the record's signatures and replays {audit.replay.events} events.")
        print("".join(f"{'':8}{line}\n" for line in self._findings(audit)), end="")
        self._say(f"Verdict: {' '.join([audit.verdict + '.', *audit.reasons])} The report is {name}")
        return audit

    def _say(self, line: str) -> None:
        print(f"{time.monotonic() - self._started:4.0f} s  {line}", flush=True)


class Demo(Story):
    """The demo of one PV station, which the grid operator and a trader limit in turn."""

    def __init__(self, folder: Path, profile: str, pause_s: float) -> None:
        super().__init__(pause_s)
        token, self.file = secrets.token_urlsafe(), folder / "station.toml"
        self.file.write_text(station_text(token, profile))
        (self.station,) = load_stations(self.file)
        self.stack = Stack(
            self.file,
            {self.file: self.station},
            DataFolder(folder / "data"),
            HostPort("127.0.0.1", free_port()),
            prepare,
        )
        self.trader = ThirdParty(self.stack.http, self.station.id, "trader", token)
        self._site, self._master = SimulatedSite(self.station), master_for(self.station)
        self._points = PointList(self.station)
        self._losses = 0 if Signal.ACTIVE_POWER in self._points.by_key else self._site.plant.losses

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._say(
            f"Starting a simulated {self.station.plant.max_power_kw:g} kW PV plant, NATS, PostgreSQL and the services."
        )
        async with self._site.running(), self.stack.running():
            self._say(f"Ready. The operator's master connects to {self._master.address} over {self._master.protocol}.")
            async with self._master.connected():
                yield

    async def tell(self) -> None:
        """Those scenes that the operator's list has the commands for."""
        most_kw, free_kw, trader = self.station.plant.max_power_kw, self._site.plant.p_kw, self.trader
        limit = self._orders(limit_percent=50) or self._orders(limit_kw=most_kw / 2)
        limit += self._orders(limit_on=1)
        lift = self._orders(limit_on=0) or self._orders(limit_percent=None)
        operator_kw, trader_kw = most_kw / 2 if limit else free_kw, most_kw / 5
        await self._master.synchronise()
        await self._scene("It reads every point.", self._master.interrogate(), free_kw)
        await self._commanded("The operator limits the plant to 50 %.", limit, operator_kw)
        await self._scene(
            f"A trader asks for {trader_kw:g} kW. The lower limit wins.", _ok(trader.limit(kw=trader_kw)), trader_kw
        )
        await self._commanded("The operator orders a full cut.", self._orders(full_cut=1), 0)
        await self._commanded(
            "It releases the cut. The trader's limit is still there.", self._orders(full_cut=0), trader_kw
        )
        await self._scene(
            "The trader lifts its limit." + " The operator's is next." * bool(limit), _ok(trader.lift()), operator_kw
        )
        emergency = {"limit_percent:20": 20}
        await self._commanded(
            "The operator switches on the emergency limit of 20 %.", self._orders(**emergency), most_kw / 5
        )
        await self._commanded("And off again.", self._orders(**dict.fromkeys(emergency)), operator_kw)
        await self._commanded("The operator lifts its limit.", lift, free_kw)

    def hints(self) -> list[str]:
        limit = f"http://{self.stack.http}/api/v1/stations/demo/limits/trader"
        return [f"curl -X PUT --json '{{\"kw\": 700}}' -H 'Authorization: Bearer {self.trader.token}' {limit}"]

    def _findings(self, audit: Audit) -> list[str]:
        return [
            f"{each.source:<9}{each.asked:<22}{each.outcome}"
            + (f" after {each.settled_after_s:.1f} s" if each.has_level and each.settled_after_s else "")
            for each in audit.commands
        ]

    def _orders(self, **values: float | None) -> list[tuple[int, float]]:
        found = ((self._points.by_key.get(key), value) for key, value in values.items())
        return [(point.ioa, self._points.count(point, value)) for point, value in found if point]

    async def _commanded(self, line: str, orders: list[tuple[int, float]], expected_kw: float) -> None:
        async def send() -> bool:
            return all([await self._master.command(*order) for order in orders])

        if orders:
            await self._scene(line, send(), expected_kw)

    async def _scene(self, line: str, act: Awaitable[bool], expected_kw: float) -> None:
        self._say(line)
        began, most_kw = time.monotonic(), self.station.plant.max_power_kw
        if not await act:
            raise StoryError(f"refused: {line}")
        for tenth in range(int(10 * self.station.deadline_s)):
            who, kw = self._power()
            if kw is not None and -_BELOW <= (kw - expected_kw) / most_kw <= _ABOVE + self._losses:
                self._show_power(f"{who} reads {kw:.0f} kW after {time.monotonic() - began:.1f} s")
                await asyncio.sleep(self._pause_s)
                return
            if tenth % 10 == 4:
                self._show_power("")
                if not self.station.reporting.after_command:
                    await self._master.interrogate()
            await asyncio.sleep(0.1)
        raise StoryError(f"the master did not see {expected_kw:.0f} kW in time")

    def _power(self) -> tuple[str, float | None]:
        keys, technology = self._points.by_key, self.station.plant.technology
        point = keys.get(Signal.ACTIVE_POWER) or keys.get(f"{Signal.ACTIVE_POWER}:{technology}")
        if not point:
            return "the meter", self._site.plant.p_kw
        told = self._master.latest.get(point.ioa)
        return "the master", self._points.value(point, told.count) if told and told.valid else None

    def _show_power(self, remark: str) -> None:
        p_kw = max(0.0, self._site.plant.p_kw)
        bar = "#" * round(_BAR * p_kw / self.station.plant.max_power_kw)
        print(f"{'':8}{bar:.<{_BAR}} {p_kw:5.0f} kW  {remark}".rstrip(), flush=True)


async def _ok(request: Awaitable[int]) -> bool:
    return await request < 300
