"""Everything about a connection but its I/O: frames go in, and subscriptions publish events.

A live connection and a replay call the same methods. Whatever can change an event passes through
one of them and is recorded there, which is why a replay gives what the live run gave.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from venuekit.adapter.supplements import Supplement
from venuekit.adapter.venue import Interest, Segment
from venuekit.capture import records
from venuekit.capture.records import Record, Step
from venuekit.capture.writer import Writer
from venuekit.model.errors import VenueUnavailable
from venuekit.model.fault import Fault, fault_of
from venuekit.model.instruments import Instrument
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.candle_series import read_history
from venuekit.session.candle_subscription import CandleSubscription
from venuekit.session.connection_state import ConnectionState
from venuekit.session.dispatcher import KINDS, Dispatcher, SessionListener
from venuekit.session.freshness import Freshness
from venuekit.session.latest import TickerSubscription
from venuekit.session.recorder import Secrets, SessionRecorder
from venuekit.session.subscription import Subscription
from venuekit.session.supplements import Supplements
from venuekit.session.topic import Timestamp, Topic
from venuekit.session.values import ValueRules
from venuekit.session.whole_book import WholeBookSubscription
from venuekit.wire.frames import MESSAGE_BYTES_MAX


class Session:
    """The subscriptions of one connection. `segment` must be a guarded one.

    Its `dispatcher` takes the frames, and explains `freshness` and `defer`.
    """

    def __init__(
        self,
        opened: records.Open,
        segment: Segment,
        *,
        listener: SessionListener | None = None,
        freshness: Freshness | None = None,
        writer: Writer | None = None,
        secrets: Secrets | None = None,
        message_bytes_max: int = MESSAGE_BYTES_MAX,
        defer: Callable[[Callable[[], None]], None] | None = None,
    ) -> None:
        self.opened = opened
        self.segment = segment
        self.state = ConnectionState(segment, opened.state)
        self.freshness = freshness
        self.secrets = secrets or Secrets()
        self.supplements = Supplements(segment, opened.conn, self._record)
        self._recorder = SessionRecorder(writer, opened.conn, self.secrets) if writer else None
        self._value_rules = ValueRules(
            positive_prices=segment.positive_prices, auctions=segment.books.auctions
        )
        self.dispatcher = Dispatcher(
            opened,
            segment,
            self.state,
            self.supplements,
            listener=listener,
            freshness=freshness,
            recorder=self._recorder,
            secrets=self.secrets,
            message_bytes_max=message_bytes_max,
            defer=defer,
        )
        self.receive = self.dispatcher.receive  # Bound here, to spare each message a call.
        self._record(opened)

    @property
    def subscriptions(self) -> dict[Topic, Subscription]:
        return self.dispatcher.subscriptions

    def add(
        self,
        topic: Topic,
        interest: Interest,
        venue_topics: tuple[str, ...],
        book_levels: int,
        moment: Timestamp,
        supplements: Sequence[Supplement] = (),
        **options: Any,
    ) -> Subscription:
        """Subscribe, as the standby if the topic already has a source."""
        more = (self.segment.books, book_levels) if interest.channel == "book" else ()
        kind: Callable[..., Subscription] = KINDS[interest.channel]
        if kind is BookSubscription and self.segment.books.whole:
            kind = WholeBookSubscription
        elif kind is CandleSubscription:
            options["candles"] = self.segment.candles
        new = kind(topic, interest, venue_topics, *more, value_rules=self._value_rules, **options)
        new.heard_s = moment.clock_s
        if isinstance(new, TickerSubscription):
            self.supplements.add(new, supplements)
        if topic.source is None:
            topic.source = new
        else:
            topic.standby = new
        self.dispatcher.add(new)
        self._record(self._describe(new, moment))
        new.report(moment)
        if self.freshness:
            self.freshness.add(new, moment)
        return new

    def find(self, instrument: Instrument, channel: str) -> Subscription | None:
        found = self.dispatcher.find(channel, instrument.native)
        return found if found and found.market == instrument.market else None

    def remove(self, topic: Topic, moment: Timestamp) -> bool:
        """True if that leaves the topic with no subscription."""
        old = self.dispatcher.remove(topic)
        self._record(records.Unsubscribe(moment.ns, self.opened.conn, topic.market, topic.channel))
        return self._release(old, moment)

    def close(self, fault: Fault, moment: Timestamp) -> None:
        fault = self.secrets.scrub_fault(fault)
        self._record(records.Close(moment.ns, self.opened.conn, fault.detail, fault.reason))
        self._recorder = None  # A task that was already awake may yet bring a frame, or send one.
        for topic, subscription in self.dispatcher.close().items():
            if self._release(subscription, moment):
                topic.set_status("disconnected", fault, moment)

    def record_sent(self, text: str, moment: Timestamp) -> None:
        if self._recorder is not None:
            self._recorder.sent(text, moment.ns)

    def receive_snapshot(
        self, book: BookSubscription, url: str, body: bytes, moment: Timestamp
    ) -> None:
        """Take the reply to a book's REST request."""
        assert self.segment.books.snapshots is not None
        if self._recorder is not None:
            opened = self.opened
            self._recorder.write(
                records.Http(
                    ns=moment.ns,
                    conn=opened.conn,
                    venue=opened.venue,
                    segment=opened.segment,
                    market=book.market,
                    url=url,
                    status=200,
                    text=body.decode(errors="replace"),
                )
            )
        try:
            snapshot = self.segment.books.snapshots.decode(book.interest.instrument, body)
        except VenueUnavailable as error:
            book.step("no_snapshot", self.secrets.scrub_fault(fault_of(error)), moment)
        else:
            book.offer(replace(snapshot, venue_ns=snapshot.venue_ns or None), moment)

    def receive_history(
        self, candles: CandleSubscription, record: records.CandlesRecord, moment: Timestamp
    ) -> None:
        """Take the reply to a request for candles. Raises VenueUnavailable if it is unreadable."""
        record.why = record.why and self.secrets.scrub(record.why)
        self._record(record)
        if record.text is None:
            candles.skip(record.end_ns, record.why or "there is no history", moment)
            return
        instrument, interval = candles.interest.instrument, candles.series.interval
        rows = read_history(self.segment, instrument, interval, record.text.encode())
        candles.take_history(rows, record.start_ns, record.end_ns, moment)

    def step(
        self, subscription: Subscription, step: Step, fault: Fault | None, moment: Timestamp
    ) -> None:
        fault = fault and self.secrets.scrub_fault(fault)
        self._record(self._describe_step(subscription, step, fault, moment))
        subscription.step(step, fault, moment)

    def restore(
        self, subscription: Subscription, saved: records.Checkpoint, moment: Timestamp
    ) -> None:
        self._record(saved)
        subscription.restore(saved, moment)

    def checkpoint(self, subscription: Subscription, moment: Timestamp) -> records.Checkpoint:
        topic = subscription.topic
        saved = records.Checkpoint(moment.ns, self.opened.conn, topic.market, topic.channel)
        subscription.save(saved)
        return saved

    def describe(self, moment: Timestamp) -> Iterator[Record]:
        """The records from which a replay can build this session as it is now."""
        state = self.state.save(self.secrets)
        yield replace(self.opened, frame_number=self.dispatcher.frame_number, state=state)
        for subscription in self.subscriptions.values():
            yield self._describe(subscription, moment)
            if subscription.withheld:
                yield self._describe_step(subscription, "withhold", subscription.withheld, moment)
            yield self.checkpoint(subscription, moment)

    def _describe(self, subscription: Subscription, moment: Timestamp) -> records.Subscribe:
        topic, depth = subscription.topic, subscription.interest.depth
        record = records.Subscribe(moment.ns, self.opened.conn, topic.market, topic.channel, depth)
        record.standby = topic.standby is subscription
        record.backfills = isinstance(subscription, CandleSubscription) and subscription.backfills
        if isinstance(subscription, BookSubscription) and subscription.by_rest:
            record.book_levels = subscription.book_levels
        return record

    def _describe_step(
        self, subscription: Subscription, step: Step, fault: Fault | None, moment: Timestamp
    ) -> records.StepRecord:
        topic, (reason, detail) = subscription.topic, fault or (None, None)
        return records.StepRecord(
            moment.ns, self.opened.conn, topic.market, topic.channel, step, reason, detail
        )

    def _record(self, record: Record) -> None:
        if self._recorder is not None:
            self._recorder.write(record)

    def _release(self, subscription: Subscription, moment: Timestamp) -> bool:
        if self.freshness:
            self.freshness.remove(subscription)
        if isinstance(subscription, BookSubscription):
            subscription.retire()
        elif isinstance(subscription, TickerSubscription):
            self.supplements.remove(subscription)
        return subscription.topic.release(subscription, moment)
