"""The promise in time: what reads as synchronized was true no longer ago than its bound.

News that the venue has sent must be shown, or the channel withdrawn, within `lag_s_max` + 1 s.
News that the venue holds back on a connection that answers pings cannot be known of so soon. It
has the longer bound of a missed pace or of a probe, and on other channels it has none.
"""

import math
from collections import defaultdict
from contextlib import suppress
from functools import partial

import trio

import venuekit
from venuekit.adapter import Interest
from venuekit.feed.live import live_source_of
from venuekit.model.events import CHANNEL_OF

GRACE_S = 1
# The least delay is known only this well if the link was slow while it was being measured.
BASELINE_S = 1
# After a venue's times shift, they show no lag until its server time has been read.
SHIFTED_S = 40
# The slowest ticker of a simulated venue is sent this often.
TICKER_S = 2
# From a book's last message until its probe has been answered or given up.
PROBE_S = 120
CHECKSUM_LEVELS = 10
SAMPLED_TOPICS_MAX = 6


class Timeliness:
    """Checks events as they come, and samples the calls, the flags and what consumers hold."""

    def __init__(self, world):
        self._world = world
        self._clock = world.sim._world.options.clock
        self.now_s = self._clock.now_s
        self._held_back_s = defaultdict(lambda: -math.inf)
        self._woke_s = -math.inf
        self._snapshot_times = set()
        self._unseen_s = defaultdict(float)  # For each venue, the lag that its times cannot show.
        self._shifted_s = defaultdict(lambda: -math.inf)
        self._delay_s = {}  # The longest that each venue has been made late.
        # Markets and venues whose ids or times went back. A quote or ticker that follows is taken
        # for an old one, and dropped, until another shows that it was not.
        self.went_back = set()

    async def run(self):
        while True:
            await trio.sleep(self._world.sampling_dice.uniform(0.3, 1.3) + self._world.patience_s)
            for market in self._world.markets:
                self.note_trouble(market)
            # Before any call, since a call would make up for a timer that is missing.
            if trio.current_time() > self._woke_s + GRACE_S:
                self._check_consumers(self._world.consumers)
            self._check_calls()

    def note_trouble(self, market):
        """Note the time if the venue is keeping any of the market's messages from a subscriber."""
        exchange, truth = self._world.sim._world.market(market)
        broadcaster = exchange.broadcaster
        if (
            market in broadcaster.muted
            or market in broadcaster.faults
            or market in exchange.snapshot_delays_s
            or (market in broadcaster.delays and broadcaster.delays[market].at(self.now_s() + 1))
            or any(map(_holds_back, broadcaster.groups(truth)))
        ):
            self._held_back_s[market] = math.inf
        elif self._held_back_s[market] == math.inf:
            self._held_back_s[market] = self.now_s() + self._early_s(market)

    def _early_s(self, market):
        """A REST snapshot of Binance can take the market's next move this long before its time."""
        return 1 / self._world.updates_per_s if market.startswith("binance:") else 0

    def note_delay(self, venue, delay_s):
        self._delay_s[venue] = max(delay_s, self._delay_s.get(venue, 0))
        if live_source_of(self._world.feed).context.clocks[venue].baseline_s is None:
            self.note_shift(venue)

    def note_shift(self, venue, hidden_s=0):
        """The venue's times have moved against our monotonic clock, or are not yet placed."""
        self._unseen_s[venue] = max(self._unseen_s[venue], BASELINE_S) + hidden_s
        self._shifted_s[venue] = trio.current_time()

    def _bound_s(self, venue):
        unseen_s = self._unseen_s[venue] if venue in self._delay_s else 0
        return self._world.lag_s_max + GRACE_S + unseen_s

    def note_waking(self):
        self._woke_s = trio.current_time()

    def check_calls_on_waking(self):
        """These are the first calls after a pause, and no task has run since."""
        self._check_calls()
        self._check_consumers(c for c in self._world.consumers if c.policy == "handler")

    def check_event(self, event):
        if isinstance(event, venuekit.BookUpdate | venuekit.Quote | venuekit.Ticker):
            self._check_prices("an event", event.market, CHANNEL_OF[type(event)], event)
        if isinstance(event, venuekit.BookUpdate):
            self._check_own_time(event)

    def _check_own_time(self, update):
        """An update is judged by its own time, even if the venue itself has held it back."""
        truth, now_s = self._world.sim._world.market(update.market)[1], self.now_s()
        venue, segment = truth.instrument.venue, self._world.segment(truth.instrument)
        is_shifted = trio.current_time() < self._shifted_s[venue] + SHIFTED_S
        if update.snapshot:
            self._snapshot_times.add((update.market, update.venue_ns))
        # A snapshot's time does not count, and nor does an update that has the very same time.
        is_old = (update.market, update.venue_ns) in self._snapshot_times
        is_idle_repeat = not (update.changes.bids or update.changes.asks)
        if (
            is_old
            or is_idle_repeat
            or is_shifted
            or not (segment.timing and segment.books.sequence)
        ):
            return
        made_s = next(at_s for at_s, true in truth.past(0) if true.sequence == update.sequence)
        bound_s = self._bound_s(venue) + segment.timing.catch_up_s
        what = f"For an update, {update.market}"
        assert now_s - made_s <= bound_s, _too_old(what, now_s - made_s, bound_s)

    def _check_calls(self):
        feed, markets = self._world.feed, []
        for consumer in self._world.consumers:
            markets += consumer.stream.markets if "book" in consumer.channels else ()
        books = {}
        for market in self._some(markets):
            books[market] = None
            with suppress(venuekit.BookNotSynchronized):
                books[market] = feed.book(market)
                self._check_prices("feed.book()", market, "book", books[market])
        health = feed.health()
        flags = {each.market: each.state for each in health.markets if each.channel == "book"}
        for market, book in books.items():
            flagged = flags.get(market) == "synchronized"
            assert flagged == (book is not None), f"health() and book() disagree about {market}."
            assert flagged or not health.synchronized, f"health().synchronized ignores {market}."
            if market in flags:
                offered = feed.best(market).bid is not None
                assert offered == bool(book and book.bids), f"best() disagrees about {market}."

    def _check_consumers(self, consumers):
        for consumer in consumers:
            if consumer.policy != "handler" and trio.current_time() <= consumer.napping_until_s:
                continue
            for market, channel in self._some(consumer.topics):
                status = consumer.oracle.status(market, channel)
                if status is None or status.state != "synchronized":
                    continue
                reader, last = f"the consumer {consumer}", consumer.oracle.last(market, channel)
                if channel == "trades":
                    self._check_trades(reader, market, last, consumer.told_s[market, channel])
                elif last is not None and channel in ("book", "quotes", "ticker"):
                    self._check_prices(reader, market, channel, last)

    def _some(self, items):
        items = [*dict.fromkeys(items)]
        return self._world.sampling_dice.sample(items, min(len(items), SAMPLED_TOPICS_MAX))

    def _check_prices(self, reader, market, channel, shown):
        truth = self._world.sim._world.market(market)[1]
        segment = self._world.segment(truth.instrument)
        what, bound_s = f"For {reader}, {market} {channel}", self._bound_s(truth.instrument.venue)
        if channel == "book":
            has_ids = segment.books.sequence is not None
            depth = 1 if has_ids or isinstance(shown, venuekit.BookUpdate) else CHECKSUM_LEVELS
            depth = min(depth, self._world.book_levels)
            if segment.books.whole:  # A change is not sent until the next whole book is due.
                bound_s += segment.books.choose(self._world.book_levels, 0)[1] / 1000
            matches = partial(_has_id if has_ids else _has_levels, shown)
            self._check_age(what, truth, matches, _moved, bound_s, bound_s + PROBE_S, depth)
            return
        if self.went_back & {market, truth.instrument.venue}:
            return
        pace = segment.pace and segment.pace(Interest(truth.instrument, channel))
        is_news = _best_changed
        if channel == "ticker":
            bound_s += TICKER_S + max(1, 1 / self._world.updates_per_s)
            if truth.instrument.venue in ("coinbase", "kraken"):  # Sent only after a trade.
                is_news = partial(_traded, truth)
        paced_s = bound_s + pace.every_s + self._world.lag_s_max if pace else math.inf
        # A first message and an idle repeat keep the pace, however old their own times are.
        paced_s += self._delay_s.get(truth.instrument.venue, 0)
        if shown.bid or shown.ask:
            silence_s = math.inf if pace and pace.field else paced_s
            self._check_age(what, truth, partial(_has_best, shown), is_news, bound_s, silence_s)
        if channel == "ticker" and shown.mark_price is not None:
            matches = partial(_has_mark, shown)
            self._check_age(f"{what}'s mark price", truth, matches, _moved, bound_s, paced_s)

    def _check_age(self, what, truth, matches, is_news, bound_s, silence_s, depth=1):
        """Go back through the true books until one matches, holding each change to its bound."""
        now_s, held_back_s = self.now_s(), self._held_back_s[truth.instrument.market]
        silence_s += self._clock.slept_s  # StalenessDetector is timed by the monotonic clock.
        changed_s = newer = None
        for began_s, true in truth.past(depth):
            if newer is not None and is_news(true, newer, changed_s):
                limit_s = bound_s if changed_s > held_back_s else silence_s
                assert now_s - changed_s <= limit_s, _too_old(what, now_s - changed_s, limit_s)
            if matches(true):
                return
            changed_s, newer = began_s, true
        raise AssertionError(f"{what} is synchronized and was never true.")

    def _check_trades(self, reader, market, last, since_s):
        truth, bound_s = (
            self._world.sim._world.market(market)[1],
            self._bound_s(market.partition(":")[0]),
        )
        now_s = self.now_s()
        since_s = max(since_s + self._early_s(market), self._held_back_s[market])
        for trade, made_s in zip(reversed(truth.trades), reversed(truth.traded_s), strict=True):
            if made_s <= since_s or (last is not None and trade.id == last.id):
                return
            what = f"For {reader}, {market} trades"
            assert now_s - made_s <= bound_s, _too_old(what, now_s - made_s, bound_s)


def _too_old(what, age_s, bound_s):
    return f"{what} is synchronized and {age_s:.2f} s out of date. The bound is {bound_s:g} s."


def _holds_back(group):
    ignored = (each for each in group.members if each not in group.recipients)
    return bool(
        group.faults
        or group._overtaken
        or group._delayed
        or any(client.number in client._exchange.reachable for client in ignored)
    )


# Whether the step from one true book to the next makes the venue send a message.


def _moved(before, after, at_s):
    return True


def _best_changed(before, after, at_s):
    return (before.bids, before.asks) != (after.bids, after.asks)


def _traded(truth, before, after, at_s):
    return at_s in truth.traded_s


# Whether what is shown matches a true book.


def _has_id(shown, true):
    return shown.sequence == true.sequence


def _has_levels(shown, true):
    if isinstance(shown, venuekit.BookUpdate):
        return (shown.bid, shown.ask) == _best(true)
    tops = (tuple(side[:CHECKSUM_LEVELS]) for side in (shown.bids, shown.asks))
    return tuple(tops) == (true.bids, true.asks)


def _has_best(shown, true):
    # Quotes and tickers stand still while the book is empty or crossed.
    pairs = zip((shown.bid, shown.ask), _best(true), strict=True)
    return not _is_ordinary(true) or all(ours in (None, theirs) for ours, theirs in pairs)


def _has_mark(shown, true):
    return not _is_ordinary(true) or true.bids[0].price <= shown.mark_price <= true.asks[0].price


def _best(true):
    return next(iter(true.bids), None), next(iter(true.asks), None)


def _is_ordinary(true):
    return bool(true.bids and true.asks) and true.bids[0].price < true.asks[0].price
