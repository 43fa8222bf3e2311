"""The handle, its options, the market behind it and the network in front."""

import decimal
import socket
import ssl
import subprocess
import sys
from itertools import pairwise

import httpx
import pytest
import trio
import trio.testing
import trio_websocket
import trustme

from tests.simulator.clients import (
    BYBIT,
    DERIBIT,
    EACH_VENUE,
    OKX,
    bybit,
    connect,
    get,
    open_stream,
)
from venuekit import UnknownMarket, UnknownVenue, UsageError
from venuekit.testing import open_simulator
from venuekit.testing.memory import stream_pair


def transcript(seed, streams):
    """What the first of `streams` says, while the others are watched too."""
    heard = {}

    async def listen(sim, stream):
        async with stream.open(sim) as socket:
            heard[stream] = await socket.during(10)

    async def main():
        async with open_simulator(seed=seed, in_memory=True) as sim, trio.open_nursery() as nursery:
            for stream in streams:
                nursery.start_soon(listen, sim, stream)

    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    return heard[streams[0]]


def test_the_seed_alone_decides_what_is_sent():
    assert transcript(1, [BYBIT]) == transcript(1, [BYBIT, OKX, DERIBIT]) != transcript(2, [BYBIT])


def test_the_users_decimal_context_changes_nothing():
    expected = transcript(1, [BYBIT])
    with decimal.localcontext(prec=3):
        assert transcript(1, [BYBIT]) == expected


@pytest.mark.parametrize("symbol", ["BTC-USDT", "BTC-USD-351228-70000-C"])
async def test_the_market_is_lively_and_never_crossed(symbol, autojump_clock):
    market = f"okx:{symbol.replace('-35', '-2035')}"
    async with open_simulator(in_memory=True) as sim, connect(sim, "okx", OKX.path) as socket:
        await socket.send({"op": "subscribe", "args": [{"channel": "trades", "instId": symbol}]})
        books = []
        for _ in range(1500):
            await trio.sleep(0.1)
            books.append(sim.book(market, depth=3))
        _, *pushes = await socket.during(0.01)
    assert all(0 < book.bids[0].price < book.asks[0].price for book in books)
    assert sum(a.bids[0].price != b.bids[0].price for a, b in pairwise(books)) > 150
    assert [sim.book(market, book.sequence, 3) for book in books[::50]] == books[::50]
    heard = [[push["data"][0][key] for key in ("tradeId", "px", "sz", "side")] for push in pushes]
    assert len(heard) > 300
    assert [(i, decimal.Decimal(p), decimal.Decimal(q), side) for i, p, q, side in heard] == [
        (trade.id, trade.price, trade.size, trade.side) for trade in sim.trades(market)
    ]


async def test_history_is_bounded_and_unwatched_markets_stand_still(autojump_clock):
    async with open_simulator(in_memory=True, history=20) as sim, BYBIT.open(sim) as socket:
        unwatched = sim.book("bybit:ETH-USDT")
        updates = await BYBIT.updates(socket, 5)
        assert sim.book("bybit:ETH-USDT") == unwatched
    assert sim.book(BYBIT.market, updates[-20].sequence).sequence == updates[-20].sequence
    with pytest.raises(KeyError, match="history="):
        sim.book(BYBIT.market, updates[-21].sequence)


async def test_many_markets_remember_less_each(autojump_clock):
    async with open_simulator("okx", in_memory=True, extra_markets=500) as sim:
        async with OKX.open(sim) as socket:
            updates = await OKX.updates(socket, 11)
        assert sim.book(OKX.market, updates[-100].sequence, depth=1).bids
        with pytest.raises(KeyError, match="remembers 100 moves"):
            sim.book(OKX.market, updates[-101].sequence)


async def test_extra_markets_come_in_each_segment():
    venues = "binance", "bybit", "deribit", "kraken", "lx", "okx"
    async with open_simulator(*venues, in_memory=True, extra_markets=2) as sim:
        extra = {market for market in sim.markets if ":SIM2-" in market}
        assert all(sim.book(market, depth=1).bids for market in sim.markets)
    assert extra == {
        "lx:north:SIM2-USDT",
        *(f"{v}:SIM2-{m}" for v in ("binance", "bybit") for m in ("USDT", "USDT-PERP", "USD-PERP")),
        "okx:SIM2-USDT",
        "deribit:SIM2-USDC-PERP",
        "kraken:SIM2-USD",
    }


async def test_requests_are_logged(autojump_clock):
    async with open_simulator(in_memory=True) as sim, connect(sim, "bybit", BYBIT.path) as socket:
        await trio.sleep(1)
        await socket.send("hello")
        await socket.connection.ping(b"there")
        await get(sim, "bybit", "/v5/market/time", a="b")
    assert [(r.at_s, r.kind, r.connection, r.text) for r in sim.requests("Bybit")] == [
        (0, "connect", 1, BYBIT.path),
        (1, "text", 1, "hello"),
        (1, "ping", 1, "there"),
        (1, "http", None, "/v5/market/time?a=b"),
    ]


async def test_names_are_forgiving_and_mistakes_are_explained():
    async with open_simulator(" OKX ", in_memory=True) as sim:
        assert sim.book("OKX:btc/usdt:usdt") == sim.book("okx:BTC-USDT-PERP")
        with pytest.raises(UnknownMarket, match="Did you mean 'okx:BTC-USDT'"):
            sim.lose_update("okx:BTC-USTD")
        with pytest.raises(UnknownVenue, match="does not run 'bybit'"):
            sim.silence("bybit")
        with pytest.raises(UsageError, match="delay_s"):
            sim.slow_snapshot("okx:BTC-USDT", float("nan"))


@pytest.mark.parametrize(
    ("venues", "options", "words"),
    [
        (["bybti"], {}, "Did you mean 'bybit'"),
        ([["okx"]], {}, r"\*venues"),
        ([], {"updates_per_s": 0}, "updates_per_s"),
        ([], {"extra_markets": "3"}, "extra_markets"),
        ([], {"port": 65_535}, "port"),
        ([], {"in_memory": True, "ssl_context": ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)}, "TLS"),
    ],
)
async def test_bad_options_are_named(venues, options, words):
    with pytest.raises(UsageError, match=words):
        async with open_simulator(*venues, **options):
            pass


async def test_the_bodys_error_comes_out_as_itself():
    with pytest.raises(ZeroDivisionError):
        async with open_simulator():
            raise ZeroDivisionError


async def test_a_taken_port_is_explained_and_a_freed_one_is_used():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(UsageError, match=f"port {port}"):
            async with open_simulator("okx", port=port):
                pass
    async with open_simulator("okx", port=port) as sim:
        assert sim.endpoints == {"okx": f"http://127.0.0.1:{port}"}


async def test_one_tls_port_serves_rest_and_websocket():
    authority = trustme.CA()
    server, client = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context()
    authority.issue_cert("127.0.0.1").configure_cert(server)
    authority.configure_trust(client)
    async with open_simulator("bybit", ssl_context=server) as sim:
        address = sim.endpoints["bybit"]
        async with httpx.AsyncClient(base_url=address, verify=client, trust_env=False) as http:
            with pytest.raises(httpx.TransportError):
                await http.get(address.replace("https", "http"))
            assert (await http.get("/nowhere")).status_code == 404
            assert (await http.get("/v5/market/time")).json()["retCode"] == 0
        url = address.replace("https", "wss") + BYBIT.path
        async with trio_websocket.open_websocket_url(url, client) as connection:
            await connection.send_message('{"op":"ping"}')
            assert '"pong"' in await connection.get_message()


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"nonsense\r\n\r\n", b"400"),
        (b"GET / HTTP/1.1\r\nHost: a\r\nX: " + b"x" * 70_000, b"431"),
        (b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 99999\r\n\r\n" + b"x" * 70_000, b"413"),
        (b"GET /v5/public/spot HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\n\r\n", b"400"),
        (b"GET /nowhere HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\n\r\n", b"404"),
        (b"HEAD /v5/market/time HTTP/1.1\r\nHost: a\r\n\r\n", b"200"),
    ],
    ids=["nonsense", "long header", "long body", "bad handshake", "unknown path", "head"],
)
async def test_odd_http_gets_a_status_and_harms_nobody(request_, status, autojump_clock):
    async with open_simulator("bybit", in_memory=True) as sim:
        async with await open_stream(sim, "bybit") as stream:
            await stream.send_all(request_)
            assert (await stream.receive_some()).split()[1] == status
        async with connect(sim, "bybit", BYBIT.path) as socket:
            await socket.send(bybit(op="ping"))
            assert (await socket.receive())["ret_msg"] == "pong"


async def test_a_broken_frame_closes_only_its_connection(autojump_clock):
    async with open_simulator(in_memory=True) as sim, BYBIT.open(sim) as other:
        async with BYBIT.open(sim) as socket:
            await socket.connection._stream.send_all(b"\xff" * 20)
            assert await socket.closed() == 1002
        assert await BYBIT.updates(other, 1)


async def test_a_clean_close_is_answered_and_leaves_no_task(autojump_clock):
    async with open_simulator(in_memory=True) as sim:
        await trio.testing.wait_all_tasks_blocked()
        tasks = trio.lowlevel.current_statistics().tasks_living
        for stream in EACH_VENUE:
            async with stream.open(sim) as socket:
                await socket.during(1)
                await socket.connection.aclose()
        assert trio.current_time() == len(EACH_VENUE)
        await trio.testing.wait_all_tasks_blocked()
        assert trio.lowlevel.current_statistics().tasks_living == tasks


async def test_nothing_else_answers_in_memory():
    async with open_simulator("okx", in_memory=True) as sim:
        with pytest.raises(ConnectionRefusedError):
            await sim.network.open_stream("elsewhere.invalid", 80)
        with pytest.raises(httpx.ConnectError):
            await sim.network.http.handle_async_request(httpx.Request("GET", "http://a.invalid"))


async def test_memory_streams_behave_as_trio_streams():
    async def make():
        return stream_pair()

    async def make_clogged():
        left, right = stream_pair()
        for stream in (left, right):
            await stream.send_all(bytes(262_144))
        return left, right

    await trio.testing.check_two_way_stream(make, make_clogged)


def test_the_simulator_needs_no_test_library():
    code = "import sys, venuekit.testing; sys.exit(bool({'pytest', 'hypothesis'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
