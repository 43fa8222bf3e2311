"""A feed on the terminal: the table of markets, and why any of them is in trouble."""

from collections.abc import Callable, Collection

import attrs
from rich.console import Console, Group, RenderableType
from rich.text import Text

from venuekit.cli.market_table import MarketTable, Row
from venuekit.feed.feed import Feed
from venuekit.feed.health import MarketHealth
from venuekit.model.errors import excerpt
from venuekit.model.events import (
    CHANNEL_OF,
    CHANNELS,
    Channel,
    Event,
    Status,
    channel_of,
)
from venuekit.monitor.timeline import join_reason

# Rich takes about a millisecond per line, and Ctrl-C has to wait for it.
SUMMARY_LINES_MAX = 500

_TROUBLES_LIVE_MAX = 4


@attrs.define(eq=False)
class MarketView:
    """The latest event of each channel, and the table that shows them.

    Use `take` as the stream's handler, so that prices and states belong to the same instant.
    """

    _feed: Feed
    _table: MarketTable = attrs.Factory(MarketTable)
    _on_status: Callable[[Status], None] = lambda _: None
    _footer: Callable[[], list[Text]] = list
    title: str = ""
    # Markets, as the user typed them, that wait for their venue's instrument list.
    pending: list[tuple[str, Channel]] = attrs.Factory(list)
    channels: Collection[Channel] = CHANNELS
    # The markets of the stream, where the feed has others that are not to be shown.
    heard: set[str] | None = None
    _newest: dict[tuple[str, Channel], Event] = attrs.Factory(dict)

    def take(self, event: Event) -> None:
        if type(event) is Status:
            self._newest.pop((event.market, event.channel), None)
            if self.heard is not None:
                self.heard.add(event.market)
            self._on_status(event)
        else:
            self._newest[event.market, CHANNEL_OF.get(type(event)) or channel_of(event)] = event

    def rows(self) -> list[Row]:
        shown = (each for each in self._feed.health().markets if each.channel in self.channels)
        if (heard := self.heard) is not None:
            shown = (each for each in shown if each.market in heard)
        rows = [Row(each, self._newest.get((each.market, each.channel))) for each in shown]
        rows += map(Row, self.pending_rows())
        # Venues answer in any order. The sort is stable, so each keeps the user's order.
        return sorted(rows, key=lambda row: row.health.market.partition(":")[0])

    def pending_rows(self) -> list[MarketHealth]:
        return [_pending_row(market, channel) for market, channel in self.pending]

    def frame(self, console: Console, announcements: Collection[Text]) -> RenderableType:
        """Render as much as fits the terminal. Announcements take the place of the troubles."""
        rows, (width, height) = self.rows(), console.size
        above = [Text(self.title, no_wrap=True, overflow="ellipsis"), Text()] if self.title else []
        if announcements:
            below = [*announcements]
        else:
            troubles = _troubles(rows)[:_TROUBLES_LIVE_MAX]
            below = [line for each in troubles for line in Text(each).wrap(console, width)[:3]]
        footer = self._footer()
        # A table that nearly fits takes room from the lines below it.
        spare = height - 3 - len(above) - len(rows)
        below_max = min(height // 3, spare) if spare > len(footer) else height // 3
        below = [*footer, *below[-max(below_max - len(footer), 1) :]]
        below = [Text(), *below] if below else []
        lines_max = height - 1 - len(above) - len(below)
        return Group(*above, self._table.render(rows, width, lines_max), *below)

    def summary(self, console: Console) -> RenderableType | None:
        """Render the final table, which is not limited by the terminal's height."""
        if not (rows := self.rows()):
            return None
        table = self._table.render(rows, console.width, SUMMARY_LINES_MAX)
        return Group(table, *map(Text, _troubles(rows)[:SUMMARY_LINES_MAX]), *self._footer())


def describe(status: Status | MarketHealth) -> str:
    channel = "" if status.channel == "book" else f" {status.channel}"
    return f"{status.market}{channel} {_condition(status)}"


def _condition(status: Status | MarketHealth) -> str:
    why = join_reason(status.reason, status.detail)
    return f"{status.state} ({why})" if why else status.state


def _troubles(rows: list[Row]) -> list[str]:
    """Describe each cause in one line, however many markets it affects."""
    markets_by_cause: dict[str, dict[str, None]] = {}
    for row in rows:
        if not row.trusted and row.health.detail:
            markets_by_cause.setdefault(_condition(row.health), {})[row.health.market] = None
    lines = []
    for condition, (first, *others) in markets_by_cause.items():
        more = f" and {len(others):,} more" if others else ""
        lines.append(excerpt(f"{first}{more}: {condition}", 500))
    return lines


def _pending_row(market: str, channel: Channel) -> MarketHealth:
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
