"""One venue at run time: its instruments, its REST budget, and the topics of each connection."""

from collections.abc import Callable
from functools import partial

import attrs
import trio

from venuekit.adapter.venue import Interest, Rejection, Segment, Venue
from venuekit.capture.records import InstrumentRecord
from venuekit.connection.route import Order, Route, Shared
from venuekit.connection.supervisor import Supervisor
from venuekit.connection.topic import Topic
from venuekit.feed.addresses import Addresses
from venuekit.feed.listings import RECHECK_S_MIN, Listing, Listings
from venuekit.model.errors import AdapterError, UsageError, VenueUnavailable, excerpt
from venuekit.model.events import Channel
from venuekit.model.instruments import Instrument
from venuekit.wire.allowances import Allowances
from venuekit.wire.replies import Diagnose
from venuekit.wire.rest import RestClient
from venuekit.wire.tasks import open_nursery


class LiveVenue:
    """`on_listing` is called whenever one of its instrument lists has been tried."""

    listings: Listings

    def __init__(
        self,
        venue: Venue,
        addresses: Addresses,
        interval_ms: int,
        shared: Shared,
        on_listing: Callable[[], None],
    ) -> None:
        self.name = venue.name
        self.supervisors: list[Supervisor] = []
        self._venue = venue
        self._addresses = addresses
        self._interval_ms = interval_ms
        self._shared = shared
        self._on_listing = on_listing
        self._segments = {segment.name: segment for segment in venue.segments}
        allowances = shared.dialer.network.allowances or Allowances()
        self._connects = {
            s.name: allowances.budget(f"{venue.name} {s.name} connects", s.limits.connects)
            for s in venue.segments
        }
        self._sources: dict[Topic, Listing | None] = {}
        self._missing: set[Topic] = set()
        budget, pause = (
            allowances.budget(venue.name, venue.rest_limit),
            allowances.pause(venue.name),
        )
        self._rests = {
            segment.name: RestClient(
                addresses.locate(hosts.rest),
                shared.dialer,
                budget=allowances.budget(f"{venue.name} {segment.name}", segment.limits.rest)
                if segment.limits.rest
                else budget,
                pause=pause,
                headers=hosts.headers,
                diagnose=self._diagnose(segment),
            )
            for segment in venue.segments
            if (hosts := addresses.hosts(segment))
        }

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        try:
            async with open_nursery() as self._nursery:
                network = self._shared.dialer.network
                self.listings = Listings(
                    self._venue, self._rests, network, self._nursery, self._review
                )
                task_status.started()
                await trio.sleep_forever()
        finally:
            for rest in self._rests.values():
                await rest.aclose()

    def order(self, instrument: Instrument, channel: Channel) -> Order:
        """What to ask the venue for. Raises UsageError if it has no such thing."""
        segment = self._segments.get(instrument.segment)
        if segment is None:
            raise AdapterError(f"The {self.name} adapter puts {instrument.market} in no segment.")
        if channel not in segment.channels:
            raise UsageError(
                f"{instrument.market} has no {channel} channel. "
                f"It has: {', '.join(segment.channels)}."
            )
        books, levels = segment.books, self._shared.book_levels
        choice = books.choose(levels, self._interval_ms) if channel == "book" else (None, None)
        if choice is None:
            raise UsageError(
                f"{instrument.market} has at most {max(books.depths)} levels a side. "
                f"Lower book_levels from {levels}."
            )
        interest = Interest(instrument, channel, *choice)
        try:
            return Order(interest, tuple(segment.topics(interest)))
        except Exception as error:
            raise AdapterError(
                f"The {self.name} adapter's topics raised {excerpt(repr(error))}."
            ) from error

    def place(self, topic: Topic, order: Order) -> None:
        """Put a topic on a connection that has room, or on a new one."""
        instrument = order.interest.instrument
        self._define(topic, instrument)
        if instrument.state == "ended":
            self._shared.announce(topic, "ended", ("delisted", "the venue no longer trades it"))
            return
        segment = self._segments[instrument.segment]
        if segment.why_unserved and (why := segment.why_unserved(order.interest)):
            self._shared.announce(topic, "ended", ("refused", why))
            return
        self._sources[topic] = self.listings.holder(instrument.market)
        self._watch_expiry(topic)
        route = self._route(segment, topic.channel)
        for supervisor in self.supervisors:
            same = supervisor.route.segment is route.segment and supervisor.route.url == route.url
            if same and supervisor.orders and supervisor.has_room(order):
                break
        else:
            supervisor = Supervisor(route)
            self.supervisors.append(supervisor)
            self._nursery.start_soon(self._supervise, supervisor, name=f"supervisor of {route}")
        supervisor.add(topic, order)

    def release(self, topic: Topic) -> None:
        self._sources.pop(topic, None)
        self._missing.discard(topic)
        if supervisor := self._supervisor_of(topic):
            supervisor.remove(topic)

    def resync(self, topic: Topic) -> None:
        supervisor = self._supervisor_of(topic)
        for session in (each.session for each in supervisor.connections) if supervisor else ():
            if book := session.subscriptions.get(topic):
                session.step(book, "lose", ("requested", "by feed.resync"), self._shared.now())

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
        return next((each for each in self.supervisors if topic in each.orders), None)

    def _route(self, segment: Segment, channel: Channel) -> Route:
        hosts = self._addresses.hosts(segment)
        assert hosts is not None
        path = segment.path if isinstance(segment.path, str) else segment.path[channel]
        return Route(
            venue=self.name,
            segment=segment,
            url=self._addresses.locate(hosts.stream.rstrip("/") + path),
            locate=self._addresses.locate,
            diagnose=self._diagnose(segment),
            rest=self._rests[segment.name],
            connects=self._connects[segment.name],
            recheck=self._recheck,
            shared=self._shared,
        )

    def _diagnose(self, segment: Segment) -> Diagnose | None:
        return segment.diagnose and partial(_diagnose_safely, self.name, segment.diagnose)

    def _define(self, topic: Topic, instrument: Instrument) -> None:
        topic.instrument = instrument
        if self._shared.write is not None:
            self._shared.write(InstrumentRecord.of(instrument))

    def _recheck(self, market: str) -> None:
        if listing := self.listings.holder(market):
            listing.reload(RECHECK_S_MIN)

    def _watch_expiry(self, topic: Topic) -> None:
        listing, expiry_ns = self._sources[topic], topic.instrument and topic.instrument.expiry_ns
        if listing is not None and expiry_ns:
            now = self._shared.now()
            due_s = now.clock_s + (expiry_ns - now.ns) / 1e9 + 1
            listing.reload(max(due_s - listing.loaded_s, RECHECK_S_MIN))

    def _has_expired(self, topic: Topic) -> bool:
        expiry_ns = topic.instrument and topic.instrument.expiry_ns
        return bool(expiry_ns and expiry_ns <= self._shared.now().ns)

    def _review(self, listing: Listing) -> None:
        """Take new definitions, and end what the venue has ended."""
        if listing.catalog is not None and listing.failure is None:
            for topic in [topic for topic, source in self._sources.items() if source is listing]:
                listed = next(iter(listing.catalog.named(topic.market)), None)
                if listed is not None and listed != topic.instrument:
                    self._define(topic, listed)
                if listed is not None and listed.state != "ended":
                    self._missing.discard(topic)
                    self._watch_expiry(topic)
                elif listed is None and not (listing.lists_all or self._has_expired(topic)):
                    continue
                elif listed is None and not (topic in self._missing or self._has_expired(topic)):
                    # Ending is for good, and a list can be short for a moment: look once more.
                    self._missing.add(topic)
                    listing.reload(RECHECK_S_MIN / 2)
                elif supervisor := self._supervisor_of(topic):
                    supervisor.end(topic, ("delisted", "the venue no longer lists it"))
        self._on_listing()


def _diagnose_safely(venue: str, diagnose: Diagnose, status: int, body: bytes) -> Rejection | None:
    try:
        return diagnose(status, body)
    except Exception as error:
        raise VenueUnavailable(
            "unreadable", f"the {venue} adapter's diagnose raised {type(error).__name__}"
        ) from error
