"""What each view of the page is sent, and no more. Only our own scripts read this form.

Prices and quantities go as exact strings. What cannot be trusted goes as null.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import groupby, islice
from typing import Any, TypeAlias, TypeVar

import attrs

from venuekit.feed.health import MarketHealth
from venuekit.inventory import Exposure, Position
from venuekit.model.events import Level
from venuekit.model.names import fold
from venuekit.model.numbers import EXACT, plain
from venuekit.monitor.news import News, describe_breach
from venuekit.monitor.observer import HISTORY_STEP_S, Observer
from venuekit.monitor.reading import Reading

ROWS = 100
LEVELS = 50
NEWS = 40

Data: TypeAlias = dict[str, Any]
Query: TypeAlias = Mapping[str, str]
Row = TypeVar("Row")


def sample(observer: Observer, query: Query) -> Data:
    reading = observer.sample()
    offered = {
        "markets": reading.health,
        "market": reading.health,
        "positions": reading.holdings,
        "backpressure": reading.health,
        "gateway": reading.gateway,
    }
    names = [name for name, source in offered.items() if source is not None]
    name = asked if (asked := query.get("view", "")) in names else names[0]
    return {
        "views": names,
        "view": name,
        "summary": _summary(reading),
        "data": _VIEWS[name](observer, reading, query),
    }


def _summary(reading: Reading) -> Data:
    holdings, health = reading.holdings, reading.health
    return {
        "markets": len(reading.markets),
        "synchronized": sum(each[0].state == "synchronized" for each in reading.markets.values()),
        "troubled": sum(bool(_trouble(each)) for each in reading.markets.values()),
        "replayed": reading.replayed,
        "unpublished": reading.unpublished,
        "accounts": holdings and len(holdings.accounts),
        "certain_accounts": holdings and sum(each.certain for each in holdings.accounts),
        "uncertain_assets": holdings and sum(not each.certain for each in holdings.exposures),
        "halted": holdings and holdings.halted,
        "breaches": [
            f"{each.asset} {describe_breach(each)}"
            for each in (holdings.breaches[:5] if holdings else ())
        ],
        "recording_error": health and health.recording_error,
    }


def _markets(observer: Observer, reading: Reading, query: Query) -> Data:
    words, markets = _words(query), reading.markets
    names = [
        name
        for name, channels in markets.items()
        if not words or _matches(words, name, *(f"{x.state} {x.reason or ''}" for x in channels))
    ]
    names.sort(key=lambda name: (-_trouble(markets[name]), name))
    # The totals are those of the table's columns: one disconnect is not a resync for each channel.
    channels = [market[0] for market in markets.values()]
    connections = reading.health.connections if reading.health else ()
    return _page(names, query, lambda name: _market_row(observer, markets[name])) | {
        "rate_per_s": sum(each.rate_per_s for each in channels),
        "gaps": sum(each.gaps for each in channels),
        "resyncs": sum(each.resyncs for each in channels),
        "lag_s_worst": max(
            (x.lag_s for each in markets.values() for x in each if x.lag_s is not None),
            default=None,
        ),
        "lagging": sum(any(x.reason == "lagging" for x in each) for each in markets.values()),
        "connections": len(connections),
        "connected": sum(each.connected for each in connections),
        "timeline": _grouped(
            x
            for x in reversed(observer.timeline.news)
            if not words or _matches(words, x.subject, x.text)
        ),
    }


def _market(observer: Observer, reading: Reading, query: Query) -> Data:
    name = query.get("market", "")
    if (channels := reading.markets.get(name)) is None:
        return {"market": name, "row": None}
    row = _market_row(observer, channels)
    levels = observer.levels(name, LEVELS) if row["state"] == "synchronized" else None
    trades, pair = observer.taps.trades(name), _pair(name)
    same = sorted(each for each in reading.markets if _pair(each) == pair)
    return {
        "market": name,
        "row": row,
        "channels": [attrs.asdict(each) for each in channels],
        "bids": levels and [*map(_level, levels[0])],
        "asks": levels and [*map(_level, levels[1])],
        "trades": None
        if trades is None
        else [
            [(x.venue_ns or x.recv_ns) // 10**6, x.side, plain(x.price), plain(x.size)]
            for x in reversed(trades)
        ],
        "peers": [_market_row(observer, reading.markets[each]) for each in same[:ROWS]],
        "timeline": _news(observer.timeline.news, lambda each: each.subject == name),
    }


def _backpressure(observer: Observer, reading: Reading, _: Query) -> Data:
    assert reading.health is not None
    streams = zip(reading.streams, reading.health.streams, strict=True)
    connections = sorted(reading.health.connections, key=lambda each: (each.connected, each.venue))
    return {
        "step_s": HISTORY_STEP_S,
        "history": [*observer.history],
        "streams": [
            attrs.asdict(each, recurse=False)
            | {"number": number, "markets": each.markets[:2], "count": len(each.markets)}
            for number, each in sorted(streams, key=lambda pair: -pair[1].queued)[:ROWS]
        ],
        # An address can hold a token.
        "connections": [attrs.asdict(each) | {"url": None} for each in connections[:ROWS]],
    }


def _positions(observer: Observer, reading: Reading, query: Query) -> Data:
    assert observer.inventory is not None
    assert reading.holdings is not None
    held: dict[str, list[Position]] = {}
    for position in observer.inventory.positions():
        held.setdefault(position.asset, []).append(position)
    words, breached = _words(query), {each.asset for each in reading.holdings.breaches}
    # Read afresh, so that each total is of the same instant as its parts.
    exposures = [each for each in observer.inventory.exposures() if _matches(words, each.asset)]
    exposures.sort(key=lambda each: (each.asset not in breached, each.certain))

    def row(each: Exposure) -> Data:
        return {
            "asset": each.asset,
            "certain": each.certain,
            "reason": each.reason,
            "detail": each.detail,
            "breached": each.asset in breached,
            "net": _number(each.net if each.certain else None),
            "gross": _number(each.gross if each.certain else None),
            "max_net": _number(each.max_net),
            "max_gross": _number(each.max_gross),
            "positions": [*map(_position_row, held.get(each.asset, [])[:ROWS])],
        }

    return _page(exposures, query, row) | {
        "accounts": [
            *map(attrs.asdict, sorted(reading.holdings.accounts, key=lambda x: x.certain))
        ],
        "alerts": _news(observer.alerts),
        "fills": _news(observer.fills),
    }


def _gateway(_: Observer, reading: Reading, query: Query) -> Data:
    health = reading.gateway
    assert health is not None
    words = _words(query)
    clients = [each for each in health.clients if not words or _matches(words, each.peer)]
    clients.sort(key=lambda each: (-each.behind, -each.queued_bytes))
    wanted = [x for x in health.subscriptions if _matches(words, x.channel, x.market or "")]
    wanted.sort(key=lambda each: (-each.clients, each.market or "", each.channel))
    return (
        attrs.asdict(health, recurse=False)
        | _page(clients, query, attrs.asdict)
        | {
            "clients": len(health.clients),
            "subscriptions": [*map(attrs.asdict, wanted[:ROWS])],
            "subscriptions_total": len(wanted),
        }
    )


def _market_row(observer: Observer, channels: Sequence[MarketHealth]) -> Data:
    main, *others = channels
    row = attrs.asdict(main, recurse=False) | {"bid": None, "ask": None, "spread": None}
    row["troubled"] = [_describe_trouble(x) for x in others if x.state != "synchronized"]
    if main.channel == "book" and main.state == "synchronized":
        if (levels := observer.levels(main.market, 1)) is None:  # Lost since the reading.
            return row | {"state": "synchronizing"}
        bid, ask = (side[0] if side else None for side in levels)
        row |= {"bid": bid and _level(bid), "ask": ask and _level(ask)}
        if bid and ask:
            row["spread"] = plain(EXACT.subtract(ask.price, bid.price))
    return row


def _describe_trouble(channel: MarketHealth) -> str:
    if channel.reason in ("lagging", "halted"):  # Its messages may well be arriving.
        return f"{channel.channel}: {channel.reason}"
    return f"no {channel.channel}: {channel.state}"


def _position_row(position: Position) -> Data:
    figures = {
        "size": position.size,
        "quantity": position.quantity,
        "mark_price": position.mark_price,
        "unrealised": position.unrealised,
        "realised": position.realised,
    }
    legs = position.legs if position.certain else ()
    return {name: _number(x if position.certain else None) for name, x in figures.items()} | {
        "account": position.account,
        "market": position.market,
        "certain": position.certain,
        "netted": position.netted,
        "entry_prices": [_number(leg.entry_price) for leg in legs],
    }


def _trouble(channels: Sequence[MarketHealth]) -> int:
    """0 for none. Higher sorts first."""
    main = channels[0]
    if main.state != "synchronized":
        return 3 if main.reason else 2
    return len(channels) > 1 and any(each.state != "synchronized" for each in channels)


def _pair(market: str) -> list[str]:
    """Spot, perpetuals and futures share a pair. An option has only its own terms."""
    parts = market.partition(":")[2].split("-")
    return parts if len(parts) > 3 else parts[:2]


def _words(query: Query) -> list[str]:
    return [fold(word) for word in query.get("filter", "")[:200].split()]


def _matches(words: Sequence[str], *texts: str) -> bool:
    text = " ".join(texts).upper().replace("_", "-").replace("/", "-")
    return all(word in text for word in words)


def _page(rows: Sequence[Row], query: Query, describe: Callable[[Row], Data]) -> Data:
    asked = query.get("page", "")[:9]
    page = min(int(asked) if asked.isdecimal() else 0, max(len(rows) - 1, 0) // ROWS)
    shown = rows[page * ROWS : (page + 1) * ROWS]
    return {"rows": [*map(describe, shown)], "page": page, "page_size": ROWS, "total": len(rows)}


def _news(news: Sequence[News], wanted: Callable[[News], bool] | None = None) -> list[Data]:
    return [*map(attrs.asdict, islice(filter(wanted, reversed(news)), NEWS))]


def _grouped(news: Iterable[News]) -> list[Data]:
    """What befell many of a venue's markets in the same second is one line."""
    groups = groupby(news, lambda x: (x.time_ms // 1000, x.subject.partition(":")[0], x.text))
    return [
        attrs.asdict(first) | {"others": len(others)}
        for _, (first, *others) in islice(groups, NEWS)
    ]


def _level(level: Level) -> tuple[str, str]:
    return plain(level.price), plain(level.size)


def _number(value: Decimal | None) -> str | None:
    return plain(value) if value is not None and value.is_finite() else None


_VIEWS: Mapping[str, Callable[[Observer, Reading, Query], Data]] = {
    "markets": _markets,
    "market": _market,
    "positions": _positions,
    "backpressure": _backpressure,
    "gateway": _gateway,
}
