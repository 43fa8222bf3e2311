import os

import pytest


@pytest.fixture(autouse=True)
def _plain_environment(monkeypatch):
    """The machine's own proxy and certificates stay out of these tests."""
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name.startswith("SSL_CERT_"):
            monkeypatch.delenv(name)
