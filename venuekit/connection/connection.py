"""One open WebSocket and its tasks: reader, pinger, watchdog, and a resyncer a subscription."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import trio

from venuekit.adapter.messages import Accepted, Closing, Control, Pong, Refused, Reply
from venuekit.adapter.venue import Pace
from venuekit.connection.backpressure import Backpressure
from venuekit.connection.notices import NoticeBackoff, NoticeSubscriber
from venuekit.connection.pinger import Pinger
from venuekit.connection.requests import Requests
from venuekit.connection.resyncer import Resyncer
from venuekit.connection.route import Route, SubscriptionSpec
from venuekit.connection.server_time import check_clock
from venuekit.model.errors import AdapterError, excerpt
from venuekit.model.fault import Fault
from venuekit.model.log import log
from venuekit.session.evidence import LinkEvidence
from venuekit.session.freshness import Freshness
from venuekit.session.session import Session
from venuekit.session.topic import Timestamp, Topic
from venuekit.wire.links import Link
from venuekit.wire.tasks import Signal

REPLIES_MAX = 16


class Connection:
    """Its tasks run in the given nursery, and end together when one raises VenueUnavailable.

    `retire` is called when it should be replaced while it still works. `dialed_s` is when we began
    to open it.
    """

    def __init__(
        self,
        route: Route,
        link: Link,
        session: Session,
        nursery: trio.Nursery,
        *,
        dialed_s: float,
        retire: Callable[[str], None],
        give_up: Callable[[Topic, Fault], None],
        notice_backoff: NoticeBackoff,
    ) -> None:
        self.session = session
        self._route = route
        self._link = link
        self._nursery = nursery
        self._retire = retire
        self._give_up = give_up
        self._flow = Backpressure(link, self._set_stalled)
        self._requests = Requests(route, session, self._send_request, retire)
        self._notices = NoticeSubscriber(route, self._requests, notice_backoff)
        self._resyncers: dict[Topic, Resyncer] = {}
        self._reply, self._replies = trio.open_memory_channel[str](REPLIES_MAX)
        self._held: trio.Event | None = None
        context, heartbeat = route.context, route.segment.heartbeat
        evidence = LinkEvidence(heartbeat, context.lag_s_max, dialed_s)
        self._clock = context.clocks[route.venue]
        self._clock_suspected = Signal()
        self.freshness = Freshness(session, evidence, self._clock, context.lag_s_max)
        self.heartbeat = Pinger(
            link, self._flow, heartbeat, self._send, evidence, self._review_if_withheld
        )
        session.inspect = self.freshness.inspect
        session.on_control = self._take_control
        session.on_doubt = self._doubt_books
        session.on_end = give_up
        session.read_notices = self._notices.read if route.segment.notices else None

    def add(self, topic: Topic, order: SubscriptionSpec) -> None:
        context = self._route.context
        subscription = self.session.add(
            topic, order.interest, order.topics, context.book_levels, context.now()
        )
        subscription.pace = self._pace_of(order)
        self.freshness.add(subscription, context.now())
        self._notices.add(order.interest)
        give_up = partial(self._give_up, topic)
        resyncer = Resyncer(
            subscription, self._route, self.session, self._requests, self._flow, give_up
        )
        self._resyncers[topic] = resyncer
        # A failed nursery closes a turn before the supervisor hears of it and tries again.
        if not self._nursery.cancel_scope.cancel_called:
            self._nursery.start_soon(resyncer.run, name=f"resync {topic.market} {topic.channel}")

    def remove(self, topic: Topic) -> None:
        resyncer = self._resyncers.pop(topic)
        resyncer.scope.cancel()
        self._requests.withdraw(resyncer.ticket)
        self.freshness.remove(resyncer.subscription)
        self.session.remove(topic, self._route.context.now())

    def review(self) -> None:
        """Judge the subscriptions now, since something that bears on them has changed."""
        self._route.context.watchdog.review(self)

    def judge(self, now: Timestamp, paused: bool, slept_s: float) -> float:
        if paused := paused or self._flow.is_waiting:
            self.freshness.link.note_pause(now.clock_s, slept_s)
        self.freshness.judge(now, self._link.heard_s, backlog=self._link.backlog, paused=paused)
        self.heartbeat.hurry()
        if self._clock.is_check_due(now.clock_s):
            self._clock_suspected.notify()
        return self.freshness.expires_s

    def publish(self, now: Timestamp) -> None:
        self.freshness.publish(now)

    def close(self, fault: Fault) -> None:
        """Withdraw every subscription, or hand it to its standby."""
        self._route.context.watchdog.remove(self)
        self._notices.note_close()
        for subscription in self.session.subscriptions.values():
            self.freshness.remove(subscription)
        self.session.close(fault, self._route.context.now())

    @contextmanager
    def hold(self) -> Iterator[None]:
        """Deliver nothing for the length of the block."""
        held = self._held = trio.Event()
        try:
            yield
        finally:
            self._held = None
            held.set()

    async def run(self, greeting: tuple[str, ...]) -> None:
        for task in (self._read, self.heartbeat.ping, self._watch, self._answer, self._flow.run):
            self._nursery.start_soon(task)
        self._nursery.start_soon(self._check_clock)
        self._nursery.start_soon(self._notices.run)
        for text in greeting:
            await self._send(text)
        await self._requests.run()

    async def _read(self) -> None:
        link, flow, receive = self._link, self._flow, self.session.receive
        crowded, time_ns = self._route.context.crowded, self._route.context.dialer.network.time_ns
        watchdog, freshness = self._route.context.watchdog, self.freshness
        while True:
            frames = await link.receive()
            if self._held is not None:
                await self._held.wait()
            flow.note_read()
            if crowded:
                crowded.clear()
            # Evidence that lapsed during a pause must be withdrawn before the backlog is shown.
            watchdog.check(moment := (time_ns(), link.heard_s))
            receive(frames, *moment)
            if freshness.may_recover:
                self.review()
            if crowded:
                await flow.give_way(list(crowded))

    async def _watch(self) -> None:
        """Give up a half-open socket, and have each suspiciously silent subscription probed."""
        while True:
            due_s = await self.heartbeat.watch()
            if self.freshness.link.fault:
                continue  # The connection explains the silence, and a probe would only be late too.
            strains = [
                (strain, each)
                for each in self._resyncers.values()
                if (strain := each.silence.strain(due_s)) and each.idle
            ]
            worst = max(strain for strain, _ in strains) if strains else 0
            if worst >= (1 if self._requests.spare else 4):
                # Those that are nearly due go in the same request.
                for strain, resyncer in strains:
                    if strain >= resyncer.silence.strain_to_join:
                        resyncer.probe()

    async def _check_clock(self) -> None:
        clock, timing = self._clock, self._route.segment.timing
        while timing is not None:
            await self._clock_suspected.wait_for(lambda: clock.is_check_due(trio.current_time()))
            clock.begin_check(trio.current_time())
            await check_clock(self._route, timing, clock)
            self.review()

    async def _answer(self) -> None:
        async for text in self._replies:
            await self._send(text)

    async def _send_request(self, text: str) -> None:
        self.heartbeat.note_request()
        await self._send(text)

    async def _send(self, text: str) -> None:
        if self.session.recorder is not None:
            self.session.recorder.sent(text, self._route.context.now().ns)
        await self._link.send(text)

    def _take_control(self, message: Control, moment: Timestamp) -> None:
        match message:
            case Accepted():
                self.heartbeat.note_answer()
                self._requests.accept(message, moment)
                self._notices.note_acceptance()
            case Refused():
                self._requests.refuse(message)
            case Pong(number, lags_s):
                self.heartbeat.note_pong(number)
                if lags_s is not None:
                    self.freshness.note_relayed_lags(lags_s, moment.clock_s)
                self.freshness.may_recover |= self.freshness.link.is_in_doubt
            case Reply(text):
                # If that many are waiting, one more would tell the venue nothing new.
                with suppress(trio.WouldBlock):
                    self._reply.send_nowait(text)
            case Closing(detail):
                self._retire(excerpt(self.session.secrets.scrub(detail)))
            case _:
                raise AdapterError(
                    f"the {self._route.venue} adapter's decode gave a {type(message).__name__}, "
                    "which is not a message of venuekit.adapter"
                )

    def _doubt_books(self) -> None:
        for resyncer in self._resyncers.values():
            resyncer.silence.doubt()

    def _review_if_withheld(self) -> None:
        if self.freshness.link.is_in_doubt:
            self.review()

    def _set_stalled(self, stalled: bool) -> None:
        for resyncer in self._resyncers.values():
            resyncer.silence.restart()
        self.freshness.blocked = stalled
        self.review()

    def _pace_of(self, order: SubscriptionSpec) -> Pace | None:
        pace = self._route.segment.pace
        try:
            return pace(order.interest) if pace else None
        except Exception as error:
            name, cause = self._route.venue, excerpt(repr(error))
            log(logging.WARNING, "the %s adapter's pace raised %s, and is ignored", name, cause)
            return None
