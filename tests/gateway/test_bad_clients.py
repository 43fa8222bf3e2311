"""Mistakes get an error that names them, and limits are kept."""

import json

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st
from wsproto import events

from tests.gateway.support import BTC, ETH, served


def subscribe(channel="orderbook", **data):
    return {"id": "x", "type": "subscribe", "channel": channel, "data": {"symbol": BTC} | data}


def batch(entries):
    return {"id": "x", "type": "subscribe_batch", "data": {"subscriptions": entries}}


MISTAKES = [
    ("{", "INVALID_JSON", "not JSON"),
    (b'{"type":"\xff"}', "INVALID_JSON", "not JSON"),
    ('{"type":"\\ud800"}', "INVALID_JSON", "not JSON"),
    ("[" * 30_000, "INVALID_JSON", "not JSON"),
    ('{"id":1e999}', "INVALID_JSON", "not JSON"),
    ("[]", "INVALID_REQUEST", "must be an object, and it is a list"),
    ({}, "INVALID_REQUEST", "`type`"),
    ('"' + "x" * 200_000 + '"', "REQUEST_TOO_LARGE", "65,536 bytes"),
    ({"id": "x", "type": "subscrbe"}, "UNKNOWN_TYPE", "Did you mean 'subscribe'"),
    ({"id": "x", "type": 3}, "UNKNOWN_TYPE", "must be a string"),
    ({"id": [], "type": "ping"}, "INVALID_REQUEST", "`id`"),
    ({"id": "x", "method": "SUBSCRIBE"}, "INVALID_REQUEST", "speaks the channel protocol"),
    (subscribe("book"), "INVALID_CHANNEL", "orderbook"),
    (subscribe(None), "INVALID_CHANNEL", "missing"),
    (subscribe() | {"data": 1}, "INVALID_REQUEST", "`data` must be an object"),
    (subscribe(symbol=None), "INVALID_SYMBOL", "missing"),
    (subscribe(symbol=""), "INVALID_SYMBOL", "not a market name"),
    (subscribe(symbol="x" * 5000), "INVALID_SYMBOL", "at most 200"),
    (subscribe(symbol="BTC-USTD"), "INVALID_SYMBOL", "Did you mean 'bybit:BTC-USDT'"),
    (subscribe(symbol="BTCUSDT"), "INVALID_SYMBOL", "bybit:BTC-USDT-PERP"),
    (subscribe(symbol="okx:BTC-USDT"), "INVALID_SYMBOL", "does not serve 'okx'"),
    *((subscribe(depth=d), "INVALID_DEPTH", "1 to 100") for d in (0, 101, 1.5, True, "²", [])),
    *((subscribe(c), "AUTH_REQUIRED", "are off") for c in ("orders", "positions", "balances")),
    ({"id": "x", "type": "auth", "data": {"token": "hush"}}, "AUTH_FAILED", "no token"),
    ({"id": "x", "type": "auth"}, "INVALID_REQUEST", "`data.token`"),
    (subscribe() | {"type": "unsubscribe"}, "NOT_SUBSCRIBED", BTC),
    (batch({}), "INVALID_REQUEST", "must be a list"),
    (batch([{}] * 21), "BATCH_LIMIT", "at most 20"),
]


@pytest.mark.parametrize("lines", [False, True])
async def test_each_mistake_is_named_and_the_connection_lives(autojump_clock, lines):
    async with served("bybit", "okx", venues=["bybit"]) as world:
        peer = await world.connect(lines)
        assert (await peer.ask("\ufeff" + '{"type":" PING "}\r'))["type"] == "pong"
        for request, code, words in MISTAKES:
            reply, fields = await peer.ask(request), request if isinstance(request, dict) else {}
            kind = "subscribe_error" if fields.get("type") == "subscribe" else "error"
            assert (reply["type"], reply["data"]["code"]) == (kind, code), request
            assert words in reply["data"]["message"]
            assert reply["id"] == (fields.get("id") or None)
            assert "hush" not in json.dumps(reply)
        assert (await peer.subscribe("orderbook", BTC))["type"] == "subscribed"
        assert world.sim.requests("okx") == ()


async def test_mistakes_in_the_stream_protocol(autojump_clock):
    async with served() as world:
        peer = await world.connect()
        assert (await peer.ask("nonsense"))["type"] == "error"  # It has not yet shown its protocol.
        for request, words in [
            ({"method": "LIST"}, "no method 'LIST'"),
            ({"method": "SUBSCRIBE"}, "`params` must be a list"),
            ({"method": "SUBSCRIBE", "params": [1]}, "must be a string"),
            ({"method": "SUBSCRIBE", "params": ["btcusdt@trade"]}, "is not a stream"),
            ({"method": "SUBSCRIBE", "params": [f"trade.A{n}_B" for n in range(51)]}, "at most 50"),
            ({"type": "ping"}, "speaks the stream protocol"),
        ]:
            reply = await peer.ask(request | {"id": 4})
            assert (reply["id"], reply["error"]["code"]) == (4, 2)
            assert words in reply["error"]["msg"]
        assert "not JSON" in (await peer.ask("nonsense"))["error"]["msg"]


WORDS = st.sampled_from(["orderbook", "trades", "ticker_all", BTC, "depth.BTC_USDT", ":", "/:"])
KEYS = st.sampled_from(["id", "channel", "data", "symbol", "depth", "subscriptions", "params"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)
VERBS = st.sampled_from(["subscribe", "unsubscribe", "subscribe_batch", "auth"])


@settings(max_examples=25)
@given(
    st.sampled_from(["type", "method"]),
    st.lists(st.tuples(VERBS, st.dictionaries(KEYS, VALUES)), min_size=8, max_size=12),
)
def test_any_request_gets_exactly_one_reply(key, requests):
    async def main():
        async with served() as world:
            peer = await world.connect()
            for verb, fields in requests:
                await peer.ask({key: verb, **fields})
            await trio.sleep(0.1)
            assert [each for each in peer.drain() if "id" in each] == []
            assert len(world.gateway.health().clients) == 1

    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


async def test_the_limits_on_subscriptions(autojump_clock):
    async with served(subscriptions_max=2, upstream_max=3) as world:
        peer, other = await world.connect(), await world.connect()
        entries = [{"channel": name, "symbol": BTC} for name in ("orderbook", "trades", "ticker")]
        [failed] = (await peer.ask(batch(entries)))["data"]["failed"]
        assert (failed["channel"], failed["code"]) == ("ticker", "SUBSCRIPTION_LIMIT")
        assert (await peer.subscribe("trades", ETH))["data"]["code"] == "SUBSCRIPTION_LIMIT"
        request = {"method": "SUBSCRIBE", "params": ["trade.ETH_USDT", "depth.ETH_USDT"]}
        assert "upstream_max" in (await other.ask(request))["error"]["msg"]
        assert world.gateway.health().upstream == 2


async def test_a_flood_is_refused_and_slowed_until_it_stops(autojump_clock):
    async with served(requests_per_s=10) as world:
        peer = await world.connect(lines=True)
        await peer.write(b'{"type":"ping"}\n' * 100)
        replies = [await peer.receive() for _ in range(100)]
        assert {each["type"] for each in replies[:40]} == {"pong"}
        assert sum(each["data"].get("code") == "RATE_LIMITED" for each in replies) >= 58
        await trio.sleep(1)
        assert (await peer.ask({"type": "ping"}))["type"] == "pong"


async def test_one_who_asks_and_never_reads_is_not_read_and_then_closed(autojump_clock):
    async with served(queue_bytes_max=10_000) as world:
        stream = world.dial(lines=True)
        await stream.send_all(b'{"type":"get_symbols"}\n' * 500)
        await trio.sleep(30)
        assert 10_000 < world.gateway.health().clients[0].queued_bytes < 20_000
        await trio.sleep(35)
        assert (world.gateway.health().clients, world.gateway.health().dismissals) == ((), 1)


async def test_a_slow_reader_of_trades_is_closed_with_the_reason(autojump_clock):
    async with served(queue_bytes_max=20_000) as world:
        peer = await world.connect()
        await peer.subscribe("trades", BTC)
        await trio.sleep(1)
        peer.stalled = True
        while not world.gateway.health().dismissals:
            world.sim.burst(BTC, trades=300)
            await trio.sleep(0.2)
        peer.stalled = False
        await peer.ended.wait()
        *trades, error = peer.drain()
        assert [each["sequence"] for each in trades] == [*range(1, len(trades) + 1)]
        assert error["data"]["code"] == "SLOW_CONSUMER"
        assert peer.closed == (1008, "Too slow: over 20,000 bytes were waiting.")


async def test_an_idle_client_is_pinged_and_a_mute_one_closed(autojump_clock):
    async with served() as world:
        alive, mute, lines = [await world.connect(lines) for lines in (False, False, True)]
        await lines.ask({"id": 1, "type": "ping"})
        mute.answers_pings = False
        await trio.sleep(95)
        assert (alive.pings, alive.closed, lines.ended.is_set()) == (4, None, False)
        assert (mute.pings, mute.closed) == (1, (1008, "No answer to a ping in 20 s."))


async def test_the_limit_on_connections(autojump_clock):
    async with served(connections_max=1) as world:
        first, second, third = [await world.connect(lines) for lines in (False, False, True)]
        assert (first.status, second.status) == (101, 503)
        assert (await third.receive())["data"]["code"] == "CONNECTION_LIMIT"
        await first.write(first.websocket.send(events.CloseConnection(1000)))
        await first.ended.wait()
        assert first.closed == (1000, "")
        await trio.sleep(0.01)
        assert (await world.connect()).status == 101
        assert world.gateway.health().refusals == 2


async def test_a_handshake_that_trickles_is_cut_off(autojump_clock):
    async with served() as world:
        stream, began_s = world.dial(), trio.current_time()
        for _ in range(9):
            await stream.send_all(b"G")
            await trio.sleep(1)
        assert await stream.receive_some() == b""
        assert trio.current_time() - began_s == pytest.approx(10)


@pytest.mark.parametrize(
    ("lines", "data", "status"),
    [
        (False, b"GET / HTTP/1.1\r\nHost: a\r\n\r\n", b"426"),
        (False, b"what\n\n", b"426"),
        (False, b"GET / HTTP/1.1\r\nHost: \xff\r\nUpgrade: \xff\r\n\r\n", b"426"),
        (False, b'{"type":"ping"}\n', b"400"),
        (False, b"GET /" + b"a" * 20_000, b"431"),
        (True, b'POST / HTTP/1.1\r\n\r\n{"type":"ping"}\n', b"400"),
    ],
    ids=range(6),
)
async def test_the_wrong_protocol_for_a_port_is_told_so(autojump_clock, lines, data, status):
    async with served() as world:
        stream = world.dial(lines)
        await stream.send_all(data)
        answer = b"".join([each async for each in stream])
        assert answer.split()[1] == status
        assert b"pong" not in answer


async def test_a_frame_that_breaks_websockets_rules_closes_only_its_sender(autojump_clock):
    async with served() as world:
        peer, other = await world.connect(), await world.connect()
        await peer.write(b"\x81\x02{}")
        await peer.ended.wait()
        assert peer.closed[0] == 1002
        for part, last in (('{"type":', False), ('"ping"}', True)):
            await other.write(other.websocket.send(events.TextMessage(part, message_finished=last)))
        assert (await other.receive())["type"] == "pong"


@pytest.mark.parametrize(
    ("origins", "origin", "host", "status"),
    [
        ([], "https://other.example", "127.0.0.1:1", 403),
        ([], "http://127.0.0.1:2", "127.0.0.1:1", 403),
        ([], "http://127.0.0.1:1", "127.0.0.1:1", 101),
        ([], "http://rebound.example:1", "rebound.example:1", 403),
        (["HTTPS://Desk.example:443/"], "https://desk.example", "gateway", 101),
        (["https://desk.example"], "https://desk.example.org", "gateway", 403),
        (["*"], "null", "gateway", 101),
    ],
)
async def test_origin(autojump_clock, origins, origin, host, status):
    async with served(origins=origins) as world:
        assert (await world.connect(origin=origin, host=host)).status == status
