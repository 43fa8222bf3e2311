"""Trying one venue for a few seconds, and judging what came."""

import bisect
import re
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from decimal import Decimal
from typing import Literal

import attrs
import trio

from venuekit.adapter.messages import Message
from venuekit.adapter.venue import Interest, Pace, Segment, Venue
from venuekit.book.data import BookData
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.cli.remedies import with_remedy
from venuekit.feed.live import LOOKUP_S_MAX, LiveFeed
from venuekit.model.errors import UnknownMarket, VenueUnavailable, excerpt
from venuekit.model.events import (
    CHANNEL_OF,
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
from venuekit.monitor.news import because
from venuekit.session.freshness import LAG_S_MAX
from venuekit.wire.tasks import open_boundary_nursery

START_S_MAX = 30
# A book and its quotes are sampled at different instants, and may come by different connections.
APART_NS_MAX = 10**9
AGREEMENT_MIN = 0.9
OFFSET_S_MAX = 1
EVENTS_MAX = 500_000
_EXAMPLES_MAX = 3
_POLL_S = 0.05
_LIQUID = ("BTC-USDT-PERP", "BTC-USD-PERP", "BTC-USDT", "BTC-USD", "BTC-USDC-PERP", "BTC-USDC")


@attrs.frozen(kw_only=True)
class ChannelFinding:
    """One channel as the check left it. `path` is that of the stream that carries it."""

    channel: Channel
    path: str
    state: State
    reason: Reason | None
    messages: int
    lag_s: float | None


@attrs.define(kw_only=True)
class Finding:
    """About one market, or about its venue if none could be tried.

    `clock_offset_s` is how far our clock is ahead of the venue's. Of the book's `updates`,
    `compiled` took the compiled path, and `compiled_path` says whether there is one to take.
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


class Listener:
    """An adapter that also notes what reaches its decoder.

    It keeps examples of the messages that the decoder passes over, and the ids of the book updates
    that it reads. An update that is delivered without having been read took the compiled path.
    """

    def __init__(self, venue: Venue) -> None:
        self.passed_over: dict[str | None, dict[str, str]] = {}
        self._decoded: set[tuple[str | None, str, int | None]] = set()
        self.venue = attrs.evolve(venue, segments=tuple(map(self._tap, venue.segments)))

    def was_decoded(self, instrument: Instrument, update: BookUpdate) -> bool:
        return (instrument.segment, instrument.native, update.sequence) in self._decoded

    def _tap(self, segment: Segment) -> Segment:
        examples = self.passed_over[segment.name] = {}

        def decode(frame: bytes) -> Sequence[Message]:
            messages = tuple(segment.decode(frame))
            for message in messages:
                if isinstance(message, BookData):
                    self._decoded.add((segment.name, message.symbol, message.sequence))
            # One that logs in may be sent its own secrets back.
            if not (messages or segment.before_connect) and len(examples) < _EXAMPLES_MAX:
                text = excerpt(frame, 100)
                examples.setdefault("".join(filter(str.isalpha, text[:30])), text)
            return messages

        return attrs.evolve(segment, decode=decode)


async def check_venue(
    feed: LiveFeed,
    listener: Listener,
    markets: Sequence[str],
    watch_s: float,
    keeper: trio.Nursery | None = None,
) -> list[Finding]:
    """Try every channel of the markets, or else of a liquid one of each segment.

    With a `keeper`, the markets stay subscribed until it is cancelled.
    """
    name, chosen, unlisted = listener.venue.name, [], []
    try:
        with trio.fail_after(START_S_MAX):
            chosen = [await feed.instrument(market) for market in markets]
            chosen = chosen or _liquid(await feed.instruments(name))
    except (VenueUnavailable, trio.TooSlowError) as error:
        why = str(error) or f"no answer within {START_S_MAX} s"
        reason = error.reason if isinstance(error, VenueUnavailable) else "unreachable"
        problem = with_remedy(f"cannot list its instruments ({why})", reason)
        unlisted = [Finding(venue=name, problems=[problem])]
        if not markets and len(listener.venue.segments) > 1:
            chosen = _liquid(await _listed_elsewhere(feed, name))
    findings = {
        each: Finding(venue=name, market=each.market, segment=each.segment) for each in chosen
    }
    async with open_boundary_nursery() as own:
        async with open_boundary_nursery() as nursery:
            start = (keeper or own).start
            for instrument, finding in findings.items():
                nursery.start_soon(start, _try_market, feed, listener, instrument, finding, watch_s)
        own.cancel_scope.cancel()
    return [*unlisted, *findings.values()] or [
        Finding(venue=name, problems=["it lists no open market"])
    ]


def count_compiled(
    listener: Listener, instrument: Instrument, events: Sequence[Event], finding: Finding
) -> None:
    updates = [each for each in events if isinstance(each, BookUpdate) and not each.snapshot]
    finding.updates = len(updates)
    finding.compiled = sum(not listener.was_decoded(instrument, each) for each in updates)


def count_agreement(events: Sequence[Event]) -> tuple[int, int]:
    """How many book updates can be held against quotes, and in how many both prices were quoted."""
    quotes = [event for event in events if isinstance(event, Quote)]
    times = [quote.recv_ns for quote in quotes]
    compared = agreed = 0
    for update in (event for event in events if isinstance(event, BookUpdate)):
        since_ns, until_ns = update.recv_ns - APART_NS_MAX, update.recv_ns + APART_NS_MAX
        if not quotes or update.recv_ns < times[0] or until_ns > events[-1].recv_ns:
            continue
        # With the quote that was standing when the span began.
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
    return [*chosen.values()]


async def _listed_elsewhere(feed: LiveFeed, venue: str) -> list[Instrument]:
    """The liquid markets of the segments that do answer, when another's list cannot be had."""
    found = []

    async def look_up(market: str) -> None:
        with suppress(VenueUnavailable, UnknownMarket):
            found.append(await feed.instrument(market))

    with trio.move_on_after(LOOKUP_S_MAX):
        async with open_boundary_nursery() as nursery:
            for symbol in _LIQUID:
                nursery.start_soon(look_up, f"{venue}:{symbol}")
    return found


class _Observation:
    """What has come of one market. `unheard` has the paced channels that have yet to deliver."""

    def __init__(self, paces: dict[Channel, Pace], began_s: float) -> None:
        self.began_s = began_s
        self.events: list[Event] = []
        self.statuses: dict[Channel, Status] = {}
        self.unheard = paces
        self.synchronized_at_s: float | None = None

    def take(self, event: Event) -> None:
        if len(self.events) < EVENTS_MAX:
            self.events.append(event)
        if isinstance(event, Status):
            self.statuses[event.channel] = event
            return
        channel = CHANNEL_OF[type(event)]
        if channel == "book" and self.synchronized_at_s is None:
            self.synchronized_at_s = event.clock_s
        pace = self.unheard.get(channel)
        if pace and (pace.field is None or getattr(event, pace.field, True) is not None):
            del self.unheard[channel]

    def undecided(self) -> list[Channel]:
        """The channels that have neither worked nor given a reason."""
        return [
            channel
            for channel, status in self.statuses.items()
            if not status.reason and (status.state != "synchronized" or channel in self.unheard)
        ]

    def is_over(self, watch_s: float, now_s: float) -> bool:
        book = self.statuses.get("book")
        if (book and book.state == "ended") or len(self.events) >= EVENTS_MAX:
            return True
        is_late = now_s >= self.began_s + START_S_MAX
        if self.synchronized_at_s is None:
            return is_late
        return now_s >= self.synchronized_at_s + watch_s and (is_late or not self.undecided())


def _paces(segment: Segment, instrument: Instrument) -> dict[Channel, Pace]:
    """Those short enough to wait for. A book shows that it works by synchronizing."""
    return {
        channel: pace
        for channel in segment.channels
        if channel != "book" and segment.pace is not None
        if (pace := segment.pace(Interest(instrument, channel)))
        if pace.every_s + LAG_S_MAX < START_S_MAX
    }


async def _try_market(
    feed: LiveFeed,
    listener: Listener,
    instrument: Instrument,
    finding: Finding,
    watch_s: float,
    task_status: trio.TaskStatus[None],
) -> None:
    """It counts as started once the finding is complete, and then stays subscribed."""
    segment = next(each for each in listener.venue.segments if each.name == instrument.segment)
    seen = _Observation(_paces(segment, instrument), trio.current_time())
    async with AsyncExitStack() as stack:
        for channel in segment.channels:
            interest = Interest(instrument, channel)
            if why := segment.why_unserved and segment.why_unserved(interest):
                finding.notes.append(f"{channel} was not tried: {why}")
                continue
            await stack.enter_async_context(
                feed.subscribe(instrument.market, channels=[channel], handler=seen.take)
            )
        while not seen.is_over(watch_s, trio.current_time()):  # noqa: ASYNC110
            await trio.sleep(_POLL_S)
        _judge_connections(feed, instrument, finding)
        finding.channels = _describe_channels(feed, instrument, segment)
        _judge_market(seen, listener, instrument, segment, finding)
        task_status.started()
        await trio.sleep_forever()


def _judge_market(
    seen: _Observation,
    listener: Listener,
    instrument: Instrument,
    segment: Segment,
    finding: Finding,
) -> None:
    if seen.synchronized_at_s is not None:
        finding.synchronized_s = max(seen.synchronized_at_s - seen.began_s, 0)
    _judge_channels(seen, finding)
    _judge_events(seen.events, "quotes" in segment.channels, finding)
    count_compiled(listener, instrument, seen.events, finding)
    if IMPLEMENTATION != "compiled":
        finding.compiled_path = "not_in_use"
    else:
        finding.compiled_path = "available" if segment.books.templates else "no_template"
    examples = listener.passed_over[segment.name].values()
    finding.notes += [f"a message was passed over: {text}" for text in examples]


def _describe_channels(
    feed: LiveFeed, instrument: Instrument, segment: Segment
) -> list[ChannelFinding]:
    paths = segment.path
    return [
        ChannelFinding(
            channel=each.channel,
            path=re.split("[?#]", paths if isinstance(paths, str) else paths[each.channel])[0]
            or "/",
            state=each.state,
            reason=each.reason,
            messages=each.messages,
            lag_s=each.lag_s,
        )
        for each in feed.health().markets
        if each.market == instrument.market
    ]


def _judge_connections(feed: LiveFeed, instrument: Instrument, finding: Finding) -> None:
    place = instrument.venue, instrument.segment
    ours = [each for each in feed.health().connections if (each.venue, each.segment) == place]
    trips_s = [each.round_trip_s for each in ours if each.round_trip_s is not None]
    finding.round_trip_s = min(trips_s, default=None)
    if unreadable := sum(each.unreadable for each in ours):
        finding.problems.append(f"{unreadable} message(s) could not be read; the log shows them")


def _judge_channels(seen: _Observation, finding: Finding) -> None:
    statuses = (each for each in seen.events if isinstance(each, Status) and each.reason)
    # One cause that hit several channels, such as a lost connection, is one problem.
    hit: dict[tuple[State, Reason | None], dict[Channel, Status]] = {}
    for status in statuses:
        hit.setdefault((status.state, status.reason), {}).setdefault(status.channel, status)
    told = set()
    for (state, reason), channels in hit.items():
        if fresh := [each for each in channels.values() if (each.channel, reason) not in told]:
            told |= {(each.channel, reason) for each in fresh}
            names = ", ".join(each.channel for each in fresh)
            what = f"{names} {'were' if fresh[1:] else 'was'} {state}"
            why = because(reason, fresh[0].detail)
            finding.problems.append(with_remedy(f"{what} ({why})", reason))
    for channel in seen.undecided():
        if pace := seen.unheard.get(channel):
            what = f"{channel} sent nothing, although it is due every {pace.every_s:g} s"
            finding.problems.append(with_remedy(what, "silent"))
        elif channel != "book":
            finding.problems.append(with_remedy(f"{channel} did not synchronize", "silent"))


def _judge_events(events: list[Event], has_quotes: bool, finding: Finding) -> None:
    if finding.synchronized_s is None:
        finding.problems.append("the book did not synchronize")
        return
    finding.compared, finding.agreed = count_agreement(events)
    if not has_quotes:
        finding.notes.append("the venue has no stream of best prices to compare with")
    elif not finding.compared:
        finding.problems.append(
            "too little came to compare; name a busier market, or raise --duration"
        )
    elif finding.agreed < AGREEMENT_MIN * finding.compared:
        finding.problems.append("the book disagrees with the venue's own best prices")
    stamped = [each for each in events if isinstance(each, BookUpdate | Quote)]
    delays_ns = [each.recv_ns - each.venue_ns for each in stamped if each.venue_ns]
    if delays_ns and finding.round_trip_s is not None:
        # The quickest message waited least at the venue, and spent half a round trip on the way.
        finding.clock_offset_s = min(delays_ns) / 1e9 - finding.round_trip_s / 2
        if abs(finding.clock_offset_s) > OFFSET_S_MAX:
            finding.problems.append("this machine's clock is off; set it by NTP")
