"""Each parser that this project wrote, as a function of bytes. It may refuse them, but only in its own way."""

import asyncio
import contextlib
import gzip
import struct
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace
from zoneinfo import ZoneInfo

from tests.aggregator.portfolios import BATTERY, portfolio_of
from tests.gateway.iec60870.test_unbalanced import CLASS_1, FCB, RESET, SEND, frame
from tests.iec104 import INTERROGATION, STARTDT, double, i_frame, set_point, u_frame
from tests.stations import TOKEN, make_station
from tiepoint.aggregator.forecasting.quantiles import read_forecast
from tiepoint.aggregator.planning.manual import read_manual_plan
from tiepoint.aggregator.planning.prices import read_prices
from tiepoint.audit.evidence.file import EvidenceFile
from tiepoint.audit.evidence.reading import DamagedError, Reading
from tiepoint.audit.examine import examine
from tiepoint.console.traders.server import TraderServer
from tiepoint.gateway.iec60870 import frame_text
from tiepoint.gateway.iec60870.link import LinkError
from tiepoint.gateway.iec60870.protocol_stack import ProtocolStack
from tiepoint.gateway.iec60870.session import Commanded, Now
from tiepoint.gateway.image import Image
from tiepoint.runtime.typed_times import parse_time
from tiepoint.simulator import skies
from tiepoint.simulator.demo.station import station_text
from tiepoint_proto import events
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.device_file import read_model
from tiepoint_proto.station_file import load_stations

NOW = datetime(2027, 1, 4, tzinfo=UTC)
STATION = make_station(operator={"time_zone": "Europe/Athens"})
LOEBAU = make_station(profile="loebau")
BALANCED = make_station(
    operator={"protocol": "iec101", "balanced": True, "cause_octets": 1, "ioa_octets": 2, "select": "allowed"}
)
ROOT = Path(__file__).parents[2]
LOOP = asyncio.new_event_loop()


@contextlib.contextmanager
def _as_file(data, *refusals):
    with tempfile.NamedTemporaryFile(suffix=".toml") as file, contextlib.suppress(BadInputError, *refusals):
        file.write(data)
        file.flush()
        yield Path(file.name)


def _frames(station, data):
    """In pieces, with a pause before the last. The monitor must be able to put each frame into words."""
    now = Now(0, NOW)
    stack = ProtocolStack(station, Image(station, NOW), lambda: now, lambda _, raw: frame_text.describe(station, raw))
    with contextlib.suppress(LinkError):
        for seconds, piece in zip((0, 0.01, 9), (data[:7], data[7:60], data[60:]), strict=True):
            now = Now(seconds, NOW)
            for news in stack.receive(piece):
                if isinstance(news, Commanded):
                    stack.session.confirm(news, True)
                    events.encode(news.command)
            list(stack.tick())
            stack.link.take_output()


def frames_104(data):
    _frames(STATION, data)


def frames_101(data):
    _frames(LOEBAU, data)
    _frames(BALANCED, data)


def trader_request(data):
    async def stored(*_):
        return True

    intake, log = SimpleNamespace(submit=stored, refuse=stored), SimpleNamespace(bus=SimpleNamespace(connected=True))
    if data:
        answer = LOOP.run_until_complete(TraderServer(STATION, "trader", None, intake, log)._answer(data[:253]))
        assert answer[0] | 0x80 == data[0] | 0x80


def station_file(data):
    """What is accepted must also come back whole from the record."""
    if b".toml" not in data.lower():  # It would name a file to be read.
        with _as_file(data) as file:
            configured = events.StationConfigured(load_stations(file)[0], "")
            body = events.encode(events.Envelope(NOW, "", 0, v=1, id="", station="", station_at=NOW, event=configured))
            assert events.decode(body).event == configured


def device_file(data):
    with _as_file(data) as file:
        read_model(file)


def evidence_file(data):
    with _as_file(data, DamagedError) as file:
        evidence = EvidenceFile(file)
        LOOP.run_until_complete(examine(Reading(evidence, evidence.header.question)))


def typed_time(data):
    with contextlib.suppress(BadInputError):
        assert parse_time(data.decode(errors="replace"), "--from", UTC, NOW, end_of_day=True).tzinfo is UTC


def series_file(data):
    with _as_file(data) as file:
        assert 0 <= skies.recorded(file)(45) <= 1.000001


def table_file(data):
    for read in (
        lambda file: read_prices(file, ZoneInfo("Europe/Paris")),
        lambda file: read_forecast(file, len),
        lambda file: read_manual_plan(file, portfolio_of(BATTERY), None, {}),
    ):
        with _as_file(data) as file:
            read(file)


def _short_evidence():
    lines = gzip.decompress((ROOT / "tests/formats/evidence-1.gz").read_bytes()).splitlines(keepends=True)
    return b"".join(lines[:30] + lines[-5:])


SEEDS = {
    frames_104: [u_frame(STARTDT) + i_frame(0, 0, set_point(301, 5)) + i_frame(1, 0, double(202, 2))],
    frames_101: [
        frame(RESET) + frame(CLASS_1 | FCB) + frame(SEND, INTERROGATION),
        frame(0x8B) + b"\xe5" + frame(0x80 | SEND | FCB, bytes([46, 1, 6, 1, 0, 201, 0, 0x81])) + b"\xe5",
    ],
    trader_request: [struct.pack(">BHHBHH", 16, 0, 2, 4, 2000, 1), struct.pack(">BHH", 3, 100, 20)],
    station_file: [
        station_text(TOKEN).encode(),
        (ROOT / "services/tiepoint/cli/new_station.toml").read_bytes().replace(b"\n# ", b"\n").replace(b".toml", b""),
    ],
    device_file: [file.read_bytes() for file in sorted((ROOT / "proto/tiepoint_proto/devices").iterdir())],
    evidence_file: [_short_evidence()],
    typed_time: [b"2027-01-04T10:00+02:00", b"04.01.2027 12:00 Europe/Athens", b"yesterday 2pm EET", b"2h ago"],
    table_file: [
        b"start,end,resource,service,price,kw\n25.10.2026 02:00,2026-10-25T03:00Z,battery,fcr,1.5,20\n",
        b"date.prevue;prevision;q0.01\n2027-01-04 10:00;" + b";".join(b"%d" % n for n in range(22)),
    ],
    series_file: [b"t;kW\n01.06.2026 12:01;10,0\n2026-06-01T12:00Z;2.5e1\n"],
}
