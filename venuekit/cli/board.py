"""What a person sees of a feed: the table, why each market is in trouble, and the latest news."""

import time
from collections import deque
from collections.abc import Callable, Collection

from rich.console import Console, Group, RenderableType
from rich.text import Text

from venuekit.cli.table import Layout, Row
from venuekit.feed.feed import Feed
from venuekit.feed.health import MarketHealth
from venuekit.model.errors import excerpt
from venuekit.model.events import CHANNELS, BookUpdate, Channel, Event, Quote, Status, Ticker, Trade

# Rich takes about a millisecond a line, and Ctrl-C waits for it.
SUMMARY_LINES_MAX = 500

_EVENT_OF = {"book": BookUpdate, "trades": Trade, "quotes": Quote, "ticker": Ticker}
_NEWS_LINES = 8
_TROUBLES_LIVE_MAX = 4


class Board:
    """`take` is the stream's handler, so that prices and states are always of one instant.

    `awaited` holds the markets, as typed, whose venue has yet to say what it lists. With `totals`
    the table counts messages. What is posted is shown under the live table, after the lines that
    `footer` gives.
    """

    def __init__(self, feed: Feed, *, title: str = "", totals: bool = False) -> None:
        self.title = title
        self.awaited: list[tuple[str, Channel]] = []
        self.channels: Collection[Channel] = CHANNELS
        self.on_status: Callable[[Status], None] | None = None
        self.footer: Callable[[], list[Text]] = list
        self._feed = feed
        self._layout = Layout(totals=totals)
        self._newest: dict[tuple[str, type], Event] = {}
        self._news: deque[Text] = deque(maxlen=_NEWS_LINES)

    def take(self, event: Event) -> None:
        self._newest[event.market, type(event)] = event
        if type(event) is Status:
            self._newest.pop((event.market, _EVENT_OF[event.channel]), None)
            if self.on_status is not None:
                self.on_status(event)

    def post(self, news: str, style: str = "") -> None:
        self._news.append(Text(stamped(news), style, no_wrap=True, overflow="ellipsis"))

    def rows(self) -> list[Row]:
        rows = [
            Row(each, self._newest.get((each.market, _EVENT_OF[each.channel])))
            for each in self._feed.health().markets
            if each.channel in self.channels
        ]
        rows += map(Row, self.unanswered())
        # Venues answer in any order. The sort is stable, so each keeps the user's order.
        return sorted(rows, key=lambda row: row.health.market.partition(":")[0])

    def unanswered(self) -> list[MarketHealth]:
        return [_unanswered(market, channel) for market, channel in self.awaited]

    def frame(self, console: Console) -> RenderableType:
        """All that fits the terminal."""
        rows, (width, height) = self.rows(), console.size
        above = [Text(self.title, no_wrap=True, overflow="ellipsis"), Text()] if self.title else []
        if self._news:
            below = [*self._news]
        else:
            troubles = _troubles(rows)[:_TROUBLES_LIVE_MAX]
            below = [line for each in troubles for line in Text(each).wrap(console, width)[:3]]
        footer = self.footer()
        below = [*footer, *below[-max(height // 3 - len(footer), 1) :]]
        below = [Text(), *below] if below else []
        lines_max = height - 1 - len(above) - len(below)
        return Group(*above, self._layout.table(rows, width, lines_max), *below)

    def summary(self, console: Console) -> RenderableType | None:
        """What is left behind at the end, whatever the terminal's height."""
        if not (rows := self.rows()):
            return None
        table = self._layout.table(rows, console.width, SUMMARY_LINES_MAX)
        return Group(table, *map(Text, _troubles(rows)[:SUMMARY_LINES_MAX]), *self.footer())


def stamped(news: str) -> str:
    return f"{time.strftime('%H:%M:%S')} {excerpt(news, 500)}"


def describe(status: Status | MarketHealth) -> str:
    channel = "" if status.channel == "book" else f" {status.channel}"
    return f"{status.market}{channel} {_condition(status)}"


def _condition(status: Status | MarketHealth) -> str:
    why = ": ".join(part for part in (status.reason, status.detail) if part)
    return f"{status.state} ({why})" if why else status.state


def _troubles(rows: list[Row]) -> list[str]:
    """A line for each cause: one that has hit a whole venue is told once."""
    hit: dict[str, dict[str, None]] = {}
    for row in rows:
        if not row.trusted and row.health.detail:
            hit.setdefault(_condition(row.health), {})[row.health.market] = None
    lines = []
    for condition, (first, *others) in hit.items():
        more = f" and {len(others):,} more" if others else ""
        lines.append(excerpt(f"{first}{more}: {condition}", 500))
    return lines


def _unanswered(market: str, channel: Channel) -> MarketHealth:
    return MarketHealth(
        market=market,
        channel=channel,
        state="connecting",
        reason=None,
        detail="waiting for the venue's list of instruments",
        age_s=None,
        messages=0,
        rate_per_s=0,
        gaps=0,
        resyncs=0,
    )
