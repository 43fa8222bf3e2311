"""Hypothesis profiles, the marks that `make quick` selects by, and notes in the run's summary."""

import random

import pytest
from hypothesis import HealthCheck, settings

from tests.marks import automatic_marks
from tests.support import CAPTURES
from venuekit.wire.tasks import first_error

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("random", settings.get_profile("seeded"), derandomize=False)
settings.load_profile("seeded")


def is_random(config):
    return config.option.hypothesis_profile == "random"


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """Draw one seed for a whole random run, so that a single number repeats any failure."""
    if is_random(config) and config.option.hypothesis_seed is None:
        config.option.hypothesis_seed = str(random.randrange(10**9))


@pytest.fixture
def rule_seed(pytestconfig):
    """The seed for `check_sequence_rule` and `check_checksum`, which ignore the profile."""
    return int(pytestconfig.option.hypothesis_seed or 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for name in automatic_marks(item):
            item.add_marker(name)


def pytest_terminal_summary(terminalreporter, config):
    if not CAPTURES.is_dir():
        terminalreporter.write_line(
            "../shared/captures is missing, so no decoder was tested against real traffic.",
            yellow=True,
        )
    if is_random(config):
        terminalreporter.write_line(
            "To repeat a test with the same examples: pytest --hypothesis-profile=random "
            f"--hypothesis-seed={config.option.hypothesis_seed} TEST"
        )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """pytest-trio replaces a skip inside an async test with one that has no reason."""
    try:
        return (yield)
    except pytest.skip.Exception as skipped:
        if isinstance(skipped.__context__, BaseExceptionGroup):
            raise first_error(skipped.__context__) from None
        raise
