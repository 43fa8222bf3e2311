"""Keeping one subscription alive: subscribing, fetching snapshots, probing, and trying again."""

import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import attrs
import trio

from venuekit.capture.records import Step
from venuekit.connection.backfill import Backfiller
from venuekit.connection.backpressure import Backpressure
from venuekit.connection.requester import PendingRequest, Requester
from venuekit.connection.route import Route, SubscriptionSpec
from venuekit.model.errors import VenueUnavailable, excerpt
from venuekit.model.fault import Fault
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.candle_subscription import CandleSubscription
from venuekit.session.session import Session
from venuekit.session.staleness import StalenessDetector
from venuekit.session.subscription import Subscription
from venuekit.session.topic import Topic
from venuekit.wire.pacing import Backoff
from venuekit.wire.tasks import Signal

ANSWER_S_MAX = 10
PROBE_S_MAX = 3
REST_PROBE_S_MAX = 20
JOIN_S_MAX = 15
_STREAM_LAG_S_MAX = 2
_HEALTHY_S = 10
_ROOM_EVERY_S = 1
# Why a market can be away while our connection stays up. Most are told by a gateway.
_ABSENCES = ("refused", "silent", "halted", "closed", "unreachable", "blocked", "rate_limited")


class _Retries:
    """Delays between retries: none after a healthy spell, and then ever longer."""

    def __init__(self, route: Route) -> None:
        self._backoff = Backoff(route.context.dialer.network.rng, first_s=0.25)

    def delay_s(self, healthy_s: float) -> float:
        if healthy_s < _HEALTHY_S:
            return self._backoff.next_s()
        self._backoff.reset()
        return 0


@attrs.define(eq=False, repr=False, slots=False)
class Resyncer:
    """The task that adds one subscription to the session, and keeps it alive.

    `end_topic` is called if the venue refuses it for good. The watchdog asks for a probe through
    `probes`, which takes a request only while the subscription is answered and not being probed.
    """

    _topic: Topic
    _spec: SubscriptionSpec
    _route: Route
    _session: Session
    _requester: Requester
    _backpressure: Backpressure
    _end_topic: Callable[[Topic, Fault], None]

    def __attrs_post_init__(self) -> None:
        self.probes, self._probes = trio.open_memory_channel[None](0)
        self._changed = Signal()
        self._absent_since_s: float | None = None
        self._scope = trio.CancelScope()
        spec, levels, now = self._spec, self._route.context.book_levels, self._route.context.now()
        candles = self._route.segment.candles if spec.interest.interval else None
        self._history = candles.history if candles else None
        self.subscription = self._session.add(
            self._topic,
            spec.interest,
            spec.venue_topics,
            levels,
            now,
            spec.supplements,
            pace=spec.pace,
            on_change=self._note_change,
            **({"backfills": self._history is not None} if candles else {}),
        )
        quiet_s_max = self._route.segment.books.quiet_s_max
        self.staleness = StalenessDetector(self.subscription, quiet_s_max, now.clock_s)
        self._request = PendingRequest(self.subscription)

    def stop(self) -> None:
        self._scope.cancel()
        self._requester.withdraw(self._request)

    async def run(self) -> None:
        with self._scope:
            async with self._room_at_address(), trio.open_nursery() as nursery:
                if isinstance(self.subscription, BookSubscription) and self.subscription.by_rest:
                    nursery.start_soon(self._fetch_snapshots, self.subscription)
                if isinstance(self.subscription, CandleSubscription) and self._history:
                    backfiller = Backfiller(
                        self.subscription, self._history, self._route, self._session, self._changed
                    )
                    if not self._spec.venue_topics:  # It is polled.
                        await backfiller.run()
                    nursery.start_soon(backfiller.run)
                await self._stay_subscribed()

    @asynccontextmanager
    async def _room_at_address(self) -> AsyncIterator[None]:
        """Count our topics against the address's limit, first waiting for room if there is none."""
        address, count = self._route.address, len(self._spec.venue_topics)
        if not await address.topics.take(count):
            self._step("lose", Fault("rate_limited", address.why_no_topics()))
            while not await address.topics.take(count):  # noqa: ASYNC110
                await trio.sleep(_ROOM_EVERY_S)  # The room may be made by another process.
        try:
            yield
        finally:
            address.topics.give_back(count)

    def _note_change(self, subscription: Subscription) -> None:
        """Wake the tasks, and report a return, since the market may have been redefined."""
        since_s = self._absent_since_s
        if (fault := subscription.fault) is None:
            if since_s is not None and subscription.state.is_answered:
                self._absent_since_s = None
                self._route.markets.note_return(subscription.market, trio.current_time() - since_s)
        elif since_s is None and fault.reason in _ABSENCES:
            self._absent_since_s = subscription.heard_s
        self._changed.notify()

    async def _stay_subscribed(self) -> None:
        subscription, retries = self.subscription, _Retries(self._route)
        await self._subscribe(ANSWER_S_MAX)
        while True:
            began_s = trio.current_time()
            await self._serve_probes()
            if subscription.fault and subscription.fault.reason == "checksum":
                self._route.markets.recheck(subscription.market)  # Its precision may have changed.
            await self._back_off(retries.delay_s(trio.current_time() - began_s))
            if not subscription.state.is_answered:
                await self._subscribe(ANSWER_S_MAX)

    async def _back_off(self, delay_s: float) -> None:
        """Wait before asking again, but not beyond the end of a halt."""
        subscription, topic = self.subscription, self._topic
        was_halted = topic.halt is not None
        with trio.move_on_after(delay_s):
            await self._changed.wait_for(
                lambda: subscription.state.is_answered or (was_halted and topic.halt is None)
            )

    async def _subscribe(self, wait_s: float) -> None:
        """Subscribe afresh, and say so if the venue does not come back with it."""
        subscription, request = self.subscription, self._request
        if subscription.pace is not None:
            wait_s = max(wait_s, math.ceil(subscription.pace.every_s) + 1)
        await self._requester.submit(request)
        await self._changed.wait_for(lambda: not request.queued)
        before = subscription.fault

        def settled() -> bool:
            # A new fault is an answer too: a snapshot that could not be used.
            return bool(
                subscription.state.is_answered
                or request.refusal
                or subscription.fault is not before
            )

        await self._backpressure.wait(self._changed, settled, wait_s)
        # The topic may have left, or been ended by another connection, since this task was woken.
        await trio.lowlevel.checkpoint_if_cancelled()
        self.staleness.restart(trio.current_time())
        if subscription.state.is_answered:
            return
        if request.refusal is None:
            if not settled():
                detail = f"the venue sent nothing within {wait_s} s of a subscription"
                self._lose(Fault("silent", detail))
            return
        detail = excerpt(self._session.secrets.scrub(request.refusal.detail))
        fault: Fault = Fault("refused", detail)
        halt = subscription.topic.halt
        halted = halt is not None and halt.reason == "halted"
        # What worked before may be refused during maintenance: the venue's list will tell.
        if not (request.refusal.retry or halted or subscription.topic.has_worked):
            self._end_topic(subscription.topic, fault)
            await trio.sleep_forever()
        # A request can fail for a neighbour's sake, which is no news about this subscription.
        if request.refusal.topics or not request.refusal.retry or subscription.state.is_whole:
            self._lose(fault, refused=not request.refusal.retry)

    async def _serve_probes(self) -> None:
        """Probe when the watchdog asks, until the subscription has to be renewed."""
        subscription = self.subscription
        while subscription.state.is_answered:
            await self._wait_for_probe()
            if not subscription.state.is_answered:
                return
            self.staleness.begin_probe()
            if self.staleness.is_unusual:
                self._route.markets.recheck(subscription.market)
            else:
                self._route.markets.note_quiet(subscription.market)
            if isinstance(subscription, BookSubscription) and subscription.sync.in_auction:
                # Nobody sees this book, so to start again costs them nothing.
                self._step("lose", subscription.sync.fault)
            elif isinstance(subscription, BookSubscription) and subscription.by_rest:
                await self._probe_by_rest(subscription)
            else:
                self._step("probe")
                await self._subscribe(PROBE_S_MAX)
            self.staleness.end_probe(trio.current_time())

    async def _wait_for_probe(self) -> None:
        """Return when the watchdog asks for a probe, or the subscription must be renewed."""

        async def receive() -> None:
            await self._probes.receive()
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(receive)
            await self._changed.wait_for(lambda: not self.subscription.state.is_answered)
            nursery.cancel_scope.cancel()

    async def _probe_by_rest(self, book: BookSubscription) -> None:
        """Ask for the venue's id, which has moved on only if our subscription is dead."""
        chain, heard = book.sync.chain or book.sync.candidate, book.messages
        if chain is None:
            return
        detail = "no update came, and the venue would not say if there was one"
        with trio.move_on_after(REST_PROBE_S_MAX):
            while book.messages == heard:
                try:
                    sequence = await self._fetch_id(book)
                except VenueUnavailable as error:
                    await trio.sleep(max(error.retry_after_s, 3))
                    continue
                if sequence == chain.sequence:
                    if chain is book.sync.candidate:
                        self._step("confirm")
                    return
                detail = f"the venue is at {sequence}, and our stream at {chain.sequence}"
                break
        await self._backpressure.wait(
            self._changed, lambda: book.messages != heard, _STREAM_LAG_S_MAX
        )
        if book.messages == heard:
            self._lose(Fault("silent", detail))

    async def _fetch_id(self, book: BookSubscription) -> int | None:
        snapshots, instrument = self._route.segment.books.snapshots, book.interest.instrument
        assert snapshots is not None
        request = snapshots.request(instrument, snapshots.probe_limit)
        reply = await self._route.rest.fetch(request, priority="urgent")
        return snapshots.decode(instrument, reply.body).sequence

    async def _fetch_snapshots(self, book: BookSubscription) -> None:
        retries, fetched_s = _Retries(self._route), -math.inf
        while True:
            # Subscribe before fetching: the other order loses the updates sent in between.
            await self._changed.wait_for(
                lambda: book.state.is_answered and not book.sync.is_settled
            )
            await trio.sleep(retries.delay_s(trio.current_time() - fetched_s))
            pause_s = await self._fetch_snapshot(book)
            fetched_s, heard = trio.current_time() + pause_s, book.messages
            await trio.sleep(pause_s)
            # A snapshot that a flowing stream does not reach is replaced. With a quiet stream,
            # it is for the probe to say whether it still holds.
            while not await self._backpressure.wait(
                self._changed, lambda: not book.sync.candidate, JOIN_S_MAX
            ):
                if book.messages != heard:
                    break

    async def _fetch_snapshot(self, book: BookSubscription) -> float:
        """Fetch one snapshot. Returns the pause that the venue asks for, if it refused."""
        now, source = self._route.context.now, book.topic.source
        needs_book = book.state.is_answered and not book.sync.chain
        if needs_book and isinstance(source, BookSubscription) and source.trusted:
            # The connection that this one will replace has the book already, at no cost in weight.
            self._session.restore(book, self._session.checkpoint(source, now()), now())
            return 0
        snapshots = self._route.segment.books.snapshots
        assert snapshots is not None
        assert book.interest.depth is not None
        request = snapshots.request(book.interest.instrument, book.interest.depth)
        try:
            reply = await self._route.rest.fetch(
                request, priority="repair" if book.topic.has_worked else "new"
            )
        except VenueUnavailable as error:
            self._step("no_snapshot", Fault(error.reason, f"no snapshot: {error.detail}"))
            if error.reason == "refused":
                self._route.markets.recheck(book.market, refused=True)
            return error.retry_after_s
        self._session.receive_snapshot(book, reply.url, reply.body, now())
        self.staleness.restart(trio.current_time())
        return 0

    def _lose(self, fault: Fault, *, refused: bool = False) -> None:
        self._step("lose", fault)
        self._route.markets.recheck(self.subscription.market, refused=refused)

    def _step(self, step: Step, fault: Fault | None = None) -> None:
        if not self._scope.cancel_called:
            self._session.step(self.subscription, step, fault, self._route.context.now())
