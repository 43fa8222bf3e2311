"""Every segment against the simulator's faults, over TLS on loopback and in real time."""

import socket
import ssl
from functools import partial

import attrs
import pytest
import trio
import trustme

import venuekit
from tests.feed.support import MARKETS, altered, assert_true, only, states, venue_of
from venuekit.testing import open_simulator


@pytest.fixture
def server_context(tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    return context


async def suffer(market, fault, reason, context):
    # A half-open socket is found by the heartbeat. Its real pace is tested on the mock clock.
    brisk = altered(venue_of(market), heartbeat=partial(attrs.evolve, every_s=1, reply_s=1.5))
    async with (
        open_simulator(venue_of(market), ssl_context=context, updates_per_s=15) as sim,
        venuekit.open_feed(endpoints=sim.endpoints, venues=[brisk]) as feed,
        feed.subscribe(market, depth=20, overflow="drop_oldest") as stream,
    ):
        events = []

        async def take_updates(count):
            async for event in stream:
                events.append(event)
                count -= isinstance(event, venuekit.BookUpdate)
                if not count:
                    return

        await take_updates(15)
        fault(sim, market)
        while ("synchronized", None) not in states(events)[4:]:
            await take_updates(1)
        await take_updates(5)
        assert states(events)[4][1] == reason, market
        assert_true(sim, events)
        book = feed.book(market)
        assert book.bids[:50] == sim.book(market, book.sequence, 50).bids
        assert sim.violations == []


async def test_after_each_fault_every_book_returns_to_the_true_one(server_context):
    faults = [
        (lambda sim, market: sim.lose_update(market), "gap"),
        (lambda sim, market: sim.disconnect(venue_of(market)), "closed"),
        (lambda sim, market: sim.silence(market), "silent"),
        (lambda sim, market: sim.silence(venue_of(market)), "silent"),
        (lambda sim, market: (sim.slow_snapshot(market, 2), sim.lose_update(market)), "gap"),
    ]
    # Side by side, since each spends its time waiting.
    with trio.fail_after(120):
        async with trio.open_nursery() as nursery:
            for market in MARKETS:
                for fault, reason in faults:
                    nursery.start_soon(suffer, market, fault, reason, server_context)


async def test_an_unreachable_and_a_blocking_venue_say_so_while_another_runs(nursery):
    async def block(stream):
        await stream.receive_some()
        await stream.send_all(b"HTTP/1.1 451 No\r\ncontent-length: 2\r\n\r\n{}")

    listeners = await nursery.start(partial(trio.serve_tcp, block, 0, host="127.0.0.1"))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        endpoints = {
            "okx": f"http://127.0.0.1:{deaf.getsockname()[1]}",
            "binance": f"http://127.0.0.1:{listeners[0].socket.getsockname()[1]}",
        }
        events = []
        async with (
            open_simulator("bybit") as sim,
            sim.open_feed(endpoints=endpoints) as feed,
            feed.subscribe(
                "okx:btc/usdt", "binance:BTC-USDT", "bybit:BTC-USDT", handler=events.append
            ),
        ):
            await feed.wait_synchronized("bybit:BTC-USDT")
            with pytest.raises(venuekit.BookNotSynchronized, match="unreachable"):
                feed.book("okx:BTC-USDT")
    assert states(events, "okx:BTC-USDT")[-1] == ("disconnected", "unreachable")
    assert states(events, "binance:BTC-USDT")[-1] == ("disconnected", "blocked")
    assert "451" in only(events, venuekit.Status, "binance:BTC-USDT")[-1].detail
