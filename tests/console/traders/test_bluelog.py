"""The blue'Log map. The words are written out by hand: a float32, low word first."""

import math
import struct

import pytest

from tests.console.traders.test_traders import trader
from tests.iec104 import set_point, until
from tests.stations import make_station
from tiepoint.console.traders.bluelog_map import BlueLogMap
from tiepoint.console.traders.register_map import IllegalAddressError, IllegalValueError
from tiepoint_proto.station import TraderPort
from tiepoint_proto.values import HostPort
from tiepoint_proto.vocabulary import Control

ZERO, NAN, THIRTY, HUNDRED, FIVE = [0, 0], [0, 0x7FC0], [0, 0x41F0], [0, 0x42C8], [0, 0x40A0]
WATTS_400_000 = [0x5000, 0x48C3]
LIFTED = Control.LIMIT_KW, None


def words(*values):
    return [word for value in values for word in reversed(struct.unpack(">2H", struct.pack(">f", value)))]


@pytest.fixture
def bluelog():
    return BlueLogMap(make_station(), "trader", TraderPort(listen=HostPort("127.0.0.1", 1), allow=("127.0.0.1",)))


@pytest.mark.parametrize(
    ("address", "written", "limit", "minutes"),
    [
        (5000, THIRTY, (Control.LIMIT_PERCENT, 30), 10),
        (5000, ZERO, (Control.LIMIT_PERCENT, 0), 10),
        (5000, words(33.3), (Control.LIMIT_PERCENT, 33.3), 10),
        (5000, HUNDRED, LIFTED, 10),
        (5000, words(125), LIFTED, 10),
        (5002, WATTS_400_000, (Control.LIMIT_KW, 400), 10),
        (5002, ZERO, (Control.LIMIT_KW, 0), 10),
        (5002, words(2e6), LIFTED, 10),
        (5000, THIRTY + ZERO * 4, (Control.LIMIT_PERCENT, 30), 10),
        (5000, HUNDRED + NAN + ZERO + FIVE, LIFTED, 5),
        (5000, THIRTY + WATTS_400_000, (Control.LIMIT_KW, 400), 10),
        (5006, FIVE, None, 5),
        (5008, NAN, None, 10),
    ],
)
def test_what_a_write_means(bluelog, address, written, limit, minutes):
    command = bluelog.write(address, written)
    assert (command and (command.control, command.value), bluelog.keep_alive_s) == (limit, 60 * minutes)


@pytest.mark.parametrize(
    ("address", "written", "error"),
    [
        *((5000, words(value), IllegalValueError) for value in (-1, 126, math.nan)),
        *((5002, words(value), IllegalValueError) for value in (-1, math.inf, math.nan)),
        (5006, ZERO, IllegalValueError),
        (5000, THIRTY + ZERO * 2 + words(256), IllegalValueError),
        (5000, [0], IllegalAddressError),
        (5001, THIRTY, IllegalAddressError),
        (5008, ZERO * 2, IllegalAddressError),
        (8, THIRTY, IllegalAddressError),
    ],
)
def test_a_bad_write_is_refused_and_changes_nothing(bluelog, address, written, error):
    with pytest.raises(error):
        bluelog.write(address, written)
    assert bluelog.keep_alive_s == 600


async def test_a_marketer_limits_reads_the_plant_and_its_limit_runs_out(rig):
    client = await trader(rig, map="bluelog", keep_alive="3s")

    async def read(address, count, kind=client.DATATYPE.FLOAT32):
        found = await client.read_holding_registers(address, count=2 * count, device_id=10)
        return client.convert_from_registers(found.registers, kind, word_order="little")

    async def shows_the_limit():
        await client.write_registers(5000, THIRTY, device_id=10)
        return 570_000 < (await read(0, 2))[1] <= 603_000

    async def has_run_out():
        return await read(8, 1) == 100

    assert await (await rig.master()).request(set_point(301, 1000))
    await until(shows_the_limit)
    live = await read(0, 23)
    assert (live[2:8], math.isnan(live[10]), live[21]) == ([30, 50, 30, 1_000_000, 600_000, 5], True, 50)
    assert (await read(104, 6, client.DATATYPE.INT32), await read(4000, 1)) == (
        [30, 50, 30, 1_000_000, 600_000, 5],
        2e6,
    )
    await until(has_run_out)
    assert not (await client.write_registers(5008, FIVE, device_id=10)).isError()
    await rig.settles_at(1000)
