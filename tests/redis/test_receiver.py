"""The outbox and the receiver, with the test as the wire between them."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from venuekit import BookUpdate, Instrument, Trade, UsageError
from venuekit.model.numbers import EXACT
from venuekit.redis.address import read_address
from venuekit.redis.envelope import read_listing, write_listing
from venuekit.redis.outbox import BATCH_MESSAGES_MAX, ChannelSender, Outbox
from venuekit.redis.receiver import ChannelReceiver
from venuekit.session.topic import Timestamp, Topic

ONE = EXACT.create_decimal(1)
BTC = Instrument(
    venue="a", native="B", kind="spot", base="BTC", quote="USD", tick_size=ONE, lot_size=ONE
)
NOW = Timestamp(1, 1.0)
GOOD = {"type": "status", "state": "synchronized"}


class Seen(list):
    depth = None
    push = list.append


def make(channel="book"):
    topic = Topic(BTC.market, channel, BTC, NOW, lambda: None)
    topic.sinks = (seen := Seen(),)
    return ChannelReceiver(topic, 0), seen


def message(epoch, sequence, events=(), current=(), **more):
    fields = {"epoch": epoch, "sequence": sequence, "events": events, "current": current}
    return json.dumps({"version": 1} | fields | more).encode()


def book(*prices, snapshot=False, **more):
    bids = [[str(price), "1"] for price in prices]
    return {"type": "book", "bids": bids, "asks": [["9999", "1"]], "snapshot": snapshot} | more


def whole(epoch, sequence):
    """In each epoch, event n adds the price n. So a book shows just which it has had."""
    return [GOOD, book(-epoch, *range(1, sequence + 1), snapshot=True)]


def prices(receiver):
    now = receiver.topic.current(None)
    return now and sorted(int(level.price) for level in now.changes.bids)


SENT = st.tuples(st.integers(1, 3), st.integers(0, 6), st.integers(0, 3), st.booleans())


@given(st.lists(SENT | st.none(), max_size=30))
def test_whatever_is_lost_repeated_or_late_a_book_is_the_newest_or_says_that_it_is_not(arrivals):
    receiver, _ = make()
    newest = (0, 0)
    for arrival in arrivals:
        if arrival is None:
            receiver.lose("disconnected", ("silent", None), NOW)
            newest = (0, 0)
            continue
        epoch, sequence, count, shows = arrival
        events = [book(n + 1) for n in range(max(sequence - count, 0), sequence)]
        receiver.receive(message(epoch, sequence, events, whole(epoch, sequence) * shows), NOW)
        newest = max(newest, (epoch, sequence))
        if receiver.topic.synchronized or (shows and newest == (epoch, sequence)):
            assert prices(receiver) == [-newest[0], *range(1, newest[1] + 1)]


def test_a_lower_epoch_is_dropped_and_does_not_count_as_life():
    receiver, _ = make()
    receiver.receive(message(5, 1, current=whole(5, 1)), NOW)
    receiver.receive(message(4, 2, [book(2)], whole(4, 2)), Timestamp(9, 9.0))
    assert (prices(receiver), receiver.heard_s) == ([-5, 1], NOW.clock_s)


TRADE = {"type": "trade", "id": "1", "price": "1", "size": "1", "side": "buy"}


@pytest.mark.parametrize(
    ("channel", "data", "word"),
    [
        ("book", b"", "cannot be read"),
        ("book", b'{"a":' * 100_000, "cannot be read"),
        ("book", message(1, 1, version=2), "version 2"),
        ("book", b'{"version":2,"other":"form"}', "version 2"),
        ("book", message(1, 1, [book("x")]), "cannot hold"),
        ("book", message(1, 1, [book(bids=7)]), "cannot hold"),
        ("book", message(1, 1, [book(10_000)]), "bid 10000, ask 9999"),
        ("book", message(1, 1, [TRADE]), "does not belong"),
        ("book", message(1, 1, [{"type": "\x1b[2J"}]), "cannot be read"),
        ("trades", message(1, 1, [TRADE | {"price": "NaN"}]), "NaN"),
        ("trades", message(1, 1, [book(1)]), "does not belong"),
        ("ticker", message(1, 1, [{"type": "ticker", "bid": ["1e999999", "1"]}]), "not a number"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_a_malformed_message_costs_a_resync(channel, data, word):
    receiver, seen = make(channel)
    current = whole(1, 0) if channel == "book" else [GOOD]
    receiver.receive(message(1, 0, current=current), NOW)
    seen.clear()
    receiver.receive(data, NOW)
    (status,) = seen
    assert status.state == "synchronizing"
    assert word in status.detail
    assert status.detail.isprintable()
    receiver.receive(message(1, 1, current=current), NOW)
    assert receiver.topic.synchronized


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=5,
)
FIELDS = ("bids", "sequence", "venue_ns", "snapshot", "price", "id", "reason", "detail", "bid")


@given(
    st.sampled_from([("book", book(1)), ("book", GOOD), ("trades", TRADE)])
    | st.sampled_from([("ticker", {"type": "ticker"}), ("quotes", {"type": "quote"})]),
    st.sampled_from(FIELDS),
    JSON | st.just(2**80),
)
def test_no_value_in_any_field_prevents_recovery(sample, field, value):
    channel, entry = sample
    receiver, _ = make(channel)
    current = whole(1, 0) if channel == "book" else [GOOD]
    receiver.receive(message(1, 0, current=current), NOW)
    receiver.receive(message(1, 1, [entry | {field: value}]), NOW)
    receiver.receive(message(2, 0, current=current), NOW)
    assert receiver.topic.synchronized


def test_a_status_alone_never_makes_a_book_synchronized():
    receiver, seen = make()
    receiver.receive(message(1, 0, current=[GOOD]), NOW)
    receiver.receive(message(1, 1, [book(1)]), NOW)
    assert not receiver.topic.synchronized
    assert not receiver.in_step
    assert BookUpdate not in map(type, seen)


def test_fields_and_reasons_of_a_later_release_are_passed_over():
    receiver, _ = make()
    later = {"type": "status", "state": "connecting", "reason": "new", "detail": "why", "x": 1}
    receiver.receive(message(1, 0, current=[GOOD | {"state": "connected"}, later], x=1), NOW)
    status = receiver.topic.status
    assert (status.state, status.reason, status.detail) == ("connecting", None, "why")
    listing = json.loads(write_listing([BTC], ("book",), 5))
    listing["instruments"][0]["x"] = listing["x"] = 1
    assert read_listing(json.dumps(listing).encode())[0].instrument == BTC


def test_lost_trades_are_announced_and_the_rest_delivered_once():
    receiver, seen = make("trades")
    receiver.receive(message(1, 1, [TRADE], [GOOD]), NOW)
    receiver.receive(message(1, 4, [TRADE, TRADE | {"id": "4"}]), NOW)
    told = [event.id if isinstance(event, Trade) else event.reason for event in seen]
    assert told == [None, "1", "gap", None, "4"]


def test_snapshots_are_paced_and_batches_bounded():
    outbox, topic = Outbox(pause_s=1), make()[0].topic
    sender, shown_s = ChannelSender(topic, b"", b"", 1), []
    for tenths in range(25):
        outbox.request_current(sender)
        shown_s += [tenths / 10 for _, data in outbox.take(tenths / 10) if b"current" in data]
    assert shown_s == [0, 1, 2]
    assert len(outbox.take(3)) == 1  # The last to ask is not forgotten.
    for _ in range(BATCH_MESSAGES_MAX + 1):
        outbox.send_heartbeat(ChannelSender(topic, b"", b"", 1))
    assert [len(outbox.take(9)) for _ in range(3)] == [BATCH_MESSAGES_MAX, 1, 0]


@pytest.mark.parametrize(
    ("text", "shown", "password"),
    [
        (" REDIS://Host \n", "redis://host:6379", None),
        ("host:1/", "redis://host:1", None),
        ("valkeys://me:p%2Fw@[::1]:2/3", "rediss://[::1]:2/3", "p/w"),
        ("redis://:p@w@host?db=2", "redis://host:6379/2", "p@w"),
        ("unix://:pw@/run/r.sock?db=1", "unix:///run/r.sock?db=1", "pw"),
    ],
)
def test_addresses(text, shown, password):
    address = read_address(text)
    assert (str(address), address.password) == (shown, password)
    assert str(password) not in repr(address)


@pytest.mark.parametrize(
    "text",
    [
        *("", None, "http://:hunter2@h", "redis://:hunter2@h:0", "redis://:hunter2/x@h", "unix://"),
        *("redis://hunter2:1#x@h", "redis://h?password=hunter2", "redis://h/-1", "redis://a..b"),
    ],
)
def test_a_bad_address_is_refused_and_not_repeated(text):
    with pytest.raises(UsageError, match="must be redis://") as refusal:
        read_address(text)
    assert "hunter2" not in repr((refusal.value, refusal.value.__context__))
