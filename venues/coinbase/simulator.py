"""A simulated Coinbase: spot, over the Advanced Trade API."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import msgspec

from venuekit import Instrument
from venuekit.testing import (
    BookMessage,
    BookTopic,
    Call,
    CandleTopic,
    Client,
    Frame,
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
    rfc3339,
    whole_number,
)

_BOOKS_MAX = 30
_SUBSCRIBE_WITHIN_S = 5
_MESSAGES = Quota("messages", 8, 1, per_address=True)
_CALLS = Quota("public calls", 10, 1)
_RULES = Rules(connects=Quota("connection attempts", 8, 1), idle_s_max=60)
_MINUTES = {"ONE_MINUTE": 1, "FIVE_MINUTE": 5, "FIFTEEN_MINUTE": 15, "THIRTY_MINUTE": 30}
_HOURS = {"ONE_HOUR": 1, "TWO_HOUR": 2, "FOUR_HOUR": 4, "SIX_HOUR": 6}
_GRANULARITIES = {
    **{name: (f"{minutes}m", 60 * minutes) for name, minutes in _MINUTES.items()},
    **{name: (f"{hours}h", 3600 * hours) for name, hours in _HOURS.items()},
    "ONE_DAY": ("1d", 86_400),
}
_NO_NUMBER_YET = '"sequence_num":null'


def _listing(product: str, price: str, size: str, tick: str, lot: str) -> Listing:
    base, quote = product.split("-")
    instrument = define_instrument("coinbase", product, "spot", base, quote, tick, lot)
    return Listing(instrument, price=price, size=size, levels=150)


def _time(time_ms: int) -> str:
    """Coinbase leaves out trailing zeros."""
    return rfc3339(time_ms).removesuffix("Z").rstrip("0").removesuffix(".") + "Z"


def _message(channel: str, time_ms: int, **event: object) -> Frame:
    envelope = {"channel": channel, "timestamp": _time(time_ms), "sequence_num": None}
    return {**envelope, "events": [event]}


def _number_message(client: Client, text: str) -> str:
    """Messages of all channels share one count, which starts at 0. Errors are outside it."""
    if _NO_NUMBER_YET not in text:
        return text
    number = client.state["number"] = client.state.get("number", -1) + 1
    return text.replace(_NO_NUMBER_YET, f'"sequence_num":{number}', 1)


def _book(product: str, book: BookMessage) -> Frame:
    time = _time(book.time_ms)
    updates = [
        {"side": side, "event_time": time, "price_level": plain(price), "new_quantity": plain(size)}
        for side, levels in (("bid", book.bids), ("offer", book.asks))
        for price, size in levels
    ]
    kind = "snapshot" if book.previous is None else "update"
    return _message("l2_data", book.time_ms, type=kind, product_id=product, updates=updates)


def _trades(market: SimulatedMarket, kind: str, trades: Sequence[TrueTrade]) -> Frame:
    """The newest comes first, and each has the maker's side."""
    rows = [
        {
            "product_id": market.instrument.native,
            "trade_id": trade.id,
            "price": plain(trade.price),
            "size": plain(trade.size),
            "time": _time(trade.time_ms),
            "side": "SELL" if trade.side == "buy" else "BUY",
        }
        for trade in reversed(trades)
    ]
    return _message("market_trades", market.time_ms(), type=kind, trades=rows)


def _ticker(product: str, now: Summary, _: object, known: dict[str, object]) -> Frame:
    figures = {
        "price": now.last.price,
        "volume_24_h": now.base_volume,
        "low_24_h": now.low,
        "high_24_h": now.high,
        "price_percent_chg_24_h": now.change * 100,
        "best_bid": now.bid.price,
        "best_ask": now.ask.price,
        "best_bid_quantity": now.bid.size,
        "best_ask_quantity": now.ask.size,
    }
    row = {"type": "ticker", "product_id": product, **{k: plain(v) for k, v in figures.items()}}
    return _message("ticker", now.time_ms, type="update" if known else "snapshot", tickers=[row])


def _candle(candle: TrueCandle) -> dict[str, str]:
    figures = {"high": candle.high, "low": candle.low, "open": candle.open, "close": candle.close}
    texts = {key: plain(value) for key, value in figures.items()}
    return {"start": str(candle.start_ms // 1000), **texts, "volume": plain(candle.volume)}


def _candles(market: SimulatedMarket, kind: str, candles: Sequence[TrueCandle]) -> list[Frame]:
    """An update has only the newest candle, so the last change to the one before can be lost."""
    product = {"product_id": market.instrument.native}
    rows = [_candle(each) | product for each in (candles if kind == "snapshot" else candles[-1:])]
    return [_message("candles", market.time_ms(), type=kind, candles=rows)]


def _topic(channel: str, market: SimulatedMarket) -> Topic:
    product = market.instrument.native
    name = f"{channel} {product}"
    if channel == "level2":
        return BookTopic(name, market, partial(_book, product))
    if channel == "market_trades":
        update, history = (partial(_trades, market, kind) for kind in ("update", "snapshot"))
        return TradeTopic(name, market, update, replay=100, write_replay=history)
    if channel == "candles":
        return CandleTopic(
            name,
            market,
            partial(_candles, market, "update"),
            interval="5m",
            flags=False,
            empty=False,
            snapshot=True,
            replay=99,
            write_replay=partial(_candles, market, "snapshot"),
            interval_s=5,
        )
    return TickerTopic(name, market, lambda now: {"volume": now.volume}, partial(_ticker, product))


class _Command(msgspec.Struct):
    type: Literal["subscribe", "unsubscribe"]
    channel: Literal["level2", "market_trades", "ticker", "candles", "status", "heartbeats"]
    product_ids: list[str] = []


def _subscriptions(client: Client) -> dict[str, list[str]]:
    """The products of each channel that the client has subscribed to."""
    subscriptions: dict[str, list[str]] = client.state.setdefault("subscriptions", {})
    return subscriptions


def _greet(client: Client) -> None:
    # It is no violation, since a slow link can hold up the handshake's reply for longer than this.
    client.set_timer("first subscription", _SUBSCRIBE_WITHIN_S, partial(client.close, 1008))


def _receive(client: Client, text: str) -> None:
    error: str | None
    if client.spend(_MESSAGES):
        error = "rate limit exceeded"
    elif (command := read_json(text, _Command)) is None:
        error = "failure to subscribe"
    else:
        products = ["heartbeats"] if command.channel == "heartbeats" else command.product_ids
        change = _subscribe if command.type == "subscribe" else _unsubscribe
        error = change(client, command.channel, products)
    if error:
        client.send({"type": "error", "message": error})
    else:
        # The answer follows the snapshots, and lists all that the connection now has.
        held = {channel: each for channel, each in _subscriptions(client).items() if each}
        client.send(_message("subscriptions", client.time_ms, subscriptions=held))


def _subscribe(client: Client, channel: str, products: list[str]) -> str | None:
    markets = [market for product in products if (market := client.market(product))]
    if channel != "heartbeats" and not 0 < len(markets) == len(products):
        return "failure to subscribe"
    held = [*dict.fromkeys([*_subscriptions(client).get(channel, ()), *products])]
    if channel == "level2" and len(held) > _BOOKS_MAX:
        client.breach(f"more than {_BOOKS_MAX} books on a connection")
        return "too many L2 streams requested in a single session"
    _subscriptions(client)[channel] = held
    client.cancel_timer("first subscription")
    if channel == "heartbeats":
        client.set_timer("heartbeat", 1, partial(_beat, client))
    elif channel == "status":
        _send_status(client, [each for each in client.instruments() if each.native in products])
    else:
        for market in markets:
            client.subscribe(_topic(channel, market))
    return None


def _unsubscribe(client: Client, channel: str, products: list[str]) -> str | None:
    held = _subscriptions(client)
    held[channel] = [product for product in held.get(channel, ()) if product not in products]
    for product in products:
        client.unsubscribe(f"{channel} {product}")
    if channel == "heartbeats":
        client.cancel_timer("heartbeat")
    return None


def _beat(client: Client) -> None:
    now_ms = client.time_ms
    clock = _time(now_ms).replace("T", " ").replace("Z", " +0000 UTC")
    client.send(
        _message("heartbeats", now_ms, current_time=clock, heartbeat_counter=now_ms // 1000)
    )
    client.set_timer("heartbeat", 1, partial(_beat, client))


def _status(instrument: Instrument) -> str:
    """A halted product is cancel-only, which its status does not show."""
    return "delisted" if instrument.state == "ended" else "online"


def _send_status(client: Client, instruments: Sequence[Instrument], kind: str = "snapshot") -> None:
    rows = [{"product_type": "SPOT", "id": x.native, "status": _status(x)} for x in instruments]
    client.send(_message("status", client.time_ms, type=kind, products=rows))


def _announce_market(client: Client, instrument: Instrument) -> None:
    if instrument.native in _subscriptions(client).get("status", ()):
        _send_status(client, [instrument], "update")


def _public(handler: Callable[[Call], Frame | Response], call: Call) -> Response:
    if call.spend(_CALLS):
        return Response({"error": "RESOURCE_EXHAUSTED", "message": "Too many requests"}, status=429)
    answer = handler(call)
    return answer if isinstance(answer, Response) else Response(answer)


def _product(instrument: Instrument) -> dict[str, object]:
    return {
        "product_id": instrument.native,
        "base_increment": plain(instrument.lot_size),
        "base_min_size": plain(instrument.lot_size),
        "status": _status(instrument),
        "cancel_only": instrument.state == "halted",
        "trading_disabled": instrument.state == "ended",
        "product_type": "SPOT",
        "quote_currency_id": instrument.quote,
        "base_currency_id": instrument.base,
        "alias": "",
        "price_increment": plain(instrument.tick_size),
    }


def _products(call: Call) -> Frame:
    rows = []
    for instrument in call.instruments():
        rows.append(row := _product(instrument))
        if instrument.quote == "USD":
            names = {"product_id": f"{instrument.base}-USDC", "quote_currency_id": "USDC"}
            rows.append({**row, **names, "alias": instrument.native})
    pagination = {"next_cursor": "", "has_next": False}
    return {"products": rows, "num_products": len(rows), "pagination": pagination}


def _candle_history(call: Call) -> Frame | Response:
    if (market := call.market(call.path.split("/")[-2])) is None:
        return Response({"error": "NOT_FOUND", "message": "Product not found"}, status=404)
    interval, length_s = _GRANULARITIES.get(call.params.get("granularity", ""), ("", 0))
    start_s, end_s = (whole_number(call.params.get(name), 0) for name in ("start", "end"))
    if not 0 <= end_s - start_s < 350 * length_s:
        why = "give a granularity, and a range of fewer than 350 candles"
        return Response({"error": "INVALID_ARGUMENT", "message": why}, status=400)
    found = market.candles.between(interval, 1000 * start_s, 1000 * end_s)
    return {"candles": [_candle(each) for each in reversed(found) if each.trades]}


def _server_time(call: Call) -> Frame:
    whole_s = call.time_ms // 1000
    iso = _time(whole_s * 1000)
    return {"iso": iso, "epochSeconds": str(whole_s), "epochMillis": str(call.time_ms)}


SIMULATED = SimulatedVenue(
    name="coinbase",
    listings=(
        _listing("BTC-USD", "65000", "0.3", "0.01", "0.00000001"),
        _listing("ETH-USD", "2500", "4", "0.01", "0.00000001"),
        _listing("BTC-USDT", "65000", "0.3", "0.01", "0.00000001"),
        _listing("SHIB-USD", "0.00002", "500000000", "0.00000001", "1"),
    ),
    extra_listings=lambda base: [_listing(f"{base}-USD", "100", "20", "0.01", "0.00000001")],
    rest={
        "/api/v3/brokerage/market/products": partial(_public, _products),
        "/api/v3/brokerage/market/products/*/candles": partial(_public, _candle_history),
        "/api/v3/brokerage/time": partial(_public, _server_time),
    },
    sockets={
        "/": Socket(
            receive=_receive,
            greet=_greet,
            announce_market=_announce_market,
            stamp=_number_message,
            rules=_RULES,
        )
    },
)
