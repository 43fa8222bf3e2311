"""Lag upstream of Redis, on the way through it, and in the reader itself."""

import json
import time
from contextlib import asynccontextmanager

import pytest

import venuekit
from tests.redis.support import MARKET, Follower, open_hop, publishing, until
from tests.redis.test_receiver import BTC, GOOD, TRADE, Seen, book, message, prices, whole
from venuekit import BookUpdate, Status, Ticker, Trade
from venuekit.redis.clock import RedisClock
from venuekit.redis.feed import open_redis_feed_at
from venuekit.redis.outbox import ChannelSender, Outbox
from venuekit.redis.receiver import ChannelReceiver
from venuekit.session.topic import Timestamp, Topic
from venuekit.testing import open_simulator

REDIS_NS = 1_234_567 * 10**9  # Redis's clock at our 0. It agrees with no other.


def at(now_s):
    return Timestamp(1, now_s)


def clock_read_at(now_s):
    clock = RedisClock()
    clock.note_request(now_s)
    clock.note_reply(REDIS_NS + now_s * 10**9, now_s)
    return clock


class Reader:
    """A receiver that is in step at time 0."""

    def __init__(self, channel="book", lag_s_max=5):
        self.topic = Topic(BTC.market, channel, BTC, at(0), lambda: None)
        self.topic.sinks = (seen := Seen(),)
        self.clock, self.seen, self.sequence = clock_read_at(0), seen, 0
        self.receiver = ChannelReceiver(self.topic, 0, clock=self.clock, lag_s_max=lag_s_max)
        self.get(0, 0, current=whole(1, 0) if channel == "book" else [GOOD])
        seen.clear()

    def get(self, sent_s, now_s, *events, **more):
        self.sequence += len(events)
        stamp = {} if sent_s is None else {"redis_ns": REDIS_NS + int(sent_s * 1e9)}
        self.receiver.receive(message(1, self.sequence, events, **stamp, **more), at(now_s))

    def review(self, now_s, paused=False, slept_s=0):
        self.receiver.judge(at(now_s), paused, slept_s)
        self.receiver.publish(at(now_s))

    def told(self):
        return [e.reason if type(e) is Status else type(e) for e in self.seen]


def test_a_late_book_is_kept_up_in_silence_and_returns_with_a_snapshot():
    reader = Reader()
    reader.get(1, 5, book(1))
    assert reader.topic.lag_s == 4
    for price, (sent_s, now_s) in enumerate([(2, 7.5), (4, 8), (8, 8.5), (9, 9.2)], 2):
        reader.get(sent_s, now_s, book(price))
        assert prices(reader.receiver) is None
    reader.get(10, 10, book(6))
    assert reader.told() == [BookUpdate, "lagging", None, BookUpdate]
    assert reader.seen[-1].snapshot
    assert prices(reader.receiver) == [-1, 1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(("lag_s_max", "reason"), [(5, "lagging"), (7, None), (None, None)])
def test_the_publishers_lag_and_that_of_the_hop_add_up(lag_s_max, reason):
    reader = Reader(lag_s_max=lag_s_max)
    reader.get(4, 7, lag_s=3)
    assert (reader.topic.status.reason, reader.topic.lag_s) == (reason, 6)


def test_late_trades_are_delivered_and_a_late_ticker_waits():
    trades, ticker = Reader("trades"), Reader("ticker")
    for reader, entry in ((trades, TRADE), (ticker, {"type": "ticker", "last_price": "2"})):
        reader.get(1, 7, entry)
        assert not reader.topic.synchronized
        reader.get(8, 8)
        reader.get(9, 9)
    assert trades.told() == ["lagging", Trade, None]
    assert ticker.told() == ["lagging", None, Ticker]


def test_a_snapshot_that_comes_late_restores_no_trust():
    reader = Reader()
    reader.receiver.lose("disconnected", ("silent", None), at(3))
    reader.get(1, 30, current=whole(1, 0))
    assert reader.told() == ["silent", "lagging"]


@pytest.mark.parametrize("is_stamped", [True, False])
@pytest.mark.parametrize(("woke_s", "slept_s"), [(30, 0), (0.5, 29.5)])
def test_the_backlog_of_a_paused_reader_is_not_shown(woke_s, slept_s, is_stamped):
    reader = Reader()
    reader.clock.note_sleep(slept_s)
    reader.review(woke_s, paused=True, slept_s=slept_s)
    reader.get(2 if is_stamped else None, woke_s, book(1))
    assert reader.told() == ["stalled"]
    reader.clock.note_request(woke_s)
    reader.clock.note_reply(REDIS_NS + 30 * 10**9, woke_s)
    reader.get(30 if is_stamped else None, woke_s)
    assert prices(reader.receiver) == [-1, 1]


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_step_of_rediss_clock_is_no_lag(step_s):
    reader = Reader()
    reader.get(1 + step_s, 1, book(1))  # The publisher has read the new time, and we have not.
    assert reader.topic.synchronized
    reader.review(6.8)
    assert not reader.topic.synchronized


def test_a_trade_of_a_withheld_channel_travels_inside_its_status():
    reader, topic = Reader("trades"), Topic(BTC.market, "trades", BTC, at(0), lambda: None)
    outbox, sender = Outbox(1, clock_read_at(0)), ChannelSender(topic, b"", b"", 1)
    topic.set_status("synchronizing", ("halted", "why"), at(0))
    topic.lag_s = 0.25
    outbox.put(sender, Trade(BTC.market, "7", BTC.lot_size, BTC.lot_size, "buy", None, 0))
    ((_, data),) = outbox.take(1)
    # A reader that knows nothing of this sees only the status.
    assert [each["type"] for each in json.loads(data)["events"]] == ["status"]
    reader.receiver.receive(data, at(1.5))
    assert reader.told() == ["halted", Trade]
    assert (reader.topic.synchronized, reader.topic.lag_s) == (False, 0.75)


async def test_a_bad_bound_is_refused():
    with pytest.raises(venuekit.UsageError, match="lag_s_max must be"):
        async with venuekit.open_redis_feed("redis://127.0.0.1:1", lag_s_max=0):
            pass


@asynccontextmanager
async def following(url, sim, lag_s_max):
    async with open_redis_feed_at(url, 0.5, lag_s_max) as feed:
        await until(lambda: feed.venues)
        follower = Follower(sim)
        async with feed.subscribe(MARKET, handler=follower):
            await follower.moving()
            yield feed, follower
    assert not feed.health().synchronized


async def test_the_first_call_after_a_pause_raises(redis):
    async with (
        open_simulator("bybit", in_memory=True, updates_per_s=50) as sim,
        publishing(sim, redis.url, heartbeat_s=0.5),
        following(redis.url, sim, 0.5) as (feed, follower),
    ):
        assert feed.lag_s(MARKET) is not None
        time.sleep(1.7)  # noqa: ASYNC251
        with pytest.raises(venuekit.BookNotSynchronized, match="stalled"):
            feed.book(MARKET)
        assert feed.lag_s(MARKET) > 1.6
        await follower.moving()


async def test_a_user_who_may_not_ask_the_time_can_still_read(redis):
    async with open_hop(redis, heartbeat_s=0.2) as (sim, *_):
        await redis.call("ACL", "SETUSER", "reader", "on", ">pw", "~*", "&*", "+@all", "-time")
        async with following(redis.url.replace("//", "//reader:pw@"), sim, 5) as (feed, _):
            assert feed.health().connections[0].lag_s is not None
