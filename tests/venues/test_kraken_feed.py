"""The whole feed against the simulated Kraken."""

import json

import attrs
import pytest
import trio

import venuekit
from tests.feed.support import CHANNELS, Follower, connects, drain, only, replayed, states
from tests.simulator.clients import connect, get
from venuekit import BookUpdate, Quote, Ticker, Trade
from venuekit.testing import open_simulator
from venues.kraken.simulator import SIMULATED

BTC, ETH = "kraken:BTC-USD", "kraken:ETH-USD"
CLEAN = [("synchronizing", None), ("synchronized", None)]


def kraken(venue=SIMULATED, **options):
    return open_simulator(venue, in_memory=True, **options)


def assert_current(sim, feed, market, depth=100):
    book, true = feed.book(market), sim.book(market, depth=depth)
    assert (tuple(book.bids), tuple(book.asks)) == (true.bids, true.asks)


def sent(sim, method):
    texts = [json.loads(each.text) for each in sim.requests("kraken") if each.kind == "text"]
    return [text["params"] for text in texts if text["method"] == method]


def with_socket(**changes):
    return attrs.evolve(
        SIMULATED, sockets={"/v2": attrs.evolve(SIMULATED.sockets["/v2"], **changes)}
    )


@pytest.mark.parametrize(("book_levels", "depth"), [(1, 10), (50, 100)])
async def test_a_level_pushed_out_of_the_window_is_deleted(book_levels, depth, autojump_clock):
    async with (
        kraken() as sim,
        sim.open_feed(book_levels=book_levels) as feed,
        feed.subscribe(*sim.markets, overflow="drop_oldest") as stream,
    ):
        await feed.wait_synchronized(*sim.markets)
        followers, events = {market: Follower() for market in sim.markets}, []
        for _ in range(100):
            await trio.sleep(0.1)
            for event in drain(stream):
                followers[event.market].take(event)
                events.append(event)
            for market, follower in followers.items():
                true = sim.book(market, depth=depth)
                assert follower.top(10_000) == (true.bids, true.asks)
    assert {status.reason for status in only(events, venuekit.Status)} == {None}
    assert sim.violations == []


async def test_all_channels_of_many_markets_take_four_requests(autojump_clock):
    async with (
        kraken() as sim,
        sim.open_feed() as feed,
        feed.subscribe(BTC, ETH, channels=CHANNELS, overflow="drop_oldest") as stream,
    ):
        await trio.sleep(10)
        events, true = drain(stream), sim.book(BTC)
        assert feed.health().synchronized
    asked = [sorted(params["symbol"]) for params in sent(sim, "subscribe")]
    assert asked == [["BTC/USD", "ETH/USD"]] * 4
    paths = [each.text for each in sim.requests("kraken") if each.kind == "connect"]
    assert paths == ["/v2", "/v2"]
    trades = [(t.id, t.price, t.size, t.side) for t in only(events, Trade, BTC)]
    assert len(trades) > 10
    assert trades == [(t.id, t.price, t.size, t.side) for t in sim.trades(BTC)]
    quotes, tickers = only(events, Quote, BTC), only(events, Ticker, BTC)
    assert (quotes[-1].bid, quotes[-1].ask) == (true.bids[0], true.asks[0])
    assert tickers[-1].last_price == trades[-1][1]
    assert len(quotes) > len(tickers) > 10


async def test_leaving_the_ticker_does_not_end_the_quotes(autojump_clock):
    async with (
        kraken() as sim,
        sim.open_feed() as feed,
        feed.subscribe(BTC, channels="quotes") as s,
    ):
        async with feed.subscribe(BTC, channels="ticker"):
            await trio.sleep(2)
        await trio.sleep(2)
        events = drain(s)
        assert only(events, Quote)[-1].bid == sim.book(BTC).bids[0]
    assert states(events, channel="quotes")[-2:] == CLEAN


@pytest.mark.parametrize("typed", ["kraken:XBT/USD", "kraken:btc/usd", "kraken:XDG-USD"])
async def test_old_codes_are_understood_and_never_sent(typed, autojump_clock):
    async with kraken() as sim, sim.open_feed() as feed, feed.subscribe(typed):
        with trio.fail_after(5):
            await feed.wait_synchronized(typed)
    assert sent(sim, "subscribe")[0]["symbol"] == ["DOGE/USD" if "XDG" in typed else "BTC/USD"]


async def test_a_lost_update_fails_the_checksum_of_that_book_alone(autojump_clock):
    async with (
        kraken() as sim,
        sim.open_feed() as feed,
        feed.subscribe(BTC, ETH, overflow="drop_oldest") as stream,
    ):
        await trio.sleep(2)
        drain(stream)
        sim.lose_update(BTC)
        await trio.sleep(2)
        events = drain(stream)
        assert_current(sim, feed, BTC)
    assert states(events) == states(events, BTC) == [("synchronizing", "checksum"), CLEAN[1]]
    assert sent(sim, "unsubscribe") == [{"channel": "book", "symbol": ["BTC/USD"], "depth": 100}]


@pytest.mark.parametrize(("kept", "withdrawn"), [(-9, {BTC}), (5, {BTC, ETH})])
async def test_a_torn_frame_withdraws_every_book_that_it_could_be_of(
    kept, withdrawn, autojump_clock
):
    tears = []

    def tear(message):
        return message[: tears.pop()] if tears and b"BTC/USD" in message else message

    async with (
        kraken(with_socket(wrap=tear)) as sim,
        sim.open_feed() as feed,
        feed.subscribe(BTC, ETH, overflow="drop_oldest") as stream,
    ):
        await trio.sleep(2)
        drain(stream)
        tears.append(kept)
        await trio.sleep(2)
        lost = [each for each in only(drain(stream), venuekit.Status) if each.reason]
        assert_current(sim, feed, BTC)
    assert {(each.market, each.reason) for each in lost} == {(m, "unreadable") for m in withdrawn}


async def test_a_refused_pair_harms_no_other(autojump_clock):
    receive = SIMULATED.sockets["/v2"].receive

    def without_btc(client, text):
        client.market = {"ETH/USD": client.market("ETH/USD")}.get
        receive(client, text)

    async with (
        kraken(with_socket(receive=without_btc)) as sim,
        sim.open_feed() as feed,
        feed.subscribe(BTC, ETH, channels=CHANNELS, overflow="drop_oldest") as stream,
    ):
        await trio.sleep(5)
        events = drain(stream)
    for channel in CHANNELS:
        assert states(events, BTC, channel)[-1] == ("ended", "refused")
        assert states(events, ETH, channel)[-2:] == CLEAN


@pytest.mark.parametrize("precision", ["price_precision", "qty_precision"])
async def test_a_change_of_precision_is_caught_up_with_and_replays(
    precision, autojump_clock, tmp_path
):
    listing = SIMULATED.listings[0]
    changing = attrs.evolve(listing.instrument)
    venue = attrs.evolve(SIMULATED, listings=[attrs.evolve(listing, instrument=changing)])
    async with (
        kraken(venue, updates_per_s=2) as sim,
        sim.open_feed(record=tmp_path / "run.jsonl") as feed,
        feed.subscribe(BTC, overflow="drop_oldest") as stream,
    ):
        await trio.sleep(5)
        changing.extra[precision] += 1
        await trio.sleep(90)
        events = drain(stream)
        assert states(events)[-3:] == [CLEAN[1], ("synchronizing", "checksum"), CLEAN[1]]
        assert (await feed.instrument(BTC)).extra == changing.extra
        assert_current(sim, feed, BTC)
    assert only(await replayed(tmp_path / "run.jsonl"), BookUpdate) == only(events, BookUpdate)
    assert sim.violations == []


async def test_a_quiet_market_keeps_its_connection_and_its_book(autojump_clock):
    async with kraken() as sim, sim.open_feed() as feed, feed.subscribe(BTC) as stream:
        sim.pause()
        await trio.sleep(300)
        assert states(drain(stream))[-2:] == CLEAN
        assert feed.health().connections[0].round_trip_s == 0
    assert (len(connects(sim, "kraken")), sim.violations) == (1, [])


async def test_the_simulator_keeps_krakens_habits(autojump_clock):
    async def ask(method, **params):
        await socket.send({"method": method, "params": {"symbol": ["BTC/USD"], **params}})
        while "method" not in (reply := json.loads(await socket.text())):
            pass
        return reply.get("error")

    async with kraken() as sim, connect(sim, "kraken", "/v2") as socket:
        sim.pause()
        assert json.loads(await socket.text())["data"][0]["system"] == "online"
        assert "pair not supported" in await ask("subscribe", channel="book", symbol=["XBT/USD"])
        assert "depth not supported" in await ask("subscribe", channel="book", depth=50)
        assert await ask("subscribe", channel="ticker", event_trigger="bbo", snapshot=False) is None
        assert json.loads(await socket.text()) == {"channel": "heartbeat"}
        assert await ask("subscribe", channel="ticker") == "Already subscribed"
        assert await ask("unsubscribe", channel="ticker") == "Subscription Not Found"
        assert await ask("unsubscribe", channel="ticker", event_trigger="bbo") is None
        depth = (await get(sim, "kraken", "/0/public/Depth", pair="XBTUSD", count=3)).json()
        best = [float(price) for price, _, _ in depth["result"]["XBTUSD"]["bids"]]
        assert best == [float(each.price) for each in sim.book(BTC, depth=3).bids]
        clock = [(await get(sim, "kraken", "/0/public/Time")).json() for _ in range(5)]
        assert clock[0]["result"]["unixtime"] == 1_893_456_001
        assert clock[-1] == {"error": ["EGeneral:Too many requests"]}
