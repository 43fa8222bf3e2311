"""Keeping each stream subscribed to the markets that fit its patterns, as they come and go.

Until its lists can be read, a pattern has a placeholder on each channel: a topic that is named
after the pattern, and whose status says why there are no markets yet.
"""

import logging
from collections.abc import Sequence
from typing import Protocol

import attrs
import trio

from venuekit.feed.registry import Selection, Subscriber, TopicRegistry
from venuekit.model.errors import AdapterError, UsageError, VenueUnavailable
from venuekit.model.events import Channel, Reason, State
from venuekit.model.fault import Fault, fault_of
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.model.patterns import MarketPattern, split_patterns
from venuekit.session.topic import Topic

MARKETS_MAX = 1000
HEAD_START_S = 1
LOOKUP_S_MAX = 5


@attrs.frozen
class Matches:
    """The live markets that fit a pattern. `failure` is why there may be more."""

    instruments: Sequence[Instrument]
    failure: VenueUnavailable | None = None


class PatternSource(Protocol):
    """What a source must offer for its streams to follow patterns."""

    registry: TopicRegistry

    async def add(self, subscriber: Subscriber, markets: Sequence[str]) -> None: ...

    async def load_lists(self, patterns: Sequence[MarketPattern]) -> None:
        """Wait until `matches` has an answer for each. Raises UnknownVenue."""

    def matches(self, pattern: MarketPattern) -> Matches | None:
        """None while a list is on its way. Raises UsageError if nothing fits."""

    def check_channel(self, instrument: Instrument, channel: Channel, depth: int | None) -> None:
        """Raise UsageError if the market cannot give this."""

    def join(self, subscriber: Subscriber, instrument: Instrument, channel: Channel) -> None: ...

    def join_placeholder(self, subscriber: Subscriber, name: str, channel: Channel) -> None: ...

    def announce(self, topic: Topic, state: State, fault: Fault[Reason | None]) -> None: ...


class PatternFollower:
    """Follows the patterns of a source's streams. Call `update` when a list may have changed."""

    def __init__(self, source: PatternSource) -> None:
        self._source, self._registry = source, source.registry
        self._in_use = trio.Event()

    async def run(self) -> None:
        # A task, because a topic ends in the middle of its connection's own bookkeeping.
        await self._in_use.wait()
        while True:
            for subscriber in list(self._registry.subscribers):
                self._release_ended(subscriber)
            await self._registry.changed.wait()

    async def select(self, subscriber: Subscriber, markets: Sequence[str]) -> None:
        """Add names and patterns to a stream: all of them or, if this raises, none."""
        source, (names, patterns) = self._source, split_patterns(markets)
        if not patterns:
            await source.add(subscriber, names)
            return
        self._in_use.set()
        deadline_s, before = trio.current_time() + LOOKUP_S_MAX, set(subscriber.markets)
        new = [each for each in patterns if each not in subscriber.patterns]
        with trio.move_on_after(HEAD_START_S):
            await source.load_lists(patterns)
        late = [each for each in patterns if self._check(subscriber, each) is None]
        await source.add(subscriber, names)
        try:
            # A slow venue must not delay the others.
            self._begin(subscriber, [each for each in patterns if each not in late])
            if late:
                with trio.move_on_at(deadline_s):
                    await source.load_lists(late)
                self._begin(subscriber, late)
        except BaseException:
            added = set(map(self._registry.canonical, names)) - before
            self._registry.drop(subscriber, added, new)
            raise

    def update(self) -> None:
        for subscriber in list(self._registry.subscribers):
            self._release_ended(subscriber)
            for pattern, selection in list(subscriber.patterns.items()):
                self._follow(subscriber, pattern, selection)

    def _begin(self, subscriber: Subscriber, patterns: Sequence[MarketPattern]) -> None:
        subscriber.check_open()
        for pattern in patterns:
            self._check(subscriber, pattern)
        for pattern in patterns:
            self._follow(subscriber, pattern, subscriber.adopt(pattern))

    def _check(self, subscriber: Subscriber, pattern: MarketPattern) -> Matches | None:
        """The first matches of a pattern. Raises UsageError if a stream cannot begin with them."""
        if (matches := self._source.matches(pattern)) is None:
            return None
        served, error = 0, None
        for instrument in matches.instruments:
            errors = [self._obstacle(subscriber, instrument, each) for each in subscriber.channels]
            served += None in errors
            error = error or errors[0]
        if served > MARKETS_MAX:
            raise UsageError(
                f"{str(pattern)!r} fits {served:,} markets, and a pattern may fit at most "
                f"{MARKETS_MAX:,}. Narrow it, or split it into several."
            )
        if error and not served and matches.failure is None:
            raise UsageError(f"No market that fits {str(pattern)!r} can serve this stream. {error}")
        return matches

    def _follow(self, subscriber: Subscriber, pattern: MarketPattern, selection: Selection) -> None:
        source, is_new = self._source, not selection.is_resolved
        try:
            matches = self._check(subscriber, pattern) if is_new else source.matches(pattern)
        except (UsageError, AdapterError) as error:
            if is_new:
                # Its placeholders stay, as a mistyped name does, to say why.
                del subscriber.patterns[pattern]
                for topic in self._placeholders(subscriber, pattern):
                    subscriber.matched.discard(topic)
                    source.announce(topic, "ended", Fault("refused", str(error)))
                return
            matches = Matches(())
        if matches is not None:
            self._take(subscriber, pattern, selection, matches)
        if not is_new:
            return
        if matches is None or matches.failure:
            for channel in subscriber.channels:
                source.join_placeholder(subscriber, str(pattern), channel)
            for topic in self._placeholders(subscriber, pattern):
                subscriber.matched.add(topic)
                if matches and matches.failure:
                    source.announce(topic, "disconnected", fault_of(matches.failure))
            return
        selection.is_resolved = True
        for topic in self._placeholders(subscriber, pattern):
            source.announce(topic, "ended", Fault(None, "it goes on as the markets that fit it"))
            self._registry.leave(subscriber, topic)

    def _take(
        self, subscriber: Subscriber, pattern: MarketPattern, selection: Selection, matches: Matches
    ) -> None:
        """Subscribe to what is new among the matches, as far as the limit allows."""
        listed = {each.market for each in matches.instruments}
        if matches.failure is None:  # A market that comes back to its list gets a fresh start.
            selection.given_up = {each for each in selection.given_up if each[0] in listed}
        held = {(topic.market, topic.channel) for topic in subscriber.topics}
        members = set(filter(pattern.fits_name, subscriber.markets))
        left_out, errors = 0, []
        for instrument in matches.instruments:
            if (market := instrument.market) in subscriber.excluded:
                continue
            for channel in subscriber.channels:
                if (market, channel) in held or (market, channel) in selection.given_up:
                    continue
                if error := self._obstacle(subscriber, instrument, channel):
                    selection.given_up.add((market, channel))
                    errors.append(error)
                elif market not in members and len(members) >= MARKETS_MAX:
                    left_out += 1
                    break
                else:
                    members.add(market)
                    self._source.join(subscriber, instrument, channel)
                    subscriber.matched.add(self._registry.topics[market, channel])
        if errors:
            text = "%s goes on without %d of its markets' channels. The first: %s"
            log(logging.WARNING, text, str(pattern), len(errors), errors[0])
        if left_out > selection.left_out:
            text = "%s is at its limit of %d markets, and leaves out %d until there is room"
            log(logging.WARNING, text, str(pattern), MARKETS_MAX, left_out)
        selection.left_out = left_out

    def _release_ended(self, subscriber: Subscriber) -> None:
        if not any(topic.status.state == "ended" for topic in subscriber.matched):
            return
        for topic in [each for each in subscriber.topics if subscriber.has_let_go(each)]:
            for pattern, selection in subscriber.patterns.items():
                if pattern.fits_name(topic.market):
                    selection.given_up.add((topic.market, topic.channel))
            self._registry.leave(subscriber, topic)

    def _obstacle(
        self, subscriber: Subscriber, instrument: Instrument, channel: Channel
    ) -> Exception | None:
        try:
            self._source.check_channel(instrument, channel, subscriber.sink.depth)
        except (UsageError, AdapterError) as error:
            return error
        return None

    def _placeholders(self, subscriber: Subscriber, pattern: MarketPattern) -> list[Topic]:
        topics = self._registry.of_market(str(pattern), subscriber.channels)
        return [topic for topic in topics if topic in subscriber.topics]
