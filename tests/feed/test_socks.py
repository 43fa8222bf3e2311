"""Everything that connects to a venue does so through a SOCKS5 proxy that wants a login."""

import logging
import secrets
from contextlib import asynccontextmanager
from functools import partial

import httpx
import trio

import venuekit
from tests.wire.peers import SocksProxy, background
from venuekit.testing import open_simulator

MARKET = "bybit:BTC-USDT-PERP"


@asynccontextmanager
async def behind_a_proxy():
    """Yield a simulator and a feed's options. Only the proxy can reach the host that they name."""
    with trio.fail_after(120):
        async with open_simulator("bybit") as simulator, background() as nursery:
            proxy = SocksProxy(partial(trio.open_tcp_stream, "127.0.0.1"), ("me", "hunter2"))

            async def serve(stream):
                async with stream:
                    await proxy.serve(stream)

            [listener] = await nursery.start(partial(trio.serve_tcp, serve, 0, host="127.0.0.1"))
            port = httpx.URL(simulator.endpoints["bybit"]).port
            address = f"socks5h://me:hunter2@127.0.0.1:{listener.socket.getsockname()[1]}"
            yield simulator, {"endpoints": {"bybit": f"http://venue.test:{port}"}, "proxy": address}
    assert set(proxy.targets) == {("venue.test", port)}


async def test_a_feed_and_its_accounts_use_it_and_keep_the_password(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    async with behind_a_proxy() as (simulator, options):
        accounts = {"main": simulator.add_account("bybit", "main").settings}
        async with (
            venuekit.open_feed(**options, record=tmp_path / "run.jsonl") as feed,
            venuekit.open_inventory(accounts=accounts, feed=feed) as inventory,
            feed.subscribe(MARKET),
        ):
            await feed.wait_synchronized()
            await inventory.wait_certain()
            health = feed.health()
    assert "hunter2" not in f"{health} {caplog.text} {(tmp_path / 'run.jsonl').read_bytes()}"


async def test_shard_workers_use_it():
    async with (
        behind_a_proxy() as (simulator, options),
        venuekit.open_sharded_feed(MARKET, name=f"test-{secrets.token_hex(4)}", **options) as feed,
    ):
        await feed.wait_synchronized()
        book = feed.book(MARKET)
        assert book.bid == simulator.book(MARKET, book.sequence, 1).bids[0]
