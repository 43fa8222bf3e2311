"""A simulated Kraken: spot, over WebSocket v2."""

import re
import zlib
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from email.utils import format_datetime
from functools import partial
from typing import Any, Literal

import msgspec

from venuekit import Instrument
from venuekit.testing import (
    BookMessage,
    BookTopic,
    Call,
    CandleTopic,
    Client,
    Frame,
    Levels,
    Listing,
    Quota,
    Response,
    Rules,
    SimulatedMarket,
    SimulatedVenue,
    Socket,
    Summary,
    TickerTopic,
    Topic,
    TradeTopic,
    TrueCandle,
    TrueTrade,
    define_instrument,
    plain,
    read_json,
    whole_number,
)

_DEPTHS = (10, 25, 100, 500, 1000)
_INTERVALS = {1: "1m", 5: "5m", 15: "15m", 30: "30m", 60: "1h", 240: "4h", 1440: "1d"}
_OLD_CODES = {"BTC": "XBT", "DOGE": "XDG"}
# Kraken publishes neither figure.
_MESSAGES = Quota("messages", 20, 1)
_CALLS = Quota("public calls", 5, 5)
_RULES = Rules(connects=Quota("connection attempts", 150, 600, ban_s=600), idle_s_max=60)


def _listing(symbol: str, price: str, size: str, price_decimals: int, qty_decimals: int) -> Listing:
    base, quote = symbol.split("/")
    tick, lot = f"1e-{price_decimals}", f"1e-{qty_decimals}"
    extra = {"price_precision": price_decimals, "qty_precision": qty_decimals}
    instrument = define_instrument("kraken", symbol, "spot", base, quote, tick, lot, extra=extra)
    return Listing(instrument, price=price, size=size, levels=150)


def _moment(time_ms: int) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=time_ms)


def _stamp(time_ms: int) -> str:
    return f"{_moment(time_ms):%Y-%m-%dT%H:%M:%S.%f}Z"


def _number(value: Decimal) -> msgspec.Raw:
    """With no trailing zeros, and an exponent if it is tiny: the hardest case for a checksum."""
    return msgspec.Raw((f"{value:e}" if 0 < value < Decimal("1e-6") else plain(value)).encode())


def _numbers(**values: Decimal) -> dict[str, object]:
    return {key: _number(value) for key, value in values.items()}


def _precisions(instrument: Instrument) -> tuple[int, int]:
    """Of prices and of sizes. The first has to hold the tick, which a test may split."""
    extra: Any = instrument.extra
    tick_decimals = len(plain(instrument.tick_size).partition(".")[2])
    return max(extra["price_precision"], tick_decimals), extra["qty_precision"]


def _checksum(market: SimulatedMarket) -> int:
    best, precisions = market.snapshot(10), _precisions(market.instrument)
    texts = (
        f"{number:.{precision}f}".replace(".", "").lstrip("0")
        for level in (*best.asks, *best.bids)
        for number, precision in zip(level, precisions, strict=True)
    )
    return zlib.crc32("".join(texts).encode())


def _levels(levels: Levels) -> list[dict[str, object]]:
    return [_numbers(price=price, qty=size) for price, size in levels]


def _book(market: SimulatedMarket, book: BookMessage) -> Frame:
    data = {
        "symbol": market.instrument.native,
        "bids": _levels(book.bids),
        "asks": _levels(book.asks),
        "checksum": _checksum(market),
        "timestamp": _stamp(book.time_ms),
    }
    kind = "snapshot" if book.previous is None else "update"
    return {"channel": "book", "type": kind, "data": [data]}


def _trades(symbol: str, kind: str, trades: Sequence[TrueTrade]) -> Frame:
    data = [
        {
            "symbol": symbol,
            "side": trade.side,
            **_numbers(price=trade.price, qty=trade.size),
            "ord_type": "limit",
            "trade_id": trade.number,
            "timestamp": _stamp(trade.time_ms),
        }
        for trade in trades
    ]
    return {"channel": "trade", "type": kind, "data": data}


def _ticker(symbol: str, now: Summary, _: object, known: dict[str, object]) -> Frame:
    data = {
        "symbol": symbol,
        **_numbers(bid=now.bid.price, bid_qty=now.bid.size, ask=now.ask.price),
        **_numbers(ask_qty=now.ask.size, last=now.last.price, volume=now.base_volume),
        **_numbers(vwap=now.open, low=now.low, high=now.high),
        **_numbers(change=now.last.price - now.open, change_pct=now.change * 100),
        "timestamp": _stamp(now.time_ms),
    }
    return {"channel": "ticker", "type": "update" if known else "snapshot", "data": [data]}


def _average_price(candle: TrueCandle) -> Decimal:
    return round(candle.quote_volume / candle.volume, 10) if candle.volume else Decimal(0)


def _ohlc(
    market: SimulatedMarket, minutes: int, kind: str, candles: Sequence[TrueCandle]
) -> list[Frame]:
    data = [
        {
            "symbol": market.instrument.native,
            **_numbers(open=candle.open, high=candle.high, low=candle.low, close=candle.close),
            "trades": candle.trades,
            **_numbers(volume=candle.volume, vwap=_average_price(candle)),
            "interval_begin": _stamp(candle.start_ms).replace("Z", "000Z"),
            "interval": minutes,
            "timestamp": _stamp(candle.end_ms),
        }
        for candle in candles
    ]
    return [{"channel": "ohlc", "type": kind, "timestamp": _stamp(market.time_ms()), "data": data}]


class _Params(msgspec.Struct, forbid_unknown_fields=True):
    channel: Literal["book", "trade", "ticker", "ohlc"]
    symbol: list[str]
    depth: int = 10
    interval: int = 1
    event_trigger: Literal["trades", "bbo"] = "trades"
    snapshot: bool | None = None

    @property
    def options(self) -> dict[str, object]:
        if self.channel == "book":
            return {"depth": self.depth}
        if self.channel == "ohlc":
            return {"interval": self.interval}
        return {"event_trigger": self.event_trigger} if self.channel == "ticker" else {}

    @property
    def wants_snapshot(self) -> bool:
        return self.channel != "trade" if self.snapshot is None else self.snapshot


class _Command(msgspec.Struct):
    method: str
    params: msgspec.Raw = msgspec.Raw()
    req_id: int | None = None


def _topic(name: str, market: SimulatedMarket, params: _Params) -> Topic:
    symbol, snapshot = market.instrument.native, params.wants_snapshot
    if params.channel == "book":
        write = partial(_book, market)
        return BookTopic(name, market, write, depth=params.depth, snapshot=snapshot, deletes=False)
    if params.channel == "trade":
        update, replay = (partial(_trades, symbol, kind) for kind in ("update", "snapshot"))
        return TradeTopic(name, market, update, replay=50 * snapshot, write_replay=replay)
    if params.channel == "ohlc":
        return CandleTopic(
            name,
            market,
            partial(_ohlc, market, params.interval, "update"),
            interval=_INTERVALS[params.interval],
            flags=False,
            empty=False,
            snapshot=snapshot,
            replay=9,
            write_replay=partial(_ohlc, market, params.interval, "snapshot"),
        )

    def trigger(now: Summary) -> dict[str, object]:
        bbo = params.event_trigger == "bbo"
        return {"bid": now.bid, "ask": now.ask} if bbo else {"volume": now.volume}

    return TickerTopic(name, market, trigger, partial(_ticker, symbol), snapshot=snapshot)


def _receive(client: Client, text: str) -> None:
    command = read_json(text, _Command) or _Command("")

    def reply(**fields: object) -> None:
        echo = {} if command.req_id is None else {"req_id": command.req_id}
        times = dict.fromkeys(("time_in", "time_out"), _stamp(client.time_ms))
        client.send({"method": command.method, **echo, **fields, **times})

    if client.spend(_MESSAGES):
        reply(success=False, error="Exceeded msg rate")
    elif command.method == "ping":
        reply(method="pong")
    elif command.method not in ("subscribe", "unsubscribe"):
        reply(success=False, error="Method not found")
    elif (params := read_json(bytes(command.params), _Params)) is None:
        reply(success=False, error="Invalid params")
    else:
        for symbol in params.symbol:
            _answer(client, command.method, params, symbol, reply)


def _answer(
    client: Client, method: str, params: _Params, symbol: str, reply: Callable[..., None]
) -> None:
    refuse = partial(reply, success=False, symbol=symbol)
    result = {"channel": params.channel, "symbol": symbol, **params.options}
    # A connection has each channel of a symbol once, whatever its options.
    held: dict[tuple[str, str], tuple[object, str]] = client.state.setdefault("held", {})
    key = (params.channel, symbol)
    if (market := client.market(symbol)) is None:
        refuse(error=f"Currency pair not supported {symbol}")
    elif params.depth not in _DEPTHS:
        refuse(error="Subscription depth not supported")
    elif params.interval not in _INTERVALS:
        refuse(error="Subscription ohlc interval not supported")
    elif method == "unsubscribe":
        if key in held and held[key][0] == params.options:
            client.unsubscribe(held.pop(key)[1])
            reply(success=True, result=result)
        else:
            refuse(error="Subscription Not Found")
    elif key in held:
        refuse(error="Already subscribed")
    else:
        result["snapshot"] = params.wants_snapshot
        held[key] = (params.options, str(result))
        reply(success=True, result=result)
        client.subscribe(_topic(str(result), market, params))
        _beat(client)


def _beat(client: Client) -> None:
    if client.topics:
        if client.idle_s > 0.999:
            client.send({"channel": "heartbeat"})
        client.set_timer("heartbeat", 1, partial(_beat, client))


def _system(caller: Call | Client) -> str:
    return "maintenance" if caller.in_maintenance else "online"


def _send_status(client: Client) -> None:
    status = {"api_version": "v2", "connection_id": 2**63 + client.number}
    status |= {"system": _system(client), "version": "2.0.10"}
    client.send({"channel": "status", "type": "update", "data": [status]})


def _public(handler: Callable[[Call], object], call: Call) -> Response:
    """A handler gives its result, or the text of an error, which goes out under HTTP 200 too."""
    result = "EGeneral:Too many requests" if call.spend(_CALLS) else handler(call)
    failed = isinstance(result, str)
    return Response({"error": [result]} if failed else {"error": [], "result": result})


def _old_codes(instrument: Instrument) -> list[str]:
    return [_OLD_CODES.get(code, code) for code in (instrument.base, instrument.quote)]


def _pairs(call: Call) -> dict[str, Instrument]:
    return {"".join(_old_codes(instrument)): instrument for instrument in call.instruments()}


def _asset_pairs(call: Call) -> object:
    return {
        name: {
            "altname": name,
            "wsname": "/".join(_old_codes(instrument)),
            "pair_decimals": _precisions(instrument)[0],
            "lot_decimals": instrument.extra["qty_precision"],
            "ordermin": plain(instrument.lot_size),
            "tick_size": plain(instrument.tick_size),
            "status": "online" if instrument.state == "trading" else "cancel_only",
        }
        for name, instrument in _pairs(call).items()
    }


def _depth(call: Call) -> object:
    name, count = call.params.get("pair", ""), call.params.get("count", "100")
    instrument = _pairs(call).get(name)
    if instrument is None or (market := call.market(instrument.native)) is None:
        return "EQuery:Unknown asset pair"
    if not re.fullmatch(r"[0-9]{1,9}", count):
        return "EGeneral:Invalid arguments"
    book, time_s = call.snapshot(market, min(int(count), 500)), call.time_ms // 1000
    asks, bids = (
        [(f"{price:f}", f"{size:f}", time_s) for price, size in side]
        for side in (book.asks, book.bids)
    )
    return {name: {"asks": asks, "bids": bids}}


def _ohlc_history(call: Call) -> object:
    name = call.params.get("pair", "")
    instrument = _pairs(call).get(name)
    if instrument is None or (market := call.market(instrument.native)) is None:
        return "EQuery:Unknown asset pair"
    if (interval := _INTERVALS.get(whole_number(call.params.get("interval"), 1))) is None:
        return "EGeneral:Invalid arguments"
    *closed, forming = market.candles.latest(interval, 719)
    since_ms = 1000 * whole_number(call.params.get("since"), 0)
    rows = [
        [
            each.start_ms // 1000,
            *map(plain, (each.open, each.high, each.low, each.close, _average_price(each))),
            plain(each.volume),
            each.trades,
        ]
        for each in (*(each for each in closed if each.start_ms > since_ms), forming)
    ]
    return {name: rows, "last": closed[-1].start_ms // 1000}


def _system_status(call: Call) -> object:
    return {"status": _system(call), "timestamp": f"{_moment(call.time_ms):%Y-%m-%dT%H:%M:%SZ}"}


def _time(call: Call) -> object:
    return {"unixtime": call.time_ms // 1000, "rfc1123": format_datetime(_moment(call.time_ms))}


SIMULATED = SimulatedVenue(
    name="kraken",
    listings=(
        _listing("BTC/USD", "65000", "0.3", 1, 8),
        _listing("ETH/USD", "2500", "4", 2, 8),
        _listing("BTC/USDT", "65000", "0.3", 1, 8),
        _listing("DOGE/USD", "0.1", "20000", 7, 8),
        _listing("MOG/USD", "0.0000004", "20000000000", 10, 5),
    ),
    extra_listings=lambda base: [_listing(f"{base}/USD", "100", "20", 2, 8)],
    has_system_status=True,
    rest={
        "/0/public/AssetPairs": partial(_public, _asset_pairs),
        "/0/public/Depth": partial(_public, _depth),
        "/0/public/OHLC": partial(_public, _ohlc_history),
        "/0/public/SystemStatus": partial(_public, _system_status),
        "/0/public/Time": partial(_public, _time),
    },
    sockets={
        "/v2": Socket(
            receive=_receive, greet=_send_status, announce_maintenance=_send_status, rules=_RULES
        )
    },
)
