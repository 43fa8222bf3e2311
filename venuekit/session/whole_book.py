"""A book of which every message is the whole, so that only its time can order them. No I/O."""

from typing import Any

from msgspec.structs import replace

from venuekit.book.data import BookData
from venuekit.capture.records import Checkpoint
from venuekit.model.fault import Fault
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.state import Trigger
from venuekit.session.subscription import Subscription
from venuekit.session.topic import Timestamp

# Older messages that go on advancing for this long show that the venue's clock has stepped back.
_RESTART_NS = 10**9
_WENT_BACK: Fault = Fault("gap", "the venue's times have gone back")
_BEHIND: Fault = Fault("lagging", "the new connection's book is older than the last one shown")


class WholeBookSubscription(BookSubscription):
    """Each message replaces the book, unless it is older than one that came before it.

    That holds across connections too: the topic keeps the newest time that it has shown.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._newest_ns = 0
        # The venue's time and the time of receipt of the first in a run of older messages.
        self._older: tuple[int, int] | None = None

    def is_news(self, data: BookData) -> bool:
        # The first may be the venue's last push, repeated for a new subscriber.
        return self.messages > 0 and (data.venue_ns or 0) > self.timed_ns

    def receive(self, data: BookData, ns: int, clock_s: float) -> None:
        if self._is_for_another_depth(data):
            return
        if data.venue_ns is not None:
            if data.venue_ns < self._floor_ns:
                first_ns, since_ns = self._older = self._older or (data.venue_ns, ns)
                if data.venue_ns <= first_ns or ns - since_ns < _RESTART_NS:
                    return
                self.step("lose", _WENT_BACK, Timestamp(ns, clock_s))
            self._older = None
            self._note_newest(data.venue_ns)
        super().receive(data if data.snapshot else replace(data, snapshot=True), ns, clock_s)

    def take_over(self, old: Subscription, moment: Timestamp) -> None:
        if self.sync.chain is not None and self._newest_ns < self._floor_ns:
            self._lose(_BEHIND, Trigger.INTERRUPTED)
        self._note_newest(self._floor_ns)
        super().take_over(old, moment)

    def save(self, into: Checkpoint) -> None:
        super().save(into)
        into.newest = {"venue_ns": self._floor_ns}
        if self._older is not None:
            into.newest["older_ns"], into.newest["older_recv_ns"] = self._older

    def restore(self, saved: Checkpoint, moment: Timestamp) -> None:
        newest = saved.newest or {}
        self._note_newest(newest.get("venue_ns", 0))
        if "older_ns" in newest:
            self._older = newest["older_ns"], newest.get("older_recv_ns", moment.ns)
        super().restore(saved, moment)

    @property
    def _floor_ns(self) -> int:
        return max(self._newest_ns, self.topic.book_ns if self.topic.source is self else 0)

    def _note_newest(self, venue_ns: int) -> None:
        self._newest_ns = venue_ns
        if self.topic.source is self:
            self.topic.book_ns = venue_ns

    def _shows_missed_updates(self, snapshot: BookData) -> bool:
        return False  # The book changes between any two messages.

    def _mends_itself(self) -> bool:
        return True
