"""Candles and liquidations between a publisher's outbox and a reader, with no server."""

from decimal import Decimal

from tests.feed.support import only
from venuekit import Candle, Liquidation, Status
from venuekit.redis.outbox import ChannelSender, Outbox
from venuekit.redis.receiver import ChannelReceiver
from venuekit.session.topic import CANDLES_KEPT, Timestamp, Topic
from venuekit.testing import define_instrument

INSTRUMENT = define_instrument("test", "AB", "perpetual", "A", "USDT", "1", "1")
NOW, ONE = Timestamp(1, 1.0), Decimal(1)


class Sink:
    depth = None

    def __init__(self, push):
        self.push = push


class Hop:
    def __init__(self, channel):
        self.topic, theirs = (
            Topic(INSTRUMENT.market, channel, INSTRUMENT, NOW, lambda: None) for _ in range(2)
        )
        self.outbox, self.events = Outbox(pause_s=0), []
        self.sender = ChannelSender(self.topic, b"channel", b"lease", 1)
        self.receiver = ChannelReceiver(theirs, 1.0)
        theirs.sinks = (Sink(self.events.append),)
        self.topic.sinks = (Sink(lambda event: self.outbox.put(self.sender, event)),)
        self.topic.set_status("synchronized", None, NOW)

    def close(self, minutes):
        for minute in minutes:
            self.topic.publish_closed(candle(minute))

    def deliver(self):
        self.outbox.request_current(self.sender)
        for _, envelope in self.outbox.take(1.0):
            self.receiver.receive(envelope, NOW)


def candle(minute):
    return Candle(INSTRUMENT.market, "1m", minute * 60 * 10**9, *[ONE] * 5, True, None, *NOW)


def test_a_short_break_is_filled_and_a_long_one_is_reported():
    hop = Hop("candles:1m")
    hop.close([1, 2])
    hop.deliver()
    hop.close([3])
    hop.deliver()
    hop.close([4, 5])
    hop.outbox.take(1.0)  # It is lost.
    hop.close([6])
    hop.deliver()
    assert only(hop.events, Candle) == [*map(candle, (3, 4, 5, 6))]
    hop.events.clear()
    hop.close(range(7, 9 + CANDLES_KEPT))
    hop.outbox.take(1.0)
    hop.deliver()
    assert only(hop.events, Candle) == [*map(candle, range(9, 9 + CANDLES_KEPT))]
    *_, hole, back = only(hop.events, Status)
    assert (hole.reason, hole.detail) == ("gap", "2 of the 1m candles did not come through Redis")
    assert back.state == "synchronized"


def test_a_late_liquidation_comes_without_restoring_trust():
    hop, event = Hop("liquidations"), Liquidation(INSTRUMENT.market, ONE, ONE, "buy", 5, *NOW)
    hop.deliver()
    hop.topic.set_status("synchronizing", ("lagging", "late"), NOW)
    hop.topic.publish(event)
    hop.deliver()
    assert hop.events[-1] == event
    assert not hop.receiver.topic.synchronized
