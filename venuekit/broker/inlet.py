"""One channel of one market, as it comes out of Redis. No I/O.

Invariants:

- Events count only while `joined`: since a `current`, in one epoch, with no number missing.
- A book is synchronized only through a snapshot, never on the word of a status.
- What is dropped as old is not `heard`. So if we hold a false epoch or number, the channel falls
  silent, both are forgotten, and the true publisher is heard again.
"""

import math

import msgspec

from venuekit.adapter.venue import Books, Interest
from venuekit.book.chain import Checks
from venuekit.book.data import BookData
from venuekit.book.rules import Consecutive
from venuekit.book.sync import BookSync
from venuekit.broker.envelope import (
    BookEntry,
    Entry,
    QuoteEntry,
    StatusEntry,
    TickerEntry,
    TradeEntry,
    read_envelope,
)
from venuekit.connection.book_subscription import BookSubscription
from venuekit.connection.subscription import Subscription
from venuekit.connection.topic import Moment, Topic, Why
from venuekit.model.events import Quote, State, Ticker, Trade


class _RelayedBook(BookSubscription):
    def __init__(self, topic: Topic, interest: Interest) -> None:
        super().__init__(topic, interest, (), Books(sequence=Consecutive()), 0)
        # The envelope's numbers are what is checked. The venue's ids only pass through.
        self.sync = BookSync(Checks(rule=None))


class Inlet:
    """`heard_s` is when the publisher was last heard, or when we began to listen."""

    def __init__(self, topic: Topic, now_s: float, levels_needed: int = 0) -> None:
        self.topic = topic
        self.levels_needed = levels_needed
        self.joined = False
        self.heard_s = now_s
        self.asked_s = -math.inf
        self.unreadable = 0
        self._epoch = self._sequence = 0
        self._levels: int | None = None

    def receive(self, data: bytes, moment: Moment) -> None:
        try:
            envelope = read_envelope(data)
        except ValueError as error:
            self._cannot_read(str(error), moment)
            return
        epoch, sequence, events = envelope.epoch, envelope.sequence, envelope.events
        if (epoch, sequence) < (self._epoch, self._sequence):
            return
        self.heard_s = moment.clock_s
        is_same, missed = epoch == self._epoch, sequence - len(events) - self._sequence
        if is_same and missed < 0:
            events, missed = events[-missed:], 0
        self._epoch, self._sequence = epoch, sequence
        if self.joined and (missed or not is_same):
            lost = f"{missed} events were lost in Redis" if is_same else "the publisher began anew"
            self._break(("gap", lost), moment)
        for entry in events:
            # A trade stands alone, so none is thrown away for want of those before it.
            if self.joined or type(entry) is TradeEntry:
                self._apply(entry, moment)
        if envelope.current and not self.joined:
            self.joined, self._levels = True, envelope.book_levels
            for entry in envelope.current:
                if self.joined:
                    self._apply(entry, moment)

    def lose(self, state: State, why: Why | None, moment: Moment) -> None:
        """The publisher is out of reach. Whoever speaks next is believed, whatever its epoch."""
        self.joined, self.asked_s = False, -math.inf
        self._epoch = self._sequence = 0
        self._announce(state, why, moment)

    def _break(self, why: Why, moment: Moment) -> None:
        self.joined = False
        self._announce("synchronizing", why, moment)

    def _cannot_read(self, cause: str, moment: Moment) -> None:
        self.unreadable += 1
        self._break(("unreadable", f"a message in Redis cannot be read: {cause}"), moment)

    def _announce(self, state: State, why: Why | None, moment: Moment) -> None:
        topic = self.topic
        if topic.source is not None:
            topic.release(topic.source, moment)
        if topic.status.state != "ended":
            topic.set_status(state, why, moment)

    def _apply(self, entry: Entry, moment: Moment) -> None:
        topic, channel = self.topic, self.topic.channel
        if topic.status.state == "ended":
            return
        if isinstance(entry, BookEntry) and channel == "book":
            self._apply_book(entry, moment)
        elif isinstance(entry, StatusEntry):
            if entry.state != "synchronized":
                self._announce(entry.state, entry.why, moment)
            elif channel != "book":
                self._trust(moment)
        elif isinstance(entry, TradeEntry) and channel == "trades":
            self._trust(moment)._hear(*moment)
            if not topic.has_traded(entry.id):  # A successor may repeat what we have.
                topic.note_trade(entry.id)
                fields = entry.id, entry.price, entry.size, entry.side, entry.venue_ns
                topic.publish(Trade(topic.market, *fields, *moment))
        elif isinstance(entry, TickerEntry) and channel == "ticker":
            self._replace(Ticker, entry, moment)
        elif isinstance(entry, QuoteEntry) and channel == "quotes":
            self._replace(Quote, entry, moment)
        else:
            self._cannot_read(f"it does not belong on the {channel} channel", moment)

    def _apply_book(self, entry: BookEntry, moment: Moment) -> None:
        topic = self.topic
        if topic.source is None:
            # Checked here and not only on subscribing, since a successor may keep fewer.
            needed = max([self.levels_needed, *(sink.depth or 0 for sink in topic.sinks)])
            if self._levels is not None and self._levels < needed:
                why = f"its publisher keeps {self._levels} levels; run it with --depth {needed}"
                self._announce("disconnected", ("refused", why), moment)
                return
            if not entry.snapshot:
                self._break(("gap", "an update came before its snapshot"), moment)
                return
            topic.source = _RelayedBook(topic, self._interest())
        book = topic.source
        data = BookData("", entry.bids, entry.asks, entry.sequence, entry.venue_ns, entry.snapshot)
        book.receive(data, *moment)
        if not book.trusted:
            self._break(book.fault or (None, None), moment)

    def _replace(self, kind: type[Ticker | Quote], entry: Entry, moment: Moment) -> None:
        self._trust(moment)._hear(*moment)
        fields = msgspec.structs.asdict(entry)
        event = kind(self.topic.market, **fields, recv_ns=moment.ns, clock_s=moment.clock_s)
        self.topic.latest = event
        self.topic.publish(event)

    def _trust(self, moment: Moment) -> Subscription:
        if (source := self.topic.source) is None:
            source = self.topic.source = Subscription(self.topic, self._interest(), ())
            source.step("accept", None, moment)
        return source

    def _interest(self) -> Interest:
        assert self.topic.instrument is not None
        return Interest(self.topic.instrument, self.topic.channel)
