import uuid

import pytest

from tests.audit.story import Story
from tiepoint.audit.store import database


@pytest.fixture
def story():
    """A plant that has been making 1,800 kW for ten seconds."""
    story = Story()
    story.meter(1800, 10)
    return story


@pytest.fixture
async def writer(db):
    name = f"writer_{uuid.uuid4().hex}"
    await db.execute(f"CREATE ROLE {name}")
    await database.allow_appending(db, name)
    # asyncpg looks up array types at first use, in a catalogue that PGlite hides from other roles.
    kinds = "int4", "int8", "timestamptz", "bytea", "bool", "float8", "text"
    await db.fetch("SELECT " + ", ".join(f"${n}::{kind}[]" for n, kind in enumerate(kinds, 1)), *[[]] * len(kinds))
    yield name
    await db.execute(f"RESET ROLE; DROP OWNED BY {name}; DROP ROLE {name}")
