"""Pings, the venue's clock, and the order of quotes and tickers, with no I/O."""

from decimal import Decimal

import pytest

from venuekit import Instrument, Level, Quote, Status, Ticker
from venuekit.adapter import Heartbeat, Interest, QuoteData, TickerData
from venuekit.model.fault import Fault
from venuekit.session.evidence import LinkEvidence
from venuekit.session.latest import QuoteSubscription, TickerSubscription
from venuekit.session.topic import Timestamp, Topic
from venuekit.session.venue_clock import VenueClock

S = 10**9


def at(clock_s):
    return Timestamp(round((1000 + clock_s) * S), clock_s)


def pinged(*times_s):
    link = LinkEvidence(Heartbeat(every_s_min=1), 5, 0)
    for time_s in times_s:
        link.note_ping(time_s)
    return link


@pytest.mark.parametrize(("number", "as_of_s"), [(None, 1), (1, 1), (3, 3), (0, 0), (4, 0)])
def test_a_pong_vouches_only_for_the_time_of_its_own_ping(number, as_of_s):
    link = pinged(1, 2, 3)
    link.note_pong(number, 4)
    assert link.as_of_s == as_of_s


def test_other_bytes_answer_no_ping():
    link = pinged(1, 2, 3)
    assert link.judge(5.7, heard_s=5.7) is None
    assert link.judge(5.8, heard_s=5.8)[0] == "lagging"


def test_a_pong_that_was_lost_long_ago_is_not_taken_for_lag():
    link = pinged(1, 600)
    link.note_message(599, 0, 599)
    link.note_pong(None, 600.1)
    assert link.judge(600.1, heard_s=600.1) is None


@pytest.mark.parametrize("off_s", [-3600, -0.9, 30])
def test_no_single_message_moves_the_baseline(off_s):
    clock = VenueClock()
    clock.fail_check()
    for second in range(20):
        clock.observe(-1000 + 0.1 + (off_s if second == 10 else 0), at(second))
    assert clock.lag_s(1030 * S, 32.1) == pytest.approx(2)


def test_without_a_server_time_a_lasting_rise_stays_lag():
    clock = VenueClock()
    clock.fail_check()
    for second in range(100):
        clock.observe(-1000 + (8 if second > 5 else 0), at(second))
    assert clock.is_check_due(100)
    assert clock.lag_s(1100 * S, 108) == pytest.approx(8)


class Events(list):
    depth = None
    push = list.append


def subscribed(kind, channel):
    one = Decimal(1)
    market = Instrument(
        venue="v", native="AB", kind="spot", base="A", quote="B", tick_size=one, lot_size=one
    )
    topic = Topic(market.market, channel, market, at(0), lambda: None)
    topic.source = subscription = kind(topic, Interest(market, channel), ())
    subscription.step("accept", None, at(0))
    topic.sinks = (events := Events(),)
    return subscription, events


@pytest.mark.parametrize(
    ("places", "shown"),
    [
        ([(9, 5), (8, 4), (10, 6)], [0, 2]),
        ([(9, None), (8, None), (9, None)], [0, 2]),
        ([(None, 5), (None, 4), (None, 5)], [0, 2]),
        # The ids start again, which a later time shows.
        ([(9, 5), (1, 6), (2, 7)], [0, 1, 2]),
        # An old answer that is repeated is never believed.
        ([(9, 5), (8, 4), (8, 4), (8, 4)], [0]),
        # After one message from the future, the channel does not freeze.
        ([(None, 999), (None, 5), (None, 6), (None, 7)], [0, "gap", None, 2, 3]),
    ],
)
def test_an_older_quote_never_replaces_a_newer(places, shown):
    subscription, events = subscribed(QuoteSubscription, "quotes")
    for n, (sequence, venue_s) in enumerate(places):
        bid = Level(Decimal(100 + n), Decimal(1))
        subscription.receive(QuoteData("AB", bid, None, sequence, venue_s and venue_s * S), *at(n))
    assert [e.bid.price - 100 if isinstance(e, Quote) else e.reason for e in events] == shown


def test_each_field_of_a_ticker_keeps_its_newest_value():
    subscription, events = subscribed(TickerSubscription, "ticker")
    for data in (
        TickerData("AB", 70 * S, mark_price=Decimal(9)),
        TickerData("AB", 1 * S, funding_rate=Decimal(1)),
        TickerData("AB", 60 * S, mark_price=Decimal(8)),
        TickerData("AB", 65 * S, mark_price=Decimal(7), last_price=Decimal(6)),
    ):
        subscription.receive(data, *at(0))
    assert not any(isinstance(each, Status) for each in events)
    assert all(isinstance(each, Ticker) and each.venue_ns == 70 * S for each in events)
    seen = [(each.mark_price, each.funding_rate, each.last_price) for each in events]
    assert seen == [(9, None, None), (9, 1, None), (9, 1, 6)]


def test_a_field_that_was_dropped_as_old_is_unknown_once_the_clock_proves_to_have_gone_back():
    subscription, events = subscribed(TickerSubscription, "ticker")
    nine = dict.fromkeys(("last_price", "mark_price", "index_price"), Decimal(9))
    subscription.receive(TickerData("AB", 70 * S, **nine), *at(0))
    subscription.receive(
        TickerData("AB", 5 * S, last_price=Decimal(8), mark_price=Decimal(8)), *at(1)
    )
    subscription.receive(TickerData("AB", 7 * S, last_price=Decimal(7)), *at(3))
    assert (events[-1].last_price, events[-1].mark_price, events[-1].index_price) == (7, None, 9)


@pytest.mark.parametrize(("reason", "last_price"), [(None, 9), ("halted", 9), ("lagging", None)])
def test_a_ticker_inherits_no_field_from_a_connection_that_was_behind(reason, last_price):
    old, events = subscribed(TickerSubscription, "ticker")
    old.receive(TickerData("AB", S, last_price=Decimal(9), mark_price=Decimal(9)), *at(0))
    old.topic.standby = new = TickerSubscription(old.topic, old.interest, ())
    new.receive(TickerData("AB", 20 * S, mark_price=Decimal(8)), *at(20))
    if reason:
        old.step("withhold", Fault(reason, ""), at(20))
    old.topic.release(old, at(21))
    assert (events[-1].last_price, events[-1].mark_price) == (last_price, 8)


def test_a_ticker_shows_no_quote_that_mixes_new_parts_with_dropped_ones():
    subscription, events = subscribed(TickerSubscription, "ticker")
    one, two = Decimal(1), Decimal(2)
    whole = TickerData("AB", 70 * S, bid_price=one, bid_size=one, ask_price=two, ask_size=one)
    subscription.receive(whole, *at(0))
    subscription.receive(TickerData("AB", 69 * S, bid_size=two), *at(1))
    subscription.receive(TickerData("AB", 71 * S, ask_size=two), *at(3))
    assert (events[-1].bid, events[-1].ask) == (None, (2, 2))


def test_once_the_venue_has_echoed_a_number_a_pong_without_one_answers_nothing():
    link = pinged(1, 2, 3)
    link.note_pong(1, 3.1)
    link.note_pong(None, 3.2)
    assert link.as_of_s == 1


def test_after_our_own_pause_one_pong_within_the_bound_restores_trust():
    link = pinged()
    link.note_pause(40)
    assert link.judge(40, heard_s=0)[0] == "stalled"
    link.note_ping(40)
    link.note_pong(1, 43)
    assert link.judge(43, heard_s=43) is None


@pytest.mark.parametrize("channel", ["quotes", "ticker"])
def test_one_message_from_the_future_does_not_hide_the_only_one_that_follows(channel):
    kind = QuoteSubscription if channel == "quotes" else TickerSubscription
    subscription, events = subscribed(kind, channel)
    for n, ahead_s in enumerate([0, 3600, 0]):
        venue_ns, price = at(n).ns + ahead_s * S, Decimal(100 + n)
        quote = QuoteData("AB", Level(price, Decimal(1)), None, None, venue_ns)
        ticker = TickerData("AB", venue_ns, bid_price=price, bid_size=Decimal(1))
        subscription.receive(quote if channel == "quotes" else ticker, *at(n))
    assert (events[-1].bid.price, events[-1].venue_ns) == (102, at(2).ns)
