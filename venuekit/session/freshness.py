"""Whether each subscription of a live connection is current and tradable. No I/O.

One that is not is withheld: it goes on applying what comes, its status says why it is not
synchronized, and it returns by itself. Each such verdict is recorded as a step, so a replay needs
none of this.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from venuekit.adapter.venue import Segment
from venuekit.capture.records import Step
from venuekit.model.events import Channel
from venuekit.model.fault import Fault
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.evidence import LagFilter, LinkEvidence
from venuekit.session.subscription import BLOCKED, Subscription
from venuekit.session.topic import Timestamp
from venuekit.session.venue_clock import VenueClock

LAG_S_MAX = 5
# For this long after subscribing, a venue may be repeating the recent past.
STARTING_S = 2
# A market that was late, and then went quiet, is in doubt for at most this long.
QUIET_S_MAX = 30
# A market that has been late this long, with no sign that its neighbours are on time, speaks for
# the whole connection.
SPREADS_AFTER_S = 2
_CATCH_UP_S_MAX = 10
_RELAY_IS_LATE: Fault = Fault("lagging", "the relay and the link to it are together too far behind")
_SPREAD: Fault = Fault("lagging", "every timed message on its connection is late")
_BEHIND_PREDECESSOR: Fault = Fault("lagging", "the new connection is still behind the old one")


@attrs.define(eq=False)
class _MarketLag:
    """What is known of one subscription's lag. `lag_s` is that of its message at `read_s`."""

    filter: LagFilter
    paced_from_s: float
    lag_s: float = 0
    read_s: float = -math.inf
    sampled_s: float | None = None
    snapshot_s: float = -math.inf
    late_since_s: float = math.inf
    doubted_until_s: float = -math.inf
    fault: Fault | None = None
    # After a handover, the position that the old book had reached, and when to stop waiting.
    awaited: tuple[int, float] | None = None
    # Where the venue relays another: how far behind it says it is, and the verdict on the total.
    relayed_s: float = 0
    relayed: LagFilter | None = None

    @property
    def stays_late(self) -> bool:
        """Whether its messages have been late for a while, which one misdated one cannot cause."""
        return self.read_s - self.late_since_s >= SPREADS_AFTER_S


class Freshness:
    """The judge of one connection's subscriptions.

    `inspect` sees each message before it is applied. `judge` and then `publish` are called about
    once a second, when `expires_s` has come, and after a read that has set `may_recover`. Each
    change of verdict is passed to `step`.
    """

    def __init__(
        self,
        segment: Segment,
        link: LinkEvidence,
        clock: VenueClock,
        lag_s_max: float | None,
        step: Callable[[Subscription, Step, Fault | None, Timestamp], None],
    ) -> None:
        self.link = link
        self.may_recover = False
        # Whether the reader is waiting for a consumer that has asked it to.
        self.blocked = False
        # Since when the link, or a run of some market's messages, has been lagging.
        self.behind_since_s: float | None = None
        self.expires_s = math.inf
        self._step = step
        self.clock = clock
        self._lag_s_max = math.inf if lag_s_max is None else lag_s_max
        self._pace_slack_s = lag_s_max or LAG_S_MAX
        timing = segment.timing
        self._timed = timing.channels if timing else ()
        self._catch_up_s = timing.catch_up_s if timing else 0
        self._markets: dict[Subscription, _MarketLag] = {}
        self._on_time_s = -math.inf
        self._spread: Fault | None = None
        self._changed: list[Subscription] = []

    @property
    def offset_s_max(self) -> float:
        """A message that is received more than this after its venue time is late."""
        baseline_s = self.clock.baseline_s
        return math.inf if baseline_s is None else baseline_s + self._lag_s_max

    def add(self, subscription: Subscription, now: Timestamp) -> None:
        """Begin to judge a subscription. A venue's lag is not cured by connecting again."""
        market = self._markets[subscription] = _MarketLag(LagFilter(self._lag_s_max), now.clock_s)
        if inherited := subscription.topic.overdue:
            if inherited is _SPREAD:
                self._spread = _SPREAD
            elif inherited.reason == "lagging":
                market.filter.trip()
                market.fault, market.doubted_until_s = inherited, now.clock_s + QUIET_S_MAX
                market.lag_s = subscription.topic.lag_s or self._lag_s_max
            else:
                market.paced_from_s = -math.inf
        self._apply(subscription, now)

    def remove(self, subscription: Subscription) -> None:
        self._markets.pop(subscription, None)

    def await_position(self, book: Subscription, position: int, now: Timestamp) -> None:
        """Withhold a book that is about to take over until it has come this far."""
        self._markets[book].awaited = position, now.clock_s + _CATCH_UP_S_MAX
        self._apply(book, now)

    def inspect(self, subscription: Subscription, data: Any, moment: tuple[int, float]) -> None:
        """Withhold the subscription if this message is late, so that it is not shown as current."""
        if (market := self._markets.get(subscription)) is None:
            return
        now_s = moment[1]
        if subscription.withheld is not None and (
            market.awaited or self._missed_pace(subscription, market, now_s)
        ):
            self.may_recover = True
        if getattr(data, "snapshot", False):
            market.snapshot_s = now_s
        if not data.venue_ns or subscription.interest.channel not in self._timed:
            return
        counts = subscription.is_news(data) and (
            isinstance(subscription, BookSubscription)
            or (subscription.state.is_answered and now_s - subscription.accepted_s > STARTING_S)
        )
        # The rest of a batch with one time must not erase the reading that its first message gave.
        if counts or data.venue_ns != subscription.timed_ns:
            subscription.timed_ns, subscription.timed_s = data.venue_ns, now_s if counts else None
        if not counts or (lag_s := self.clock.lag_s(data.venue_ns, now_s)) is None:
            return
        allowance_s = self._catch_up_s if now_s - market.snapshot_s <= STARTING_S else 0
        if market.filter.late or lag_s > self._lag_s_max + allowance_s:
            self._observe(subscription, market, lag_s, Timestamp(*moment))

    def note_pong(
        self, number: int | None, lags_s: Mapping[tuple[str, Channel], float] | None, now_s: float
    ) -> None:
        """Take a pong. A venue that relays another says in `lags_s` how far behind it is itself."""
        self.link.note_pong(number, now_s)
        self.may_recover |= self.link.is_in_doubt or lags_s is not None
        if lags_s is None:
            return
        for subscription, market in self._markets.items():
            interest = subscription.interest
            market.relayed_s = lags_s.get((interest.instrument.native, interest.channel), 0)
            has_data = subscription.state.is_whole
            if has_data and market.relayed_s:
                market.relayed = market.relayed or LagFilter(self._lag_s_max)
            elif not has_data:  # The relay has withdrawn it, and its reason is the one to show.
                market.relayed = None
            if market.relayed is not None:
                market.relayed.observe(market.relayed_s + (self.link.round_trip_s or 0), now_s)

    def judge(self, now: Timestamp, heard_s: float, *, backlog: bool, paused: bool) -> None:
        """Weigh the evidence, and withdraw what has lapsed from every call. Nobody is told yet.

        `paused` is whether our own process has just been failing to read.
        """
        now_s, self.may_recover = now.clock_s, False
        self._sample(now)
        link_fault = self.link.judge(now_s, heard_s, backlog=backlog)
        link_lag_s = self.link.lag_s(now_s)
        self._judge_spread(now_s)
        self.expires_s, behind, self._changed = self.link.expires_s, False, []
        for subscription, market in self._markets.items():
            if subscription.pace is not None:
                if paused and self._lag_s_max == math.inf and not subscription.withheld:
                    market.paced_from_s = now_s
                if (due_s := self._pace_due_s(subscription, market)) > now_s:
                    self.expires_s = min(self.expires_s, due_s)
            fault = self._verdict(subscription, market, now_s)
            # A new connection would cure neither the lag of a relay nor one misdated message.
            if _reason(fault) == "lagging" and (link_fault or market.stays_late):
                behind = True
            topic = subscription.topic
            if topic.source is subscription:
                is_recent = market.filter.late or now_s - market.read_s <= LAG_S_MAX
                topic.lag_s = market.lag_s if is_recent else link_lag_s
                if link_fault or self._spread:
                    topic.lag_s = max(topic.lag_s or 0, self.lag_s(now_s) or 0)
                if market.relayed_s:
                    topic.lag_s = (topic.lag_s or 0) + market.relayed_s
                if link_fault:
                    topic.overdue = None
                else:
                    missed = self._missed_pace(subscription, market, now_s)
                    topic.overdue = market.fault or missed or self._spread
                if fault and topic.synchronized:
                    topic.change_status("synchronizing", fault, now)
            if _reason(fault) != _reason(subscription.withheld):
                self._changed.append(subscription)
        if not behind or self.blocked:
            self.behind_since_s = None
        elif self.behind_since_s is None:
            self.behind_since_s = now_s

    def publish(self, now: Timestamp) -> None:
        """Record what `judge` found, and tell the streams."""
        changed, self._changed = self._changed, []
        for subscription in changed:
            self._apply(subscription, now)

    def lag_s(self, now_s: float) -> float | None:
        """How far behind the connection as a whole is."""
        lag_s = self.link.lag_s(now_s)
        if self._spread is None:
            return lag_s
        return max(lag_s or 0, 0, *(m.lag_s for m in self._markets.values() if m.filter.late))

    def _sample(self, now: Timestamp) -> None:
        """Read each subscription's latest timed message, which the fast path only notes."""
        clock, fresh = self.clock, []
        for subscription, market in self._markets.items():
            if subscription.interest.channel not in self._timed:
                continue
            if (received_s := subscription.timed_s) is not None and received_s != market.sampled_s:
                market.sampled_s = received_s
                fresh.append((market, subscription.timed_ns, received_s))
        if fresh:
            clock.observe(min(received_s - ns / 1e9 for _, ns, received_s in fresh), now)
        newest = None
        for market, venue_ns, received_s in fresh:
            if (lag_s := clock.lag_s(venue_ns, received_s)) is not None:
                market.lag_s, market.read_s = lag_s, received_s
                if lag_s <= self._lag_s_max / 2:
                    self._on_time_s = max(self._on_time_s, received_s)
                if newest is None or received_s - lag_s > newest[0] - newest[1]:
                    newest = received_s, lag_s
        # A baseline that is only a guess may hide lag, so until it is confirmed only pongs count.
        if newest is not None and clock.is_confirmed:
            self.link.note_message(*newest, now.clock_s)

    def _observe(
        self, subscription: Subscription, market: _MarketLag, lag_s: float, now: Timestamp
    ) -> None:
        now_s = now.clock_s
        # If the last message was late too, the doubt must outlast the wait for the next one.
        gap_s = now_s - market.read_s if market.lag_s > self._lag_s_max else 0
        market.lag_s, market.read_s = lag_s, now_s
        market.filter.observe(lag_s, now_s)
        if not market.filter.late:
            self.may_recover = True
        elif self.link.fault:
            # The connection explains it, so the market is on time as soon as the connection is.
            market.doubted_until_s = now_s
        elif lag_s > self._lag_s_max / 2:
            doubt_s = min(max(lag_s, 3 * gap_s), QUIET_S_MAX)
            market.doubted_until_s = now_s + max(self._lag_s_max, doubt_s)
        if market.filter.late:
            market.late_since_s = min(market.late_since_s, now_s)
        if market.filter.late and market.fault is None:
            market.fault = Fault("lagging", f"a message came {lag_s:.1f} s late")
            if self.link.fault is None:
                self.clock.suspect()
            if subscription.topic.source is subscription:
                subscription.topic.lag_s = lag_s
            self._apply(subscription, now)

    def _judge_spread(self, now_s: float) -> None:
        """A venue that answers pings at once may yet hold back the data of a whole connection."""
        since_s, any_late = -math.inf, False
        for subscription, market in self._markets.items():
            if market.fault is None:
                continue
            if _awaits_snapshot(subscription) and not self.link.fault:
                # It is not quiet but waiting, and its snapshot may be as late as its updates were.
                market.doubted_until_s = now_s + QUIET_S_MAX
            if not market.filter.late or (now_s >= market.doubted_until_s and not self.link.fault):
                market.filter.late, market.fault, market.late_since_s = False, None, math.inf
                continue
            any_late = True
            if market.stays_late:
                since_s = max(since_s, market.late_since_s)
        # What was found on the last connection stands until a message is on time on this one.
        stands = self._spread is not None and any_late and self._on_time_s == -math.inf
        self._spread = _SPREAD if stands or since_s > self._on_time_s else None

    def _verdict(
        self, subscription: Subscription, market: _MarketLag, now_s: float
    ) -> Fault | None:
        if isinstance(subscription, BookSubscription):
            if self.blocked:
                return BLOCKED
            if market.awaited is not None:
                reached, (position, until_s) = subscription.position, market.awaited
                if reached is not None and reached < position and now_s < until_s:
                    return _BEHIND_PREDECESSOR
                market.awaited = None
        return (
            subscription.topic.halt
            or self.link.fault
            or market.fault
            or self._spread
            or (_RELAY_IS_LATE if market.relayed and market.relayed.late else None)
            or self._missed_pace(subscription, market, now_s)
        )

    def _missed_pace(
        self, subscription: Subscription, market: _MarketLag, now_s: float
    ) -> Fault | None:
        if subscription.pace is None or now_s < self._pace_due_s(subscription, market):
            return None
        return Fault(
            "silent", f"a message that is due every {subscription.pace.every_s:g} s has not come"
        )

    def _pace_due_s(self, subscription: Subscription, market: _MarketLag) -> float:
        assert subscription.pace is not None
        last_s = subscription.confirmed_s if subscription.messages else -math.inf
        return max(last_s, market.paced_from_s) + subscription.pace.every_s + self._pace_slack_s

    def _apply(self, subscription: Subscription, now: Timestamp) -> None:
        # A handler that was told of an earlier verdict may have ended this subscription.
        if (market := self._markets.get(subscription)) is None:
            return
        fault = self._verdict(subscription, market, now.clock_s)
        if _reason(fault) != _reason(subscription.withheld):
            self._step(subscription, "withhold" if fault else "resume", fault, now)


def _awaits_snapshot(subscription: Subscription) -> bool:
    return isinstance(subscription, BookSubscription) and not subscription.sync.synchronized


def _reason(fault: Fault | None) -> str | None:
    return fault.reason if fault else None
