"""Both ways of draining TLS keep every record that came before an end or an error."""

import importlib.util
import ssl
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import require


class Records:
    """Stands for the BIO and the decrypter. It may hold less than it gives, as no real one does."""

    def __init__(self, records, ending, pending):
        self._records, self._ending, self._pending = list(records), ending, pending

    @property
    def pending(self):
        return self._pending if self._records or self._ending != "empty" else 0

    def read(self, most, buffer):
        if not self._records:
            if self._ending == "half a record":
                raise ssl.SSLWantReadError
            return 0
        record = self._records.pop(0)
        assert len(record) <= most
        buffer[: len(record)] = record
        return len(record)


@pytest.mark.parametrize("module", ["venuekit.wire.tls", "venuekit.wire._cut"])
@given(
    before=st.binary(max_size=8),
    records=st.lists(st.binary(min_size=1, max_size=16)),
    ending=st.sampled_from(["empty", "half a record", "closed"]),
    pending=st.integers(1, 200),
)
def test_every_record_is_kept(module, before, records, ending, pending):
    require(importlib.util.find_spec(module), "the compiled module is not built")
    source, plain, goes_on = Records(records, ending, pending), bytearray(before), None
    with suppress(ssl.SSLWantReadError):
        goes_on = importlib.import_module(module).drain(source.read, source, bytearray(16), plain)
    assert plain == before + b"".join(records)
    assert goes_on is {"empty": True, "half a record": None, "closed": False}[ending]
