"""Each venue's heartbeat, limits and awkward habits."""

import json

import pytest
import trio
import trio_websocket
import wsproto
from wsproto import events

from tests.simulator.clients import (
    BINANCE_COINM,
    BINANCE_SPOT,
    BINANCE_USDM,
    BYBIT,
    DERIBIT,
    EACH_VENUE,
    OKX,
    binance,
    by_market,
    bybit,
    connect,
    deribit,
    get,
    okx,
    open_stream,
)
from venuekit.testing import open_simulator


@pytest.fixture
async def sim():
    async with open_simulator(in_memory=True, extra_markets=30) as simulator:
        yield simulator


def assert_breached(sim, words):
    assert sim.violations
    assert all(words in violation for violation in sim.violations), sim.violations


async def open_mute(sim, stream):
    """A client that subscribes and then never sends anything, not even a pong."""
    wire, protocol = (
        await open_stream(sim, stream.venue),
        wsproto.WSConnection(wsproto.ConnectionType.CLIENT),
    )
    await wire.send_all(protocol.send(events.Request(host="venue", target=stream.path)))
    protocol.receive_data(await wire.receive_some())
    assert isinstance(next(protocol.events()), events.AcceptConnection)
    await wire.send_all(protocol.send(events.TextMessage(json.dumps(stream.request()))))
    return wire


@pytest.mark.parametrize(
    ("stream", "closed_s"), [(BINANCE_SPOT, 80), (BINANCE_USDM, 780)], ids=["spot", "usdm"]
)
async def test_binance_drops_a_client_that_answers_no_ping(sim, stream, closed_s, autojump_clock):
    sim.pause()
    wire = await open_mute(sim, stream)
    await trio.sleep_until(closed_s - 1)
    assert sim.violations == []
    async for _ in wire:
        pass
    assert trio.current_time() == pytest.approx(closed_s, abs=3)
    assert_breached(sim, "no pong")


async def test_binance_closes_a_good_client_after_a_day(sim, autojump_clock):
    async with connect(sim, "binance", BINANCE_USDM.path) as socket:
        assert (await socket.closed(), trio.current_time()) == (1000, 86_400)
    assert sim.violations == []


@pytest.mark.parametrize(
    ("stream", "allowed"),
    [(BINANCE_SPOT, 5), (BINANCE_USDM, 10), (BINANCE_COINM, 10)],
    ids=["spot", "usdm", "coinm"],
)
async def test_binance_counts_messages_and_pings(sim, stream, allowed, autojump_clock):
    async with stream.open(sim) as socket:
        await trio.sleep(1)
        for _ in range(allowed):
            await socket.connection.ping()
        assert sim.violations == []
        await socket.send(stream.request())
        assert await socket.closed() == 1008
    assert_breached(sim, f"more than {allowed} messages in 1 s")


async def test_binance_limits_the_streams_of_a_connection(sim, autojump_clock):
    async with connect(sim, "binance", "/stream") as socket:
        await socket.send(binance(*(f"x{number}@trade" for number in range(1024))))
        assert await socket.receive() == {"result": None, "id": 1}
        await socket.send(binance("btcusdt@trade"))
        assert await socket.closed() == 1008
    assert_breached(sim, "1024 streams")


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("/stream", "nope@depth@100ms"),
        ("/stream", "BTCUSDT@depth@100ms"),
        ("/stream", "btcusdt@depth@500ms"),
        ("/public/stream", "btcusdt@aggTrade"),
        ("/market/stream", "btcusdt@depth@100ms"),
    ],
)
async def test_binance_accepts_a_bad_stream_and_never_delivers(sim, path, name, autojump_clock):
    async with connect(sim, "binance", path) as socket:
        await socket.send(binance(name))
        assert await socket.during(5) == [{"result": None, "id": 1}]


async def test_binance_takes_streams_in_the_address(sim, autojump_clock):
    async with connect(sim, "binance", "/stream?streams=btcusdt@trade/ethusdt@depth5") as socket:
        names = {message["stream"] for message in await socket.during(5)}
    assert names == {"btcusdt@trade", "ethusdt@depth5"}
    async with connect(sim, "binance", "/market/ws/btcusdt@markPrice@1s") as socket:
        sim.pause()
        assert [message["e"] for message in await socket.during(5.5)] == ["markPriceUpdate"] * 5


async def test_binance_warns_of_too_much_weight_and_then_bans(sim, autojump_clock):
    async def depth():
        return await get(sim, "binance", "/api/v3/depth", symbol="PEPEUSDT", limit=5000)

    for _ in range(24):
        reply = await depth()
        await trio.sleep(1)
    assert (reply.status_code, reply.headers["X-MBX-USED-WEIGHT-1M"]) == (200, "6000")
    assert sim.violations == []
    replies = [await depth() for _ in range(6)]
    refusals = [(reply.status_code, reply.headers["Retry-After"]) for reply in replies]
    assert refusals == [(429, "36")] * 5 + [(418, "120")]
    assert (await get(sim, "binance", "/fapi/v1/time")).status_code == 200
    await trio.sleep(119)
    assert (await depth()).status_code == 418
    await trio.sleep(1)
    assert (await depth()).status_code == 200
    assert_breached(sim, "6000 of spot REST weight")


async def test_one_bad_topic_fails_a_whole_bybit_request(sim, autojump_clock):
    async with connect(sim, "bybit", BYBIT.path) as socket:
        await socket.send(bybit(BYBIT.topic, "orderbook.50.NOPE"))
        (reply,) = await socket.during(1)
        assert (reply["success"], reply["ret_msg"].endswith("orderbook.50.NOPE")) == (False, True)
        sim.pause()
        await socket.send(BYBIT.request())
        await socket.during(1)
        await socket.send(bybit("tickers.BTCUSDT", BYBIT.topic))
        (reply,) = await socket.during(1)
        assert "already subscribed" in reply["ret_msg"]
    assert sim.violations == []


async def test_bybit_sometimes_sends_data_before_the_ack(sim, autojump_clock):
    ack_first = set()
    for _ in range(10):
        async with BYBIT.open(sim) as socket:
            ack_first.add("success" in await socket.receive())
    assert ack_first == {True, False}


async def test_bybit_limits_the_args_of_a_spot_request_only(sim, autojump_clock):
    topics = [f"publicTrade.SIM{number}USDT" for number in range(1, 12)]
    sim.pause()
    for category, success in (("linear", True), ("spot", False)):
        async with connect(sim, "bybit", f"/v5/public/{category}") as socket:
            await socket.send(bybit(*topics))
            assert (await socket.receive())["success"] is success
    assert_breached(sim, "10 args")


async def test_bybit_ticker_deltas_merge_into_the_truth(sim, autojump_clock):
    async with connect(sim, "bybit", BYBIT.path) as socket:
        await socket.send(bybit("tickers.BTCUSDT"))
        first, *deltas = [message for message in await socket.during(10) if "data" in message]
    assert (first["type"], {delta["type"] for delta in deltas}) == ("snapshot", {"delta"})
    merged = first["data"]
    for delta in deltas:
        assert len(delta["data"]) < len(merged)
        merged = merged | delta["data"]
    assert (merged["bid1Price"], merged["bid1Size"]) == tuple(
        map(str, sim.book(BYBIT.market).bids[0])
    )


async def test_bybit_pages_its_futures(sim, autojump_clock):
    symbols, cursor = [], None
    while cursor != "":
        path = "/v5/market/instruments-info"
        reply = await get(sim, "bybit", path, category="linear", limit=10, cursor=cursor or "")
        page, cursor = (reply.json()["result"][key] for key in ("list", "nextPageCursor"))
        assert len(page) <= 10
        symbols += [row["symbol"] for row in page]
    assert len(symbols) == len(set(symbols)) == 33


async def test_bybit_bans_a_rest_flood_for_ten_minutes(sim, autojump_clock):
    statuses = [(await get(sim, "bybit", "/v5/market/time")).status_code for _ in range(601)]
    assert statuses == [200] * 600 + [403]
    await trio.sleep(599)
    assert (await get(sim, "bybit", "/v5/market/time")).status_code == 403
    await trio.sleep(1)
    assert (await get(sim, "bybit", "/v5/market/time")).status_code == 200


@pytest.mark.parametrize(("stream", "idle_s"), [(OKX, 30), (BYBIT, 600)], ids=["okx", "bybit"])
async def test_a_quiet_connection_needs_pings(sim, stream, idle_s, autojump_clock):
    sim.pause()
    async with stream.open(sim) as socket:
        await trio.sleep(idle_s - 1)
        await socket.send("ping" if stream is OKX else {"op": "ping"})
        await socket.closed()
    assert trio.current_time() == 2 * idle_s - 1
    assert_breached(sim, f"idle for {idle_s} s")


async def test_okx_sends_an_idle_update_after_a_quiet_minute(sim, autojump_clock):
    sim.pause()
    async with OKX.open(sim) as socket:
        (snapshot,) = await OKX.updates(socket, 25)
        for span_s in (25, 15):
            await socket.send("ping")
            assert await socket.text() == "pong"
            updates = await OKX.updates(socket, span_s)
    assert [(u.previous, u.sequence, u.bids, u.asks) for u in updates] == [
        (snapshot.sequence, snapshot.sequence, [], [])
    ]


async def test_okx_answers_each_arg_alone(sim, autojump_clock):
    async with connect(sim, "okx", OKX.path) as socket:
        await socket.send(okx("books:NOPE", "trades:BTC-USDT") | {"id": "7"})
        refusal, ack = await socket.receive(), await socket.receive()
    assert (refusal["id"], refusal["code"], "NOPE" in refusal["msg"]) == ("7", "60018", True)
    assert (ack["id"], ack["event"], ack["arg"]["channel"]) == ("7", "subscribe", "trades")


async def test_okx_repeats_the_last_trade_to_a_new_subscriber(sim, autojump_clock):
    async with OKX.open(sim) as socket:
        await trio.sleep(5)
        sim.pause()
        await socket.during(1)
        await socket.send(okx("trades:BTC-USDT"))
        _, push = await socket.during(1)
    assert push["data"][0]["tradeId"] == sim.trades(OKX.market)[-1].id


async def test_okx_limits_operations_an_hour(sim, autojump_clock):
    async with connect(sim, "okx", OKX.path) as socket:
        for _ in range(481):
            await socket.send(OKX.request(leave=True))
        codes = [reply.get("code") for reply in await socket.during(1)]
    assert codes == [None] * 480 + ["60014"]
    assert_breached(sim, "480")


async def test_okx_closes_on_a_long_message(sim, autojump_clock):
    async with connect(sim, "okx", OKX.path) as socket:
        await socket.send(okx(*["books:BTC-USDT"] * 2000))
        assert await socket.closed() == 1009
    assert_breached(sim, "65536 bytes")


async def test_okx_lists_options_by_family(sim, autojump_clock):
    path = "/api/v5/public/instruments"
    assert (await get(sim, "okx", path, instType="OPTION")).json()["code"] == "50015"
    rows = (await get(sim, "okx", path, instType="OPTION", instFamily="BTC-USD")).json()["data"]
    assert [row["optType"] for row in rows] == ["C", "P"]


@pytest.mark.parametrize(("stream", "allowed"), [(OKX, 3), (DERIBIT, 32)], ids=["okx", "deribit"])
async def test_one_connection_too_many_is_refused(sim, stream, allowed, autojump_clock):
    sim.pause()
    for _ in range(allowed):
        await open_mute(sim, stream)
    assert sim.violations == []
    with pytest.RaisesGroup(trio_websocket.ConnectionRejected) as refused:
        async with stream.open(sim):
            pass
    assert refused.value.exceptions[0].status_code == 429
    assert_breached(sim, f"more than {allowed}")


async def test_deribit_wants_its_test_requests_answered(sim, autojump_clock):
    async with connect(sim, "deribit", DERIBIT.path) as socket:
        await socket.send(deribit(method="public/set_heartbeat", interval=10))
        while trio.current_time() < 100:
            if (await socket.receive()).get("params") == {"type": "test_request"}:
                await socket.send({"jsonrpc": "2.0", "id": 2, "method": "public/test"})
        assert sim.violations == []
        await socket.closed()
    assert trio.current_time() == 120
    assert_breached(sim, "test_request")


async def test_deribit_leaves_bad_channels_out_and_refuses_raw(sim, autojump_clock):
    good = ["quote.BTC-PERPETUAL", "trades.BTC-PERPETUAL.100ms"]
    async with connect(sim, "deribit", DERIBIT.path) as socket:
        await socket.send(deribit("book.BTC-PERPETUAL.raw"))
        assert (await socket.receive())["error"]["code"] == 13778
        await socket.send(deribit(*good, "book.NOPE.100ms", "book.BTC-PERPETUAL", "nonsense"))
        assert (await socket.receive())["result"] == good[::-1]


async def test_deribit_ends_the_session_when_credit_runs_out(sim, autojump_clock):
    async with connect(sim, "deribit", DERIBIT.path) as socket:
        for _ in range(11):
            await socket.send(deribit())
        codes = [(await socket.receive()).get("error", {}).get("code") for _ in range(11)]
        await socket.closed()
    assert codes == [None] * 10 + [10028]
    assert_breached(sim, "10 subscribe requests")


async def test_deribit_calls_a_level_new_only_if_it_is(sim, autojump_clock):
    async with DERIBIT.open(sim) as socket:
        _, *messages = await socket.during(20)
    for side in ("bids", "asks"):
        held, actions = set(), set()
        for message in messages:
            for action, price, _ in message["params"]["data"][side]:
                assert (action == "new") == (price not in held)
                (held.remove if action == "delete" else held.add)(price)
                actions.add(action)
        assert actions == {"new", "change", "delete"}


@pytest.mark.parametrize("stream", EACH_VENUE, ids=by_market)
@pytest.mark.parametrize(
    "text",
    ["", "{", "[]", '{"op":7,"method":7}', '{"x":' + "[" * 20_000],
    ids=["empty", "torn", "list", "types", "deep"],
)
async def test_nonsense_gets_an_error_and_the_connection_goes_on(sim, stream, text, autojump_clock):
    async with connect(sim, stream.venue, stream.path) as socket:
        await socket.send(text)
        reply = await socket.receive()
        assert reply.keys() & {"error", "code"} or reply["success"] is False
        await socket.send(stream.request())
        assert await stream.updates(socket, 1)


async def test_a_client_that_stops_reading_is_dropped(autojump_clock):
    async with open_simulator(in_memory=True, backlog_bytes_max=100_000) as sim:
        wire = await open_mute(sim, DERIBIT)
        await trio.sleep(30)
        assert sim.violations == []
        await trio.sleep(300)
        assert_breached(sim, "too slow")
        assert sum([len(data) async for data in wire]) == 262_144
