"""Taking a connection's frames to its subscriptions, by the fast path or the decoder. No I/O."""

import logging
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any, Protocol, get_args

from msgspec.structs import replace

from venuekit.adapter.guard import GuardedRule
from venuekit.adapter.messages import (
    CandleData,
    ChecksumData,
    Control,
    FrameNumber,
    Interruption,
    Message,
    SharedData,
    StatusData,
    TickerData,
)
from venuekit.adapter.venue import Segment
from venuekit.book.data import BookData
from venuekit.book.ladder import FastPath
from venuekit.capture import records
from venuekit.model.errors import AdapterError, VenueUnavailable, excerpt
from venuekit.model.events import Reason
from venuekit.model.fault import Fault, fault_of
from venuekit.model.intervals import CANDLE_CHANNELS
from venuekit.model.log import log
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.candle_subscription import CandleSubscription
from venuekit.session.connection_state import ConnectionState
from venuekit.session.freshness import STARTING_S, Freshness
from venuekit.session.latest import QuoteSubscription, TickerSubscription
from venuekit.session.recorder import Secrets, SessionRecorder
from venuekit.session.state import LIVE
from venuekit.session.subscription import LiquidationSubscription, Subscription, TradeSubscription
from venuekit.session.supplements import Supplements
from venuekit.session.topic import Timestamp, Topic
from venuekit.wire.frames import Binary

KINDS: dict[str, type[Subscription]] = {
    "book": BookSubscription,
    "trades": TradeSubscription,
    "quotes": QuoteSubscription,
    "ticker": TickerSubscription,
    "liquidations": LiquidationSubscription,
    **dict.fromkeys(CANDLE_CHANNELS.values(), CandleSubscription),
}
_WITH_NOTICES = (TickerData, Interruption)
_WORD = re.compile(r"[\w/-]+")
_MAYBE_LOST: Fault = Fault(
    "unreadable", "a message that could not be read may have been this book's"
)
_UNNUMBERED: Fault = Fault("unreadable", "a book's message has no frame number")
_SPEED = re.compile(r"\d+m?s")


class SessionListener(Protocol):
    """The live connection, for what a session cannot act on by itself. A replay has none."""

    @property
    def end_topic(self) -> Callable[[Topic, Fault], None]:
        """Called for a topic that the venue says it has ended."""

    def take_control(self, message: Control, now: Timestamp, /) -> None:
        """Take an acknowledgement, a refusal, a pong or the like."""

    def read_notices(self, frame: bytes, /) -> None:
        """Look for a notice in a frame that holds a ticker, an empty book or no message."""

    def doubt_books(self) -> None:
        """A frame could not be read, and it may have been any book's."""


class Dispatcher:
    """Gives each message of a connection to the subscription that it is for.

    On a live connection, `freshness` sees each message before it is recorded and applied, so that
    any step that it takes comes first in the recording too. In a replay, `defer` is given a call
    for each message of a frame after its first, so that they can be played one at a time.
    """

    def __init__(
        self,
        opened: records.Open,
        segment: Segment,
        state: ConnectionState,
        supplements: Supplements,
        *,
        listener: SessionListener | None,
        freshness: Freshness | None,
        recorder: SessionRecorder | None,
        secrets: Secrets,
        message_bytes_max: int,
        defer: Callable[[Callable[[], None]], None] | None,
    ) -> None:
        self.subscriptions: dict[Topic, Subscription] = {}
        self.unreadable = 0
        # A replay may subscribe here, to what a recording holds with no record of a subscription.
        self.on_decoded: Callable[[Sequence[Message]], None] | None = None
        self._venue, self._segment, self._state = opened.venue, segment, state
        self._supplements, self._freshness, self._listener = supplements, freshness, listener
        self._recorder, self._secrets = recorder, secrets
        self._message_bytes_max, self._defer = message_bytes_max, defer
        self._prepared: tuple[bytes, Sequence[Message]] | None = None
        # The subscriptions by the venue's symbol: for each channel, and each type of message.
        self._by_channel: dict[str, dict[str, Subscription]] = {each: {} for each in KINDS}
        self._by_type = {
            kind.data_type: self._by_channel[channel]
            for channel, kind in KINDS.items()
            if kind is not CandleSubscription
        }
        books, positive = segment.books, segment.positive_prices
        rule = books.sequence
        self._fast_path = FastPath(
            self._by_channel,
            rule.declared if isinstance(rule, GuardedRule) else rule,
            books.levels,
            books.templates,
            positive,
            layouts=segment.layouts,
            live=LIVE,
            timed=segment.timing.channels if segment.timing and freshness else (),
            starting_s=STARTING_S,
        )
        self._fast_path.frame_number = opened.frame_number
        self._baseline_s: float | None = None  # That of the fast path's `offset_s_max`.
        self._missed = 0

    @property
    def fast_path_miss_rate(self) -> float | None:
        """The share of frames for trusted subscriptions that needed `decode`, snapshots aside."""
        frames = self._missed + self._fast_path.taken
        return self._missed / frames if frames else None

    @property
    def frame_number(self) -> int | None:
        """The last frame's number, where the venue numbers them."""
        return self._fast_path.frame_number

    def add(self, new: Subscription) -> None:
        self.subscriptions[new.topic] = new
        self._by_channel[new.interest.channel][new.interest.instrument.native] = new

    def find(self, channel: str, symbol: str) -> Subscription | None:
        return self._by_channel.get(channel, {}).get(symbol)

    def remove(self, topic: Topic) -> Subscription:
        old = self.subscriptions.pop(topic)
        self._by_channel[topic.channel].pop(old.interest.instrument.native, None)
        return old

    def close(self) -> dict[Topic, Subscription]:
        """Deliver and record nothing more. Returns the subscriptions that there were."""
        self._recorder = None
        held, self.subscriptions = self.subscriptions, {}
        for by_symbol in self._by_channel.values():
            by_symbol.clear()
        return held

    def prepare(self, frame: bytes) -> Iterator[None]:
        """Do in short steps most of the work of receiving a large frame. It changes no book."""
        if self._segment.unwrap is not None and type(frame) is Binary:
            return
        yield
        try:
            messages: Any = self._state.decode(frame)
        except VenueUnavailable:
            return  # `receive` will report it.
        yield
        for message in messages:
            by_symbol = self._by_type.get(type(message))
            book = by_symbol.get(message.symbol) if by_symbol else None
            if isinstance(book, BookSubscription) and message.snapshot:
                yield from book.sync.preload(message)
        self._prepared = frame, messages

    def receive(self, frames: Sequence[bytes], ns: int, clock_s: float) -> None:
        """Take a batch of frames: by the fast path where it can, and otherwise by the decoder."""
        moment, fast_path = (ns, clock_s), self._fast_path
        if (freshness := self._freshness) and freshness.clock.baseline_s is not self._baseline_s:
            self._baseline_s = freshness.clock.baseline_s
            fast_path.offset_s_max = freshness.offset_s_max
        if self._recorder is not None:
            self._recorder.receive(frames, moment, fast_path, self._decode)
            return
        at = 0
        while (at := fast_path.run(frames, at, moment)) < len(frames):
            self._decode(frames[at], moment)
            at += 1

    def _decode(self, frame: bytes, moment: tuple[int, float]) -> None:
        segment, text, failure = self._segment, frame, None
        messages: Any
        try:
            if segment.unwrap is not None and type(frame) is Binary:
                text = b""  # If it stays wrapped, nobody can tell what is in it.
                text = segment.unwrap(frame, self._message_bytes_max)
            if self._prepared is not None and self._prepared[0] is frame:
                (_, messages), self._prepared = self._prepared, None
            else:
                messages = self._state.decode(text)
        except VenueUnavailable as error:
            messages, failure = [], error
        if self.on_decoded is not None:
            self.on_decoded(messages)
        hole = None
        if segment.books.numbered_frames:
            messages, hole = self._count(messages)
        may_be_notice = _may_hold_notice(messages[0]) if messages else failure is None
        if may_be_notice and self._listener is not None:
            self._listener.read_notices(text)
        missed = False
        for at, message in enumerate(messages):
            if (by_symbol := self._by_type.get(type(message))) is None:
                continue
            if message.venue_ns == 0:  # A placeholder for a time that the venue does not know.
                messages[at] = replace(message, venue_ns=None)
            if (subscription := by_symbol.get(message.symbol)) is None:
                continue
            if self._freshness is not None:
                self._freshness.inspect(subscription, message, moment)
            missed = missed or (subscription.trusted and not getattr(message, "snapshot", False))
        self._missed += missed
        if self._recorder is not None:
            self._recorder.decoded(frame, text, moment[0])
        if failure is not None:
            self._cannot_read(text, failure, Timestamp(*moment))
        if hole is not None:
            now = Timestamp(*moment)
            for each in self._withdraw(hole, KINDS, now):
                each.note_hole(hole, now)
        if self._defer is not None and len(messages) > 1:
            for message in messages[1:]:
                self._defer(partial(self._take, [message], moment))
            messages = messages[:1]
        self._take(messages, moment)

    def _take(self, messages: Sequence[Any], moment: tuple[int, float]) -> None:
        for message in messages:
            if self._fast_path.take(message, moment):
                continue
            if (by_symbol := self._by_type.get(type(message))) is not None:
                if (subscription := by_symbol.get(message.symbol)) is not None:
                    subscription.receive(message, *moment)
            else:
                self._take_other(message, Timestamp(*moment))

    def _count(self, messages: Sequence[Any]) -> tuple[Sequence[Any], Fault | None]:
        """Take a frame's number. Returns the messages to go on with, and any hole before them."""
        if not messages or type(messages[0]) is not FrameNumber:
            books = self._segment.books
            is_checked = books.sequence or books.checksum or books.whole
            if is_checked or not any(type(each) is BookSubscription.data_type for each in messages):
                return messages, None
            return [], _UNNUMBERED
        last, number = self._fast_path.frame_number, messages[0].number
        self._fast_path.frame_number = number
        if last is None or number == last + 1:
            return messages[1:], None
        if number == last:  # It is a repeat.
            return [], None
        # A lower number is a late frame or a new count, and only the frames after it can tell.
        hole: Fault = Fault("gap", f"the connection's message {number} came after {last}")
        return messages[1:] if number > last else [], hole

    def _withdraw(
        self, fault: Fault, channels: Collection[str], moment: Timestamp
    ) -> Iterator[Subscription]:
        """Yield the subscriptions to tell of a fault, once no call would trust any of them."""
        affected = [each for each in self.subscriptions.values() if each.topic.channel in channels]
        for each in affected:
            if each.topic.source is each and each.topic.synchronized:
                each.topic.change_status("synchronizing", fault, moment)
        for each in affected:
            if self.subscriptions.get(each.topic) is each:  # Unless a handler has ended it.
                yield each

    def _take_other(self, message: Any, moment: Timestamp) -> None:
        if type(message) is CandleData:
            by_symbol = self._by_channel.get(f"candles:{message.interval}", {})
            if (candles := by_symbol.get(message.symbol)) is not None:
                candles.receive(message, *moment)
        elif type(message) is StatusData:
            self._take_status(message, moment)
        elif type(message) is SharedData:
            self._supplements.take_message(message, moment)
        elif type(message) is ChecksumData:
            book = self._by_type[BookSubscription.data_type].get(message.symbol)
            if isinstance(book, BookSubscription):
                book.verify(message.checksum, moment)
        elif type(message) is Interruption:
            fault = self._told_fault(message.reason, message.detail)
            for each in self._withdraw(fault, message.channels, moment):
                if message.resumes:
                    each.suspend(fault, moment)
                else:
                    each.step("lose", fault, moment)
        elif type(message) is FrameNumber:
            raise AdapterError(
                f"the {self._venue} adapter's decode gave a FrameNumber out of place. It "
                "must be a frame's first message, and the books must declare `numbered_frames`"
            )
        elif self._listener is not None:
            self._listener.take_control(message, moment)

    def _told_fault(self, told: str | None, detail: str) -> Fault:
        """A fault in the venue's words, whose reason may not be one of ours."""
        reason = next((each for each in get_args(Reason) if each == told), None)
        words = [detail] if reason else filter(None, (told, detail))
        return Fault(reason or "unreachable", excerpt(self._secrets.scrub(": ".join(words)), 400))

    def _take_status(self, status: StatusData, moment: Timestamp) -> None:
        if (found := self.find(status.channel, status.symbol)) is None:
            return
        if status.state == "synchronized":
            found.resume(moment)
            return
        fault = self._told_fault(status.reason, status.detail)
        found.suspend(fault, moment)
        if status.state == "ended" and found.topic in self.subscriptions and self._listener:
            self._listener.end_topic(found.topic, fault)

    def _cannot_read(self, frame: bytes, error: VenueUnavailable, moment: Timestamp) -> None:
        """Withdraw the subscriptions that the frame names; if it names none, doubt them all."""
        fault = self._secrets.scrub_fault(fault_of(error))
        self.unreadable += 1
        if self.unreadable.bit_count() == 1:  # Ever more rarely, so that a flood cannot fill a log.
            shown = excerpt(self._secrets.scrub_bytes(frame))
            log(logging.WARNING, "%s (%d so far): %s", fault.detail, self.unreadable, shown)
        ends = frame[:1024] + b" " + frame[-512:]
        words = _words(ends.decode(errors="replace"))
        named = [
            subscription
            for subscription in self.subscriptions.values()
            if any(words >= _words(name.partition("?")[0]) for name in subscription.venue_topics)
        ]
        for subscription in named:
            subscription.step("lose", fault, moment)
        if named:
            return
        if not self._segment.books.survives_unreadable:
            # With no ids, the next update would not show a loss below the checksum's reach.
            for book in list(self._by_type[BookSubscription.data_type].values()):
                book.step("lose", _MAYBE_LOST, moment)
        if self._listener is not None:
            self._listener.doubt_books()


def _may_hold_notice(first: Any) -> bool:
    # Some venues show a delisting only by sending a book with no levels.
    if type(first) is BookData:
        return first.snapshot and max(len(first.bids), len(first.asks)) <= len(b"[ ]")
    return type(first) in _WITH_NOTICES


def _words(text: str) -> set[str]:
    """The words in a text, but for speeds such as 100ms: a recording may have used another."""
    return {word for word in _WORD.findall(text.lower()) if not _SPEED.fullmatch(word)}
