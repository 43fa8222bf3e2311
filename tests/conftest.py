import pytest
from hypothesis import HealthCheck, settings

from venuekit.wire.tasks import first_error

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """pytest-trio replaces a skip inside an async test with one that has no reason."""
    try:
        return (yield)
    except pytest.skip.Exception as skipped:
        if isinstance(skipped.__context__, BaseExceptionGroup):
            raise first_error(skipped.__context__) from None
        raise
