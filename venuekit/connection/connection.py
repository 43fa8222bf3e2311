"""One open connection: its session, and the tasks that drive it. See this package's docstring."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from venuekit.adapter.messages import Accepted, Closing, Control, Pong, Refused, Reply
from venuekit.adapter.venue import Admission
from venuekit.capture.records import Open
from venuekit.connection.backpressure import Backpressure
from venuekit.connection.clock_check import check_clock_when_asked
from venuekit.connection.notices import NoticeBackoff, NoticeSubscriber
from venuekit.connection.pinger import Pinger
from venuekit.connection.reader import FrameReader
from venuekit.connection.requester import Requester
from venuekit.connection.resyncer import Resyncer
from venuekit.connection.route import Route, SubscriptionSpec
from venuekit.connection.sender import Sender
from venuekit.connection.supplementer import Supplementer
from venuekit.connection.watchdog import Watchdog
from venuekit.model.errors import AdapterError, excerpt
from venuekit.model.fault import Fault
from venuekit.session.evidence import LinkEvidence
from venuekit.session.freshness import Freshness
from venuekit.session.recorder import Secrets
from venuekit.session.session import Session
from venuekit.session.topic import Timestamp, Topic
from venuekit.wire.links import Link


class Connection:
    """A market-data connection. Its tasks end together when one raises VenueUnavailable.

    `dialed_s` is when we began to open it. `retire` is called when it should be replaced while it
    still works, and `end_topic` when the venue refuses a topic for good.
    """

    def __init__(
        self,
        route: Route,
        link: Link,
        nursery: trio.Nursery,
        admission: Admission,
        *,
        dialed_s: float,
        retire: Callable[[str], None],
        end_topic: Callable[[Topic, Fault], None],
        notice_backoff: NoticeBackoff,
    ) -> None:
        context, segment, secrets = route.context, route.segment, Secrets(admission.secrets)
        self.end_topic = end_topic
        self._route = route
        self._nursery = nursery
        self._greeting = (*admission.greeting, *segment.greeting)
        self._retire = retire
        self._resyncers: dict[Topic, Resyncer] = {}
        evidence = LinkEvidence(segment.heartbeat, context.lag_s_max, dialed_s)
        clock = context.clocks[route.venue]
        self.freshness = Freshness(
            segment, evidence, clock, context.lag_s_max, lambda *step: self.session.step(*step)
        )
        conn, url = next(context.connection_ids), secrets.scrub(admission.url or route.url)
        opened = Open(
            ns=context.now().ns, conn=conn, venue=route.venue, segment=segment.name, url=url
        )
        self.session: Session = Session(
            opened,
            segment,
            listener=self,
            freshness=self.freshness,
            writer=context.writer,
            secrets=secrets,
            message_bytes_max=context.message_bytes_max,
        )
        self._sender = Sender(
            link,
            route.address.messages,
            lambda text: self.session.record_sent(text, context.now()),
            route.stamp,
        )
        self._backpressure = Backpressure(link, self._set_blocked)
        self.reader = FrameReader(link, self.session, self._backpressure, context, self.review)
        self.pinger = Pinger(
            link, self._backpressure, segment.heartbeat, self._sender, evidence, self._on_pong_frame
        )
        self._requester = Requester(route, self.session, self._sender, retire)
        self._notices = NoticeSubscriber(route, self._requester, notice_backoff)
        self._supplementer = Supplementer(route, self.session.supplements, self._requester)
        ask_for_check, self._clock_checks = trio.open_memory_channel[None](0)
        self._watchdog = Watchdog(
            link,
            self.freshness,
            self._backpressure,
            self.pinger,
            self._requester,
            self._resyncers.values(),
            ask_for_check,
        )

    @property
    def behind_since_s(self) -> float | None:
        return self.freshness.behind_since_s

    @property
    def round_trip_s(self) -> float | None:
        """That of the last ping. Until there is one, the first subscription stands in for it."""
        measured_s = self.freshness.link.round_trip_s
        return self._requester.first_round_trip_s if measured_s is None else measured_s

    async def run(self) -> None:
        for task in (self.reader, self.pinger, self._watchdog, self._sender, self._notices):
            self._nursery.start_soon(task.run)
        self._nursery.start_soon(self._backpressure.run)
        self._nursery.start_soon(self._supplementer.run)
        self._nursery.start_soon(
            check_clock_when_asked, self._route, self._clock_checks, self.review
        )
        for text in self._greeting:
            await self._sender.send(text)
        await self._requester.run()

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Have the feed's trust timer judge this connection for the length of the block."""
        self._route.context.trust_timer.add(self._watchdog)
        try:
            yield
        finally:
            self._route.context.trust_timer.remove(self._watchdog)

    def add(self, topic: Topic, spec: SubscriptionSpec) -> None:
        resyncer = self._resyncers[topic] = Resyncer(
            topic,
            spec,
            self._route,
            self.session,
            self._requester,
            self._backpressure,
            self.end_topic,
        )
        self._notices.add(spec.interest)
        self._supplementer.add(resyncer.subscription)
        # A failed nursery closes a turn before the supervisor hears of it and tries again.
        if not self._nursery.cancel_scope.cancel_called:
            self._nursery.start_soon(resyncer.run, name=f"resync {topic.market} {topic.channel}")

    def remove(self, topic: Topic) -> None:
        self._resyncers.pop(topic).stop()
        self.session.remove(topic, self._route.context.now())

    def review(self) -> None:
        """Judge the subscriptions now, since something that bears on them has changed."""
        self._route.context.trust_timer.review(self._watchdog)

    def close(self, fault: Fault) -> None:
        """Withdraw every subscription, or hand it to its standby."""
        self._route.context.trust_timer.remove(self._watchdog)
        self._notices.note_close()
        self.session.close(fault, self._route.context.now())

    # The session calls these three, and `end_topic`.

    def take_control(self, message: Control, now: Timestamp) -> None:
        match message:
            case Accepted():
                self._requester.accept(message, now)
                self._notices.note_acceptance()
            case Refused():
                self._requester.refuse(message)
            case Pong(number, lags_s):
                self.freshness.note_pong(number, lags_s, trio.current_time())
            case Reply(text):
                self._sender.reply(text)
            case Closing(detail):
                self._retire(excerpt(self.session.secrets.scrub(detail)))
            case _:
                raise AdapterError(
                    f"the {self._route.venue} adapter's decode gave a {type(message).__name__}, "
                    "which is not a message of venuekit.adapter"
                )

    def read_notices(self, frame: bytes) -> None:
        self._notices.read(frame)

    def doubt_books(self) -> None:
        for resyncer in self._resyncers.values():
            resyncer.staleness.doubt(trio.current_time())

    def _on_pong_frame(self) -> None:
        if self.freshness.link.is_in_doubt:
            self.review()

    def _set_blocked(self, blocked: bool) -> None:
        for resyncer in self._resyncers.values():
            resyncer.staleness.restart(trio.current_time())
        self.freshness.blocked = blocked
        self.review()
