"""Faults that would leave a book silently wrong, through the whole feed."""

import pytest
import trio

import venuekit
from tests.faults.support import BACK, BINANCE, BYBIT, SEGMENTS, VENUES, on, watching
from tests.feed.support import only, venue_of

WITH_IDS = SEGMENTS[:-1]


def snapshots_asked(sim):
    requests = sim.requests("binance")
    return [r.at_s for r in requests if "BTC" in r.text and "limit=1000" in r.text]


@on(WITH_IDS)
@pytest.mark.parametrize(
    ("harm", "reason"),
    [("lost", "gap"), ("overtaken", "gap"), ("crossed", "crossed"), ("garbled", "unreadable")],
)
async def test_a_harmed_update_costs_that_book_one_resync(
    autojump_clock, market, neighbour, harm, reason
):
    async with watching(market, neighbour) as scene:
        scene.sim.spoil_update(market, harm)
        await trio.sleep(3)
        assert scene.states(market) == [("synchronizing", reason), BACK]
        assert (scene.states(neighbour), len(scene.connects(market))) == ([], 1)
        await scene.assert_level(market, neighbour)


@pytest.mark.parametrize("harm", ["overtaken", "crossed", "repeated"])
async def test_a_checksum_lets_no_harmed_update_make_a_wrong_book(autojump_clock, harm):
    market, neighbour = VENUES[-1]
    async with watching(market, neighbour) as scene:
        for _ in range(5):
            scene.sim.spoil_update(market, harm)
            await trio.sleep(11)
        assert scene.states(neighbour) == []
        await scene.assert_level(market, neighbour)


@on(BINANCE + BYBIT)
async def test_a_repeated_update_is_no_gap(autojump_clock, market, neighbour):
    async with watching(market) as scene:
        scene.sim.spoil_update(market, "repeated")
        await trio.sleep(3)
        assert scene.states() == []
        await scene.assert_level(market)


@on([*BYBIT, VENUES[2]])
async def test_ids_that_start_again_by_the_venues_rule_are_no_gap(
    autojump_clock, market, neighbour
):
    async with watching(market) as scene:
        scene.sim.restart_ids(market)
        await trio.sleep(3)
        assert scene.states() == []
        assert scene.feed.book(market).sequence < 10_000
        await scene.assert_level(market)


@on(BINANCE)
async def test_a_snapshot_older_than_the_stream_is_replaced(autojump_clock, market, neighbour):
    async with watching(market, neighbour) as scene:
        await trio.sleep(12)
        scene.sim.stale_snapshot(market)
        scene.sim.lose_update(market)
        await trio.sleep(3)
        assert (scene.states(market)[-1], scene.states(neighbour)) == (BACK, [])
        assert len(snapshots_asked(scene.sim)) == 3
        await scene.assert_level(market)


@on(SEGMENTS)
async def test_a_snapshot_that_never_comes_is_asked_for_again(autojump_clock, market, neighbour):
    async with watching(market, neighbour, rate=2) as scene:
        scene.sim.slow_snapshot(market, 1000)
        scene.feed.resync(market)
        await trio.sleep(8)
        with pytest.raises(venuekit.BookNotSynchronized):
            scene.feed.book(market)
        await trio.sleep(8)
        assert (scene.states(market)[-1], scene.states(neighbour)) == (BACK, [])
        await scene.assert_level(market)


async def test_snapshots_that_keep_failing_are_asked_for_ever_more_slowly(autojump_clock):
    market = "binance:BTC-USDT"
    async with watching(market, rate=1) as scene:
        scene.sim.refuse("binance", 500, 100)
        scene.sim.lose_update(market)
        await trio.sleep(135)
        asked = snapshots_asked(scene.sim)
        assert len(asked) < 16
        assert asked[-1] - asked[-2] >= 15
        await scene.assert_level(market)


@on(SEGMENTS[3:])
async def test_an_unasked_snapshot_tells_consumers_to_reset(autojump_clock, market, neighbour):
    async with watching(market) as scene:
        scene.sim.resend(market)
        await trio.sleep(1)
        assert sum(each.snapshot for each in only(scene.events, venuekit.BookUpdate)) == 1
        assert scene.states() == []
        await scene.assert_level(market)


@on(BINANCE)
async def test_a_market_that_walks_to_the_snapshots_edge_is_refreshed_without_a_break(
    autojump_clock, market, neighbour
):
    async with watching(market) as scene:
        for _ in range(30):
            scene.sim.sweep(market, "sell", 50)
            await trio.sleep(1)
        assert scene.states() == []
        assert len(snapshots_asked(scene.sim)) > 1
        await scene.assert_level(market)


@on(BINANCE)
async def test_a_market_that_leaps_past_the_snapshots_edge_is_withdrawn(
    autojump_clock, market, neighbour
):
    async with watching(market) as scene:
        scene.sim.sweep(market, "sell", 1100)
        await trio.sleep(3)
        assert scene.states() == [("synchronizing", "out_of_range"), BACK]
        await scene.assert_level(market)


@on(SEGMENTS[3:])
async def test_an_empty_side_has_no_price_and_costs_no_resync(autojump_clock, market, neighbour):
    async with watching(market) as scene:
        scene.sim.pause()
        scene.sim.sweep(market, "buy")
        await trio.sleep(1)
        book = scene.feed.book(market)
        assert (book.ask, book.mid, book.spread) == (None, None, None)
        scene.sim.resume()
        await trio.sleep(2)
        assert scene.states() == []
        await scene.assert_level(market)


@on(VENUES)
async def test_a_book_that_the_venue_keeps_crossed_is_withheld_and_not_resynced_in_a_loop(
    autojump_clock, market, neighbour
):
    async with watching(market, neighbour, rate=1) as scene:
        before = len(scene.sim.requests(venue_of(market)))
        scene.sim.auction(market, 60)
        await trio.sleep(59)
        assert scene.states(market) == [("synchronizing", "crossed")]
        assert len(scene.sim.requests(venue_of(market))) - before < 30
        await trio.sleep(35)
        assert scene.states(neighbour) == []
        await scene.assert_level(market)
