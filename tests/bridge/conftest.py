import pytest

from tests.bridge.support import feed_threads
from venuekit.testing import serve_simulator


@pytest.fixture
def served():
    """A simulator on a thread. The test must leave no thread of its own behind."""
    before = feed_threads()
    with serve_simulator("bybit", updates_per_s=200) as simulator:
        yield simulator
    assert feed_threads() == before


@pytest.fixture
def options(served):
    return {"endpoints": served.endpoints, "proxy": ""}
