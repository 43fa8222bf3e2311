"""The data for each view of the page. Only the page's own scripts read this format.

Prices and quantities are sent as exact strings, and values that cannot be trusted as null.
"""

import fnmatch
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import groupby, islice
from typing import Any, TypeAlias, TypeVar

import attrs

from venuekit.feed.health import MarketHealth, StreamHealth
from venuekit.inventory import Breach, Exposure, Inventory, Position
from venuekit.inventory.limits import Scope
from venuekit.model.errors import excerpt
from venuekit.model.events import Level
from venuekit.model.names import fold
from venuekit.model.numbers import EXACT, plain, readable
from venuekit.model.patterns import is_pattern
from venuekit.monitor import gateway_tables
from venuekit.monitor.observer import HISTORY_STEP_S, Observer
from venuekit.monitor.snapshot import Snapshot
from venuekit.monitor.timeline import TimelineEntry, held_instrument, name_parts

ROWS = 100
LEVELS = 50
ENTRIES = 40
BANNER_BREACHES = 3

_STREAM_STATES = ("stopped", "slow_handler", "dropping", "behind", "keeping_up")
_MARKET = re.compile(r"[^\s:]+:[^\s-]+-\S+")

Data: TypeAlias = dict[str, Any]
Query: TypeAlias = Mapping[str, str]
Row = TypeVar("Row")


def sample(observer: Observer, query: Query) -> Data:
    snapshot = observer.sample()
    views = (
        ("markets", _markets, snapshot.health),
        ("market", _market, snapshot.health),
        ("positions", _positions, snapshot.inventory),
        ("backpressure", _backpressure, snapshot.health),
        ("gateway", _gateway, snapshot.gateway),
    )
    offered = {name: view for name, view, source in views if source is not None}
    name = asked if (asked := query.get("view", "")) in offered else next(iter(offered))
    data = offered[name](observer, snapshot, query)
    summary = _summary(snapshot) | {"drift": _drift_banner(observer.drift_alerts())}
    return {"views": [*offered], "view": name, "summary": summary, "data": data}


def _summary(snapshot: Snapshot) -> Data:
    inventory, health = snapshot.inventory, snapshot.health
    return {
        "markets": len(snapshot.markets),
        "synchronized": sum(each[0].state == "synchronized" for each in snapshot.markets.values()),
        "troubled": sum(bool(_severity(each)) for each in snapshot.markets.values()),
        "replayed": snapshot.replayed,
        "unpublished": snapshot.unpublished,
        "accounts": inventory and len(inventory.accounts),
        "certain_accounts": inventory and sum(each.certain for each in inventory.accounts),
        "uncertain_assets": inventory and sum(not each.certain for each in inventory.exposures),
        "halted": inventory and inventory.halted,
        "breaches": _breach_banner(inventory.breaches if inventory else ()),
        "recording_error": health and health.recording_error,
        "stream": _troubled_streams(snapshot),
        "slow_clients": snapshot.gateway
        and sum(each.state in gateway_tables.TROUBLED for each in snapshot.gateway.clients),
    }


def _breach_banner(breaches: Sequence[Breach]) -> list[str]:
    """Describe the newest few breaches, and count the rest."""
    lines = [
        f"{Scope(x.asset, x.account, x.market)} is at {readable(x.value)}, "
        f"past its {x.rule} of {plain(x.limit)}"
        for x in reversed(breaches[-BANNER_BREACHES:])
    ]
    more = len(breaches) - len(lines)
    return [*lines, f"and {more:,} more"] if more else lines


def _drift_banner(alerts: Sequence[TimelineEntry]) -> Data | None:
    return attrs.asdict(alerts[-1]) | {"others": len(alerts) - 1} if alerts else None


def _markets(observer: Observer, snapshot: Snapshot, query: Query) -> Data:
    words, markets = _filter_words(query), snapshot.markets
    names = [
        name
        for name, channels in markets.items()
        if not words or _matches(words, name, *(f"{x.state} {x.reason or ''}" for x in channels))
    ]
    names.sort(key=lambda name: (-_severity(markets[name]), name))
    # Like the table, the totals count one channel per market, so a disconnect is one resync.
    channels = [market[0] for market in markets.values()]
    connections = snapshot.health.connections if snapshot.health else ()
    lags_s = (x.lag_s for each in markets.values() for x in each if x.lag_s is not None)
    entries = reversed(observer.timeline.entries)
    return _page(names, query, lambda name: _market_row(observer, markets[name])) | {
        "filter": words,
        "rate_per_s": sum(each.rate_per_s for each in channels),
        "gaps": sum(each.gaps for each in channels),
        "resyncs": sum(each.resyncs for each in channels),
        "lag_s_worst": max(lags_s, default=None),
        "lagging": sum(any(x.reason == "lagging" for x in each) for each in markets.values()),
        "connections": len(connections),
        "connected": sum(each.connected for each in connections),
        "timeline": _grouped(x for x in entries if not words or _matches(words, x.subject, x.text)),
    }


def _market(observer: Observer, snapshot: Snapshot, query: Query) -> Data:
    name = query.get("market", "")
    if (channels := snapshot.markets.get(name)) is None:
        return {"market": name, "row": None}
    row = _market_row(observer, channels)
    levels = observer.levels(name, LEVELS) if row["state"] == "synchronized" else None
    trades, pair = observer.recent_trades.trades(name), _pair(name)
    recent = [
        [(x.venue_ns or x.recv_ns) // 10**6, x.side, plain(x.price), plain(x.size)]
        for x in reversed(trades or ())
    ]
    same = sorted(each for each in snapshot.markets if _pair(each) == pair)
    return {
        "market": name,
        "row": row,
        "channels": [attrs.asdict(each) for each in channels],
        "bids": levels and [*map(_level, levels[0])],
        "asks": levels and [*map(_level, levels[1])],
        "trades": None if trades is None else recent,
        "peers": [_market_row(observer, snapshot.markets[each]) for each in same[:ROWS]],
        "timeline": _newest(observer.timeline.entries, lambda each: each.subject == name),
    }


def _worst_streams_first(snapshot: Snapshot) -> list[tuple[int, StreamHealth]]:
    """Streams with their numbers. Among equals, those of a gateway's many mirrors come last."""
    streams = zip(snapshot.streams, snapshot.health.streams if snapshot.health else (), strict=True)
    return sorted(streams, key=lambda x: (_STREAM_STATES.index(x[1].state), x[1].name == "gateway"))


def _troubled_streams(snapshot: Snapshot) -> Data | None:
    troubled = [each for each in _worst_streams_first(snapshot) if each[1].state != "keeping_up"]
    if not troubled:
        return None
    number, worst = troubled[0]
    return {"name": excerpt(worst.name or number, 24), "state": worst.state, "count": len(troubled)}


def _backpressure(observer: Observer, snapshot: Snapshot, _: Query) -> Data:
    assert snapshot.health is not None
    streams = _worst_streams_first(snapshot)
    connections = sorted(snapshot.health.connections, key=lambda each: (each.connected, each.venue))
    return {
        "step_s": HISTORY_STEP_S,
        "history": [*observer.history],
        "streams": [
            attrs.asdict(each, recurse=False)
            | {"number": number, "markets": each.markets[:2], "count": len(each.markets)}
            for number, each in streams[:ROWS]
        ],
        # The URL is withheld, because it can hold a token.
        "connections": [attrs.asdict(each) | {"url": None} for each in connections[:ROWS]],
    }


def _positions(observer: Observer, snapshot: Snapshot, query: Query) -> Data:
    inventory = observer.inventory
    assert inventory is not None
    assert snapshot.inventory is not None
    held: dict[str, list[Position]] = {}
    for position in inventory.positions():
        held.setdefault(position.asset, []).append(position)
    words, breaches = _filter_words(query), snapshot.inventory.breaches
    breached = {each.asset for each in breaches}
    # Read again, so that each total matches the positions that were just read.
    exposures = [each for each in inventory.exposures() if _matches(words, each.asset)]
    exposures.sort(key=lambda each: (each.asset not in breached, each.certain))

    def row(each: Exposure) -> Data:
        return {
            "asset": each.asset,
            "certain": each.certain,
            "reason": each.reason,
            "detail": each.detail,
            "breaches": [_breach_row(x, each.certain) for x in breaches if x.asset == each.asset],
            "net": _number(each.net if each.certain else None),
            "gross": _number(each.gross if each.certain else None),
            "max_net": _number(each.max_net),
            "max_gross": _number(each.max_gross),
            "positions": [_position_row(x, inventory) for x in held.get(each.asset, [])[:ROWS]],
        }

    accounts = sorted(snapshot.inventory.accounts, key=lambda each: each.certain)
    return _page(exposures, query, row) | {
        "accounts": [*map(attrs.asdict, accounts)],
        "alerts": _page([*reversed(observer.alerts)], query, attrs.asdict, "alerts", ENTRIES),
        "account_changes": _newest(observer.account_changes),
        "fills": _newest(observer.fills),
    }


def _gateway(_: Observer, snapshot: Snapshot, query: Query) -> Data:
    health = snapshot.gateway
    assert health is not None
    clients = gateway_tables.match_clients(health, _filter_words(query), _matches)
    return {
        **attrs.asdict(health, recurse=False),
        **_page(clients, query, gateway_tables.client_row),
        **gateway_tables.subscription_table(health, clients, ROWS),
        "clients": len(health.clients),
    }


def _market_row(observer: Observer, channels: Sequence[MarketHealth]) -> Data:
    main, *others = channels
    row = attrs.asdict(main, recurse=False) | {"bid": None, "ask": None, "spread": None}
    row["troubled"] = [_describe_trouble(x) for x in others if x.state != "synchronized"]
    if main.channel == "book" and main.state == "synchronized":
        if (levels := observer.levels(main.market, 1)) is None:  # It has just lost sync.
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


def _breach_row(breach: Breach, certain: bool) -> Data:
    return {
        "place": breach.account or breach.market,
        "rule": breach.rule,
        "value": _number(breach.value if certain else None),
        "limit": _number(breach.limit),
    }


def _position_row(position: Position, inventory: Inventory) -> Data:
    instrument = held_instrument(inventory, position.account, position.market)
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
        "settle": instrument and (instrument.settle or instrument.quote),
        "entry_prices": [_number(leg.entry_price) for leg in legs],
    }


def _severity(channels: Sequence[MarketHealth]) -> int:
    """Rank a market's trouble for sorting. 0 means that it has none."""
    main = channels[0]
    if main.state != "synchronized":
        return 3 if main.reason else 2
    return len(channels) > 1 and any(each.state != "synchronized" for each in channels)


def _pair(market: str) -> list[str]:
    """The key of comparable markets: the pair, or for an option its full terms."""
    parts = name_parts(market)
    return parts if len(parts) > 3 else parts[:2]


def _filter_words(query: Query) -> list[str]:
    return [fold(word) for word in query.get("filter", "")[:200].split()]


def _matches(words: Sequence[str], *texts: str) -> bool:
    text = " ".join(texts).upper().replace("_", "-").replace("/", "-")
    # A pattern must fit the whole of a name, with or without its venue.
    names = [part for name in text.split() for part in (name, name.partition(":")[2]) if part]
    text = " ".join([text, *(_other_names(x) for x in texts if _MARKET.fullmatch(x))]).upper()
    return all(
        bool(fnmatch.filter(names, word)) if is_pattern(word) else word in text for word in words
    )


def _other_names(market: str) -> str:
    """What else people call a market: its pair with no separator, and its kind."""
    base, quote, *terms = name_parts(market)
    if not terms:
        kind = "spot"
    elif terms[0] == "PERP":
        kind = "perpetuals"
    else:
        kind = "options" if len(terms) > 2 else "futures"
    return f"{market.partition(':')[0]}:{'-'.join([base + quote, *terms])} {kind}"


def _page(
    rows: Sequence[Row],
    query: Query,
    describe: Callable[[Row], Data],
    parameter: str = "page",
    size: int = ROWS,
) -> Data:
    asked = query.get(parameter, "")[:9]
    page = min(int(asked) if asked.isdecimal() else 0, max(len(rows) - 1, 0) // size)
    shown = rows[page * size : (page + 1) * size]
    return {"rows": [*map(describe, shown)], "page": page, "page_size": size, "total": len(rows)}


def _newest(
    entries: Sequence[TimelineEntry], wanted: Callable[[TimelineEntry], bool] | None = None
) -> list[Data]:
    return [*map(attrs.asdict, islice(filter(wanted, reversed(entries)), ENTRIES))]


def _grouped(entries: Iterable[TimelineEntry]) -> list[Data]:
    """Merge the same change in several of a venue's markets, within one second, into one line."""
    groups = groupby(entries, lambda x: (x.time_ms // 1000, x.subject.partition(":")[0], x.text))
    return [
        attrs.asdict(first) | {"others": len(others)}
        for _, (first, *others) in islice(groups, ENTRIES)
    ]


def _level(level: Level) -> tuple[str, str]:
    return plain(level.price), plain(level.size)


def _number(value: Decimal | None) -> str | None:
    return plain(value) if value is not None and value.is_finite() else None
