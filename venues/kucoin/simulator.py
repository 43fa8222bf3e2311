"""A simulated KuCoin: spot, by its Classic API."""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import partial

import msgspec

from venuekit import Instrument
from venuekit.testing import (
    BestTopic,
    BookMessage,
    BookTopic,
    Call,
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
    TrueTrade,
    define_instrument,
    plain,
    read_json,
)

from . import candle_simulator

_RULES = Rules(connections_max=800, messages=Quota("messages", 100, 10), lifetime_s=86_400)
_WEIGHT = Quota("of REST weight", 2000, 30)
_SYMBOLS_MAX, _TOPICS_MAX = 100, 400
_PING_INTERVAL_MS, _PING_TIMEOUT_MS = 18_000, 10_000
_TOKEN_LIFE_MS = 86_400_000
_SUBJECTS = {
    "/market/level2": "trade.l2update",
    "/market/match": "trade.l3match",
    "/market/ticker": "trade.ticker",
    "/market/snapshot": "trade.snapshot",
}


def _listing(base: str, price: str, tick: str, size: str, lot: str, old: str = "") -> Listing:
    """A renamed asset keeps its `old` code in its symbol."""
    instrument = define_instrument("kucoin", f"{old or base}-USDT", "spot", base, "USDT", tick, lot)
    # Deeper than a snapshot. Trade ids have holes.
    return Listing(
        instrument,
        price=price,
        size=size,
        levels=200,
        sequence_steps=range(1, 5),
        trade_id=lambda number: str(11_000_000_000_000_000 + 4096 * number),
    )


def _extra_listings(base: str) -> Iterator[Listing]:
    yield _listing(base, "100", "0.001", "20", "0.01")


def _levels(levels: Levels, *rest: str) -> list[tuple[str, ...]]:
    return [(plain(price), plain(size), *rest) for price, size in levels]


def _update(symbol: str, book: BookMessage) -> dict[str, object]:
    last = str(book.sequence)
    first = book.sequence if book.previous is None else book.previous + 1
    asks = _levels(book.asks, last)
    if first % 3 == 0 or not (book.bids or asks):
        asks.insert(0, ("0", "0", str(first)))  # It stands for a change that no book shows.
    return {
        "changes": {"asks": asks, "bids": _levels(book.bids, last)},
        "sequenceEnd": book.sequence,
        "sequenceStart": first,
        "symbol": symbol,
        "time": book.time_ms,
    }


def _match(symbol: str, trades: Sequence[TrueTrade]) -> dict[str, object]:
    (trade,) = trades
    return {
        "makerOrderId": f"{2 * trade.number:024x}",
        "price": plain(trade.price),
        "sequence": trade.id,
        "side": trade.side,
        "size": plain(trade.size),
        "symbol": symbol,
        "takerOrderId": f"{2 * trade.number + 1:024x}",
        "time": str(trade.time_ms * 10**6),
        "tradeId": trade.id,
        "type": "match",
    }


def _best(market: SimulatedMarket, book: BookMessage) -> dict[str, object]:
    (bid,), (ask,), last = _levels(book.bids), _levels(book.asks), market.summary().last
    return {
        "bestAsk": ask[0],
        "bestAskSize": ask[1],
        "bestBid": bid[0],
        "bestBidSize": bid[1],
        "price": plain(last.price),
        "sequence": str(book.sequence),
        "size": plain(last.size),
        "time": market.trades[-1].time_ms if market.trades else book.time_ms,
    }


def _bare(value: Decimal, decimals: int = 0) -> msgspec.Raw:
    """A JSON number, padded with zeros to `decimals`."""
    whole, _, fraction = plain(value).partition(".")
    return msgspec.Raw(f"{whole}.{fraction.ljust(decimals, '0')}".rstrip(".").encode())


def _figures(market: SimulatedMarket, now: Summary) -> dict[str, object]:
    best = {"buy": now.bid.price, "bidSize": now.bid.size}
    best |= {"sell": now.ask.price, "askSize": now.ask.size, "lastTradedPrice": now.last.price}
    day = {"open": now.open, "high": now.high, "low": now.low}
    day |= {"vol": now.volume, "volValue": now.quote_volume}
    return {
        **{key: _bare(value) for key, value in best.items()},
        **{key: _bare(value, 20) for key, value in day.items()},
        "trading": market.instrument.state == "trading",
    }


def _statistics(
    symbol: str, now: Summary, figures: dict[str, object], _: object
) -> dict[str, object]:
    data = {**figures, "datetime": now.time_ms, "symbol": symbol, "symbolCode": symbol}
    return {"sequence": str(now.sequence), "data": data}


def _topic(channel: str, market: SimulatedMarket) -> Topic:
    symbol = market.instrument.native
    name = f"{channel}:{symbol}"

    def wrapped(write: Callable[..., dict[str, object]], given: object) -> Callable[..., Frame]:
        head = {"topic": name, "type": "message", "subject": _SUBJECTS[channel]}
        return lambda *news: {**head, "data": write(given, *news)}

    if channel == "/market/level2":
        return BookTopic(name, market, wrapped(_update, symbol), snapshot=False)
    if channel == "/market/match":
        return TradeTopic(name, market, wrapped(_match, symbol), batch_max=1)
    if channel == "/market/ticker":
        return BestTopic(name, market, wrapped(_best, market), snapshot=False)
    pick, write = partial(_figures, market), wrapped(_statistics, symbol)
    return TickerTopic(name, market, pick, write, snapshot=False, interval_s=2)


class _Command(msgspec.Struct):
    type: str
    id: str | int = ""
    topic: str = ""
    response: bool = False


def _send_error(client: Client, request_id: object, code: int, text: str) -> None:
    client.send({"id": str(request_id), "type": "error", "code": code, "data": text})


def _expect_message(client: Client) -> None:
    def give_up() -> None:
        client.breach("no message within the ping interval and its timeout")
        _send_error(client, "server", 400, "ping timeout")
        client.close()

    client.set_timer("ping", (_PING_INTERVAL_MS + _PING_TIMEOUT_MS) / 1000, give_up)


def _greet(client: Client) -> None:
    issued_ms = client.venue_state.get("tokens", {}).get(client.params.get("token"))
    if issued_ms is None or client.time_ms - issued_ms > _TOKEN_LIFE_MS:
        _send_error(client, "server", 401, "token is invalid")
        return client.close()
    client.send({"id": client.params.get("connectId", f"c{client.number}"), "type": "welcome"})
    return _expect_message(client)


def _receive(client: Client, text: str) -> None:
    _expect_message(client)
    command = read_json(text, _Command)
    if command is None:
        _send_error(client, "server", 400, "the message is not valid")
    elif command.type == "ping":
        client.send({"id": str(command.id), "type": "pong", "timestamp": client.time_ms * 1000})
    elif command.type in ("subscribe", "unsubscribe"):
        _change_topics(client, command)
    else:
        _send_error(client, command.id, 415, "the type is not supported")


def _change_topics(client: Client, command: _Command) -> None:
    channel, _, listed = command.topic.partition(":")
    symbols = listed.split(",")
    is_candles = channel == candle_simulator.CHANNEL
    if channel not in _SUBJECTS and not is_candles:
        return _send_error(client, command.id, 404, f"topic {command.topic} is not found")
    if len(symbols) > (most := 1 if is_candles or channel == "/market/snapshot" else _SYMBOLS_MAX):
        client.breach(f"more than {most} symbols in a request for {channel}")
        return _send_error(client, command.id, 400, "too many symbols")
    names = {f"{channel}:{symbol}" for symbol in symbols}
    if command.type == "subscribe" and len(names.union(client.topics)) > _TOPICS_MAX:
        client.breach(f"more than {_TOPICS_MAX} topics on one connection")
        return client.close(1008, "too many topics")
    if command.response:
        client.send({"id": str(command.id), "type": "ack"})
    for symbol in symbols:
        if command.type == "unsubscribe":
            client.unsubscribe(f"{channel}:{symbol}")
        elif is_candles:
            if topic := candle_simulator.candle_topic(client, symbol):
                client.subscribe(topic)
        elif market := client.market(symbol):  # An unknown one is accepted, and stays silent.
            client.subscribe(_topic(channel, market))
    return None


def _success(data: object) -> Response:
    return Response({"code": "200000", "data": data})


def _weighed(weight: int, answer: Callable[[Call], Response], call: Call) -> Response:
    if overdraft := call.spend(_WEIGHT, weight):
        reset = {"gw-ratelimit-reset": str(overdraft.wait_s * 1000)}
        return Response({"code": "429000", "msg": "Too many requests"}, status=429, headers=reset)
    return answer(call)


def _bullet(call: Call) -> Response:
    if call.method != "POST":
        return Response({"code": "404000", "msg": "Url not found"}, status=404)
    tokens = call.venue_state.setdefault("tokens", {})
    token = f"simulated-token.{len(tokens):08}=="
    tokens[token] = call.time_ms
    server = {
        "endpoint": "wss://ws-api-spot.kucoin.com/",
        "encrypt": True,
        "protocol": "websocket",
        "pingInterval": _PING_INTERVAL_MS,
        "pingTimeout": _PING_TIMEOUT_MS,
    }
    return _success({"token": token, "instanceServers": [server]})


def _order_book(depth: int, call: Call) -> Response:
    market = call.market(call.params.get("symbol", ""))
    if market is None:
        return Response({"code": "400100", "msg": "Unsupported trading pair."})
    book = call.snapshot(market, depth, mid_update=True)
    sides = {"bids": _levels(book.bids), "asks": _levels(book.asks)}
    return _success({"time": book.time_ms, "sequence": str(book.sequence), **sides})


def _row(instrument: Instrument) -> dict[str, object]:
    return {
        "symbol": instrument.native,
        "name": f"{instrument.base}-{instrument.quote}",
        "baseCurrency": instrument.base,
        "quoteCurrency": instrument.quote,
        "baseMinSize": plain(instrument.lot_size),
        "baseMaxSize": "10000000000000",
        "baseIncrement": plain(instrument.lot_size),
        "priceIncrement": plain(instrument.tick_size),
        "enableTrading": instrument.state == "trading",
        "callauctionIsEnabled": False,
        "tradingStartTime": None,
    }


def _symbols(call: Call) -> Response:
    # KuCoin has no state for a delisted market, which just leaves the list.
    return _success([_row(each) for each in call.instruments() if each.state != "ended"])


def _status(call: Call) -> Response:
    return _success({"status": "close" if call.in_maintenance else "open", "msg": ""})


SIMULATED = SimulatedVenue(
    name="kucoin",
    listings=(
        _listing("BTC", "65000", "0.1", "0.5", "0.00000001"),
        _listing("ETH", "2500", "0.01", "5", "0.0000001"),
        _listing("PEPE", "0.00001", "0.000000001", "90000000000", "1"),
        _listing("BSV", "50", "0.01", "20", "0.0001", old="BCHSV"),
    ),
    extra_listings=_extra_listings,
    rest={
        "/api/v1/bullet-public": partial(_weighed, 10, _bullet),
        "/api/v1/market/candles": partial(_weighed, 3, candle_simulator.history),
        "/api/v1/market/orderbook/level2_20": partial(_weighed, 2, partial(_order_book, 20)),
        "/api/v1/market/orderbook/level2_100": partial(_weighed, 2, partial(_order_book, 100)),
        "/api/v1/status": partial(_weighed, 3, _status),
        "/api/v1/timestamp": partial(_weighed, 3, lambda call: _success(call.time_ms)),
        "/api/v2/symbols": partial(_weighed, 4, _symbols),
    },
    sockets={"/": Socket(receive=_receive, greet=_greet, rules=_RULES)},
    has_system_status=True,
)
