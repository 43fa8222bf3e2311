"""Trying one venue for a few seconds, and judging what came."""

import bisect
from collections.abc import Sequence
from decimal import Decimal

import attrs
import trio

from venuekit.adapter.messages import Message
from venuekit.adapter.venue import Segment, Venue
from venuekit.feed.live import LiveFeed
from venuekit.model.errors import VenueUnavailable, excerpt
from venuekit.model.events import BookUpdate, Event, Level, Quote, Status
from venuekit.model.instruments import Instrument
from venuekit.monitor.news import because
from venuekit.wire.tasks import open_nursery

START_S_MAX = 30
# A book and its quotes are sampled at different instants, and may come by different connections.
APART_NS_MAX = 10**9
AGREEMENT_MIN = 0.9
OFFSET_S_MAX = 1
EVENTS_MAX = 500_000
_EXAMPLES_MAX = 3
_BOOK_ENDED = ("book", "ended")
_LIQUID = ("BTC-USDT-PERP", "BTC-USD-PERP", "BTC-USDT", "BTC-USD", "BTC-USDC-PERP", "BTC-USDC")


@attrs.define(kw_only=True)
class Finding:
    """About one market, or about its venue if none could be tried.

    `clock_offset_s` is how far our clock is ahead of the venue's.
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


class Listener:
    """An adapter that also keeps examples of the messages that its decoder passes over."""

    def __init__(self, venue: Venue) -> None:
        self.passed_over: dict[str | None, dict[str, str]] = {}
        self.venue = attrs.evolve(venue, segments=tuple(map(self._tap, venue.segments)))

    def _tap(self, segment: Segment) -> Segment:
        examples = self.passed_over[segment.name] = {}

        def decode(frame: bytes) -> Sequence[Message]:
            messages = tuple(segment.decode(frame))
            # One that logs in may be sent its own secrets back.
            if not (messages or segment.before_connect) and len(examples) < _EXAMPLES_MAX:
                text = excerpt(frame, 100)
                examples.setdefault("".join(filter(str.isalpha, text[:30])), text)
            return messages

        return attrs.evolve(segment, decode=decode)


async def check_venue(
    feed: LiveFeed, listener: Listener, markets: Sequence[str], watch_s: float
) -> list[Finding]:
    """Try the markets, or else a liquid one of each segment."""
    name = listener.venue.name
    try:
        with trio.fail_after(START_S_MAX):
            chosen = [await feed.instrument(market) for market in markets]
            chosen = chosen or _liquid(await feed.instruments(name))
    except (VenueUnavailable, trio.TooSlowError) as error:
        why = str(error) or f"no answer within {START_S_MAX} s"
        return [Finding(venue=name, problems=[f"cannot list its instruments ({why})"])]
    findings = {each: Finding(venue=name, market=each.market) for each in chosen}
    async with open_nursery() as nursery:
        for instrument, finding in findings.items():
            nursery.start_soon(_try_market, feed, listener, instrument, finding, watch_s)
    return [*findings.values()] or [Finding(venue=name, problems=["it lists no open market"])]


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


async def _try_market(
    feed: LiveFeed, listener: Listener, instrument: Instrument, finding: Finding, watch_s: float
) -> None:
    segment = next(each for each in listener.venue.segments if each.name == instrument.segment)
    channels = [each for each in segment.channels if each in ("book", "quotes")]
    events: list[Event] = []
    began_s = trio.current_time()
    async with feed.subscribe(instrument.market, channels=channels, overflow="block") as stream:
        with trio.move_on_after(START_S_MAX) as scope:
            async for event in stream:
                events.append(event)
                if isinstance(event, BookUpdate) and finding.synchronized_s is None:
                    finding.synchronized_s = trio.current_time() - began_s
                    scope.relative_deadline = watch_s
                ended = isinstance(event, Status) and (event.channel, event.state) == _BOOK_ENDED
                if ended or len(events) >= EVENTS_MAX:
                    break
        _judge_connections(feed, instrument, finding)
    _judge_events(events, "quotes" in channels, finding)
    examples = listener.passed_over[segment.name].values()
    finding.notes += [f"a message was passed over: {text}" for text in examples]


def _judge_connections(feed: LiveFeed, instrument: Instrument, finding: Finding) -> None:
    place = instrument.venue, instrument.segment
    ours = [each for each in feed.health().connections if (each.venue, each.segment) == place]
    trips_s = [each.round_trip_s for each in ours if each.round_trip_s is not None]
    finding.round_trip_s = min(trips_s, default=None)
    if unreadable := sum(each.unreadable for each in ours):
        finding.problems.append(f"{unreadable} message(s) could not be read; the log shows them")


def _judge_events(events: list[Event], has_quotes: bool, finding: Finding) -> None:
    troubles = {(e.channel, e.reason): e for e in events if isinstance(e, Status) and e.reason}
    finding.problems += [
        f"{each.channel} was {each.state} ({because(each.reason, each.detail)})"
        for each in troubles.values()
    ]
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
