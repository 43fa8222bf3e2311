"""A few seeds of the simulation. `python -m tests.inventory.simulation` runs more."""

from functools import partial

import pytest

from tests.inventory.simulation import run_one_venue, simulate
from tests.inventory.support import VENUES
from venuekit.testing.seeded import run_seeded


def test_twelve_accounts():
    venues = (VENUES * 12)[:12]
    outcomes = run_seeded(partial(simulate, 0, venues, 400), 0)
    # Or the run has shown nothing.
    shown = ("approved", "max_net", "uncertain", "forced", "checked", "doubted", "drift")
    assert min(outcomes[each] for each in shown) >= 3, outcomes


@pytest.mark.parametrize("seed", range(len(VENUES)))
def test_three_accounts_of_one_venue(seed):
    outcomes = run_one_venue(seed)
    assert outcomes["checked"] > outcomes["excused"], outcomes
