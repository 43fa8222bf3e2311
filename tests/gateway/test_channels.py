"""The forms of both protocols, for requests that are in order."""

from decimal import Decimal

import pytest
import trio

from tests.gateway.support import BTC, ETH, served


async def test_the_channel_protocols_requests(autojump_clock):
    async with served() as world:
        peer = await world.connect()
        reply = await peer.subscribe("orderbook", "BTC-USDT")
        book = {"channel": "orderbook", "symbol": "BTC-USDT", "depth": 20}
        assert (reply["id"], reply["type"], reply["channel"]) == ("s", "subscribed", "orderbook")
        assert reply["data"] == book | {"subscription_id": "sub-1"}
        assert reply["timestamp"] > 10**12

        entries = [{"channel": "trades", "symbol": name} for name in (ETH, "NO-PE", ETH)]
        reply = await peer.ask({"type": "subscribe_batch", "data": {"subscriptions": entries}})
        assert reply["type"] == "subscribed_batch"
        assert [each["symbol"] for each in reply["data"]["successful"]] == [ETH]
        [failed] = reply["data"]["failed"]
        assert (failed["channel"], failed["symbol"]) == ("trades", "NO-PE")
        assert failed["code"] == "INVALID_SYMBOL"

        held = (await peer.ask({"type": "get_subscriptions"}))["data"]["subscriptions"]
        assert [each["channel"] for each in held] == ["orderbook", "trades"]
        request = {"type": "unsubscribe", "channel": "orderbook", "data": {"symbol": BTC}}
        reply = await peer.ask(request)
        assert (reply["type"], reply["data"]) == ("unsubscribed", {"symbol": BTC})
        reply = await peer.ask({"type": "unsubscribe_all"})
        assert (reply["type"], reply["data"]) == ("unsubscribed", {"subscriptions": held[1:]})
        peer.drain()
        await trio.sleep(3)
        assert peer.drain() == []

        rows = (await peer.ask({"type": "get_symbols"}))["data"]["symbols"]
        [row], true = (
            [each for each in rows if each["symbol"] == BTC],
            await world.feed.instrument(BTC),
        )
        assert (row["base"], row["quote"], row["status"]) == ("BTC", "USDT", "trading")
        for name in ("tick_size", "lot_size", "min_size", "max_size"):
            assert (row[name] and Decimal(row[name])) == getattr(true, name)


async def test_subscribing_again_changes_the_depth_and_sends_one_snapshot(autojump_clock):
    async with served() as world:
        peer = await world.connect()
        for depth in (5, 5, "9"):
            await peer.subscribe("orderbook", BTC, depth=depth)
            await trio.sleep(1)
        snapshots = [each for each in peer.drain() if each["type"] == "orderbook_snapshot"]
        assert [len(each["data"]["asks"]) for each in snapshots] == [5, 5, 9]
        assert [each.clients for each in world.gateway.health().subscriptions] == [1]


@pytest.mark.parametrize("market", ["binance:BTC-USDT", "bybit:BTC-USDT-PERP"])
async def test_trades_are_the_true_ones_in_both_protocols(autojump_clock, market):
    venue = market.partition(":")[0]
    async with served(venue) as world:
        channel, stream, late = [await world.connect() for _ in range(3)]
        symbol = market.replace("-", "_")
        world.sim.pause()
        await channel.subscribe("trades", market)
        request = {"method": "SUBSCRIBE", "params": [f"trade.{symbol}"], "id": 7}
        assert await stream.ask(request) == {"result": None, "id": 7}
        world.sim.resume()
        await trio.sleep(10)
        world.sim.pause()
        await trio.sleep(1)
        snapshot, *updates = channel.drain()
        assert (snapshot["type"], snapshot["data"]["trades"]) == ("trades_snapshot", [])
        assert [each["sequence"] for each in updates] == [*range(2, len(updates) + 2)]
        sent = [trade for each in updates for trade in each["data"]["trades"]]
        true = world.sim.trades(market)[-len(sent) :]
        assert len(sent) > 5
        assert [(t["id"], Decimal(t["price"]), Decimal(t["size"]), t["side"]) for t in sent] == [
            (t.id, t.price, t.size, t.side) for t in true
        ]
        for message, trade in zip(stream.drain(), sent, strict=True):
            assert message["stream"] == f"trade.{symbol}"
            del message["data"]["E"]
            assert message["data"] == {
                "e": "trade",
                "t": int(trade["id"]) if venue == "binance" else trade["id"],
                "m": trade["side"] == "sell",
                "p": trade["price"],
                "q": trade["size"],
                "s": symbol,
                "T": trade["venue_time"],
            }
        await late.subscribe("trades", market)
        assert (await late.receive())["data"]["trades"] == sent[-50:]

        world.sim.disconnect(venue)
        await trio.sleep(10)
        *statuses, snapshot = (each["type"] for each in channel.drain())
        assert (set(statuses), snapshot) == ({"trades_status"}, "trades_snapshot")
        lost, *_, back = (each["data"]["state"] for each in stream.drain())
        assert (lost, back) == ("disconnected", "synchronized")


async def test_tickers_one_by_one_and_all_together(autojump_clock):
    async with served(markets=[BTC]) as world:
        everything, one, stream = [await world.connect() for _ in range(3)]
        await everything.subscribe("ticker_all")
        await one.subscribe("ticker", "eth_usdt")
        await stream.ask({"method": "SUBSCRIBE", "params": ["ticker.BTC_USDT"], "id": 1})
        await trio.sleep(5)
        snapshot, *updates = one.drain()
        assert snapshot["type"] == "ticker_snapshot"
        assert {each["type"] for each in updates} == {"ticker_update"}
        assert 2000 < Decimal(snapshot["data"]["last_price"]) < 3000
        assert 60_000 < Decimal(stream.drain()[-1]["data"]["c"]) < 70_000
        await one.stream.aclose()
        await trio.sleep(3)
        messages = everything.drain()
        assert messages[0]["type"] == "ticker_all_snapshot"
        assert [each["sequence"] for each in messages] == [*range(1, len(messages) + 1)]
        assert {t["symbol"] for m in messages for t in m["data"].get("tickers", ())} == {BTC, ETH}
        [gone] = [each["data"] for each in messages if each["type"] == "ticker_all_status"]
        assert (gone["symbol"], gone["state"]) == (ETH, "ended")


async def test_every_name_of_a_stream_request_counts_or_none(autojump_clock):
    async with served() as world:
        peer, names = await world.connect(), ["depth.BTC_USDT", "depth.bybit:ETH_USDT"]
        reply = await peer.ask({"method": "SUBSCRIBE", "params": [*names, "trade.X_Y"], "id": 1})
        assert "X-Y" in reply["error"]["msg"]
        assert world.gateway.health().subscriptions == ()
        await peer.ask({"method": "SUBSCRIBE", "params": names, "id": 2})
        await trio.sleep(1)
        assert {each["stream"] for each in peer.drain()} == set(names)
        request = {"method": "UNSUBSCRIBE", "params": [names[0], "depth.eth_usdt"], "id": 3}
        assert await peer.ask(request) == {"result": None, "id": 3}
        assert world.gateway.health().subscriptions == ()


@pytest.mark.parametrize("lines", [False, True])
async def test_a_symbol_in_any_script(autojump_clock, lines):
    async with served("binance") as world:
        world.sim.list_asset("binance", "币安人生")
        peer = await world.connect(lines)
        assert (await peer.subscribe("orderbook", "币安人生-USDT"))["type"] == "subscribed"
        assert (await peer.receive())["data"]["symbol"] == "币安人生-USDT"


async def test_a_bare_symbol_needs_one_venue_or_a_default(autojump_clock):
    async with served("bybit", "okx", "kraken") as world:
        peer = await world.connect()
        message = (await peer.subscribe("trades", "BTC/USDT:USDT"))["data"]["message"]
        assert "bybit:BTC-USDT-PERP or okx:BTC-USDT-PERP" in message
        assert (await peer.subscribe("trades", "BTC-USD"))["type"] == "subscribed"
        assert world.followed() == {("kraken:BTC-USD", "trades")}
    async with served("bybit", "okx", default_venue="OKX") as world:
        await (await world.connect()).subscribe("trades", "BTC-USDT")
        assert world.followed() == {("okx:BTC-USDT", "trades")}
        assert world.sim.requests("bybit") == ()
