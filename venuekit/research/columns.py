"""The columns of each table, and how they are taken from a batch of events."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, Literal, NamedTuple, TypeAlias

ColumnType: TypeAlias = Literal["text", "integer", "number", "flag"]
Schema: TypeAlias = dict[str, ColumnType]
Columns: TypeAlias = Sequence[Sequence[Any]]
# It is given a table's name and schema, and a batch of its rows as columns.
WriteBatch: TypeAlias = Callable[[str, Schema, Columns], None]

NO_LEVEL = (None, None)
TIMES: Schema = {"venue_ns": "integer", "recv_ns": "integer"}
OHLCV = ("open", "high", "low", "close", "volume")
_GREEKS = ("delta", "gamma", "vega", "theta", "rho")


def numbers(*names: str) -> Schema:
    return dict.fromkeys(names, "number")


class EventTable(NamedTuple):
    """A table with a row for each event. A level is two columns, and greeks are five."""

    name: str
    schema: Schema

    def columns(self, events: Sequence[Any]) -> Columns:
        return [_column(name, events) for name in self.schema]


def _column(name: str, events: Sequence[Any]) -> list[Any]:
    if name in _BEST:
        part = int(name.endswith("size"))
        if name.startswith("bid"):
            return [(event.bid or NO_LEVEL)[part] for event in events]
        return [(event.ask or NO_LEVEL)[part] for event in events]
    if name in _GREEKS:
        return [getattr(event.greeks, name, None) for event in events]
    return list(map(attrgetter(name), events))


_BEST = numbers("bid_price", "bid_size", "ask_price", "ask_size")
_TOP: Schema = {"market": "text", "sequence": "integer", **_BEST, **TIMES}
_DEAL: Schema = {**numbers("price", "size"), "side": "text", **TIMES}

TOP = EventTable("top", _TOP)
QUOTES = EventTable("quotes", _TOP)
TRADES = EventTable("trades", {"market": "text", "id": "text", **_DEAL})
LIQUIDATIONS = EventTable("liquidations", {"market": "text", **_DEAL})
TICKER = EventTable(
    "ticker",
    {
        "market": "text",
        **numbers("last_price", *_BEST, "mark_price", "index_price", "funding_rate"),
        "next_funding_ns": "integer",
        "funding_interval_s": "integer",
        **numbers("open_interest", "high_24h", "low_24h", "volume_24h"),
        **numbers("mark_iv", "bid_iv", "ask_iv", "underlying_price", *_GREEKS),
        **TIMES,
    },
)
CANDLES = EventTable(
    "candles",
    {
        "market": "text",
        "interval": "text",
        "start_ns": "integer",
        **numbers(*OHLCV),
        "closed": "flag",
        **TIMES,
    },
)
STATUS = EventTable(
    "status",
    {
        "market": "text",
        "channel": "text",
        "state": "text",
        "reason": "text",
        "detail": "text",
        "recv_ns": "integer",
    },
)
