"""One venue at run time: its instruments, its REST budget, and the topics of each connection."""

from collections.abc import Callable, Iterable
from functools import partial

import attrs
import trio

from venuekit.adapter.guard import guard
from venuekit.adapter.limits import Rate
from venuekit.adapter.venue import Interest, Rejection, Segment, Venue
from venuekit.connection.route import FeedContext, Route, SubscriptionSpec
from venuekit.connection.supervisor import Supervisor
from venuekit.feed.addresses import Addresses
from venuekit.feed.announcements import NewListings
from venuekit.feed.levels import BookLevels
from venuekit.feed.listings import Listing, Listings
from venuekit.feed.market_monitor import MarketMonitor
from venuekit.feed.options import check_offered
from venuekit.feed.system_status import StatusPoller
from venuekit.feed.warm_up import fetch_candles
from venuekit.model.errors import AdapterError, UsageError
from venuekit.model.events import Candle, Channel
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.model.patterns import MarketPattern
from venuekit.session.topic import Topic
from venuekit.wire.address_budget import AddressBudget
from venuekit.wire.pacing import Allowances, Budget, Pause
from venuekit.wire.replies import Diagnose
from venuekit.wire.rest import RestClient


@attrs.define(eq=False, repr=False, slots=False)
class LiveVenue:
    """One venue in a live feed. `on_listing` is called after each attempt to read a list.

    `patterns` gives the patterns that the feed's streams follow.
    """

    _venue: Venue
    _addresses: Addresses
    _levels: BookLevels
    _interval_ms: int
    _context: FeedContext
    _on_listing: Callable[[], None]
    _patterns: Callable[[], Iterable[MarketPattern]]
    listings: Listings = attrs.field(init=False)
    _markets: MarketMonitor = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        venue = self._venue = guard(self._venue)
        addresses, context = self._addresses, self._context
        self.name = venue.name
        self._new_listings = NewListings(venue.name, self._followed_lists)
        self.supervisors: list[Supervisor] = []
        self._depths: dict[str, int | None] = {}  # Of the books that are subscribed to.
        self._segments = {segment.name: segment for segment in venue.segments}
        allowances = context.dialer.network.allowances or Allowances()
        self._address = address = AddressBudget(venue.name, venue.address_limits, allowances)
        self._connects = {
            s.name: address.connects.joined(
                allowances.budgets(f"{venue.name} {s.name} connects", s.limits.connects)
            )
            for s in venue.segments
        }
        shared_budget = allowances.budgets(venue.name, venue.rest_limit)
        self._polls = allowances.budget(f"{venue.name} polls", venue.poll_limit)
        pause = allowances.pause(venue.name)
        self._rests: dict[str | None, RestClient] = {}
        self._statuses: dict[str | None, StatusPoller] = {}
        status_budgets: dict[Rate, Budget] = {}
        for segment in venue.segments:
            if (hosts := addresses.hosts(segment)) is None:
                continue
            budget, diagnose = shared_budget, segment.diagnose
            if segment.limits.rest:
                budget = allowances.budgets(f"{venue.name} {segment.name}", segment.limits.rest)
            open_client = partial(
                RestClient,
                addresses.locate(hosts.rest),
                context.dialer,
                budget=budget,
                headers=hosts.headers,
                stream_headers=hosts.stream_headers,
                address_budget=address,
                diagnose=diagnose and partial(_retry_unknown, diagnose),
            )
            self._rests[segment.name] = open_client(pause=pause)
            if status := segment.system_status:
                own = allowances.budget(f"{venue.name} status", status.limit)
                own = status_budgets.setdefault(status.limit, own)
                rest = open_client(pause=Pause(), venue_pause=pause)
                self._statuses[segment.name] = StatusPoller(status, rest, own, pause)

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        try:
            async with trio.open_nursery() as self._nursery:
                network = self._context.dialer.network
                self.listings = Listings(
                    self._venue, self._rests, network, self._nursery, self._take_list
                )
                self._markets = MarketMonitor(
                    self._context,
                    self.supervisors,
                    self._statuses,
                    self._nursery,
                    self._new_listings.take_notice,
                )
                self._nursery.start_soon(self._markets.run)
                task_status.started()
                await trio.sleep_forever()
        finally:
            for rest in (*self._rests.values(), *(each.rest for each in self._statuses.values())):
                await rest.aclose()

    def order(
        self, instrument: Instrument, channel: Channel, depth: int | None = None
    ) -> SubscriptionSpec:
        """What to ask the venue for, for a stream of `depth`. Raises UsageError if it lacks it."""
        segment = self._segments.get(instrument.segment)
        if segment is None:
            raise AdapterError(f"The {self.name} adapter puts {instrument.market} in no segment.")
        check_offered(instrument.market, channel, segment.all_channels)
        interest = Interest(instrument, channel)
        if channel == "book":
            interest = self._levels.interest(
                instrument, segment.books, self._interval_ms, depth or 0
            )
            if depth and depth > (kept := self._depths.get(instrument.market) or depth):
                raise UsageError(
                    f"depth={depth} is more than the {kept} levels that this feed keeps of "
                    f"{instrument.market}. Open it with book_levels={depth}."
                )
        why_unserved = segment.why_unserved(interest) if segment.why_unserved else None
        if segment.candles and interest.interval in segment.candles.polled:
            return SubscriptionSpec(interest, (), None, why_unserved)
        pace = segment.pace(interest) if segment.pace else None
        topics, supplements = tuple(segment.topics(interest)), segment.supplements_of(interest)
        return SubscriptionSpec(interest, topics, pace, why_unserved, supplements)

    async def candles(self, instrument: Instrument, channel: Channel, count: int) -> list[Candle]:
        spec = self.order(instrument, channel)
        if spec.why_unserved:
            raise UsageError(f"{instrument.market} has no candles: {spec.why_unserved}.")
        segment, rest = self._segments[instrument.segment], self._rests[instrument.segment]
        interval = spec.interest.interval or ""
        return await fetch_candles(segment, rest, self._context.now, instrument, interval, count)

    def shallow_levels(self, market: str) -> int | None:
        """How many levels of a book are kept, or would be, if that is fewer than are wanted."""
        if market not in self._depths:
            listing = self.listings.holder(market)
            if not (listing and listing.catalog and (found := listing.catalog.named(market))):
                return None
            try:
                depth = self.order(found[0], "book").interest.depth
            except (UsageError, AdapterError):  # Subscribing will say why.
                return None
        else:
            depth = self._depths[market]
        return depth if depth and depth < self._levels.wanted else None

    def place(self, topic: Topic, spec: SubscriptionSpec) -> None:
        """Put a topic on a connection that has room, or on a new one."""
        instrument = spec.interest.instrument
        self._markets.define(topic, instrument)
        if topic.channel == "book":
            self._depths[topic.market] = spec.interest.depth
        if instrument.state == "ended":
            self._context.announce(
                topic, "ended", Fault("delisted", "the venue no longer trades it")
            )
            return
        if spec.why_unserved:
            self._context.announce(topic, "ended", Fault("refused", spec.why_unserved))
            return
        if listing := self.listings.holder(instrument.market):
            self._markets.add(topic, instrument, listing)
        route = self._route(self._segments[instrument.segment], topic.channel)
        for supervisor in self.supervisors:
            same = supervisor.route.segment is route.segment and supervisor.route.url == route.url
            if same and supervisor.specs and supervisor.has_room(spec):
                break
        else:
            supervisor = Supervisor(route)
            self.supervisors.append(supervisor)
            self._nursery.start_soon(self._supervise, supervisor, name=f"supervisor of {route}")
        supervisor.add(topic, spec)

    def release(self, topic: Topic) -> None:
        self._markets.remove(topic)
        if topic.channel == "book":
            self._depths.pop(topic.market, None)
        if supervisor := self._supervisor_of(topic):
            supervisor.remove(topic)

    def resync(self, topic: Topic) -> None:
        supervisor, now = self._supervisor_of(topic), self._context.now
        for session in (each.session for each in supervisor.loop.connections) if supervisor else ():
            if book := session.subscriptions.get(topic):
                session.step(book, "lose", Fault("requested", "by feed.resync"), now())

    def route_to(self, segment: str | None, address: str) -> Route:
        """Another stream, such as an account's, that shares a segment's REST client and budgets."""
        found = self._segments[segment]
        route = self._route(found, found.channels[0])
        return attrs.evolve(route, url=self._addresses.locate(address))

    async def _supervise(self, supervisor: Supervisor) -> None:
        try:
            await supervisor.run()
        finally:
            self.supervisors.remove(supervisor)

    def _supervisor_of(self, topic: Topic) -> Supervisor | None:
        return next((each for each in self.supervisors if topic in each.specs), None)

    def _route(self, segment: Segment, channel: Channel) -> Route:
        hosts = self._addresses.hosts(segment)
        assert hosts is not None
        path = segment.path_of(channel)
        return Route(
            venue=self.name,
            segment=segment,
            url=self._addresses.locate(hosts.stream.rstrip("/") + path if path else hosts.stream),
            locate=self._addresses.locate,
            diagnose=segment.diagnose,
            rest=self._rests[segment.name],
            connects=self._connects[segment.name],
            polls=self._polls,
            markets=self._markets,
            context=self._context,
            address=self._address,
            headers=hosts.stream_headers,
        )

    def _take_list(self, listing: Listing) -> None:
        self._markets.take_list(listing)
        self._new_listings.take_list()
        self._on_listing()

    def _followed_lists(self, segment: str | None) -> list[Listing]:
        own = (pattern for pattern in self._patterns() if pattern.venue == self.name)
        return [each for pattern in own for each in self.listings.lists_of(pattern, [segment])]


def _retry_unknown(diagnose: Diagnose, status: int, body: bytes) -> Rejection | None:
    rejection = diagnose(status, body)
    if rejection is not None and rejection.retry and rejection.reason == "refused":
        return attrs.evolve(rejection, reason="unreachable")
    return rejection
