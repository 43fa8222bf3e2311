"""Each stream's state, the wait of its oldest event, and the time spent in its handler."""

import pytest
import trio

from tests.feed.support import drain, simulated
from tests.feed.test_backpressure import BTC, ETH, send_trades, settle, warnings
from venuekit import Trade, UsageError


def named(feed, name):
    return next(each for each in feed.health().streams if each.name == name)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"overflow": "block"},
        {"overflow": "drop_oldest", "capacity": 4},
        {"channels": "trades", "capacity": 2},
    ],
    ids=str,
)
async def test_a_stopped_consumer_is_told_however_its_events_are_merged_or_dropped(
    autojump_clock, options
):
    async with simulated(BTC) as (sim, feed), feed.subscribe(BTC, name=" a ", **options) as stream:
        await feed.wait_synchronized()
        drain(stream)
        assert (named(feed, "a").state, named(feed, "a").waiting_s) == ("keeping_up", 0)
        await send_trades(sim, 1, 10)
        await stream.add(ETH)
        await trio.sleep(10)
        health = named(feed, "a")
        assert (health.state, health.handler_s, health.handler_share) == ("stopped", None, None)
        assert health.waiting_s == pytest.approx(20, abs=1)
        await settle(sim, feed, stream)
        assert named(feed, "a").state == ("dropping" if health.dropped else "keeping_up")
        await trio.sleep(5)
        drain(stream)
        assert (named(feed, "a").state, named(feed, "a").waiting_s) == ("keeping_up", 0)


async def test_a_consumer_that_reads_too_slowly_is_behind_unless_its_budget_allows(autojump_clock):
    async with (
        simulated(BTC) as (sim, feed),
        feed.subscribe(BTC, channels="trades", name="slow") as stream,
        feed.subscribe(BTC, channels="trades", name="patient", age_budget_s=60),
    ):
        await settle(sim, feed, stream)
        await send_trades(sim, 20)
        for _ in range(8):
            await trio.sleep(1)
            await anext(stream)
        assert named(feed, "slow").state == "behind"
        assert named(feed, "slow").waiting_s == pytest.approx(8, abs=0.01)
        assert named(feed, "patient").state == "keeping_up"


async def test_an_old_status_and_book_wait_only_from_when_they_are_queued(autojump_clock):
    async with simulated(BTC) as (_, feed), feed.subscribe(BTC, handler=id):
        await trio.sleep(30)
        async with feed.subscribe(BTC, name="late"):
            await trio.sleep(0.5)
            assert named(feed, "late").state == "keeping_up"
            assert named(feed, "late").waiting_s == pytest.approx(0.5)


async def test_a_slow_handler_gets_the_blame_and_its_neighbour_does_not(autojump_clock, caplog):
    def slow(event):
        if type(event) is Trade:
            autojump_clock.jump(0.02)

    async with (
        simulated(BTC) as (sim, feed),
        feed.subscribe(BTC, channels="trades", name="slow", handler=slow),
        feed.subscribe(BTC, channels="trades", name="quick", handler=id),
        feed.subscribe(BTC, channels="trades") as stream,
    ):
        await settle(sim, feed, stream)
        for _ in range(100):
            await send_trades(sim, 1, 0.1)
        assert named(feed, "slow").state == "slow_handler"
        assert named(feed, "slow").handler_s == pytest.approx(2, rel=0.1)
        assert 0.1 < named(feed, "slow").handler_share < 0.25
        assert (named(feed, "quick").state, named(feed, "quick").handler_s) == ("keeping_up", 0)
        await trio.sleep(30)
        assert named(feed, "slow").state == "keeping_up"
    (warning,) = warnings(caplog, "'quick'")
    assert f"The handler of the stream 'slow' of {BTC} is slow" in warning


async def test_a_handler_that_is_slow_at_regular_intervals_is_not_missed(autojump_clock):
    calls = []

    def handler(event):
        calls.append(event)
        autojump_clock.jump(0.0001 * (len(calls) % 4 == 1))

    async with (
        simulated(BTC) as (sim, feed),
        feed.subscribe(BTC, channels="trades", name="a", handler=handler),
    ):
        await feed.wait_synchronized()
        await send_trades(sim, 1000, 1)
        assert named(feed, "a").handler_s == pytest.approx(0.0001 * len(calls) / 4, rel=0.3)


@pytest.mark.parametrize("name", ["", " ", "two\nlines", "x" * 101, 7])
async def test_a_name_must_be_a_short_line(autojump_clock, name):
    async with simulated(BTC) as (_, feed):
        with pytest.raises(UsageError, match="name must be one line"):
            async with feed.subscribe(BTC, name=name):
                pass
