"""Keeping one subscription alive: subscribing, fetching snapshots, probing, and trying again."""

import math
from collections.abc import Callable

import trio

from venuekit.adapter.venue import Request
from venuekit.capture.records import Step
from venuekit.connection.backpressure import Backpressure
from venuekit.connection.requests import PendingRequest, Requests
from venuekit.connection.route import Route
from venuekit.model.errors import AdapterError, VenueUnavailable, excerpt
from venuekit.model.fault import Fault
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.session import Session
from venuekit.session.staleness import StalenessDetector
from venuekit.session.subscription import Subscription
from venuekit.wire.pacing import Backoff
from venuekit.wire.tasks import Signal, open_boundary_nursery

ANSWER_S_MAX = 10
PROBE_S_MAX = 3
REST_PROBE_S_MAX = 20
JOIN_S_MAX = 15
_STREAM_LAG_S_MAX = 2
_HEALTHY_S = 10
# Why a market can be away while our connection stays up. Most are told by a gateway.
_ABSENCES = ("refused", "silent", "halted", "closed", "unreachable", "blocked", "rate_limited")


class _Retries:
    """The first try after a healthy spell is made at once, and later ones ever more slowly."""

    def __init__(self, route: Route) -> None:
        self._backoff = Backoff(route.context.dialer.network.rng, first_s=0.25)

    def delay_s(self, healthy_s: float) -> float:
        if healthy_s < _HEALTHY_S:
            return self._backoff.next_s()
        self._backoff.reset()
        return 0


class Resyncer:
    """`give_up` is called, and the task ends, if the venue refuses the subscription for good."""

    def __init__(
        self,
        subscription: Subscription,
        route: Route,
        session: Session,
        requests: Requests,
        flow: Backpressure,
        give_up: Callable[[Fault], None],
    ) -> None:
        self.subscription = subscription
        self.ticket = PendingRequest(subscription)
        self.silence = StalenessDetector(subscription, route.segment.books.quiet_s_max)
        self.scope = trio.CancelScope()
        self.idle = False  # Subscribed, and free to probe.
        self._route = route
        self._session = session
        self._requests = requests
        self._flow = flow
        self._give_up = give_up
        self._signal = Signal()
        self._probe_due = False
        self._absent_since_s: float | None = None
        subscription.on_change = self._note_change

    def probe(self) -> None:
        self._probe_due = True
        self._signal.notify()

    async def run(self) -> None:
        with self.scope:
            async with open_boundary_nursery() as nursery:
                if isinstance(self.subscription, BookSubscription) and self.subscription.by_rest:
                    nursery.start_soon(self._fetch_snapshots, self.subscription)
                await self._stay_subscribed()

    def _note_change(self) -> None:
        """Wake the tasks, and report a return, since the market may have been redefined."""
        subscription, since_s = self.subscription, self._absent_since_s
        if (fault := subscription.fault) is None:
            if since_s is not None and subscription.answered:
                self._absent_since_s = None
                self._route.markets.note_return(subscription.market, trio.current_time() - since_s)
        elif since_s is None and fault.reason in _ABSENCES and fault is not subscription.withheld:
            self._absent_since_s = subscription.heard_s
        self._signal.notify()

    async def _stay_subscribed(self) -> None:
        subscription, retries = self.subscription, _Retries(self._route)
        await self._ask(ANSWER_S_MAX)
        while True:
            began_s = trio.current_time()
            await self._tend()
            if subscription.fault and subscription.fault.reason == "checksum":
                self._route.markets.recheck(subscription.market)  # Its precision may have changed.
            await self._back_off(retries.delay_s(trio.current_time() - began_s))
            if not subscription.answered:
                await self._ask(ANSWER_S_MAX)

    async def _back_off(self, delay_s: float) -> None:
        """Wait before asking again, but not beyond the end of a halt."""
        subscription, topic = self.subscription, self.subscription.topic
        was_halted = topic.halt is not None
        with trio.move_on_after(delay_s):
            await self._signal.wait_for(
                lambda: subscription.answered or (was_halted and topic.halt is None)
            )

    async def _ask(self, wait_s: float) -> None:
        """Subscribe afresh, and say so if the venue does not come back with it."""
        subscription, ticket = self.subscription, self.ticket
        if subscription.pace is not None:
            wait_s = max(wait_s, math.ceil(subscription.pace.every_s) + 1)
        await self._requests.submit(ticket)
        await self._signal.wait_for(lambda: not ticket.queued)
        before = subscription.fault

        def settled() -> bool:
            # A new fault is an answer too: a snapshot that could not be used.
            return bool(subscription.answered or ticket.refusal or subscription.fault is not before)

        await self._flow.wait(self._signal, settled, wait_s)
        # The topic may have left, or been ended by another connection, since this task was woken.
        await trio.lowlevel.checkpoint_if_cancelled()
        self.silence.restart()
        if subscription.answered:
            return
        if ticket.refusal is None:
            if not settled():
                self._lose(
                    Fault("silent", f"the venue sent nothing within {wait_s} s of a subscription")
                )
            return
        fault: Fault = Fault("refused", excerpt(self._session.secrets.scrub(ticket.refusal.detail)))
        halt = subscription.topic.halt
        halted = halt is not None and halt.reason == "halted"
        # What worked before may be refused during maintenance: the venue's list will tell.
        if not (ticket.refusal.retry or halted or subscription.topic.has_worked):
            self._give_up(fault)
            await trio.sleep_forever()
        # A request can fail for a neighbour's sake, which is no news about this subscription.
        if ticket.refusal.topics or not ticket.refusal.retry or subscription.trusted:
            self._lose(fault, refused=not ticket.refusal.retry)

    async def _tend(self) -> None:
        """Probe when the watchdog asks, until the subscription has to be renewed."""
        subscription = self.subscription
        while subscription.answered:
            self.idle, self._probe_due = True, False
            await self._signal.wait_for(lambda: self._probe_due or not subscription.answered)
            self.idle = False
            if not subscription.answered:
                return
            if self.silence.is_unusual:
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
                await self._ask(PROBE_S_MAX)
            self.silence.note_probe()

    async def _probe_by_rest(self, book: BookSubscription) -> None:
        """A quiet market's id stands still. A dead subscription's market has moved on."""
        chain, heard = book.sync.chain or book.sync.candidate, book.messages
        if chain is None:
            return
        fault: Fault = Fault(
            "silent", "no update came, and the venue would not say if there was one"
        )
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
                fault = Fault(
                    "silent",
                    f"the venue is at {sequence}, and our stream at {chain.sequence}",
                )
                break
        await self._flow.wait(self._signal, lambda: book.messages != heard, _STREAM_LAG_S_MAX)
        if book.messages == heard:
            self._lose(fault)

    async def _fetch_id(self, book: BookSubscription) -> int | None:
        snapshots = self._route.segment.books.snapshots
        assert snapshots is not None
        reply = await self._route.rest.fetch(
            self._request(snapshots.probe_limit), priority="urgent"
        )
        try:
            return snapshots.decode(book.interest.instrument, reply.body).sequence
        except Exception as error:
            raise VenueUnavailable("unreadable", excerpt(error)) from error

    async def _fetch_snapshots(self, book: BookSubscription) -> None:
        retries, fetched_s = _Retries(self._route), -math.inf
        while True:
            # Subscribe before fetching: the other order loses the updates sent in between.
            await self._signal.wait_for(lambda: book.answered and not book.sync.is_settled)
            await trio.sleep(retries.delay_s(trio.current_time() - fetched_s))
            pause_s = await self._fetch_snapshot(book)
            fetched_s, heard = trio.current_time() + pause_s, book.messages
            await trio.sleep(pause_s)
            # A snapshot that a flowing stream does not reach is replaced. With a quiet stream,
            # it is for the probe to say whether it still holds.
            while not await self._flow.wait(
                self._signal, lambda: not book.sync.candidate, JOIN_S_MAX
            ):
                if book.messages != heard:
                    break

    async def _fetch_snapshot(self, book: BookSubscription) -> float:
        """Returns how long the venue wants to be left alone."""
        now, source = self._route.context.now, book.topic.source
        if source is not None and source is not book and source.trusted and not book.sync.chain:
            # The connection that this one will replace has the book already, at no cost in weight.
            self._session.restore(book, self._session.checkpoint(source, now()), now())
            return 0
        assert book.interest.depth is not None
        try:
            request = self._request(book.interest.depth)
            reply = await self._route.rest.fetch(
                request, priority="repair" if book.topic.has_worked else "new"
            )
        except VenueUnavailable as error:
            self._step("no_snapshot", Fault(error.reason, f"no snapshot: {error.detail}"))
            if error.reason == "refused":
                self._route.markets.recheck(book.market, refused=True)
            return error.retry_after_s
        self._session.receive_snapshot(book, reply.url, reply.body, now())
        self.silence.restart()
        return 0

    def _request(self, limit: int) -> Request:
        snapshots = self._route.segment.books.snapshots
        assert snapshots is not None
        try:
            return snapshots.request(self.subscription.interest.instrument, limit)
        except Exception as error:
            raise AdapterError(
                f"the {self._route.venue} adapter cannot ask for a snapshot "
                f"({excerpt(repr(error))})"
            ) from error

    def _lose(self, fault: Fault, *, refused: bool = False) -> None:
        self._step("lose", fault)
        self._route.markets.recheck(self.subscription.market, refused=refused)

    def _step(self, step: Step, fault: Fault | None = None) -> None:
        if not self.scope.cancel_called:
            self._session.step(self.subscription, step, fault, self._route.context.now())
