import asyncio
import os
import uuid
from pathlib import Path

import pytest
import uvloop
from hypothesis import settings

from tests.rig import Rig
from tests.stations import make_station
from tiepoint.audit.store import database
from tiepoint.stack import embedded
from tiepoint.stack.data_folder import DataFolder

OUTSIDE_DATA = Path(os.environ.get("TIEPOINT_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


def pytest_asyncio_loop_factories():
    """The loop that the services run on."""
    return {"uvloop": uvloop.new_event_loop}


def pytest_collection_modifyitems(items):
    """The slow tests go first, and to different workers: each worker is given two tests to begin with."""
    slow, quick = (
        [each for each in items if bool(each.get_closest_marker("slow")) is wanted] for wanted in (True, False)
    )
    slow.sort(key=lambda each: -each.get_closest_marker("slow").args[0])
    items[:] = (
        [each for pair in zip(slow, quick, strict=False) for each in pair] + slow[len(quick) :] + quick[len(slow) :]
    )


@pytest.fixture
def station():
    return make_station()


@pytest.fixture
def outside_data():
    """Other people's recordings, which are not part of this repository."""
    if not OUTSIDE_DATA.is_dir():
        pytest.skip("set TIEPOINT_TEST_DATA to a folder with the third-party recordings")
    return OUTSIDE_DATA


def data_folder(path):
    folder = DataFolder(path / "data")
    folder.create()
    folder.lock_fd = None
    return folder


@pytest.fixture
async def nats(tmp_path):
    server = embedded.nats_server(data_folder(tmp_path / "bus"))
    await server.start()
    yield server
    await server.child.stop()


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    async def start():
        server = await embedded.postgres_server(data_folder(tmp_path_factory.mktemp("postgres")))
        await server.start()
        for _ in range(200):
            try:
                async with database.connect(server.url):
                    break
            except Exception:
                await asyncio.sleep(0.05)
        return server

    server = asyncio.run(start())
    yield server
    asyncio.run(server.child.stop())


@pytest.fixture
def db_url(request):
    """An empty database: a new one in the embedded PostgreSQL, or the one in TIEPOINT_TEST_DB, which is wiped."""

    async def execute(url, statement):
        async with database.connect(url) as connection:
            await connection.execute(statement)

    if url := os.environ.get("TIEPOINT_TEST_DB"):
        asyncio.run(execute(url, "DROP SCHEMA IF EXISTS tiepoint CASCADE"))
        return url
    url, name = request.getfixturevalue("postgres").url, f"test_{uuid.uuid4().hex}"
    asyncio.run(execute(url, f"CREATE DATABASE {name}"))
    return url.replace("/postgres?", f"/{name}?")


@pytest.fixture
async def db(db_url):
    async with database.connect(db_url) as connection:
        await database.migrate(connection)
        yield connection


@pytest.fixture
async def rig(nats):
    """Start it with `await rig.start(...)`."""
    async with Rig(nats) as rig:
        yield rig
