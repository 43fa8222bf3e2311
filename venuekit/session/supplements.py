"""The figures of a connection's tickers that come from polls and shared streams. No I/O.

A shared stream's frames are recorded like any others, and a replay reads them again. Every other
change is recorded here as `figures`: a poll's result, a lapse, and what a newcomer is given.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
from msgspec import UNSET

from venuekit.adapter.messages import SharedData, TickerData
from venuekit.adapter.supplements import Supplement
from venuekit.adapter.venue import Segment
from venuekit.capture.records import FiguresRecord
from venuekit.session.latest import Confirmation, TickerSubscription, write_figures
from venuekit.session.topic import Timestamp

_ANY_MARKET = ""


@attrs.define(eq=False)
class SupplementSource:
    """One poll or shared stream, the tickers that use it by symbol, and what it last gave."""

    declared: Supplement
    users: dict[str, TickerSubscription] = attrs.field(factory=dict)
    rows: Mapping[str, TickerData] = attrs.field(factory=dict)
    read_s: float | None = None


class Supplements:
    """The `sources` of one session, by their keys."""

    def __init__(
        self, segment: Segment, conn: int, record: Callable[[FiguresRecord], None]
    ) -> None:
        self.sources: dict[str, SupplementSource] = {}
        self._segment = segment
        self._conn = conn
        self._record = record
        self._used: dict[TickerSubscription, list[SupplementSource]] = {}

    def add(self, ticker: TickerSubscription, supplements: Iterable[Supplement]) -> None:
        instrument, interval_s = ticker.interest.instrument, self._segment.funding_interval_s
        if interval_s and instrument.kind == "perpetual":
            ticker.standing.add("funding_interval_s")
            ticker.fields["funding_interval_s"] = interval_s
        for declared in supplements:
            source = self.sources.setdefault(declared.key, SupplementSource(declared))
            source.users[instrument.native] = ticker
            ticker.standing.update(declared.fields)
            self._used.setdefault(ticker, []).append(source)

    def remove(self, ticker: TickerSubscription) -> None:
        for source in self._used.pop(ticker, ()):
            source.users.pop(ticker.interest.instrument.native, None)
            if not source.users:
                self.sources.pop(source.declared.key, None)

    def catch_up(self, ticker: TickerSubscription, moment: Timestamp) -> None:
        """Give a newcomer what its sources last gave, unless that has lapsed."""
        for source in self._used.get(ticker, ()):
            read_s = source.read_s
            if read_s is not None and moment.clock_s - read_s < source.declared.age_s_max:
                self._change(ticker, _confirm(source, ticker, read_s), moment)

    def take_message(self, message: SharedData, moment: Timestamp) -> None:
        if (source := self.sources.get(message.topic)) is None:
            return
        for ticker in _take_rows(source, message.rows, moment.clock_s):
            if changes := _confirm(source, ticker, moment.clock_s):
                ticker.supplement(changes, moment)
                if row := source.rows.get(ticker.interest.instrument.native):
                    ticker.begin_with(row.venue_ns, moment)

    def take_reply(
        self, source: SupplementSource, rows: Iterable[TickerData], age_s: float, moment: Timestamp
    ) -> None:
        """Take a poll's reply, which a cache has kept for `age_s`."""
        if age_s < source.declared.age_s_max:
            read_s = moment.clock_s - age_s
            for ticker in _take_rows(source, rows, read_s):
                self._change(ticker, _confirm(source, ticker, read_s), moment)

    def expire(self, moment: Timestamp) -> None:
        """Clear the figures that have not been confirmed in time."""
        lapsed = [
            (ticker, source.declared)
            for source in self.sources.values()
            for ticker in source.users.values()
            if (last := ticker.supplied.get(source.declared.key))
            and moment.clock_s - last.clock_s >= source.declared.age_s_max
        ]
        for ticker, declared in lapsed:
            del ticker.supplied[declared.key]
            known = [name for name in declared.fields if ticker.fields[name] is not None]
            self._change(ticker, dict.fromkeys(known), moment)

    def _change(
        self, ticker: TickerSubscription, changes: Mapping[str, Any], moment: Timestamp
    ) -> None:
        if changes and ticker in self._used:  # Unless a handler has unsubscribed it.
            figures = write_figures(changes)
            self._record(FiguresRecord(moment.ns, self._conn, ticker.market, figures))
            ticker.supplement(changes, moment)


def _take_rows(
    source: SupplementSource, rows: Iterable[TickerData], read_s: float
) -> list[TickerSubscription]:
    """Keep a source's newest rows, and return the tickers that they are for."""
    source.rows, source.read_s = {row.symbol: row for row in rows}, read_s
    symbols = source.users if _ANY_MARKET in source.rows else source.rows
    return [source.users[symbol] for symbol in symbols if symbol in source.users]


def _confirm(source: SupplementSource, ticker: TickerSubscription, read_s: float) -> dict[str, Any]:
    """Note that a source has confirmed a ticker's figures, and return those that have changed."""
    declared, rows = source.declared, source.rows
    row = rows.get(ticker.interest.instrument.native) or rows.get(_ANY_MARKET)
    last = ticker.supplied.get(declared.key)
    if row is None or (last and row.venue_ns and row.venue_ns < last.venue_ns):
        return {}
    ticker.supplied[declared.key] = Confirmation(read_s, row.venue_ns or 0)
    # A figure that a row leaves out is not confirmed by it, and so is cleared.
    given = {name: None if (v := getattr(row, name)) is UNSET else v for name in declared.fields}
    return {name: value for name, value in given.items() if value != ticker.fields[name]}
