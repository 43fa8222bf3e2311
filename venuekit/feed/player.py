"""Playing records into sessions, as the live run drove them. No I/O."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any

import httpx
import msgspec

from venuekit.adapter.discovery import Plugins
from venuekit.adapter.guard import guard_segment
from venuekit.adapter.messages import CandleData, LiquidationData, Message
from venuekit.adapter.venue import Interest, Venue
from venuekit.book.chain import ChainBroken
from venuekit.capture import records
from venuekit.capture.lines import encode_record
from venuekit.connection.route import describe_status
from venuekit.model.catalog import Catalog
from venuekit.model.errors import AdapterError, VenueUnavailable
from venuekit.model.events import ALL_CHANNELS, Channel, Level
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.model.intervals import interval_of
from venuekit.model.names import parse_name
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.candle_subscription import CandleSubscription
from venuekit.session.latest import TickerSubscription, read_figures
from venuekit.session.session import Session
from venuekit.session.subscription import Subscription
from venuekit.session.topic import Timestamp, Topic
from venuekit.wire.frames import Binary

_decode = msgspec.json.Decoder(records.Record).decode


class InvalidRecord(Exception):
    """A record makes no sense where it stands."""


@lru_cache(maxsize=4096)
def canonical(market: str) -> str:
    return str(parse_name(market))


def read_instrument(record: records.InstrumentRecord) -> Instrument:
    record.market = canonical(record.market)
    try:
        return record.instrument()
    except (ValueError, OverflowError) as error:
        raise InvalidRecord(str(error)) from None


def continues(before: records.Header | None, header: records.Header) -> bool:
    """Whether a file is the next part of the same recording."""
    if before is None or before.part is None:
        return False
    return (header.recording, header.part) == (before.recording, before.part + 1)


def _try_checksum(session: Session, instrument: Instrument) -> None:
    """A checksum may need `extra`, which only the adapter can judge."""
    if checksum := session.segment.books.checksum:
        side = [Level(Decimal(1), Decimal(1))]
        try:
            checksum.compute(instrument, side, side)
        except ChainBroken as error:
            raise InvalidRecord(
                f"the `instrument` record of {instrument.market} does not give its checksum what "
                f"it needs ({error.fault.detail}). Mend its `extra`."
            ) from None


class Player:
    """The sessions of a replay. `topic` finds or makes the topic of a market and a channel.

    Other recorders keep candles and liquidations with no `subscribe` record. These are played only
    for a market and a channel of which `is_wanted` is true.
    """

    def __init__(
        self,
        adapters: Plugins[Venue],
        topic: Callable[[str, Channel], Topic],
        is_wanted: Callable[[str, str], bool] = lambda market, channel: False,
    ) -> None:
        self._is_wanted = is_wanted
        self.recorded_channels: set[str] = set()
        self._by_symbol: dict[tuple[str, str | None, str], Instrument] = {}
        self.catalog = Catalog()
        self.ns = 0
        self._adapters = adapters
        self._topic = topic
        self._instruments: dict[str, Instrument] = {}
        self._sessions: dict[int, Session] = {}
        self._header: records.Header | None = None
        self._skipping = False
        # The later messages of a frame that has several. Call each before the next `play`.
        self.unplayed: deque[Callable[[], None]] = deque()
        self._plays: dict[type, Callable[[Any], None]] = {
            records.Open: self._open,
            records.Subscribe: self._subscribe_as_recorded,
            records.Unsubscribe: self._unsubscribe,
            records.Http: self._http,
            records.CandlesRecord: self._candles,
            records.Close: self._close,
            records.StatusRecord: self._status,
            records.StepRecord: self._step,
            records.FiguresRecord: self._figures,
            records.Checkpoint: self._checkpoint,
        }

    @property
    def now(self) -> Timestamp:
        return Timestamp(self.ns, self.ns / 1e9)

    @property
    def is_skipping(self) -> bool:
        """Whether it is amid the records with which a part restates what it already knows."""
        return self._skipping

    def describe(self, topics: Iterable[Topic], moment: Timestamp) -> Iterator[records.Record]:
        """The records that bring another player to this one's state, as of `moment`."""
        # Each is encoded and decoded, since a record that is made to be written holds text.
        for instrument in self._instruments.values():
            yield _decode(encode_record(records.InstrumentRecord.of(instrument)))
        described: list[records.Record] = [describe_status(x) for x in topics if x.source is None]
        for session in self._sessions.values():
            described += session.describe(moment)
        for record in described:
            yield msgspec.structs.replace(_decode(encode_record(record)), ns=moment.ns)

    def end(self) -> None:
        """Close the connections, because their recording has ended."""
        for conn in list(self._sessions):
            self._sessions.pop(conn).close(Fault("closed", "its recording has ended"), self.now)

    def play(self, record: records.Header | records.Record) -> None:
        if type(record) is records.Recv:
            self.ns = ns = record.ns
            frame = Binary(record.base64 or b"") if record.text is None else record.text.encode()
            session = self._sessions.get(record.conn) or self._session(record.conn)
            session.receive((frame,), ns, ns / 1e9)
        elif isinstance(record, records.Header):
            self._begin_file(record)
        elif isinstance(record, records.InstrumentRecord):
            self._define(read_instrument(record))
        elif isinstance(record, records.Cut):
            self._header = None  # The next part does not follow on, so its checkpoints are played.
        elif self._skipping:
            self._skipping = not isinstance(record, records.Begin)
        elif play := self._plays.get(type(record)):
            self.ns = record.ns
            play(record)

    def _begin_file(self, header: records.Header) -> None:
        before, self._header = self._header, header
        # The next part of the same recording begins by repeating the state that we are in.
        self._skipping = continues(before, header)
        if not self._skipping:
            self.recorded_channels.clear()
            self.end()

    def _define(self, instrument: Instrument) -> None:
        self._instruments[instrument.market] = instrument
        self._by_symbol[instrument.venue, instrument.segment, instrument.native] = instrument
        self.catalog.add(instrument)
        for session in self._sessions.values():
            for channel in ALL_CHANNELS:
                if found := session.find(instrument, channel):
                    if channel == "book":
                        _try_checksum(session, instrument)
                    found.topic.instrument = instrument

    def _session(self, conn: int) -> Session:
        try:
            return self._sessions[conn]
        except KeyError:
            raise InvalidRecord(f"connection {conn} has no `open` record before it") from None

    def _open(self, record: records.Open) -> None:
        venue = self._adapters.get(record.venue)
        segment = next((s for s in venue.segments if s.name == record.segment), None)
        if segment is None:
            names = ", ".join(str(each.name) for each in venue.segments)
            raise InvalidRecord(
                f"the segment {record.segment} is not one of {venue.name}'s: {names}"
            )
        if record.conn in self._sessions:
            self._close(records.Close(record.ns, record.conn))
        try:
            guarded = guard_segment(venue.name, segment)
            self._sessions[record.conn] = Session(record, guarded, defer=self.unplayed.append)
        except msgspec.ValidationError as error:
            raise InvalidRecord(f"its `state` is not the {venue.name} adapter's: {error}") from None
        self._sessions[record.conn].dispatcher.on_decoded = partial(
            self._subscribe_if_wanted, record
        )

    def _subscribe_if_wanted(self, opened: records.Open, messages: Sequence[Message]) -> None:
        for message in messages:
            if type(message) is CandleData:
                channel = f"candles:{message.interval}"
            elif type(message) is LiquidationData:
                channel = "liquidations"
            else:
                continue
            instrument = self._by_symbol.get((opened.venue.lower(), opened.segment, message.symbol))
            if instrument is None or channel in self.recorded_channels:
                continue
            is_taken = any(each.find(instrument, channel) for each in self._sessions.values())
            if not is_taken and self._is_wanted(instrument.market, channel):
                self._subscribe(records.Subscribe(self.ns, opened.conn, instrument.market, channel))

    def _subscribe_as_recorded(self, record: records.Subscribe) -> None:
        self.recorded_channels.add(record.channel.lower())
        self._subscribe(record)

    def _close(self, record: records.Close) -> None:
        if session := self._sessions.pop(record.conn, None):
            session.close(Fault(record.cause, record.reason or "the connection closed"), self.now)

    def _subscribe(self, record: records.Subscribe) -> None:
        session, market = self._session(record.conn), canonical(record.market)
        channel = next((each for each in ALL_CHANNELS if each == record.channel.lower()), None)
        if channel is None or (interval_of(channel) and session.segment.candles is None):
            return
        if (instrument := self._instruments.get(market)) is None:
            raise InvalidRecord(f"{market} has no `instrument` record before it")
        if channel == "book":
            _try_checksum(session, instrument)
        topic = self._topic(market, channel)
        topic.instrument = instrument
        for other in self._sessions.values():
            if topic in other.subscriptions and (other is session or not record.standby):
                other.remove(topic, self.now)
        interest = Interest(instrument, channel, record.depth)
        topics: tuple[str, ...] = ()
        candles = session.segment.candles if interest.interval else None
        if not (candles and interest.interval in candles.polled):
            with suppress(AdapterError):  # They serve only to trace unreadable frames.
                topics = tuple(session.segment.topics(interest))
        options = {"backfills": record.backfills} if candles else {}
        supplements = session.segment.supplements_of(interest)
        session.add(
            topic, interest, topics, record.book_levels or 0, self.now, supplements, **options
        )

    def _unsubscribe(self, record: records.Unsubscribe) -> None:
        found = self._subscription(record.conn, record.market, record.channel.lower())
        if found is None:
            return
        alone = self._sessions[record.conn].remove(found.topic, self.now)
        if alone and found.topic.status.state != "ended":
            found.topic.set_status("disconnected", Fault("closed", "it was unsubscribed"), self.now)

    def _subscription(self, conn: int, market: str, channel: str) -> Subscription | None:
        instrument = self._instruments.get(canonical(market))
        return self._session(conn).find(instrument, channel) if instrument else None

    def _http(self, record: records.Http) -> None:
        if record.market is None:
            return
        for conn in self._sessions if record.conn is None else [record.conn]:
            book = self._subscription(conn, record.market, "book")
            if not (isinstance(book, BookSubscription) and book.by_rest):
                continue
            session = self._sessions[conn]
            if record.status == 200:
                book.sync.expect(self._limit_of(book, session, record.url))
                session.receive_snapshot(book, record.url, record.text.encode(), self.now)
            else:
                detail = f"no snapshot: HTTP {record.status}"
                book.step("no_snapshot", Fault("refused", detail), self.now)

    def _candles(self, record: records.CandlesRecord) -> None:
        found = self._subscription(record.conn, record.market, record.channel)
        if isinstance(found, CandleSubscription):
            with suppress(VenueUnavailable):  # The live run's verdict is the next record.
                self._sessions[record.conn].receive_history(found, record, self.now)

    def _limit_of(self, book: BookSubscription, session: Session, url: str) -> int:
        """How many levels were asked for, which decides whether a side is complete."""
        snapshots = session.segment.books.snapshots
        assert snapshots is not None
        instrument, depths = book.interest.instrument, session.segment.books.depths
        try:
            asked = httpx.URL(url)
        except httpx.InvalidURL:
            asked = httpx.URL()
        # The parameter that holds the limit is the one that changes with it.
        with suppress(AdapterError):  # The adapter may know only its own depths.
            one, two = (snapshots.request(instrument, n).params for n in (1, 2))
            for name in (name for name in one if one[name] != two.get(name)):
                if asked.params.get(name, "").isdecimal():
                    return int(asked.params[name])
        # Or it is in the path, which then fits one limit alone.
        paths = {n: snapshots.request(instrument, n).path for n in (snapshots.probe_limit, *depths)}
        if len(limits := [n for n, path in paths.items() if asked.path.endswith(path)]) == 1:
            return limits[0]
        # Unknown, so take any side to be cut short unless the subscription says otherwise.
        return book.interest.depth or 1

    def _status(self, record: records.StatusRecord) -> None:
        topic = self._topic(canonical(record.market), record.channel)
        # Only a subscription can vouch for a book, whatever a file says.
        if record.state != "synchronized" and (topic.source is None or record.state == "ended"):
            topic.set_status(record.state, Fault(record.reason, record.detail or ""), self.now)

    def _step(self, record: records.StepRecord) -> None:
        if found := self._subscription(record.conn, record.market, record.channel):
            detail = record.detail or ""
            found.step(record.step, record.reason and Fault(record.reason, detail), self.now)

    def _figures(self, record: records.FiguresRecord) -> None:
        found = self._subscription(record.conn, record.market, "ticker")
        if isinstance(found, TickerSubscription):
            try:
                found.supplement(read_figures(record.ticker), self.now)
            except msgspec.ValidationError as error:
                raise InvalidRecord(str(error)) from None

    def _checkpoint(self, record: records.Checkpoint) -> None:
        if found := self._subscription(record.conn, record.market, record.channel):
            try:
                found.restore(record, self.now)
            except msgspec.ValidationError as error:
                raise InvalidRecord(str(error)) from None
