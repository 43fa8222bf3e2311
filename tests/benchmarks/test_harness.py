"""The benchmark plays a valid history, and notices a wrong book. Nothing here is timed."""

import itertools
from decimal import Decimal

import pytest

from tests.benchmarks.streams import KNOWN_LEVELS_MIN, Binance, Bybit
from tests.benchmarks.trial import TrialError, check_books, expected_end


def test_bybit_ids_rise_by_one_from_lap_to_lap():
    stream = Bybit()
    messages = list(itertools.islice(stream.messages(), 3 * len(stream.lap)))
    assert len(stream.symbols) == 4
    for symbol in stream.symbols:
        own = [message for message in messages if message["data"]["s"] == symbol]
        ids = [message["data"]["u"] for message in own]
        assert own[0]["type"] == "snapshot"
        assert ids == list(range(ids[0], ids[0] + len(ids)))


@pytest.mark.parametrize("segment", ["spot", "usdm"])
def test_a_binance_lap_chains_and_leads_back_to_the_snapshot(segment):
    stream = Binance(segment)
    updates = list(itertools.islice(stream.messages(), 3 * len(stream.lap)))
    assert updates[0]["U"] <= stream.snapshot["lastUpdateId"] < updates[0]["u"]
    for before, after in itertools.pairwise(updates):
        assert after["U"] - 1 == before["u"] == after.get("pu", before["u"])

    start = [
        [(Decimal(price), Decimal(size)) for price, size in stream.snapshot[side]]
        for side in ("bids", "asks")
    ]
    lowest, highest = start[0][-1][0], start[1][-1][0]
    for _, book in stream.replay(len(stream.lap)):
        bids, asks = book.sides.values()
        assert max(bids) < min(asks)
        assert sum(map(lowest.__le__, bids)) >= KNOWN_LEVELS_MIN
        assert sum(map(highest.__ge__, asks)) >= KNOWN_LEVELS_MIN
    assert book.best(None) == start


def test_a_client_that_ends_on_a_wrong_book_fails():
    stream = Bybit()
    books, last_symbol = expected_end(stream, 500)
    last_read = [side[0][0] for side in books[last_symbol]]
    check_books(stream, 500, {"books": books, "last_read": last_read})

    bids, asks = books["SOLUSDT"]
    short = books | {"SOLUSDT": [bids, asks[:-1]]}
    with pytest.raises(TrialError, match="level 200 of the SOLUSDT asks"):
        check_books(stream, 500, {"books": short, "last_read": last_read})
    with pytest.raises(TrialError, match="last read"):
        check_books(stream, 500, {"books": books, "last_read": last_read[::-1]})
