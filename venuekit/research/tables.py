"""Tables with a row for each event, and a row of nulls where a channel cannot be trusted."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, Protocol

from venuekit.model.events import (
    ALL_CHANNELS,
    BookUpdate,
    Candle,
    Channel,
    Event,
    Liquidation,
    Quote,
    Status,
    Ticker,
    Trade,
)
from venuekit.model.intervals import CANDLE_CHANNELS, interval_of
from venuekit.research import columns
from venuekit.research.columns import EventTable, WriteBatch

_TABLES: dict[type, EventTable] = {
    Trade: columns.TRADES,
    BookUpdate: columns.TOP,
    Status: columns.STATUS,
    Quote: columns.QUOTES,
    Ticker: columns.TICKER,
    Candle: columns.CANDLES,
    Liquidation: columns.LIQUIDATIONS,
}
_KINDS: dict[Channel, type] = {
    "book": BookUpdate,
    "trades": Trade,
    "quotes": Quote,
    "ticker": Ticker,
    "liquidations": Liquidation,
    **dict.fromkeys(CANDLE_CHANNELS.values(), Candle),
}
# These say what holds from now on. A trade or a liquidation stays true whatever follows it.
_CARRIED_FORWARD = (BookUpdate, Quote, Ticker, Candle)

EVENT_TABLES = tuple(table.name for table in _TABLES.values())


class Converter(Protocol):
    """What turns a replay's events into some output. It needs `channels`, and `depth` levels."""

    channels: tuple[Channel, ...]
    depth: int | None

    def take(self, events: Sequence[Event]) -> None: ...

    def finish(self, end_ns: int) -> None:
        """Nothing is known from `end_ns` on."""


class EventTables:
    """The tables in `names`. Those in `always` are written even if they have no rows."""

    depth: int | None = None

    def __init__(self, write: WriteBatch, names: Collection[str], always: Collection[str]) -> None:
        self._write = write
        self._tables = {kind: table for kind, table in _TABLES.items() if table.name in names}
        self.channels = tuple(
            each for each in ALL_CHANNELS if Status in self._tables or _KINDS[each] in self._tables
        )
        # The channels whose last row would be carried past the end.
        self._trusted: dict[tuple[str, Channel], None] = {}
        self._store({kind: [] for kind, table in _TABLES.items() if table.name in always})

    def take(self, events: Sequence[Event]) -> None:
        rows: dict[type, list[Any]] = defaultdict(list)
        for event in events:
            rows[type(event)].append(event)
            if type(event) is Status:
                self._note(event, rows[_KINDS[event.channel]])
        # A closed candle comes in any state.
        self._trusted |= {(each.market, each.channel): None for each in rows.get(Candle, ())}
        self._store(rows)

    def finish(self, end_ns: int) -> None:
        rows: dict[type, list[Any]] = defaultdict(list)
        for market, channel in self._trusted:
            rows[_KINDS[channel]].append(_nulls(market, channel, end_ns))
        self._store(rows)

    def _note(self, status: Status, rows: list[Any]) -> None:
        if _KINDS[status.channel] not in _CARRIED_FORWARD:
            return
        if status.state == "synchronized":
            self._trusted[status.market, status.channel] = None
        else:
            self._trusted.pop((status.market, status.channel), None)
            rows.append(_nulls(status.market, status.channel, status.recv_ns))

    def _store(self, rows: dict[type, list[Any]]) -> None:
        for kind, events in rows.items():
            if table := self._tables.get(kind):
                self._write(table.name, table.schema, table.columns(events))


def _nulls(market: str, channel: Channel, recv_ns: int) -> Any:
    kind: Any = _KINDS[channel]
    known = {"market": market, "recv_ns": recv_ns, "interval": interval_of(channel)}
    return kind(*map(known.get, kind.__struct_fields__))
