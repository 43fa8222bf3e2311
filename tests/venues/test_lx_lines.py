"""The link that carries one message a line."""

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from venuekit import VenueUnavailable
from venuekit.session.oversize import is_oversize
from venuekit.testing.memory import stream_pair
from venuekit.wire.lines import LineLink

LIMIT = 8


class Pieces:
    def __init__(self, pieces):
        self._pieces = iter(pieces)

    async def receive_some(self, max_bytes):
        return next(self._pieces, b"")


@given(st.lists(st.text("ab \r\n", min_size=1, max_size=12).map(str.encode), max_size=8))
def test_lines_come_whole_however_they_are_cut(pieces):
    async def read():
        link, lines = LineLink(Pieces(pieces), LIMIT), []
        with pytest.raises(VenueUnavailable) as caught:
            while True:
                lines += await link.receive()
        return lines, caught.value

    lines, failure = trio.run(read)
    sent = b"".join(pieces).split(b"\n")
    too_long = [at for at, line in enumerate(sent) if len(line) > LIMIT]
    assert lines == [line for line in sent[: min(too_long, default=-1)] if line.strip()]
    assert is_oversize(failure) == bool(too_long)


async def test_a_peer_that_does_not_read_is_given_up(autojump_clock):
    ours, _theirs = stream_pair()
    with pytest.raises(VenueUnavailable, match="nothing could be sent"):
        await LineLink(ours, LIMIT).send("x" * 2**20)
