"""Keeping a set of topics connected: connect, run, back off, again."""

import logging
import math
from collections.abc import Callable

import attrs
import httpx
import trio

from venuekit.adapter.venue import Admission
from venuekit.capture.records import Open
from venuekit.connection.connection import Connection
from venuekit.connection.notices import NoticeBackoff
from venuekit.connection.route import Route, SubscriptionSpec
from venuekit.model.errors import AdapterError, VenueUnavailable, excerpt
from venuekit.model.events import State
from venuekit.model.fault import Fault
from venuekit.model.log import log
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.oversize import OversizeBisector, is_oversize
from venuekit.session.recorder import Secrets
from venuekit.session.session import Session
from venuekit.session.topic import Topic
from venuekit.wire.links import Link, open_link
from venuekit.wire.pacing import Backoff
from venuekit.wire.tasks import Signal, first_error, open_boundary_nursery

HEALTHY_S = 60
OVERLAP_S = 1
HANDOVER_S_MAX = 30
# The old connection stands still for at most this long, so that a successor can draw level.
CATCH_UP_S_MAX = 0.75
# A connection that stays behind is replaced after the first time, and its successors ever later.
BEHIND_S_MIN, BEHIND_S_MAX = 10, 300
TRIAL_S_MAX = 3


@attrs.define(eq=False)
class _Attempt:
    """One try at a connection. It is over once it has a `failure`."""

    scope: trio.CancelScope = attrs.field(factory=trio.CancelScope)
    connection: Connection | None = None
    dialed_s: float = 0
    opened_s: float | None = None
    retiring: str | None = None
    failure: VenueUnavailable | None = None


class Supervisor:
    """Expected failures reconnect. Anything else is a bug, and comes out of `run`."""

    def __init__(self, route: Route) -> None:
        self.route = route
        self.orders: dict[Topic, SubscriptionSpec] = {}
        self.books = self.topics = self.reconnects = 0
        self.failure: VenueUnavailable | None = None
        self._scope = trio.CancelScope()
        self._signal = Signal()
        self._attempts: list[_Attempt] = []
        self._suspects = OversizeBisector()
        self._notice_backoff = NoticeBackoff()
        self._down_since_s: float | None = None
        self._backoff = Backoff(route.context.dialer.network.rng, first_s=1)
        self._behind_s_max: float = BEHIND_S_MIN
        self._fell_behind_s = -math.inf

    @property
    def connections(self) -> list[Connection]:
        """Oldest first. There are two while one takes over from the other."""
        return [attempt.connection for attempt in self._attempts if attempt.connection]

    def has_room(self, order: SubscriptionSpec) -> bool:
        limits = self.route.segment.limits
        return self.topics + len(order.topics) <= limits.topics_per_connection and (
            order.interest.channel != "book" or self.books < limits.books_per_connection
        )

    def add(self, topic: Topic, order: SubscriptionSpec) -> None:
        self.orders[topic] = order
        self._count(order, 1)
        if not (connections := self.connections) and self.failure:
            state: State = "connecting" if self._attempts else "disconnected"
            self.route.context.announce(
                topic, state, Fault(self.failure.reason, self.failure.detail)
            )
        for connection in connections:
            connection.add(topic, order)

    def remove(self, topic: Topic) -> None:
        """With the last topic, the supervisor ends."""
        self._count(self.orders.pop(topic), -1)
        self._suspects.forget(topic)
        for connection in reversed(self.connections):
            if topic in connection.session.subscriptions:
                connection.remove(topic)
        if not self.orders:
            self._scope.cancel()

    def end(self, topic: Topic, fault: Fault) -> None:
        log(logging.WARNING, "%s %s has ended (%s: %s)", topic.market, topic.channel, *fault)
        self.route.context.announce(topic, "ended", fault)
        self.remove(topic)

    def review(self) -> None:
        """Apply a change of a topic's `halt` at once."""
        for connection in self.connections:
            connection.review()

    async def run(self) -> None:
        with self._scope:
            async with open_boundary_nursery() as nursery:
                while True:
                    self.failure = await self._serve(nursery)
                    delay_s = max(self._backoff.next_s(), self.failure.retry_after_s)
                    log(
                        logging.WARNING,
                        "%s: %s; next try in %.0f s",
                        self.route,
                        self.failure,
                        delay_s,
                    )
                    await trio.sleep(delay_s)
                    self.reconnects += 1
                    self._announce("connecting", Fault(self.failure.reason, self.failure.detail))

    async def _serve(self, nursery: trio.Nursery) -> VenueUnavailable:
        """Run a connection, and each that replaces it in good time, until one fails."""
        current = self._start(nursery)
        while True:
            await self._signal.wait_for(lambda: current.failure or current.retiring)  # noqa: B023
            if current.failure:
                return current.failure
            log(logging.INFO, "%s: replacing a connection: %s", self.route, current.retiring)
            successor = self._start(nursery)
            await self._overlap(current, successor)
            if successor.failure is None:
                self._finish(current, VenueUnavailable("closed", f"replaced: {current.retiring}"))
                self.reconnects += 1
                current = successor
                if not successor.retiring:
                    # If the old one failed early, this one has yet to show that it is welcome.
                    with trio.move_on_at((successor.opened_s or 0) + OVERLAP_S):
                        await self._signal.wait_for(lambda: successor.failure or successor.retiring)  # noqa: B023
                    if successor.failure:
                        return successor.failure
            if successor.failure or successor.retiring:
                pause_s = successor.failure.retry_after_s if successor.failure else 0
                await trio.sleep(max(self._backoff.next_s(), pause_s))

    async def _overlap(self, current: _Attempt, successor: _Attempt) -> None:
        """Return when the successor can take over with nothing lost, or must, or has failed."""
        await self._signal.wait_for(lambda: successor.connection or successor.failure)

        async def wait_until(is_ready: Callable[[Topic], bool], at_least_s: float = 0) -> None:
            until_s = trio.current_time() + at_least_s
            while not (current.failure or successor.failure):
                if trio.current_time() >= until_s and all(map(is_ready, self.orders)):
                    return
                await trio.sleep(0.02)

        with trio.move_on_after(HANDOVER_S_MAX):
            await wait_until(_standby_works)
            await wait_until(_standby_works, OVERLAP_S)
        if current.connection is not None and all(map(_standby_works, self.orders)):
            # A successor on a slower path draws level only if the old connection stands still.
            with current.connection.hold(), trio.move_on_after(CATCH_UP_S_MAX):
                await wait_until(lambda topic: _id_to_reach(topic) is None)
        if current.connection is not None and successor.connection is not None:
            for topic in list(self.orders):
                if (sequence := _id_to_reach(topic)) is not None:
                    assert isinstance(topic.standby, BookSubscription)
                    now = self.route.context.now()
                    successor.connection.freshness.await_sequence(topic.standby, sequence, now)

    def _start(self, nursery: trio.Nursery) -> _Attempt:
        attempt = _Attempt()
        self._attempts.append(attempt)
        nursery.start_soon(self._attempt, attempt, name=f"connection to {self.route}")
        return attempt

    async def _attempt(self, attempt: _Attempt) -> None:
        route, secrets = self.route, Secrets()
        try:
            with attempt.scope:
                await route.connects.spend()
                admission = await self._admit()
                secrets, attempt.dialed_s = Secrets(admission.secrets), trio.current_time()
                async with open_link(
                    route.locate(admission.url) if admission.url else route.url,
                    route.context.dialer,
                    message_bytes_max=route.context.message_bytes_max,
                    diagnose=route.diagnose,
                    lines=route.segment.lines,
                ) as link:
                    await self._run_link(attempt, link, admission, secrets)
        except* (VenueUnavailable, AdapterError) as failures:
            self._fail(attempt, failures, secrets)

    async def _run_link(
        self, attempt: _Attempt, link: Link, admission: Admission, secrets: Secrets
    ) -> None:
        route, context = self.route, self.route.context
        opened = Open(
            ns=context.now().ns,
            conn=next(context.connection_ids),
            venue=route.venue,
            segment=route.segment.name,
            url=secrets.scrub(admission.url or route.url),
        )
        session = Session(
            opened,
            route.segment,
            write=context.write,
            secrets=secrets,
            message_bytes_max=context.message_bytes_max,
        )

        def retire(why: str) -> None:
            attempt.retiring = attempt.retiring or why or "the venue will close it"
            self._signal.notify()

        # Failures are caught here too, so that books are withdrawn before the polite close.
        try:
            async with open_boundary_nursery() as nursery:
                connection = Connection(
                    route,
                    link,
                    session,
                    nursery,
                    dialed_s=attempt.dialed_s,
                    retire=retire,
                    give_up=self.end,
                    notice_backoff=self._notice_backoff,
                )
                self._report_reconnect()
                attempt.connection, attempt.opened_s = connection, trio.current_time()
                self._announce("connected")
                context.watchdog.add(connection)
                self._fill(connection)
                self._signal.notify()
                nursery.start_soon(self._try_suspects, connection)
                nursery.start_soon(self._replace_if_behind, connection, retire)
                nursery.start_soon(connection.run, (*admission.greeting, *route.segment.greeting))
                if (lifetime_s := route.segment.limits.lifetime_s) is not None:
                    await trio.sleep(lifetime_s * context.dialer.network.rng.uniform(0.93, 0.97))
                    retire("it is near the venue's age limit")
        except* (VenueUnavailable, AdapterError) as failures:
            self._fail(attempt, failures, secrets)
        finally:
            if attempt.connection is not None:
                context.watchdog.remove(attempt.connection)

    def _report_reconnect(self) -> None:
        if self._down_since_s is not None and self.failure is not None and not self.connections:
            down_s = trio.current_time() - self._down_since_s
            fault = Fault(self.failure.reason, self.failure.detail)
            self.route.markets.note_reconnect([*self.orders], down_s, fault)

    async def _replace_if_behind(
        self, connection: Connection, retire: Callable[[str], None]
    ) -> None:
        while True:
            now_s, since_s = trio.current_time(), connection.freshness.behind_since_s
            if now_s - self._fell_behind_s > 2 * BEHIND_S_MAX:
                self._behind_s_max = BEHIND_S_MIN
            if since_s is not None and now_s >= since_s + self._behind_s_max:
                break
            await trio.sleep_until((now_s if since_s is None else since_s) + self._behind_s_max)
        # If the venue itself is behind, a new connection is no better, and only adds to its load.
        self._behind_s_max, self._fell_behind_s = min(2 * self._behind_s_max, BEHIND_S_MAX), now_s
        retire("it stays behind the venue")

    def _fill(self, connection: Connection) -> None:
        for topic in self._suspects.admit(self.orders):
            if topic not in connection.session.subscriptions:
                connection.add(topic, self.orders[topic])

    async def _try_suspects(self, connection: Connection) -> None:
        self._fill(connection)  # The last suspect may have left since the connection opened.
        while topics := self._suspects.on_trial:
            with trio.move_on_after(TRIAL_S_MAX):
                while not set(topics).isdisjoint(_unheard(connection)):  # noqa: ASYNC110
                    await trio.sleep(0.1)
            if self._suspects.on_trial == topics:
                self._suspects.acquit()
            self._fill(connection)

    async def _admit(self) -> Admission:
        if (before := self.route.segment.before_connect) is None:
            return Admission()
        reply = await self.route.rest.fetch(before.request, priority="urgent")
        try:
            admission = before.decode(reply.body)
            httpx.URL(admission.url or "")
        except Exception as error:
            # Only the kind of error, since its text may quote the token.
            raise VenueUnavailable(
                "unreadable",
                f"the {self.route.venue} adapter cannot read the reply to "
                f"{before.request.path} ({type(error).__name__})",
            ) from None
        return admission

    def _fail(self, attempt: _Attempt, error: BaseException, secrets: Secrets) -> None:
        error = first_error(error)
        if isinstance(error, VenueUnavailable):
            detail = secrets.scrub(error.detail)
            if attempt.retiring and error.reason == "closed":
                detail += f" ({attempt.retiring})"  # The venue's notice may be all that says why.
            self._finish(attempt, VenueUnavailable(error.reason, detail, error.retry_after_s))
        else:
            detail = excerpt(secrets.scrub(str(error)), 400)
            self._finish(attempt, VenueUnavailable("refused", detail, Backoff.DELAY_S_MAX))

    def _finish(self, attempt: _Attempt, failure: VenueUnavailable) -> None:
        # What lapsed during a pause is told first, since a replay cannot tell it mid-handover.
        self.route.context.watchdog.check()
        if attempt.failure is not None:
            return
        connection, attempt.connection, attempt.failure = attempt.connection, None, failure
        self._attempts.remove(attempt)
        attempt.scope.cancel()
        if attempt.opened_s is not None and trio.current_time() - attempt.opened_s >= HEALTHY_S:
            self._backoff.reset()
        fault = Fault(failure.reason, failure.detail)
        culprit = None
        worked = connection is not None and any(
            each.messages or each.answered for each in connection.session.subscriptions.values()
        )
        if worked or self._down_since_s is None:
            # A connection is given up as silent only some seconds after the venue stopped.
            silent_s = self.route.segment.heartbeat.reply_s if failure.reason == "silent" else 0
            self._down_since_s = trio.current_time() - silent_s
        if connection is not None:
            if is_oversize(failure):
                carried = connection.session.subscriptions
                culprit = self._suspects.accuse(carried, _unheard(connection))
            connection.close(fault)
        self._announce("disconnected", fault)
        if culprit is not None and culprit in self.orders:
            self._backoff.reset()
            self.end(culprit, fault)
        self._signal.notify()

    def _announce(self, state: State, fault: Fault | None = None) -> None:
        for topic in self.orders:
            if topic.source is None:
                self.route.context.announce(topic, state, fault)

    def _count(self, order: SubscriptionSpec, change: int) -> None:
        self.topics += change * len(order.topics)
        self.books += change * (order.interest.channel == "book")


def _unheard(connection: Connection) -> list[Topic]:
    return [topic for topic, each in connection.session.subscriptions.items() if not each.messages]


def _standby_works(topic: Topic) -> bool:
    source, standby = topic.source, topic.standby
    if source is None or standby is None or not topic.synchronized:
        return True
    return standby.trusted and not standby.withheld


def _id_to_reach(topic: Topic) -> int | None:
    """The id of the book that is shown, if a switch to the standby now would go back in time."""
    source, standby = topic.source, topic.standby
    if isinstance(source, BookSubscription) and isinstance(standby, BookSubscription):
        old, new = source.sync.chain, standby.sync.chain
        if source.trusted and old and new and (new.sequence or 0) < (old.sequence or 0):
            return old.sequence
    return None
