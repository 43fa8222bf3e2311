"""The best prices across venues, asset codes, and a resync on request."""

from decimal import Decimal

import pytest
import trio

import venuekit
from tests.feed.support import (
    NEIGHBOURS,
    assert_true,
    replayed,
    simulated,
    states,
    write_records,
)
from venuekit.model.assets import Assets


def okx_books(*books):
    """A recording with one snapshot for each (symbol, unit size, unit asset, bid, ask)."""
    yield {"format": "venuekit-capture", "version": 1}
    yield {"type": "open", "ns": 1, "conn": 1, "venue": "okx"}
    for symbol, unit_size, unit_asset, bid, ask in books:
        base, quote = symbol.split("-")
        market = f"okx:{symbol}-PERP"
        yield {
            "type": "instrument", "market": market, "native": symbol, "kind": "perpetual",
            "base": base, "quote": quote, "tick_size": "1", "lot_size": "1",
            "unit_size": unit_size, "unit_asset": unit_asset,
        }  # fmt: skip
        yield {"type": "subscribe", "ns": 1, "conn": 1, "market": market, "channel": "book"}
        data = f'"bids":{bid},"asks":{ask},"ts":"1","seqId":1,"prevSeqId":-1'
        arg = f'"arg":{{"channel":"books","instId":"{symbol}"}}'
        text = f'{{{arg},"action":"snapshot","data":[{{{data}}}]}}'
        yield {"type": "recv", "ns": 1, "conn": 1, "text": text}


async def test_best_converts_contracts_and_bundles_and_equates_quotes_only_when_told(tmp_path):
    books = okx_books(
        ("BTC-USDT", "0.01", "BTC", [[50_001, 12]], [[50_100, 1]]),
        ("BTC-USD", "100", "USD", [[49_000, 1]], [[50_000, 250]]),
        ("1000PEPE-USDT", "1", "1000PEPE", [[0.012, 7]], []),
        ("PEPE-USDT", "10", "PEPE", [[0.000011, 1]], []),
    )
    async with venuekit.open_replay(write_records(tmp_path / "r.jsonl", books)) as feed:
        await feed.wait_finished()
        bitcoins = "okx:BTC-USDT-PERP", "okx:BTC-USD-PERP"
        with pytest.raises(venuekit.UsageError, match=r"aliases=\{'USD': 'USDT'\}"):
            feed.best(*bitcoins)
        best = feed.best(*bitcoins, aliases={"usd": "usdt"})
        assert (best.bid.market, best.bid.price) == (bitcoins[0], 50_001)
        assert (best.bid.quantity, best.ask.quantity) == (Decimal("0.12"), Decimal("0.5"))
        best = feed.best("okx:PEPE-USDT-PERP", "okx:1000PEPE-USDT-PERP")
        assert (best.bid.price, best.bid.quantity, best.ask) == (Decimal("0.000012"), 7000, None)
        with pytest.raises(venuekit.UsageError, match="BTC is not PEPE"):
            feed.best("okx:BTC-USDT-PERP", "okx:PEPE-USDT-PERP")


async def test_a_book_that_loses_sync_leaves_the_best_prices_at_once(autojump_clock):
    markets = "binance:BTC-USDT", "bybit:BTC-USDT", "okx:BTC-USDT"
    async with simulated(*markets) as (_, feed), feed.subscribe(*markets):
        await feed.wait_synchronized()
        ranked = sorted(markets, key=lambda market: feed.book(market).bid, reverse=True)
        for count, market in enumerate(ranked):
            best = feed.best(*ranked)
            assert (best.bid.market, best.left_out) == (market, tuple(ranked[:count]))
            feed.resync(market)
        assert feed.best(*ranked) == venuekit.BestPrices(bid=None, ask=None, left_out=tuple(ranked))


@pytest.mark.parametrize(
    ("code", "coin", "count"),
    [
        ("1000PEPE", "PEPE", 1000),
        ("SHIB1000", "SHIB", 1000),
        ("1MBABYDOGE", "BABYDOGE", 10**6),
        ("10000000AIDOGE", "AIDOGE", 10**7),
        ("xbt", "BTC", 1),
        ("1INCH", "1INCH", 1),
        ("SPX500", "SPX500", 1),
        ("GAS", "NEOGAS", 1),
        ("1000GAS", "NEOGAS", 1000),
        ("KBONK", "BONK", 1000),
        ("1000X", "1000X", 1),
    ],
)
def test_an_asset_code_stands_for_so_many_of_a_coin(code, coin, count):
    assets = Assets({"okx:gas": "NEOGAS", "bybit:XBT": "X", "kBONK": "1000 BONK", "1000X": "1000X"})
    assert assets.resolve("okx", code) == (coin, count)


@pytest.mark.parametrize(("market", "neighbour"), NEIGHBOURS)
async def test_resync_rebuilds_one_book_even_from_a_handler(
    autojump_clock, tmp_path, market, neighbour
):
    events, asked = [], []

    def restless(event):
        if isinstance(event, venuekit.BookUpdate) and not event.snapshot and not asked:
            asked.append(event)
            feed.resync(market)

    async with (
        simulated(market, record=tmp_path / "r.jsonl") as (sim, feed),
        feed.subscribe(market, handler=restless),
        feed.subscribe(market, neighbour, handler=events.append),
    ):
        await trio.sleep(3)
        assert states(events, market)[-2:] == [
            ("synchronizing", "requested"),
            ("synchronized", None),
        ]
        assert {reason for _, reason in states(events, neighbour)} == {None}
        assert_true(sim, events)
    assert states(await replayed(tmp_path / "r.jsonl"), market)[-2:] == states(events, market)[-2:]
