"""Keeping a set of topics subscribed, on one connection after another."""

import logging
from collections.abc import Callable

import trio

from venuekit.adapter.venue import Admission
from venuekit.connection.connection import Connection
from venuekit.connection.notices import NoticeBackoff
from venuekit.connection.reconnect import OVERLAP_S, Attempt, ReconnectLoop
from venuekit.connection.route import Route, SubscriptionSpec
from venuekit.model.errors import VenueUnavailable
from venuekit.model.events import State
from venuekit.model.fault import Fault, fault_of
from venuekit.model.log import log
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.candle_subscription import CandleSubscription
from venuekit.session.oversize import OversizeBisector, is_oversize
from venuekit.session.recorder import Secrets
from venuekit.session.topic import Topic

HANDOVER_S_MAX = 30
# The old connection stands still for at most this long, so that a successor can draw level.
CATCH_UP_S_MAX = 0.75
TRIAL_S_MAX = 3


class Supervisor:
    """The owner of one market-data connection. It lives until its last topic leaves.

    Expected failures reconnect. Anything else is a bug, and comes out of `run`.
    """

    def __init__(self, route: Route) -> None:
        self.route = route
        self.specs: dict[Topic, SubscriptionSpec] = {}
        self.loop: ReconnectLoop[Connection] = ReconnectLoop(
            str(route), self, route.context.dialer.network.rng, route.segment.limits.lifetime_s
        )
        self._books = self._venue_topics = 0
        self._scope = trio.CancelScope()
        self._bisector = OversizeBisector()
        self._notice_backoff = NoticeBackoff()
        # Why, and since when, there has been no working connection.
        self._fault: Fault | None = None
        self._down_since_s: float | None = None

    def has_room(self, spec: SubscriptionSpec) -> bool:
        limits = self.route.segment.limits
        return self._venue_topics + len(spec.venue_topics) <= limits.topics_per_connection and (
            spec.interest.channel != "book" or self._books < limits.books_per_connection
        )

    def add(self, topic: Topic, spec: SubscriptionSpec) -> None:
        self.specs[topic] = spec
        self._count(spec, 1)
        if not (connections := self.loop.connections) and self._fault:
            state: State = "connecting" if self.loop.attempts else "disconnected"
            self.route.context.announce(topic, state, self._fault)
        for connection in connections:
            connection.add(topic, spec)

    def remove(self, topic: Topic) -> None:
        self._count(self.specs.pop(topic), -1)
        self._bisector.forget(topic)
        for connection in reversed(self.loop.connections):
            if topic in connection.session.subscriptions:
                connection.remove(topic)
        if not self.specs:
            self._scope.cancel()

    def end(self, topic: Topic, fault: Fault) -> None:
        """Give a topic up for good."""
        fields = topic.log_fields(fault.reason)
        log(
            logging.WARNING,
            "%s %s has ended (%s: %s)",
            topic.market,
            topic.channel,
            *fault,
            **fields,
        )
        self.route.context.announce(topic, "ended", fault)
        self.remove(topic)

    def review(self) -> None:
        """Apply a change of a topic's `halt` at once."""
        for connection in self.loop.connections:
            connection.review()

    async def run(self) -> None:
        with self._scope:
            await self.loop.run()

    # The reconnect loop calls these four.

    async def connect(self, attempt: Attempt[Connection]) -> None:
        route = self.route
        await route.connects.spend()
        admission = await self._request_admission()
        attempt.secrets, dialed_s = Secrets(admission.secrets), trio.current_time()
        url = route.locate(admission.url) if admission.url else route.url
        async with route.open_link(url) as link, attempt.open_nursery() as nursery:
            connection = Connection(
                route,
                link,
                nursery,
                admission,
                dialed_s=dialed_s,
                retire=attempt.retire,
                end_topic=self.end,
                notice_backoff=self._notice_backoff,
            )
            if self._fault and self._down_since_s is not None and not self.loop.connections:
                down_s = trio.current_time() - self._down_since_s
                route.markets.note_reconnect([*self.specs], down_s, self._fault)
            attempt.open(connection)
            self._announce("connected")
            nursery.start_soon(self._try_suspects, connection)
            with connection.watched():
                self._subscribe_all(connection)
                await connection.run()

    async def hand_over(self, old: Attempt[Connection], new: Attempt[Connection]) -> None:
        await self.loop.changed.wait_for(lambda: new.connection or new.failure)

        async def wait_until(is_ready: Callable[[Topic], bool], at_least_s: float = 0) -> None:
            until_s = trio.current_time() + at_least_s
            while not (old.failure or new.failure):
                if trio.current_time() >= until_s and all(map(is_ready, self.specs)):
                    return
                await trio.sleep(0.02)

        with trio.move_on_after(HANDOVER_S_MAX):
            await wait_until(_standby_works)
            await wait_until(_standby_works, OVERLAP_S)
        if old.connection and all(map(_standby_works, self.specs)):
            # A successor on a slower path draws level only if the old connection stands still.
            with old.connection.reader.hold(), trio.move_on_after(CATCH_UP_S_MAX):
                await wait_until(lambda topic: _position_to_reach(topic) is None)
        if old.connection and new.connection:
            for topic in list(self.specs):
                if (position := _position_to_reach(topic)) is not None:
                    book = new.connection.session.subscriptions[topic]
                    new.connection.freshness.await_position(
                        book, position, self.route.context.now()
                    )

    def on_end(self, attempt: Attempt[Connection], connection: Connection | None) -> None:
        assert attempt.failure is not None
        # What lapsed during a pause is told first, since a replay cannot tell it mid-handover.
        self.route.context.trust_timer.check()
        fault, culprit = fault_of(attempt.failure), None
        subscriptions = connection.session.subscriptions if connection else {}
        worked = any(each.messages or each.state.is_answered for each in subscriptions.values())
        if worked or self._down_since_s is None:
            # A connection is given up as silent only some seconds after the venue stopped.
            silent_s = self.route.segment.heartbeat.reply_s if fault.reason == "silent" else 0
            self._down_since_s = trio.current_time() - silent_s
        if connection is not None:
            if is_oversize(attempt.failure):
                culprit = self._bisector.narrow(subscriptions, _unheard(connection))
            connection.close(fault)
        self._announce("disconnected", fault)
        if culprit is not None and culprit in self.specs:
            self.loop.backoff.reset()
            self.end(culprit, fault)

    async def wait_to_retry(self, failure: VenueUnavailable, delay_s: float) -> None:
        self._fault = fault_of(failure)
        fields = {"venue": self.route.venue, "reason": failure.reason}
        log(logging.WARNING, "%s: %s; next try in %.0f s", self.route, failure, delay_s, **fields)
        await trio.sleep(delay_s)
        self._announce("connecting", self._fault)

    async def _request_admission(self) -> Admission:
        if (before := self.route.segment.before_connect) is None:
            return Admission()
        return before.decode((await self.route.rest.fetch(before.request, priority="urgent")).body)

    def _subscribe_all(self, connection: Connection) -> None:
        for topic in self._bisector.admit(self.specs):
            if topic not in connection.session.subscriptions:
                connection.add(topic, self.specs[topic])

    async def _try_suspects(self, connection: Connection) -> None:
        """After an oversize message, let the suspected topics on to the connection in groups."""
        self._subscribe_all(connection)  # The last suspect may have left since it opened.
        while topics := self._bisector.under_test:
            with trio.move_on_after(TRIAL_S_MAX):
                while not set(topics).isdisjoint(_unheard(connection)):  # noqa: ASYNC110
                    await trio.sleep(0.1)
            if self._bisector.under_test == topics:
                self._bisector.clear_group()
            self._subscribe_all(connection)

    def _announce(self, state: State, fault: Fault | None = None) -> None:
        for topic in self.specs:
            if topic.source is None:
                self.route.context.announce(topic, state, fault)

    def _count(self, spec: SubscriptionSpec, change: int) -> None:
        self._venue_topics += change * len(spec.venue_topics)
        self._books += change * (spec.interest.channel == "book")


def _unheard(connection: Connection) -> list[Topic]:
    return [topic for topic, each in connection.session.subscriptions.items() if not each.messages]


def _standby_works(topic: Topic) -> bool:
    """Whether a switch to the new connection now would cost the topic no trust."""
    standby = topic.standby
    is_polled = isinstance(standby, CandleSubscription) and not standby.venue_topics
    return standby is None or standby.trusted or is_polled or not topic.synchronized


def _position_to_reach(topic: Topic) -> int | None:
    """The position of the book that is shown, if a switch to the standby would go back in time."""
    source, standby = topic.source, topic.standby
    if isinstance(source, BookSubscription) and isinstance(standby, BookSubscription):
        return source.position if source.trusted and standby.is_behind(source) else None
    return None
