"""Complete tickers: each venue's figures, and the polls and shared streams that give some."""

import json
from collections import Counter
from decimal import Decimal

import attrs
import pytest
import trio
from msgspec.structs import replace

import venuekit
from tests.faults.support import watching
from tests.feed.support import altered, only, simulated, venue_of
from venuekit import Greeks, Ticker
from venuekit.adapter import Poll, Request, SharedStream
from venuekit.cli.json_lines import event_line
from venuekit.testing import Response, open_simulator
from venues.binance.simulator import SIMULATED as BINANCE

HOUR = 3600
BTC, ETH = "binance:BTC-USDT-PERP", "binance:ETH-USDT-PERP"
CALL, PUT = "okx:BTC-USD-20351228-70000-C", "okx:BTC-USD-20351228-70000-P"
SWAP = "okx:BTC-USD-PERP"
BYBIT_CALL = "bybit:BTC-USDT-20351228-70000-C"
OPTIONS = [CALL, BYBIT_CALL, "deribit:BTC-USD-20351228-70000-C"]
INTERVALS_S = {
    BTC: 8 * HOUR,
    "binance:BTC-USD-PERP": 8 * HOUR,
    "binance:BTC-USDT-20351228": None,
    "bitfinex:BTC-USDT-PERP": 8 * HOUR,
    "bitget:BTC-USDT-PERP": 8 * HOUR,
    "bybit:BTC-USDT-PERP": 8 * HOUR,
    "bybit:BTC-USDT-20351228": None,
    "deribit:BTC-USD-PERP": 8 * HOUR,
    "deribit:BTC-USD-20351228": None,
    "gate:BTC-USDT-PERP": 8 * HOUR,
    "hyperliquid:BTC-USDC-PERP": HOUR,
    "krakenfutures:BTC-USD-PERP": HOUR,
    "okx:BTC-USDT-PERP": 8 * HOUR,
    "okx:BTC-USD-20351228": None,
}


def last(scene, market):
    return only(scene.events, Ticker, market)[-1]


def truth(sim, market):
    exchange, name = sim._world.find(market)
    return exchange.market(name).summary()


def sent(sim, venue, text):
    return [each for each in sim.requests(venue) if text in each.text]


def binance_with(path, answer):
    """A simulated Binance in which `answer(usual, call)` serves a path."""
    usual = BINANCE.rest[path]
    return attrs.evolve(BINANCE, rest={**BINANCE.rest, path: lambda call: answer(usual, call)})


@pytest.mark.parametrize("market", INTERVALS_S)
async def test_a_contracts_ticker_is_complete(autojump_clock, market):
    async with watching(market, channels=["ticker"]) as scene:
        await trio.sleep(20)
        ticker = last(scene, market)
        assert ticker.funding_interval_s == INTERVALS_S[market]
        assert ticker.open_interest == truth(scene.sim, market).open_interest
        assert ticker.index_price > 0
        assert (ticker.mark_iv, ticker.underlying_price, ticker.greeks) == (None, None, None)


@pytest.mark.parametrize("market", OPTIONS)
async def test_an_options_ticker_is_complete(autojump_clock, market):
    async with watching(market, channels=["ticker"]) as scene:
        await trio.sleep(5)
        scene.sim.pause()
        await trio.sleep(5)
        ticker, now = last(scene, market), truth(scene.sim, market)
    true = now.option
    assert (ticker.mark_iv, ticker.bid_iv, ticker.ask_iv) == (
        true.mark_iv,
        true.bid_iv,
        true.ask_iv,
    )
    assert (ticker.underlying_price, ticker.open_interest) == (true.underlying, now.open_interest)
    rho = true.greeks.rho if venue_of(market) == "deribit" else None
    assert ticker.greeks == replace(true.greeks, rho=rho)
    assert ticker.index_price > 1000
    assert ticker.funding_interval_s is None


def test_equality_ignores_the_clock_and_no_later_field():
    ticker = Ticker("v:A-B", *[None] * 12, 5, 1.0)
    assert {ticker} == {replace(ticker, clock_s=2.0)}
    assert ticker != replace(ticker, greeks=Greeks(*[Decimal(1)] * 4))
    assert ticker != replace(ticker, recv_ns=6)


async def test_an_adjusted_funding_interval_is_for_its_own_contract(autojump_clock):
    rows = [{"symbol": "ETHUSDT", "fundingIntervalHours": 4}]
    venue = binance_with("/fapi/v1/fundingInfo", lambda usual, call: Response(rows))
    async with watching(BTC, ETH, channels=["ticker"], simulated=[venue]) as scene:
        await trio.sleep(5)
        assert [last(scene, each).funding_interval_s for each in (BTC, ETH)] == [8 * HOUR, 4 * HOUR]
        assert len(sent(scene.sim, "binance", "fundingInfo")) == 1
        rows[0]["fundingIntervalHours"] = 1
        await trio.sleep(60)
        assert last(scene, ETH).funding_interval_s == HOUR


BAD_REPLIES = {
    "down": Response("down", status=503),
    "refused": Response({"code": -1121, "msg": "Invalid symbol."}, status=400),
    "unreadable": Response({"symbol": "BTCUSDT", "openInterest": "NaN"}),
    "another market's": Response({"symbol": "ETHUSDT", "openInterest": "7"}),
    "old": Response({"symbol": "BTCUSDT", "openInterest": "7", "time": 1}),
    "cached": Response({"symbol": "BTCUSDT", "openInterest": "7"}, headers={"Age": "500"}),
}


@pytest.mark.parametrize("bad", BAD_REPLIES)
async def test_a_figure_that_cannot_be_refreshed_lapses_and_returns(autojump_clock, bad):
    replies = []
    venue = binance_with("/fapi/v1/openInterest", lambda usual, call: [*replies, usual(call)][0])
    async with watching(BTC, channels=["ticker"], simulated=[venue], rate=1) as scene:
        await trio.sleep(5)
        true = truth(scene.sim, BTC).open_interest
        replies.append(BAD_REPLIES[bad])
        await trio.sleep(105)
        assert last(scene, BTC).open_interest == true
        await trio.sleep(12)
        assert None in {each.open_interest for each in only(scene.events, Ticker)[-12:]}
        replies.clear()
        await trio.sleep(31)
        assert last(scene, BTC).open_interest == true
        assert scene.states(channel="ticker") == []


@pytest.mark.slow
async def test_hundreds_of_polls_stay_within_the_budget_and_none_lapses(autojump_clock):
    async with (
        open_simulator("binance", in_memory=True, updates_per_s=0.1, extra_markets=200) as sim,
        sim.open_feed() as feed,
    ):
        markets = [each for each in sim.markets if each.endswith("USDT-PERP")]
        latest = {}
        async with feed.subscribe(
            *markets,
            channels=["ticker"],
            handler=lambda event: latest.update({event.market: event}),
        ):
            await trio.sleep(50)
            assert all(each.open_interest and each.funding_interval_s for each in latest.values())
        polls = sent(sim, "binance", "openInterest")
        assert len(latest) == len({each.text for each in polls}) == len(markets) > 200
        assert max(Counter(int(each.at_s) for each in polls).values()) <= 12
        assert sim.violations == []


async def test_polls_stop_with_their_market(autojump_clock):
    async with watching(BTC, ETH, channels=["ticker"], rate=1) as scene:
        await scene.stream.remove(ETH)
        await trio.sleep(1)
        before = len(sent(scene.sim, "binance", "openInterest?symbol=ETH"))
        await trio.sleep(30)
        assert len(sent(scene.sim, "binance", "openInterest?symbol=ETH")) == before
        assert len(sent(scene.sim, "binance", "openInterest?symbol=BTC")) == 4


async def test_a_shared_stream_is_asked_for_once_and_dropped_with_its_last_user(autojump_clock):
    def operations():
        return [json.loads(each.text)["op"] for each in sent(scene.sim, "okx", "opt-summary")]

    async with watching(CALL, SWAP, channels=["ticker"]) as scene:
        await trio.sleep(3)
        scene.sim.pause()
        await trio.sleep(1)
        await scene.stream.add(PUT)
        await trio.sleep(1)
        assert last(scene, PUT).index_price == last(scene, SWAP).index_price > 0
        await scene.stream.remove(CALL)
        await trio.sleep(31)
        assert last(scene, PUT).greeks.delta < 0
        assert operations() == ["subscribe"]
        await scene.stream.remove(PUT)
        await trio.sleep(3)
        assert operations() == ["subscribe", "unsubscribe"]


async def test_a_silent_shared_stream_lapses_and_is_asked_for_again(autojump_clock):
    async with watching(CALL, channels=["ticker"], rate=1) as scene:
        await trio.sleep(3)
        scene.sim.mute(SWAP)  # The simulated index follows it.
        await trio.sleep(77)
        assert (last(scene, CALL).index_price, scene.states(channel="ticker")) == (None, [])
        assert last(scene, CALL).greeks is not None
        assert len(sent(scene.sim, "okx", "index-tickers")) == 3
        scene.sim.unmute(SWAP)
        await trio.sleep(5)
        assert last(scene, CALL).index_price > 0


async def test_a_refused_shared_stream_harms_no_ticker(autojump_clock):
    stream = SharedStream("index-tickers:NO-SUCH", fields=("index_price",), age_s_max=5)
    okx = altered("okx", supplements=lambda _: lambda instrument: [stream])
    async with watching(SWAP, channels=["ticker"], venues=[okx], rate=1) as scene:
        await trio.sleep(100)
        assert (last(scene, SWAP).index_price, scene.states(channel="ticker")) == (None, [])
        assert len(sent(scene.sim, "okx", "NO-SUCH")) == 9  # At 0, 5, 15, 35 and 75 s.


async def test_a_shared_stream_restores_no_trust(autojump_clock):
    async with watching(CALL, channels=["ticker"], rate=1) as scene:
        await trio.sleep(3)
        scene.sim.mute(CALL)
        await trio.sleep(20)
        scene.events.clear()
        await trio.sleep(40)
        assert only(scene.events, Ticker) == []
        assert not scene.feed.health().synchronized


@pytest.mark.parametrize("market", [BTC, CALL])
async def test_figures_outlast_a_handover(autojump_clock, market):
    async with watching(market, channels=["ticker"], rate=1) as scene:
        await trio.sleep(5)
        scene.events.clear()
        scene.sim.close_soon(venue_of(market), 30)
        await trio.sleep(40)
        tickers = only(scene.events, Ticker)
        assert len(scene.connects(market)) == 2
        assert tickers[-1].open_interest
        assert all(each.index_price for each in tickers)


async def test_a_replay_gives_the_polls_and_lapses_of_the_live_run(autojump_clock, tmp_path):
    path, live, replayed, markets = tmp_path / "run.jsonl", [], [], (BTC, CALL)
    async with (
        simulated(*markets, updates_per_s=0.5, record=path) as (sim, feed),
        feed.subscribe(*markets, channels=["ticker"], handler=live.append) as stream,
    ):
        await trio.sleep(5)
        await stream.add(PUT)
        sim.close_soon("okx", 10)
        await trio.sleep(15)
        sim.mute(SWAP)
        sim.refuse("binance", 503, 125)
        await trio.sleep(160)
    async with (
        venuekit.open_replay(path) as replay,
        replay.subscribe(channels=["ticker"], handler=replayed.append),
    ):
        await replay.wait_finished()
    assert only(replayed, Ticker) == only(live, Ticker)
    assert None in {each.open_interest for each in only(live, Ticker, BTC)[20:]}
    assert only(live, Ticker, BTC)[-1].open_interest
    assert only(live, Ticker, PUT)[-1].index_price is None


def test_a_supplement_is_checked_when_it_is_declared():
    with pytest.raises(venuekit.AdapterError, match="must be some of index_price"):
        SharedStream("marks", fields=("mark_price",), age_s_max=5)
    with pytest.raises(venuekit.AdapterError, match="longer than its `every_s`"):
        Poll(Request("/oi"), list, fields=("open_interest",), every_s=5, age_s_max=5)


def test_a_json_line_has_the_greeks_with_no_exponent():
    greeks = Greeks(*map(Decimal, ("-0.5", "2.8e-8", "18", "-217")))
    ticker = Ticker("v:A-B", *[None] * 12, 5, mark_iv=Decimal("0.312"), greeks=greeks)
    line = json.loads(event_line(ticker))
    assert (line["mark_iv"], line["bid_iv"], line["funding_interval_s"]) == ("0.312", None, None)
    assert [*line["greeks"].values()] == ["-0.5", "0.000000028", "18", "-217", None]
