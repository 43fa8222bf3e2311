"""Pytest fixtures for the simulated venues.

Pytest imports this in every run, of any project that has venuekit installed. So it lives outside
the `venuekit` package, whose import would bring in Trio and httpx, and it needs no other plugin.
"""

from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from venuekit.testing import Scenario


@pytest.fixture
def venue_seed() -> int:
    """The seed of `venue_scenario`. Parametrize it to try other markets."""
    return 0


@pytest.fixture
def venue_scenario(venue_seed: int) -> "Scenario":
    """A venuekit.testing.Scenario of all installed venues: script it with `at`, then `run` it."""
    from venuekit.testing import Scenario

    return Scenario(seed=venue_seed)
