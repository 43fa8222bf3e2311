import importlib.util

import pytest

from tests.redis.support import SERVER, Redis
from tests.support import require
from venuekit.redis.address import PASSWORD_VARIABLE


@pytest.fixture(autouse=True)
def no_password(monkeypatch):
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)


@pytest.fixture
def redis(tmp_path):
    require(SERVER, "needs redis-server")
    require(importlib.util.find_spec("coredis"), "needs the redis extra")
    server = Redis(tmp_path)
    server.start()
    yield server
    server.kill()
