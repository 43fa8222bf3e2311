"""Whether one subscribed market is trading, halted or delisted, from all the evidence. No I/O."""

import math
from collections.abc import Hashable

from venuekit.adapter.messages import Notice
from venuekit.feed.halts import AnnouncedHalts
from venuekit.feed.omissions import Presence
from venuekit.model.fault import Fault
from venuekit.model.instruments import Instrument
from venuekit.session.book_subscription import BookSubscription
from venuekit.session.topic import Topic

# How long a market that has come back waits for its list, before it is trusted without it.
DEFINITION_WAIT_S_MAX = 10
# How long a market must be both missing from its list and still, before it counts as delisted.
MISSING_S_MIN = 30
MISSING_AFTER_MOVING_S_MIN = 300
MOVING_S = 5
_LEVELS_COMPARED = 50


class MarketState:
    """The evidence on one market, which holds for all of its `topics`.

    `halts` are those announced for this market alone.
    """

    def __init__(self, instrument: Instrument) -> None:
        self.instrument = instrument
        self.symbol = instrument.segment, instrument.native
        self.topics: dict[Topic, Hashable] = {}
        self.halts = AnnouncedHalts()
        self.halted_since_s: float | None = None
        self.missing_since_s: float | None = None
        self.awaited_since_s: float | None = None
        self.is_refused = False
        self._wait: Fault | None = None
        self._listed_s = self._resumed_s = self._moved_s = -math.inf
        self._last_notice_halted: bool | None = None

    @property
    def is_settled(self) -> bool:
        times = self.halted_since_s, self.missing_since_s, self.awaited_since_s
        return times == (None, None, None)

    def is_moving(self, now_s: float) -> bool:
        return now_s - self._moved_s <= MOVING_S

    def sample(self, now_s: float) -> bool:
        """Look whether its data has changed. True if it has, after standing still."""
        was_moving = self.is_moving(now_s)
        for topic, before in self.topics.items():
            content = None if self.is_settled else _content(topic)
            if None not in (before, content) and content != before:
                self._moved_s, self.is_refused = now_s, False
            self.topics[topic] = before if content is None and not self.is_settled else content
        return self.is_moving(now_s) and not was_moving

    def take_notice(self, notice: Notice, now_s: float) -> bool:
        """True if it is news. Some venues repeat a market's state in every ticker."""
        is_new, self._last_notice_halted = notice.halted != self._last_notice_halted, notice.halted
        resumes = is_new and not notice.halted and self.instrument.state == "halted"
        if resumes:
            self._resumed_s = now_s
        return self.halts.take_notice(notice, now_s) or resumes

    def take_list(self, presence: Presence, asked_s: float, now_s: float) -> None:
        """Take a new read of its list, after `instrument` has been set from it."""
        if self.awaited_since_s is not None and asked_s >= self.awaited_since_s:
            self.awaited_since_s = None
        if presence != "listed":
            self.missing_since_s = now_s if self.missing_since_s is None else self.missing_since_s
            return
        self.missing_since_s, self.is_refused, self._listed_s = None, False, asked_s
        if self.instrument.state == "halted":
            self.halts.confirm_all(now_s)
        else:
            self.halts.take_reply((), asked_s, now_s)

    def is_delisted(self, presence: Presence, now_s: float) -> bool:
        """Only a whole list, or the venue's refusal beside a short one, is evidence of an end."""
        if self.missing_since_s is None or (presence == "doubtful" and not self.is_refused):
            return False
        if self._moved_s > self.missing_since_s and not self.is_refused:
            return now_s - self._moved_s >= MISSING_AFTER_MOVING_S_MIN
        return now_s - self.missing_since_s >= MISSING_S_MIN

    def await_definition(self, fault: Fault, now_s: float) -> None:
        """Withhold it until its list has been read again."""
        self.awaited_since_s = now_s
        self._wait = Fault(fault.reason, f"{fault.detail}, and its definition is being read again")

    def judge(self, shared: AnnouncedHalts, now_s: float, *, just_listed: bool) -> Fault | None:
        """Why it must be withheld, if it must. `shared` are the halts of its segment."""
        if notice := self.halts.find(self.instrument) or shared.find(self.instrument):
            detail = notice.detail or "the venue has announced a halt"
        elif self.instrument.state == "halted" and self._listed_s >= self._resumed_s:
            detail = "the venue lists it as not trading"
        else:
            if self.halted_since_s is not None and not just_listed:
                self.await_definition(Fault("halted", "trading has resumed"), now_s)
            since_s, self.halted_since_s = self.awaited_since_s, None
            if since_s is not None and now_s >= since_s + DEFINITION_WAIT_S_MAX:
                self.awaited_since_s = None
            return None if self.awaited_since_s is None else self._wait
        self.awaited_since_s = None
        self.halted_since_s = now_s if self.halted_since_s is None else self.halted_since_s
        return Fault("halted", detail)


def _content(topic: Topic) -> Hashable:
    """What changes only when the market does, unlike the times and ids of repeated messages."""
    source = topic.source
    if isinstance(source, BookSubscription):
        chain = source.sync.chain
        return chain and tuple(map(tuple, chain.ladder.top(_LEVELS_COMPARED)))
    if topic.channel == "trades":
        return (source and source.timed_ns) or topic.trade_number
    fields = "bid", "ask", "last_price", "mark_price", "volume_24h"
    return topic.latest and tuple(getattr(topic.latest, each, None) for each in fields)
