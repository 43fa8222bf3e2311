"""Following the state of a venue's subscribed markets: their lists, notices and system status."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import attrs
import trio

from venuekit.adapter.messages import Notice
from venuekit.capture.records import InstrumentRecord
from venuekit.connection.route import FeedContext
from venuekit.connection.supervisor import Supervisor
from venuekit.feed.halts import AnnouncedHalts
from venuekit.feed.listings import Listing
from venuekit.feed.market_state import MISSING_S_MIN, MarketState
from venuekit.feed.omissions import has_expired
from venuekit.feed.polling import RECHECK_S_MIN, Poller
from venuekit.feed.system_status import StatusPoller
from venuekit.model.errors import excerpt
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.session.topic import Topic
from venuekit.wire.tasks import Signal

# A connection that was down for less than this does not wait for definitions.
OUTAGE_S_MIN = 5
LONG_ABSENCE_S = 15
QUIET_RECHECK_S = 300


@attrs.define(eq=False, repr=False, slots=False)
class MarketMonitor:
    """Withholds the topics of halted markets, ends delisted ones, and keeps definitions current.

    `supervisors` is the venue's own list, which changes. `statuses` are by segment.
    `on_other_notice` is given the notices about markets that are not subscribed.
    """

    _context: FeedContext
    _supervisors: list[Supervisor]
    _statuses: Mapping[str | None, StatusPoller]
    _nursery: trio.Nursery
    _on_other_notice: Callable[[str | None, Notice], None]

    def __attrs_post_init__(self) -> None:
        self._polled: set[str | None] = set()
        self._markets: dict[str, MarketState] = {}
        self._by_symbol: dict[tuple[str | None, str], MarketState] = {}
        self._lists: dict[MarketState, Listing] = {}
        self._halts: dict[str | None, AnnouncedHalts] = defaultdict(AnnouncedHalts)
        self._halts.update({segment: status.halts for segment, status in self._statuses.items()})
        self._unsettled: dict[MarketState, None] = {}
        self._signal = Signal()

    async def run(self) -> None:
        while True:
            await self._signal.wait_for(lambda: self._unsettled)
            await trio.sleep(1)
            now_s, markets = trio.current_time(), [*self._unsettled]
            for market in markets:
                if market.sample(now_s) and market.halted_since_s is not None:
                    self.recheck(market.instrument.market)
                market.halts.expire(partial(_is_any_moving, [market], now_s), now_s)
            for segment, halts in self._halts.items():
                within = [each for each in markets if each.instrument.segment == segment]
                halts.expire(partial(_is_any_moving, within, now_s), now_s)
            self._judge(markets)

    def define(self, topic: Topic, instrument: Instrument) -> None:
        topic.instrument = instrument
        if self._context.writer is not None:
            self._context.writer.write(InstrumentRecord.of(instrument))

    def add(self, topic: Topic, instrument: Instrument, listing: Listing) -> None:
        """Follow a topic, before it is put on a connection."""
        if (market := self._markets.get(topic.market)) is None:
            market = self._markets[topic.market] = MarketState(instrument)
            self._by_symbol[market.symbol] = market
            self._lists[market] = listing
            if trio.current_time() - listing.loaded_s >= RECHECK_S_MIN:
                listing.recheck()
            self._watch_expiry(market)
        market.topics[topic] = None
        status = self._statuses.get(instrument.segment)
        if status is not None and status.is_regular:
            self._status_of(instrument.segment)
        self._judge([market])

    def remove(self, topic: Topic) -> None:
        if (market := self._markets.get(topic.market)) is None:
            return
        market.topics.pop(topic, None)
        if not market.topics:
            del self._markets[topic.market], self._lists[market]
            self._unsettled.pop(market, None)
            self._by_symbol.pop(market.symbol, None)

    def recheck(self, market: str, *, refused: bool = False) -> None:
        if state := self._markets.get(market):
            state.is_refused |= refused
            for poller in self._pollers_of(state):
                poller.recheck()

    def note_quiet(self, market: str) -> None:
        if state := self._markets.get(market):
            self._lists[state].reload(QUIET_RECHECK_S)

    def note_return(self, market: str, away_s: float) -> None:
        state = self._markets.get(market)
        if state is not None and state.instrument.kind != "spot" and away_s >= LONG_ABSENCE_S:
            # Its own failures will have used up the rechecks that are made at once.
            self._lists[state].reload_since(trio.current_time())
        else:
            self.recheck(market)

    def note_reconnect(self, topics: Iterable[Topic], down_s: float, fault: Fault) -> None:
        now_s = trio.current_time()
        markets = [*dict.fromkeys(filter(None, (self._markets.get(t.market) for t in topics)))]
        for market in markets:
            halts = market.halts, self._halts[market.instrument.segment]
            for each in halts:
                each.note_reconnect(now_s)
            # Only a contract has a size, which is what makes an old definition give wrong numbers.
            is_contract = market.instrument.kind != "spot"
            if down_s >= OUTAGE_S_MIN and is_contract:
                market.await_definition(Fault(fault.reason, "the venue is back"), now_s)
            for poller in self._pollers_of(market):
                if down_s >= OUTAGE_S_MIN or any(halts):
                    poller.reload_since(now_s)
                elif is_contract:
                    poller.recheck()
        self._judge(markets)

    def take_notice(self, segment: str | None, notice: Notice) -> None:
        now_s = trio.current_time()
        if notice.symbol is None:
            if self._halts[segment].take_notice(notice, now_s):
                self._judge_segment(segment)
        elif market := self._by_symbol.get((segment, notice.symbol)):
            is_news = market.take_notice(notice, now_s)
            if is_news:
                self._judge([market])
            if is_news or notice.redefined:
                self._lists[market].recheck()
        else:
            self._on_other_notice(segment, notice)

    def take_list(self, listing: Listing) -> None:
        """Take new definitions, and end what the venue has ended."""
        if listing.catalog is None or listing.failure is not None:
            return
        now = self._context.now()
        markets = [market for market, source in self._lists.items() if source is listing]
        for market in markets:
            listed = next(iter(listing.catalog.named(market.instrument.market)), None)
            if listed is not None and listed != market.instrument:
                market.instrument = listed
                for topic in market.topics:
                    self.define(topic, listed)
            instrument = market.instrument
            presence = listing.presence(instrument)
            market.take_list(presence, listing.asked_s, now.clock_s)
            in_maintenance = self._halts[instrument.segment].find(instrument) is not None
            if (
                instrument.state == "ended"
                or (listed is None and has_expired(instrument, now.ns))
                or (market.is_delisted(presence, now.clock_s) and not in_maintenance)
            ):
                self._end(market)
                continue
            if presence == "gone":  # It is still in use, so its name must go on resolving.
                listing.catalog.add(instrument)
            self._watch_expiry(market)
        self._judge(markets, just_listed=True)

    def _judge(self, markets: Iterable[MarketState], *, just_listed: bool = False) -> None:
        now_s, changed = trio.current_time(), set()
        for market in markets:
            if not market.topics:  # A handler has unsubscribed, or it has ended.
                continue
            segment = market.instrument.segment
            fault = market.judge(self._halts[segment], now_s, just_listed=just_listed)
            fault = fault and Fault(fault.reason, excerpt(fault.detail, 400))
            for topic in market.topics:
                if topic.halt != fault:
                    topic.halt = fault
                    changed.add(topic)
            if market.is_settled == (market in self._unsettled):
                market.sample(now_s)
            if market.is_settled:
                self._unsettled.pop(market, None)
            else:
                self._unsettled[market] = None
                self._poll_for(market, now_s)
        self._signal.notify()
        for supervisor in [*self._supervisors] if changed else ():
            if not changed.isdisjoint(supervisor.specs):
                supervisor.review()

    def _judge_segment(self, segment: str | None) -> None:
        self._judge([each for each in self._lists if each.instrument.segment == segment])

    def _poll_for(self, market: MarketState, now_s: float) -> None:
        """Have the venue asked often enough to see the end of whatever the market waits for."""
        listing, instrument = self._lists[market], market.instrument
        if market.awaited_since_s is not None:
            listing.reload_since(market.awaited_since_s)
        if market.missing_since_s is not None:
            listing.reload(max(MISSING_S_MIN, _poll_gap_s(now_s - market.missing_since_s)))
        if market.halted_since_s is not None:
            gap_s = _poll_gap_s(now_s - market.halted_since_s)
            if instrument.state == "halted" or market.halts:
                listing.reload(gap_s)
            elif status := self._status_of(instrument.segment):
                status.reload(gap_s)

    def _pollers_of(self, market: MarketState) -> list[Poller]:
        segment = market.instrument.segment
        status = self._statuses[segment] if segment in self._polled else None
        is_wanted = status is not None and (status.is_regular or status.halts)
        return [self._lists[market], status] if status and is_wanted else [self._lists[market]]

    def _status_of(self, segment: str | None) -> StatusPoller | None:
        """A segment's system status, which is polled from the first call on."""
        status = self._statuses.get(segment)
        if status is not None and segment not in self._polled:
            self._polled.add(segment)
            on_change: Callable[[StatusPoller], None] = partial(self._take_status, segment)
            self._nursery.start_soon(status.run, self._context.dialer.network, on_change)
        return status

    def _take_status(self, segment: str | None, status: StatusPoller) -> None:
        if status.failure is not None:
            log(logging.DEBUG, "the system status cannot be read: %s", status.failure)
        self._judge_segment(segment)

    def _watch_expiry(self, market: MarketState) -> None:
        if expiry_ns := market.instrument.expiry_ns:
            now, listing = self._context.now(), self._lists[market]
            due_s = now.clock_s + (expiry_ns - now.ns) / 1e9 + 1
            listing.reload(max(due_s - listing.loaded_s, RECHECK_S_MIN))

    def _end(self, market: MarketState) -> None:
        for topic in [*market.topics]:
            self.remove(topic)
            for supervisor in [each for each in self._supervisors if topic in each.specs]:
                supervisor.end(topic, Fault("delisted", "the venue no longer lists it"))


def _is_any_moving(markets: list[MarketState], now_s: float, notice: Notice) -> bool:
    return any(notice.covers(each.instrument) and each.is_moving(now_s) for each in markets)


def _poll_gap_s(waited_s: float) -> float:
    """Short halts are seen to end within seconds, and one that lasts for days costs little."""
    return min(max(waited_s / 20, 5), 30) if waited_s < 3600 else 120
