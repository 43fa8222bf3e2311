"""The layout of the table of markets. A price is shown in full or not at all."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import zip_longest

import attrs
from rich.cells import cell_len
from rich.console import JustifyMethod
from rich.table import Column, Table
from rich.text import Text

from venuekit.feed.health import MarketHealth
from venuekit.model.errors import excerpt
from venuekit.model.events import (
    BookUpdate,
    Candle,
    Event,
    Level,
    Liquidation,
    Quote,
    Ticker,
    Trade,
)
from venuekit.model.numbers import EXACT, plain

_TEXT_COLUMNS = ("market", "channel", "state", "reason")
_NUMBERS = ("bid size", "bid", "ask", "ask size", "last", "messages", "gaps", "msg/s", "age", "lag")
# The order in which columns are dropped when the terminal is too narrow.
_SIZES, _COUNTS = ("bid size", "ask size"), ("msg/s", "messages")
_DROP_ORDER = (_SIZES, ("gaps",), _COUNTS, ("age",), ("lag",), ("last",))
_DROP_ORDER_WITH_DEPTH = (("gaps",), _COUNTS, ("age",), ("lag",), ("last",), _SIZES)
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


class MarketTable:
    """The table's layout. Columns never shrink between frames, so that it does not jitter.

    With `totals` it shows counts of messages and gaps instead of the rate, the age and the lag.
    """

    def __init__(self, *, totals: bool = False) -> None:
        self._totals = totals
        self._shows_depth = False
        self._widths = {"state": len("synchronizing"), "reason": len("reason")}

    def render(self, rows: Sequence[Row], width: int, lines_max: int | None = None) -> Table:
        """To fit `lines_max`, drop the deeper levels first, and then the healthy rows."""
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
            styles = {"state": style, "reason": style}
            table.add_row(*(Text(line.get(name, ""), styles.get(name, "")) for name in names))
        return table

    def _column(self, name: str) -> Column:
        if name == "market":
            return Column(name, overflow="fold")
        justify: JustifyMethod = "left" if name in _TEXT_COLUMNS else "right"
        return Column(name, justify=justify, width=self._widths[name], no_wrap=True)

    def _fit(self, lines: list[dict[str, str]], width: int) -> tuple[list[str], int]:
        widths = self._widths
        for line in lines:
            for name, text in line.items():
                if text:
                    widths[name] = max(widths.get(name, len(name)), cell_len(text))
        names = [name for name in (*_TEXT_COLUMNS, *_NUMBERS) if name in widths]

        def needed(gap: int) -> int:
            return sum(widths[name] + gap for name in names) - gap

        self._shows_depth = self._shows_depth or any("market" not in line for line in lines)
        for dropped in _DROP_ORDER_WITH_DEPTH if self._shows_depth else _DROP_ORDER:
            if needed(1) > width:
                names = [name for name in names if name not in dropped]
        # Next the market's name is wrapped. Prices are dropped only if that is not enough.
        for dropped in _LAST_RESORT:
            if needed(1) - max(widths.get("market", 0) - 16, 0) > width:
                names = [name for name in names if name not in dropped]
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
        elif health.channel in ("book", "quotes", "ticker"):
            line |= _prices(None, None)
        if isinstance(event, Trade | Ticker):
            line["last"] = figure(event.price if isinstance(event, Trade) else event.last_price)
        elif isinstance(event, Candle | Liquidation):
            line["last"] = figure(event.close if isinstance(event, Candle) else event.price)
        yield line
        if isinstance(event, BookUpdate) and event.bids is not None and event.asks is not None:
            for bid, ask in zip_longest(event.bids[1:levels_max], event.asks[1:levels_max]):
                yield _prices(bid, ask)


def figure(value: Decimal | None) -> str:
    """Format a number without rounding it. A long run of zeros becomes an exponent."""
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
