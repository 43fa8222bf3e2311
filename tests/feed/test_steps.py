"""Long lists and large snapshots are read in pieces. tests/benchmarks/steps.py times them."""

import json
from collections import Counter
from decimal import Decimal
from unittest.mock import patch

import msgspec
import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from tests.feed.support import altered, replayed, simulated
from tests.support import instrument_list
from venuekit import Instrument
from venuekit.adapter import Request, lists
from venuekit.adapter.discovery import find_venues
from venuekit.book import pieces
from venuekit.book.chain import Checks
from venuekit.book.data import BookData, LevelFormat
from venuekit.book.ladder import Ladder
from venuekit.book.sync import BookSync
from venuekit.feed.listings import ROWS_A_TURN

BTC = "bybit:BTC-USDT-PERP"
# Text and nested rows that look like the place between two rows.
DECOYS = st.sampled_from([1, '},{"id"', "},{", "]}", [{"id": 1}, {"id": 2}], {"rows": [{"id": 1}]}])
ROWS = st.lists(st.fixed_dictionaries({"id": st.integers(0, 9), "more": DECOYS}), max_size=8)


class Reply(msgspec.Struct):
    rows: list[msgspec.Raw]


def read_whole(body):
    return msgspec.json.decode(body, type=Reply).rows


class Turns(trio.abc.Instrument):
    count = 0

    def before_task_step(self, task):
        self.count += 1


@given(DECOYS, ROWS, DECOYS, st.sampled_from([None, 1]), st.integers(1, 60))
def test_a_list_in_pieces_has_the_rows_of_the_whole(before, rows, after, indent, size):
    body = json.dumps({"before": before, "rows": rows, "after": after}, indent=indent).encode()
    with patch.object(lists, "PIECE_BYTES", size):
        assert list(lists.split_rows(body, "rows", read_whole)) == read_whole(body)
        with pytest.raises(msgspec.DecodeError):
            list(lists.split_rows(body[:-1], "rows", read_whole))


@pytest.mark.parametrize("name", ["binance-spot-2021", "deribit-btc-2021", "okx-spot-2022"])
def test_a_real_list_gives_its_first_row_before_its_end_is_read(name, monkeypatch):
    monkeypatch.setattr(lists, "PIECE_BYTES", 10_000)
    segment = find_venues().get(name.partition("-")[0]).segments[0]
    rows = iter(segment.decode_instruments(Request("/list"), instrument_list(name)[:-100]))
    assert next(rows).native
    with pytest.raises(msgspec.DecodeError):
        list(rows)


async def test_a_list_is_taken_a_few_rows_a_turn(autojump_clock):
    trio.lowlevel.add_instrument(turns := Turns())
    rows, one = Counter(), Decimal(1)

    def decode(request, body):
        for number in range(1000):
            rows[turns.count] += 1
            names = {"native": f"A{number}", "base": f"A{number}", "quote": "USD"}
            yield Instrument(venue="kraken", kind="spot", tick_size=one, lot_size=one, **names)

    venue = altered("kraken", decode_instruments=lambda _: decode)
    async with simulated("kraken:BTC-USD", venues=[venue]) as (_, feed):
        first = await feed.instrument("kraken:A7-USD")
        await trio.sleep(1000)
        # An unchanged definition is not held twice.
        assert await feed.instrument("kraken:A7-USD") is first
    assert rows.total() >= 2000
    assert max(rows.values()) <= ROWS_A_TURN


async def test_binance_is_asked_for_its_slim_spot_list(autojump_clock):
    async with simulated("binance:BTC-USDT") as (sim, feed):
        await feed.instrument("binance:BTC-USDT")
        [asked] = [each.text for each in sim.requests("binance") if "exchangeInfo" in each.text]
    assert asked.endswith("?showPermissionSets=false")


LEVELS = st.lists(
    st.fixed_dictionaries({"p": st.integers(1, 9), "q": st.integers(-1, 20), "more": DECOYS})
).map(lambda levels: json.dumps(levels).encode())


@given(LEVELS, LEVELS, st.integers(1, 99))
def test_a_snapshot_in_pieces_gives_the_book_of_the_whole(bids, asks, size):
    checks = Checks(rule=None, level_format=LevelFormat("p", "q"), auctions=True)
    whole, cut = BookSync(checks), BookSync(checks)
    snapshot = BookData("A", bids, asks, snapshot=True)
    with patch.object(pieces, "PIECE_BYTES", size):
        list(cut.preload(snapshot))
    assert cut.chain is None
    whole.receive(snapshot)
    cut.receive(snapshot)
    assert (cut.save(), cut.fault) == (whole.save(), whole.fault)


async def test_a_large_snapshot_is_read_a_piece_a_turn(autojump_clock, tmp_path, monkeypatch):
    trio.lowlevel.add_instrument(turns := Turns())
    read, live = Counter(), []

    class Watched:
        def __init__(self, *settings):
            self.ladder = Ladder(*settings)

        def apply(self, bids, asks):
            read[turns.count] += len(bids) + len(asks)
            return self.ladder.apply(bids, asks)

        def __getattr__(self, name):
            return getattr(self.ladder, name)

    sides = {"b": range(20_000, 0, -1), "a": range(20_001, 40_001)}
    data = {key: [[f"{price}.00000000", "1.00000000"] for price in sides[key]] for key in sides}
    async with (
        simulated(BTC, record=tmp_path / "r.jsonl.gz") as (sim, feed),
        feed.subscribe(BTC, handler=live.append),
    ):
        await feed.wait_synchronized(BTC)
        sim.pause()
        await trio.sleep(1)
        topic = json.loads(next(x.text for x in sim.requests("bybit") if "orderbook" in x.text))
        frame = {"topic": topic["args"][0], "type": "snapshot", "ts": 0}
        with monkeypatch.context() as patched:
            patched.setattr("venuekit.book.chain.Ladder", Watched)
            sim.inject("bybit", json.dumps(frame | {"data": {"s": "BTCUSDT", "u": 5, **data}}))
            await trio.sleep(0.5)
        assert (live[-1].sequence, len(live[-1].changes.asks)) == (5, 20_000)
    assert read.total() == pytest.approx(len(json.dumps(data)), abs=100)
    assert max(read.values()) < pieces.PIECE_BYTES + 100
    assert await replayed(tmp_path / "r.jsonl.gz") == live
