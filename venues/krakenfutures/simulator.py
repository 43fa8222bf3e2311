"""A simulated Kraken Futures, over the unified WebSocket."""

import zlib
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import Literal

import attrs
import msgspec

from venuekit import Instrument
from venuekit.testing import (
    BookMessage,
    BookTopic,
    Client,
    Frame,
    Listing,
    Quota,
    Rules,
    SimulatedMarket,
    SimulatedVenue,
    Socket,
    Summary,
    TickerTopic,
    Topic,
    TradeTopic,
    TrueTrade,
    define_instrument,
    plain,
    read_json,
    rfc3339,
)

from .candle_simulator import candle_topic

# Kraken publishes no limit for this host. The first is that of its spot stream.
_RULES = Rules(
    connects=Quota("connection attempts", 150, 600, ban_s=600), messages=Quota("messages", 20, 1)
)
_PING_S_MAX = 60
_HOUR_MS = 3_600_000


def _listing(family: str, base: str, price: str, size: str, tick: str, lot: str) -> Listing:
    dated, linear = family[0] == "F", family[1] == "F"
    native = f"{family}_{_code(base)}USD" + "_351228" * dated
    kind = "future" if dated else "perpetual"
    instrument = define_instrument("krakenfutures", native, kind, base, "USD", tick, lot)
    if linear:
        name = instrument.market.replace("-USD-", "-USDUM-")
        instrument = attrs.evolve(instrument, market=name, settle="USD", unit_asset=base)
    elif instrument.expiry_ns:  # At 16:00, which in December is London's time too.
        instrument = attrs.evolve(instrument, expiry_ns=instrument.expiry_ns + 8 * 3600 * 10**9)
    return Listing(instrument, price=price, size=size, levels=150)


def _code(asset: str) -> str:
    return "XBT" if asset == "BTC" else asset


def _places(step: Decimal) -> int:
    return len(plain(step).partition(".")[2])


def _numbers(**values: Decimal) -> dict[str, object]:
    return {key: msgspec.Raw(plain(value).encode()) for key, value in values.items()}


def _spelt(instrument: Instrument, level: tuple[Decimal, Decimal]) -> tuple[str, str]:
    """A price and a size, with the trailing zeros of the market's precisions."""
    price, size = level
    return f"{price:.{_places(instrument.tick_size)}f}", f"{size:.{_places(instrument.lot_size)}f}"


def _level(instrument: Instrument, level: tuple[Decimal, Decimal]) -> dict[str, object]:
    price, size = _spelt(instrument, level)
    return {"price": msgspec.Raw(price.encode()), "qty": msgspec.Raw(size.encode())}


def _book(market: SimulatedMarket, book: BookMessage) -> Frame:
    instrument, best, whole = market.instrument, market.snapshot(10), book.previous is None
    texts = (text for level in (*best.asks, *best.bids) for text in _spelt(instrument, level))
    checksum = zlib.crc32("".join(text.replace(".", "").lstrip("0") for text in texts).encode())
    sides = {
        name: [_level(instrument, level) for level in levels]
        for name, levels in (("bids", book.bids), ("asks", book.asks))
        if levels or whole
    }
    checks = {"checksum": checksum, "timestamp": rfc3339(book.time_ms, 9)}
    row = {"symbol": instrument.native, **(sides | checks if whole else checks | sides)}
    return {"channel": "book", "type": "snapshot" if whole else "update", "data": [row]}


def _trades(instrument: Instrument, trades: Sequence[TrueTrade]) -> Frame:
    rows = [
        {"symbol": instrument.native, "side": each.side}
        | _numbers(price=each.price, qty=each.size)
        | {"ord_type": "limit", "trade_id": each.number, "timestamp": rfc3339(each.time_ms, 9)}
        for each in trades
    ]
    return {"channel": "trade", "type": "update", "data": rows}


def _figures(now: Summary) -> dict[str, object]:
    return {
        **_numbers(bid=now.bid.price, bid_qty=now.bid.size, last=now.last.price),
        **_numbers(ask=now.ask.price, ask_qty=now.ask.size, high=now.high, low=now.low),
        **_numbers(volume=now.volume, volume_quote=now.quote_volume),
        **_numbers(mark=now.mark, index=now.index, open_interest=now.open_interest),
    }


def _ticker(market: SimulatedMarket, now: Summary, figures: object, known: object) -> Frame:
    instrument = market.instrument
    row = {"symbol": instrument.native, "timestamp": rfc3339(now.time_ms, 9), **_figures(now)}
    row["suspended"] = instrument.state != "trading"
    if instrument.kind == "perpetual":
        amount = now.funding_rate * now.mark
        row |= _numbers(relative_funding_rate=now.funding_rate, funding_rate=amount)
        row["next_funding_rate_time"] = rfc3339((now.time_ms // _HOUR_MS + 1) * _HOUR_MS, 0)
    return {"channel": "ticker", "type": "update" if known else "snapshot", "data": [row]}


def _pair(instrument: Instrument) -> dict[str, object]:
    tick, lot = instrument.tick_size, instrument.lot_size
    return {
        "symbol": instrument.native,
        "base": _code(instrument.base),
        "quote": instrument.quote,
        "status": "online" if instrument.state == "trading" else "cancel_only",
        "price_precision": _places(tick),
        "qty_precision": _places(lot),
        **_numbers(qty_min=lot, qty_increment=lot, price_increment=tick),
    }


class _Params(msgspec.Struct, forbid_unknown_fields=True):
    channel: Literal["book", "trade", "ticker", "ohlc", "instrument"]
    asset_class: Literal["derivatives"]
    symbol: list[str] = []
    depth: Literal[10, 25, 100, 500, 1000] = 10
    interval: Literal[1, 5, 15, 30, 60, 240, 1440] = 1


class _Request(msgspec.Struct):
    method: str
    req_id: int | None = None
    params: msgspec.Raw = msgspec.Raw()


def _receive(client: Client, text: str) -> None:
    request = read_json(text, _Request) or _Request("")
    head = {"method": request.method} | ({"req_id": request.req_id} if request.req_id else {})
    params = read_json(bytes(request.params), _Params)
    if request.method == "ping":
        _await_ping(client)
        times = dict.fromkeys(("time_in", "time_out"), rfc3339(client.time_ms, 6))
        client.send({**head, "method": "pong", **times})
    elif request.method not in ("subscribe", "unsubscribe") or params is None:
        client.send({**head, "success": False, "error": "Invalid request"})
    elif params.channel == "instrument":
        client.send({**head, "success": True, "result": {"channel": "instrument", "symbol": "*"}})
        data = {"assets": [], "pairs": [*map(_pair, client.instruments())]}
        client.send({"channel": "instrument", "type": "snapshot", "data": data})
    else:
        for symbol in params.symbol:
            _answer(client, head, params, symbol)


def _answer(client: Client, head: Mapping[str, object], params: _Params, symbol: str) -> None:
    depth = {"depth": params.depth} if params.channel == "book" else {}
    head = {**head, "result": {"channel": params.channel, "symbol": symbol, **depth}}
    stem = f"{params.channel} {symbol} "
    name, market, error = f"{stem}{params.depth} {params.interval}", client.market(symbol), None
    if head["method"] == "unsubscribe":
        error = None if client.unsubscribe(name) else "Subscription not found"
    elif market is None:
        error = f"Unknown symbol: {symbol}"
    elif any(held.startswith(stem) for held in client.topics):  # Whatever its depth or interval.
        error = "Already subscribed"
    client.send({**head, "success": not error} | ({"error": error} if error else {}))
    if market and not error and head["method"] == "subscribe":
        client.subscribe(_topic(name, market, params))


def _topic(name: str, market: SimulatedMarket, params: _Params) -> Topic:
    if params.channel == "book":
        return BookTopic(name, market, partial(_book, market), depth=params.depth, deletes=False)
    if params.channel == "ohlc":
        return candle_topic(name, market, params.interval)
    if params.channel == "trade":
        return TradeTopic(name, market, partial(_trades, market.instrument))
    return TickerTopic(name, market, _figures, partial(_ticker, market))


def _await_ping(client: Client) -> None:
    def expel() -> None:
        client.breach(f"idle for {_PING_S_MAX} s with no heartbeat")
        client.close()

    client.set_timer("ping limit", _PING_S_MAX, expel)


def _beat(client: Client) -> None:
    if client.topics and client.idle_s > 0.999:
        client.send({"channel": "heartbeat"})
    client.set_timer("heartbeat", 1, partial(_beat, client))


def _send_status(client: Client) -> None:
    row = {
        "api_version": "v2",
        "connection_id": client.number,
        "futures_exchange": "maintenance" if client.in_maintenance else "online",
        "spot_exchange": "offline",
        "upcoming_maintenance": [],
        "emergency": [],
    }
    client.send({"channel": "status", "type": "update", "data": [row]})


def _greet(client: Client) -> None:
    _send_status(client)
    _await_ping(client)
    _beat(client)


SIMULATED = SimulatedVenue(
    name="krakenfutures",
    listings=(
        _listing("PF", "BTC", "65000", "0.3", "1", "0.0001"),
        _listing("PF", "ETH", "2500", "4", "0.1", "0.001"),
        _listing("PI", "BTC", "65000", "20000", "0.5", "1"),
        _listing("FF", "BTC", "66000", "0.3", "1", "0.0001"),
        _listing("FI", "BTC", "66000", "20000", "0.5", "1"),
        _listing("PF", "PEPE", "0.000004", "2000000000", "0.0000000001", "1000"),
    ),
    extra_listings=lambda base: [_listing("PF", base, "100", "20", "0.01", "0.01")],
    has_system_status=True,
    rest={},
    sockets={
        "/v2/public": Socket(
            receive=_receive, greet=_greet, announce_maintenance=_send_status, rules=_RULES
        )
    },
)
