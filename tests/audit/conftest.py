import pytest

from tests.audit.story import Story


@pytest.fixture
def story():
    """A plant that has been making 1,800 kW for ten seconds."""
    story = Story()
    story.meter(1800, 10)
    return story
