"""Fetching a market's latest closed candles, for `Feed.candles`."""

from collections.abc import Callable

import trio

from venuekit.adapter.messages import CandleData
from venuekit.adapter.venue import Segment
from venuekit.model.errors import UsageError
from venuekit.model.events import Candle
from venuekit.model.instruments import Instrument
from venuekit.model.intervals import LENGTHS_NS, start_of
from venuekit.session.candle_series import CandleSeries, make_candle, read_history
from venuekit.session.topic import Timestamp
from venuekit.wire.rest import RestClient

COUNT_MAX = 5000


async def fetch_candles(
    segment: Segment,
    rest: RestClient,
    now: Callable[[], Timestamp],
    instrument: Instrument,
    interval: str,
    count: int,
) -> list[Candle]:
    """Up to `count` consecutive closed candles, oldest first. Raises VenueUnavailable."""
    if (declared := segment.candles) is None or (history := declared.history) is None:
        raise UsageError(
            f"{instrument.venue} has no history of candles. Subscribe to candles:{interval}, and "
            "keep those that close."
        )
    venue_ns, length_ns = now().ns, LENGTHS_NS[interval]
    if timing := segment.timing:  # By a fast clock of ours, a forming candle would pass for closed.
        venue_ns = timing.decode_clock((await rest.fetch(timing.clock)).body)
    end_ns = start_of(interval, venue_ns)
    await trio.sleep(min(max(declared.settle_s - (venue_ns - end_ns) / 1e9, 0), declared.settle_s))
    start_ns = max(end_ns - min(count, history.reach or count) * length_ns, 7 * 86_400 * 10**9)
    start_ns = start_of(interval, start_ns)

    rows: dict[int, CandleData] = {}
    until_ns = end_ns
    # An empty first interval repeats an earlier close, which is looked for one page further back.
    oldest_ns = start_ns - (history.rows_max * length_ns if declared.omits_empty else 0)
    if history.reach:
        oldest_ns = max(oldest_ns, end_ns - (history.reach + 1) * length_ns)
    while until_ns > max(oldest_ns, 0) and min(rows, default=end_ns) > start_ns:
        since_ns = max(until_ns - history.rows_max * length_ns, oldest_ns, 0)
        reply = await rest.fetch(history.request(instrument, interval, since_ns, until_ns))
        page = read_history(segment, instrument, interval, reply.body)
        rows |= {row.start_ns: row for row in page if row.start_ns < end_ns}
        until_ns = since_ns

    earlier = [at_ns for at_ns in rows if at_ns < start_ns]
    series = CandleSeries(interval, start_ns)
    series.last_close = rows[max(earlier)].close if earlier else None
    series.take_history(rows.values(), end_ns)
    found: list[Candle] = []
    while True:
        while final := series.pop(end_ns if declared.omits_empty else 0):
            found.append(make_candle(instrument, final, True, *now()))
        if not series.waiting:
            return found
        found.clear()  # An indicator must not run across a hole, so only what follows it is given.
        series.skip(end_ns)
