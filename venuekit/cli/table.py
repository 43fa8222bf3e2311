"""Laying out the table of markets. A price is shown whole and exact, or not at all."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import zip_longest

import attrs
from rich.cells import cell_len
from rich.table import Column, Table
from rich.text import Text

from venuekit.feed.health import MarketHealth
from venuekit.model.errors import excerpt
from venuekit.model.events import BookUpdate, Event, Level, Quote, Ticker, Trade
from venuekit.model.numbers import EXACT, plain

_WORDS = ("market", "channel", "state", "reason")
_FIGURES = ("bid size", "bid", "ask", "ask size", "last", "messages", "gaps", "msg/s", "age", "lag")
# What gives way in a narrow terminal, first to last.
_SIZES, _COUNTS = ("bid size", "ask size"), ("msg/s", "messages")
_SPARE = (_SIZES, ("gaps",), _COUNTS, ("age",), ("lag",), ("last",))
_SPARE_WITH_DEPTH = (("gaps",), _COUNTS, ("age",), ("lag",), ("last",), _SIZES)
_LAST_RESORT = (("reason",), ("bid", "ask"))
_COLOURS = {"synchronized": "green", "disconnected": "red", "ended": "red"}
_DIGITS_MAX = 12


@attrs.frozen
class Row:
    """One channel of one market, and its newest event as of the same instant."""

    health: MarketHealth
    event: Event | None = None

    @property
    def trusted(self) -> bool:
        return self.health.state == "synchronized"


class Layout:
    """Columns only grow from one frame to the next, so that the table does not jitter.

    With `totals` it counts messages and gaps, in place of the rate, the age and the lag.
    """

    def __init__(self, *, totals: bool = False) -> None:
        self._totals = totals
        self._deep = False
        self._widths = {"state": len("synchronizing"), "reason": len("reason")}

    def table(self, rows: Sequence[Row], width: int, lines_max: int | None = None) -> Table:
        """If `lines_max` is too few, depth goes first, and then the rows with no trouble."""
        levels_max, hidden = None, 0
        if lines_max is not None:
            room = max(lines_max - 1, 2)
            if len(rows) > room:
                hidden = len(rows) - room + 1
                rows = sorted(rows, key=lambda r: (r.trusted, r.health.reason is None))[:-hidden]
            books = sum(row.health.channel == "book" for row in rows)
            levels_max = 1 if hidden else 1 + (room - len(rows)) // max(books, 1)
        lines = [line for row in rows for line in self._lines(row, levels_max)]
        if all(row.health.channel == "book" for row in rows):
            lines = [line | {"channel": ""} for line in lines]
        names, gap = self._fit(lines, width)
        table = Table(
            *map(self._column, names),
            box=None,
            padding=(0, gap, 0, 0),
            pad_edge=False,
            caption=f"and {hidden:,} more that do not fit" if hidden else None,
            caption_justify="left",
        )
        for line in lines:
            style = _COLOURS.get(line.get("state", ""), "yellow")
            table.add_row(
                *(
                    Text(line.get(name, ""), style if name in ("state", "reason") else "")
                    for name in names
                )
            )
        return table

    def _column(self, name: str) -> Column:
        if name == "market":
            return Column(name, overflow="fold")
        return Column(
            name,
            justify="left" if name in _WORDS else "right",
            width=self._widths[name],
            no_wrap=True,
        )

    def _fit(self, lines: list[dict[str, str]], width: int) -> tuple[list[str], int]:
        widths = self._widths
        for line in lines:
            for name, text in line.items():
                if text:
                    widths[name] = max(widths.get(name, len(name)), cell_len(text))
        names = [name for name in (*_WORDS, *_FIGURES) if name in widths]

        def needed(gap: int) -> int:
            return sum(widths[name] + gap for name in names) - gap

        self._deep = self._deep or any("market" not in line for line in lines)
        for spare in _SPARE_WITH_DEPTH if self._deep else _SPARE:
            if needed(1) > width:
                names = [name for name in names if name not in spare]
        # Now the market's name is folded, and only when that is not enough do the prices go.
        for spare in _LAST_RESORT:
            if needed(1) - max(widths.get("market", 0) - 16, 0) > width:
                names = [name for name in names if name not in spare]
        return names, 2 if needed(2) <= width else 1

    def _lines(self, row: Row, levels_max: int | None) -> Iterator[dict[str, str]]:
        health, event = row.health, row.event if row.trusted else None
        line = {
            "market": excerpt(health.market),
            "channel": health.channel,
            "state": health.state,
            "reason": excerpt(health.reason or ""),
        }
        if self._totals:
            line |= {"messages": f"{health.messages:,}", "gaps": f"{health.gaps:,}"}
        else:
            line |= {"msg/s": f"{health.rate_per_s:,.0f}", "age": age(health.age_s)}
            line["lag"] = age(health.lag_s)
        if isinstance(event, BookUpdate | Quote | Ticker):
            line |= _prices(event.bid, event.ask)
        elif health.channel != "trades":
            line |= _prices(None, None)
        if isinstance(event, Trade | Ticker):
            line["last"] = figure(event.price if isinstance(event, Trade) else event.last_price)
        yield line
        if isinstance(event, BookUpdate) and event.bids is not None and event.asks is not None:
            for bid, ask in zip_longest(event.bids[1:levels_max], event.asks[1:levels_max]):
                yield _prices(bid, ask)


def figure(value: Decimal | None) -> str:
    """Never rounded. A long run of zeros becomes an exponent."""
    if value is None:
        return "-"
    text = plain(value)
    if len(text) <= _DIGITS_MAX:
        return text
    return min(text, f"{value.normalize(EXACT):e}".replace("+", ""), key=len)


def _prices(bid: Level | None, ask: Level | None) -> dict[str, str]:
    cells = {}
    for side, level in (("bid", bid), ("ask", ask)):
        cells[side] = figure(level.price if level else None)
        cells[f"{side} size"] = figure(level.size if level else None)
    return cells


def age(age_s: float | None) -> str:
    if age_s is None:
        return "-"
    if age_s < 100:
        return f"{max(age_s, 0):.1f}s"
    return f"{age_s / 60:.0f}m" if age_s < 6_000 else f"{age_s / 3600:.0f}h"
