"""Compiled code against its Python version, by the checks that `make fuzz` also runs."""

from importlib import import_module

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import bytes_kept, require
from venuekit.book.compiled import IMPLEMENTATION

# Pieces that each target has a meaning for, which random bytes would seldom make.
PIECES = {
    "consumers": [b"\xb2\xb2\x04", b"\x26", b"\x07", b"\x1e", b"\xfd\x04"],
    "reads": [
        b"\x03\x02abc",
        b"\x00x",
        b"\xf0" + bytes(241),
        *(b"%c" % n for n in range(251, 256)),
    ],
    "trade_ids": [b"\0\x01a", b"\0\x02a", b"\0\xffa", b"\0\xffb", b"\0\xa0a-longer-stem-", b"1"],
    "escape": [b"\0", b'"' * 16, b"\\" * 7, b'{"price":"1.5","a":', b"x" * 15, b"\x7f", b" "],
}


@pytest.fixture(params=PIECES, scope="module")
def target(request):
    require(IMPLEMENTATION == "compiled", "the compiled modules are not in use")
    return import_module(f"tests.fuzz.{request.param}")


@settings(max_examples=300)
@given(data=st.data())
def test_it_does_what_its_python_version_does(target, data):
    pieces = st.sampled_from(PIECES[target.__name__.rpartition(".")[2]]) | st.binary(max_size=4)
    target.check(b"".join(data.draw(st.lists(pieces, max_size=30))))


def test_it_frees_all_that_it_allocates(target):
    def work():
        for seed in [*target.seeds()] * 3:
            target.check(seed)

    assert bytes_kept(work) < 2_000
