"""The market part of `venuekit check`: follow a venue briefly and judge what arrives."""

import bisect
import re
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from decimal import Decimal
from typing import Literal
from urllib.parse import urlsplit

import attrs
import trio

from venuekit.adapter.messages import FrameNumber, Message
from venuekit.adapter.venue import Interest, Pace, Segment, Venue, wrap_decode
from venuekit.book.data import BookData
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.cli.remedies import with_remedy
from venuekit.feed.live import LiveFeed
from venuekit.feed.patterns import LOOKUP_S_MAX
from venuekit.model.errors import UnknownMarket, VenueUnavailable, excerpt
from venuekit.model.events import (
    CHANNEL_OF,
    CHANNELS,
    BookUpdate,
    Channel,
    Event,
    Level,
    Quote,
    Reason,
    State,
    Status,
)
from venuekit.model.instruments import Instrument
from venuekit.monitor.timeline import join_reason
from venuekit.session.freshness import LAG_S_MAX

START_S_MAX = 30
# A book and its quotes are sampled at different instants, and may come by different connections.
APART_NS_MAX = 10**9
AGREEMENT_MIN = 0.9
OFFSET_S_MAX = 1
EVENTS_MAX = 500_000
_EXAMPLES_MAX = 3
_POLL_S = 0.05
_LIQUID = ("BTC-USDT-PERP", "BTC-USD-PERP", "BTC-USDT", "BTC-USD", "BTC-USDC-PERP", "BTC-USDC")


@attrs.frozen
class ChannelFinding:
    """The state of one channel when the check ended. `path` is the URL path of its stream."""

    channel: Channel
    path: str
    state: State
    reason: Reason | None
    messages: int
    lag_s: float | None


@attrs.define(kw_only=True)
class MarketFinding:
    """The result for one market, or for its venue if no market could be tried.

    `clock_offset_s` is how far our clock is ahead of the venue's. `compiled` counts the `updates`
    that took the compiled path, and `compiled_path` says whether that path exists.
    """

    venue: str
    market: str | None = None
    synchronized_s: float | None = None
    compared: int = 0
    agreed: int = 0
    round_trip_s: float | None = None
    clock_offset_s: float | None = None
    problems: list[str] = attrs.field(factory=list)
    notes: list[str] = attrs.field(factory=list)
    segment: str | None = None
    channels: list[ChannelFinding] = attrs.field(factory=list)
    updates: int = 0
    compiled: int = 0
    compiled_path: Literal["available", "no_template", "not_in_use"] | None = None


class DecoderProbe:
    """Wraps a venue's decoder to see what reaches it. Open the feed with `venue`.

    It keeps examples of ignored messages, and the ids of decoded book updates. An update that was
    delivered without being decoded took the compiled path.
    """

    def __init__(self, venue: Venue) -> None:
        self.passed_over: dict[str | None, dict[str, str]] = {}
        self._decoded: set[tuple[str | None, str, int | None]] = set()
        self.venue = attrs.evolve(venue, segments=tuple(map(self._wrap, venue.segments)))

    def was_decoded(self, instrument: Instrument, update: BookUpdate) -> bool:
        return (instrument.segment, instrument.native, update.sequence) in self._decoded

    def _wrap(self, segment: Segment) -> Segment:
        examples = self.passed_over[segment.name] = {}

        def decode(frame: bytes, *state: object) -> Sequence[Message]:
            messages = tuple(segment.decode(frame, *state))
            for message in messages:
                if isinstance(message, BookData):
                    self._decoded.add((segment.name, message.symbol, message.sequence))
            # Keep no examples from a segment that logs in, since they may echo its secrets.
            is_used = any(not isinstance(each, FrameNumber) for each in messages)
            if not (is_used or segment.before_connect) and len(examples) < _EXAMPLES_MAX:
                text = excerpt(frame, 100)
                examples.setdefault("".join(filter(str.isalpha, text[:30])), text)
            return messages

        return wrap_decode(segment, decode)


async def check_venue(
    feed: LiveFeed,
    probe: DecoderProbe,
    markets: Sequence[str],
    watch_s: float,
    subscriptions: trio.Nursery | None = None,
) -> list[MarketFinding]:
    """Try every channel of the given markets, or else of one liquid market per segment.

    If `subscriptions` is given, the markets stay subscribed until that nursery is cancelled.
    """
    name, chosen, unlisted = probe.venue.name, [], []
    try:
        with trio.fail_after(START_S_MAX):
            chosen = [await feed.instrument(market) for market in markets]
            chosen = chosen or _liquid(await feed.instruments(name))
    except (VenueUnavailable, trio.TooSlowError) as error:
        why = str(error) or f"no answer within {START_S_MAX} s"
        reason = error.reason if isinstance(error, VenueUnavailable) else "unreachable"
        problem = with_remedy(f"cannot list its instruments ({why})", reason)
        unlisted = [MarketFinding(venue=name, problems=[problem])]
        if not markets and len(probe.venue.segments) > 1:
            chosen = _liquid(await _listed_elsewhere(feed, name))
    checks = [_MarketCheck(feed, probe, each) for each in dict.fromkeys(chosen)]
    async with trio.open_nursery() as own:
        async with trio.open_nursery() as nursery:
            for check in checks:
                nursery.start_soon((subscriptions or own).start, check.run, watch_s)
        own.cancel_scope.cancel()
    findings = [*unlisted, *(check.finding for check in checks)]
    return findings or [MarketFinding(venue=name, problems=["it lists no open market"])]


def _count_compiled(
    probe: DecoderProbe, instrument: Instrument, events: Sequence[Event], finding: MarketFinding
) -> None:
    updates = [each for each in events if isinstance(each, BookUpdate) and not each.snapshot]
    finding.updates = len(updates)
    finding.compiled = sum(not probe.was_decoded(instrument, each) for each in updates)


def count_agreement(events: Sequence[Event]) -> tuple[int, int]:
    """Count the book updates that can be compared with quotes, and those that agree."""
    quotes = [event for event in events if isinstance(event, Quote)]
    times = [quote.recv_ns for quote in quotes]
    compared = agreed = 0
    for update in (event for event in events if isinstance(event, BookUpdate)):
        since_ns, until_ns = update.recv_ns - APART_NS_MAX, update.recv_ns + APART_NS_MAX
        if not quotes or update.recv_ns < times[0] or until_ns > events[-1].recv_ns:
            continue
        # Include the quote that was current at the start of the window.
        near = quotes[max(bisect.bisect(times, since_ns) - 1, 0) : bisect.bisect(times, until_ns)]
        bids, asks = {_price(each.bid) for each in near}, {_price(each.ask) for each in near}
        compared += 1
        agreed += _price(update.bid) in bids and _price(update.ask) in asks
    return compared, agreed


def _price(level: Level | None) -> Decimal | None:
    return level.price if level else None


def _liquid(listed: Sequence[Instrument]) -> list[Instrument]:
    def rank(each: Instrument) -> int:
        symbol = each.market.rpartition(":")[2]
        return _LIQUID.index(symbol) if symbol in _LIQUID else len(_LIQUID)

    chosen: dict[str | None, Instrument] = {}
    for instrument in sorted((each for each in listed if each.state == "trading"), key=rank):
        chosen.setdefault(instrument.segment, instrument)
    # Most options are too quiet to prove anything, so one is tried only if nothing else is listed.
    return [each for each in chosen.values() if each.kind != "option"] or [*chosen.values()]


async def _listed_elsewhere(feed: LiveFeed, venue: str) -> list[Instrument]:
    """Find liquid markets in the segments that answer, when another segment does not."""
    found = []

    async def look_up(market: str) -> None:
        with suppress(VenueUnavailable, UnknownMarket):
            found.append(await feed.instrument(market))

    with trio.move_on_after(LOOKUP_S_MAX):
        async with trio.open_nursery() as nursery:
            for symbol in _LIQUID:
                nursery.start_soon(look_up, f"{venue}:{symbol}")
    return found


class _MarketCheck:
    """The check of one market, which collects its events and fills in `finding`."""

    def __init__(self, feed: LiveFeed, probe: DecoderProbe, instrument: Instrument) -> None:
        self.finding = MarketFinding(
            venue=probe.venue.name, market=instrument.market, segment=instrument.segment
        )
        self._feed, self._probe, self._instrument = feed, probe, instrument
        self._segment = next(x for x in probe.venue.segments if x.name == instrument.segment)
        self._began_s = trio.current_time()
        self._events: list[Event] = []
        self._statuses: dict[Channel, Status] = {}
        # The channels that are sent at a fixed pace, and have not delivered yet.
        self._unheard = _paces(self._segment, instrument)
        self._synchronized_at_s: float | None = None

    async def run(self, watch_s: float, task_status: trio.TaskStatus[None]) -> None:
        """Report `started` once the finding is complete, and then stay subscribed."""
        market, why_unserved = self._instrument.market, self._segment.why_unserved
        async with AsyncExitStack() as stack:
            for channel in (each for each in self._segment.channels if each in CHANNELS):
                if why := why_unserved and why_unserved(Interest(self._instrument, channel)):
                    self.finding.notes.append(f"{channel} was not tried: {why}")
                    continue
                await stack.enter_async_context(
                    self._feed.subscribe(market, channels=[channel], handler=self._take)
                )
            while not self._is_over(watch_s, trio.current_time()):  # noqa: ASYNC110
                await trio.sleep(_POLL_S)
            self._judge_health(self.finding)
            self._judge_channels(self.finding)
            self._judge_book(self.finding)
            self._judge_decoder(self.finding)
            task_status.started()
            await trio.sleep_forever()

    def _take(self, event: Event) -> None:
        if len(self._events) < EVENTS_MAX:
            self._events.append(event)
        if isinstance(event, Status):
            self._statuses[event.channel] = event
            return
        channel = CHANNEL_OF[type(event)]
        if channel == "book" and self._synchronized_at_s is None:
            self._synchronized_at_s = event.clock_s
        pace = self._unheard.get(channel)
        if pace and (pace.field is None or getattr(event, pace.field, True) is not None):
            del self._unheard[channel]

    def _undecided(self) -> list[Channel]:
        """List the channels that have neither worked nor reported a reason."""
        return [
            channel
            for channel, status in self._statuses.items()
            if not status.reason and (status.state != "synchronized" or channel in self._unheard)
        ]

    def _is_over(self, watch_s: float, now_s: float) -> bool:
        book = self._statuses.get("book")
        if (book and book.state == "ended") or len(self._events) >= EVENTS_MAX:
            return True
        is_late = now_s >= self._began_s + START_S_MAX
        if self._synchronized_at_s is None:
            return is_late
        return now_s >= self._synchronized_at_s + watch_s and (is_late or not self._undecided())

    def _judge_health(self, finding: MarketFinding) -> None:
        health = self._feed.health()
        place = self._instrument.venue, self._instrument.segment
        ours = [each for each in health.connections if (each.venue, each.segment) == place]
        trips_s = [each.round_trip_s for each in ours if each.round_trip_s is not None]
        finding.round_trip_s = min(trips_s, default=None)
        if count := sum(each.unreadable for each in ours):
            finding.problems.append(f"{count} message(s) could not be read; the log shows them")
        for each in (x for x in health.markets if x.market == finding.market):
            path = re.split("[?#]", self._segment.path_of(each.channel))[0]
            if not path and ours:  # The environment's address has the path.
                path = urlsplit(ours[0].url).path
            outcome = each.state, each.reason, each.messages, each.lag_s
            finding.channels.append(ChannelFinding(each.channel, path or "/", *outcome))

    def _judge_channels(self, finding: MarketFinding) -> None:
        statuses = (each for each in self._events if isinstance(each, Status) and each.reason)
        # One cause that affects several channels, such as a lost connection, is one problem.
        by_cause: dict[tuple[State, Reason | None], dict[Channel, Status]] = {}
        for each in statuses:
            by_cause.setdefault((each.state, each.reason), {}).setdefault(each.channel, each)
        reported = set()
        for (state, reason), channels in by_cause.items():
            if fresh := [channel for channel in channels if (channel, reason) not in reported]:
                reported |= {(channel, reason) for channel in fresh}
                what = f"{', '.join(fresh)} {'were' if fresh[1:] else 'was'} {state}"
                why = join_reason(reason, channels[fresh[0]].detail)
                finding.problems.append(with_remedy(f"{what} ({why})", reason))
        for channel in self._undecided():
            if pace := self._unheard.get(channel):
                what = f"{channel} sent nothing, although it is due every {pace.every_s:g} s"
                finding.problems.append(with_remedy(what, "silent"))
            elif channel != "book":
                finding.problems.append(with_remedy(f"{channel} did not synchronize", "silent"))

    def _judge_book(self, finding: MarketFinding) -> None:
        if self._synchronized_at_s is None:
            finding.problems.append("the book did not synchronize")
            return
        finding.synchronized_s = max(self._synchronized_at_s - self._began_s, 0)
        finding.compared, finding.agreed = count_agreement(self._events)
        if "quotes" not in self._segment.channels:
            finding.notes.append("the venue has no stream of best prices to compare with")
        elif not finding.compared:
            finding.problems.append(
                "too little came to compare; name a busier market, or raise --duration"
            )
        elif finding.agreed < AGREEMENT_MIN * finding.compared:
            finding.problems.append("the book disagrees with the venue's own best prices")
        stamped = [each for each in self._events if isinstance(each, BookUpdate | Quote)]
        delays_ns = [each.recv_ns - each.venue_ns for each in stamped if each.venue_ns]
        if delays_ns and finding.round_trip_s is not None:
            # The quickest message is taken to have spent just half a round trip on the way.
            finding.clock_offset_s = min(delays_ns) / 1e9 - finding.round_trip_s / 2
            if abs(finding.clock_offset_s) > OFFSET_S_MAX:
                finding.problems.append("this machine's clock is off; set it by NTP")

    def _judge_decoder(self, finding: MarketFinding) -> None:
        _count_compiled(self._probe, self._instrument, self._events, finding)
        if IMPLEMENTATION != "compiled":
            finding.compiled_path = "not_in_use"
        else:
            segment = self._segment
            has_path = segment.books.templates or any(x.channel == "book" for x in segment.layouts)
            finding.compiled_path = "available" if has_path else "no_template"
        examples = self._probe.passed_over[self._segment.name].values()
        finding.notes += [f"a message was passed over: {text}" for text in examples]


def _paces(segment: Segment, instrument: Instrument) -> dict[Channel, Pace]:
    """Find the channels whose fixed pace is short enough to wait for. Books need none."""
    return {
        channel: pace
        for channel in segment.channels
        if channel in CHANNELS[1:] and segment.pace is not None
        if (pace := segment.pace(Interest(instrument, channel)))
        if pace.every_s + LAG_S_MAX < START_S_MAX
    }
