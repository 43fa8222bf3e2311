"""Hundreds of books, and floods."""

from collections import Counter

import trio

import venuekit
from tests.faults.crowds import VENUES, assert_all_true, flood, numbered, shallow, spread
from tests.feed.support import connects
from venuekit.testing import open_simulator


async def test_200_binance_books_come_up_and_come_back_within_the_weight_budget(autojump_clock):
    markets, updates = numbered("binance:SIM{}-USDT", 200), Counter()

    def count(event):
        updates[event.market] += isinstance(event, venuekit.BookUpdate)

    async with (
        open_simulator(
            shallow("binance"), in_memory=True, extra_markets=200, updates_per_s=0.2
        ) as sim,
        sim.open_feed() as feed,
        feed.subscribe(*markets, handler=count),
    ):
        await trio.sleep(50)
        assert 90 <= sum(count >= 8 for count in updates.values()) <= 120
        with trio.fail_after(90):
            await feed.wait_synchronized()
        sim.disconnect("binance")
        await trio.sleep(1)
        with trio.fail_after(190):
            await feed.wait_synchronized()
        await assert_all_true(sim, feed, markets)
        assert sum("limit=1000" in each.text for each in sim.requests("binance")) == 400
        assert len(connects(sim, "binance")) == 2


async def test_a_rush_of_new_books_does_not_hold_up_a_resync(autojump_clock):
    async with (
        open_simulator(
            shallow("binance"), in_memory=True, extra_markets=120, updates_per_s=1
        ) as sim,
        sim.open_feed() as feed,
        feed.subscribe("binance:BTC-USDT"),
    ):
        await feed.wait_synchronized()
        async with feed.subscribe(*numbered("binance:SIM{}-USDT", 120)):
            await trio.sleep(5)
            feed.resync("binance:BTC-USDT")
            with trio.fail_after(4):
                await feed.wait_synchronized("binance:BTC-USDT")
            assert not feed.health().synchronized


async def test_a_burst_and_a_deep_snapshot_corrupt_nothing_and_lose_no_trade(autojump_clock):
    # `python -m tests.benchmarks.scaling flood` runs it with 200,000 messages.
    await flood(messages=16_000, levels=5000)


async def test_subscribing_again_keeps_within_every_limit_too(autojump_clock):
    markets, venues = spread(300), map(shallow, VENUES)
    async with (
        open_simulator(*venues, in_memory=True, extra_markets=51, updates_per_s=0.5) as sim,
        sim.open_feed() as feed,
        feed.subscribe(*markets, channels=["book", "trades"]),
    ):
        await feed.wait_synchronized()
        for venue in VENUES:
            sim.disconnect(venue)
        await trio.sleep(10)
        await assert_all_true(sim, feed, markets)


async def test_two_oversized_books_are_found_among_sixty(autojump_clock):
    large, small = ["deribit:BTC-USD-PERP", "deribit:ETH-USD-PERP"], 58
    markets = numbered("deribit:SIM{}-USDC-PERP", small)
    async with (
        open_simulator(
            shallow("deribit"), in_memory=True, extra_markets=small, updates_per_s=0.1
        ) as sim,
        sim.open_feed(message_bytes_max=6000) as feed,
        feed.subscribe(*markets[:20], large[0], *markets[20:], large[1]),
    ):
        await trio.sleep(300)
        assert [each.market for each in feed.health().markets if each.state == "ended"] == large
        await assert_all_true(sim, feed, markets)
        assert len(connects(sim, "deribit")) <= 16
