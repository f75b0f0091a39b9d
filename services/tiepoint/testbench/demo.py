"""The whole stack, a simulated plant and a test master act out a short story."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import AsyncIterator, Awaitable
from importlib import resources
from pathlib import Path
from string import Template

from tiepoint.audit.examine import examine
from tiepoint.audit.excerpt import Question
from tiepoint.audit.findings import Audit
from tiepoint.audit.folder import prepare, record_in
from tiepoint.audit.reading import Reading
from tiepoint.audit.report.page import station_page
from tiepoint.audit.stored import excerpt_for
from tiepoint.runtime import access
from tiepoint.runtime.bus import Bus
from tiepoint.runtime.data_folder import DataFolder
from tiepoint.runtime.sockets import free_port
from tiepoint.runtime.supervisor import Stack
from tiepoint.testbench.master import Master
from tiepoint.testbench.site import SimulatedSite
from tiepoint.testbench.third_party import ThirdParty
from tiepoint_proto.profile import Point
from tiepoint_proto.station_file import load_stations
from tiepoint_proto.subjects import ANY
from tiepoint_proto.values import HostPort
from tiepoint_proto.vocabulary import Control, Signal

_BAR = 40
_WITHIN_KW = 30


class StoryError(Exception):
    """The stack did not do what the story needs."""


def station_text(token: str, profile: str = "hedno") -> str:
    """The demo's station, on free ports."""
    return Template((resources.files(__package__) / "demo_station.toml").read_text()).substitute(
        profile=profile,
        operator_port=free_port(),
        modbus_port=free_port(),
        token_sha256=access.digest(token),
    )


class Demo:
    def __init__(self, folder: Path, profile: str, pause_s: float) -> None:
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
        self._site, self._master = SimulatedSite(self.station), Master(self.station)
        self._pause_s, self._started = pause_s, time.monotonic()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._say("Starting a simulated 2 MW PV plant, NATS, PostgreSQL and Tiepoint's seven services.")
        async with self._site.running(), self.stack.running():
            self._say(f"Ready. The operator's master connects to {self.station.operator.listen} over IEC 60870-5-104.")
            async with self._master.connected():
                yield

    async def tell(self) -> None:
        master, free_kw = self._master, self._site.plant.p_kw
        percent, cut = self._point(Control.LIMIT_PERCENT), self._point(Control.FULL_CUT)
        on, off = ({value: count for count, value in cut.states.items()}[value] for value in (1, 0))
        await master.synchronise()
        await self._scene("It sets the clock and reads every point.", master.interrogate(), free_kw)
        await self._scene("The operator limits the plant to 50 %.", master.command(percent.ioa, 50), 1000)
        await self._scene("A trader asks for 400 kW. The lower limit wins.", _ok(self.trader.limit(kw=400)), 400)
        await self._scene("The operator orders a full cut.", master.command(cut.ioa, on), 0)
        await self._scene("It releases the cut. The trader's limit is still there.", master.command(cut.ioa, off), 400)
        await self._scene("The trader lifts its limit. The operator's is next.", _ok(self.trader.lift()), 1000)
        await self._scene("The operator lifts its own.", master.command(percent.ioa, percent.cancel or 100), free_kw)

    async def sign_in_token(self) -> str:
        """An administrator's, for the page."""
        token = secrets.token_urlsafe()
        made = access.TokenMade(
            by="demo", name="demo", sha256=access.digest(token), role="administrator", stations=(ANY,)
        )
        async with Bus(self.stack.nats_url, "demo").running() as bus:
            await access.post(bus, made)
        return token

    async def judge(self, report: Path) -> Audit:
        """As `tiepoint audit demo --data DIR --html FILE` would."""
        question = Question(self.station.id)
        async with record_in(self.stack.folder) as connection:
            examined = await examine(Reading(await excerpt_for(connection, question), question))
        report.write_text(station_page(examined), encoding="utf-8")
        audit, commands = examined.audit, examined.audit.commands
        self._say(f"The audit checks the record's signatures and replays {audit.replay.events} events.")
        for each in commands:
            took = f" after {each.settled_after_s:.1f} s" if each.has_level and each.settled_after_s else ""
            print(f"{'':8}{each.source:<9}{each.asked:<22}{each.outcome}{took}")
        self._say(f"Verdict: {' '.join([audit.verdict + '.', *audit.reasons])} The report is {report}")
        return audit

    async def _scene(self, line: str, act: Awaitable[bool], expected_kw: float) -> None:
        self._say(line)
        began, power = time.monotonic(), self._point(Signal.ACTIVE_POWER)
        if not await act:
            raise StoryError(f"refused: {line}")
        for tenth in range(int(10 * self.station.deadline_s)):
            told = self._master.latest.get(power.ioa)
            if told and told.valid and -_WITHIN_KW <= told.count * power.scale - expected_kw <= 3:
                self._show_power(
                    f"the master reads {told.count * power.scale:.0f} kW after {time.monotonic() - began:.1f} s"
                )
                await asyncio.sleep(self._pause_s)
                return
            if tenth % 10 == 4:
                self._show_power("")
            await asyncio.sleep(0.1)
        raise StoryError(f"the master did not see {expected_kw:.0f} kW in time")

    def _point(self, meaning: Control | Signal) -> Point:
        return next(point for point in self.station.profile.points if point.key == meaning)

    def _show_power(self, remark: str) -> None:
        p_kw = max(0.0, self._site.plant.p_kw)
        bar = "#" * round(_BAR * p_kw / self.station.plant.max_power_kw)
        print(f"{'':8}{bar:.<{_BAR}} {p_kw:5.0f} kW  {remark}".rstrip(), flush=True)

    def _say(self, line: str) -> None:
        print(f"{time.monotonic() - self._started:4.0f} s  {line}", flush=True)


async def _ok(request: Awaitable[int]) -> bool:
    return await request < 300
