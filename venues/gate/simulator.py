"""A simulated Gate: spot and USDT perpetuals."""

import re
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
    CandleTopic,
    Client,
    Frame,
    Levels,
    LiquidationTopic,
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

from . import candle_simulator

_RULES = Rules(connections_max=300, idle_s_max=30)
_CALLS = Quota("REST calls", 200, 10)
_SPOT_DEPTHS = {"100ms": 100, "20ms": 20}
_CHANNELS = {
    "spot": ("order_book_update", "trades", "book_ticker", "tickers", "candlesticks"),
    "futures": ("obu", "trades", "book_ticker", "tickers", "candlesticks", "public_liquidates"),
}
# Production's, and then the testnet's.
_PATHS = {"spot": ("/ws/v4/", "/v4/ws/spot"), "futures": ("/v4/ws/usdt", "/v4/ws/futures/usdt")}
_SEGMENTS = {"spot": "spot", "futures": "usdt"}


def _listing(base: str, price: str, tick: str, size: str, lot: str, unit: str = "") -> Listing:
    """With `unit`, it is a perpetual whose contract is that much of the base."""
    kind, segment = ("perpetual", "usdt") if unit else ("spot", "spot")
    fields = {"segment": segment, "unit_size": Decimal(unit or 1)}
    instrument = define_instrument("gate", f"{base}_USDT", kind, base, "USDT", tick, lot, **fields)
    return Listing(
        instrument,
        price=price,
        size=size,
        levels=450 if unit and base == "BTC" else 150,
        sequence_steps=range(1, 15),
        # Spot's ids count the trades of all markets, so one market's ids jump.
        trade_id=str if unit else lambda number: str(800_000_000 + 37 * number),
    )


def _extra_listings(base: str) -> Iterator[Listing]:
    yield _listing(base, "100", "0.001", "20", "0.01")
    yield _listing(base, "100", "0.001", "200", "1", unit="0.1")


def _levels(levels: Levels) -> list[tuple[str, str]]:
    return [(plain(price), plain(size)) for price, size in levels]


def _wants_fractions(caller: Call | Client) -> bool:
    return caller.headers.get("x-gate-size-decimal") == "1"


def _size(exact: bool, size: Decimal) -> str | int:
    return plain(size) if exact else int(size)


def _spot_book(symbol: str, depth: int, book: BookMessage) -> dict[str, object]:
    head = {"t": book.time_ms, "l": str(depth), "e": "depthUpdate", "E": book.time_ms // 1000}
    ids = {"s": symbol, "U": (book.previous or 0) + 1, "u": book.sequence}
    return {**head, **ids, "b": _levels(book.bids), "a": _levels(book.asks)}


def _perpetual_book(stream: str, book: BookMessage) -> dict[str, object]:
    head: dict[str, object] = {"t": book.time_ms}
    if book.previous is None:
        head |= {"full": True, "s": stream, "u": book.sequence}
    else:
        head |= {"s": stream, "U": book.previous + 1, "u": book.sequence}
    return head | {key: _levels(side) for key, side in (("b", book.bids), ("a", book.asks)) if side}


def _best(symbol: str, exact: bool, book: BookMessage) -> dict[str, object]:
    ((bid, bid_size),), ((ask, ask_size),) = book.bids, book.asks
    best = {"b": plain(bid), "B": _size(exact, bid_size)}
    best |= {"a": plain(ask), "A": _size(exact, ask_size)}
    return {"t": book.time_ms, "u": book.sequence, "s": symbol, **best}


def _spot_trade(symbol: str, trades: Sequence[TrueTrade]) -> dict[str, object]:
    (trade,) = trades
    return {
        "id": int(trade.id),
        "id_market": trade.number,
        "create_time": trade.time_ms // 1000,
        "create_time_ms": f"{trade.time_ms}.000000",
        "side": trade.side,
        "currency_pair": symbol,
        "amount": f"{trade.size:f}",
        "price": f"{trade.price:f}",
    }


def _perpetual_trades(symbol: str, exact: bool, trades: Sequence[TrueTrade]) -> list[object]:
    return [
        {
            "id": int(trade.id),
            "size": _size(exact, trade.size if trade.side == "buy" else trade.size.copy_negate()),
            "create_time": trade.time_ms // 1000,
            "create_time_ms": trade.time_ms,
            "price": plain(trade.price),
            "contract": symbol,
        }
        for trade in trades
    ]


def _figures(instrument: Instrument, now: Summary) -> dict[str, object]:
    figures = {"last": now.last.price, "high_24h": now.high, "low_24h": now.low}
    names: dict[str, object]
    if instrument.kind == "spot":
        names = {"currency_pair": instrument.native}
        figures |= {"lowest_ask": now.ask.price, "highest_bid": now.bid.price}
        figures |= {"base_volume": now.base_volume, "quote_volume": now.quote_volume}
    else:
        names = {"contract": instrument.native, "quanto_base_rate": "", "funding_interval": 28_800}
        names |= {"funding_next_apply": now.next_funding_ms // 1000}
        figures |= {"mark_price": now.mark, "index_price": now.index}
        figures |= {"funding_rate": now.funding_rate, "total_size": now.open_interest}
        figures |= {"volume_24h": now.volume, "volume_24h_base": now.base_volume}
    return names | {key: plain(value) for key, value in figures.items()}


def _envelope(time_ms: int, channel: str, event: str, **rest: object) -> dict[str, object]:
    return {"time": time_ms // 1000, "time_ms": time_ms, "channel": channel, "event": event, **rest}


def _topic(client: Client, channel: str, argument: str, market: SimulatedMarket) -> Topic:
    symbol, spot = market.instrument.native, market.instrument.kind == "spot"
    name, exact = _topic_name(client, channel, argument), spot or _wants_fractions(client)

    def wrapped(write: Callable[..., object], *given: object) -> Callable[..., Frame]:
        return lambda *news: _envelope(
            market.time_ms(), channel, "update", result=write(*given, *news)
        )

    def write_candles(candles: Sequence[TrueCandle]) -> list[Frame]:
        results = candle_simulator.results(market.instrument, interval, size, candles)
        return [_envelope(market.time_ms(), channel, "update", result=each) for each in results]

    interval, size = argument.partition(" ")[0], partial(_size, exact)
    match channel.partition(".")[2]:
        case "candlesticks":
            return CandleTopic(
                name, market, write_candles, interval=interval, snapshot=True, interval_s=2
            )
        case "public_liquidates":
            write = wrapped(candle_simulator.liquidations, symbol, size)
            return LiquidationTopic(name, market, write)
        case "order_book_update":
            depth = _SPOT_DEPTHS[argument.rpartition(" ")[2]]
            write = wrapped(_spot_book, symbol, depth)
            return BookTopic(name, market, write, depth=depth, snapshot=False)
        case "obu":
            depth = int(argument.rpartition(".")[2])
            return BookTopic(name, market, wrapped(_perpetual_book, argument), depth=depth)
        case "book_ticker":
            return BestTopic(name, market, wrapped(_best, symbol, exact), snapshot=False)
        case "trades" if spot:
            return TradeTopic(name, market, wrapped(_spot_trade, symbol), batch_max=1)
        case "trades":
            return TradeTopic(name, market, wrapped(_perpetual_trades, symbol, exact))
    pick = partial(_figures, market.instrument)
    write = wrapped(lambda _now, figures, _known: figures if spot else [figures])
    return TickerTopic(name, market, pick, write, snapshot=False, interval_s=1)


def _topic_name(client: Client, channel: str, argument: str) -> str:
    # Clients that get rounded sizes cannot share a topic with those that get exact ones.
    return f"{channel} {argument}" + (" in fractions" if _wants_fractions(client) else "")


class _Command(msgspec.Struct):
    channel: str
    time: int = 0
    event: str = ""
    payload: list[str] = []
    id: int | None = None


def _answer(client: Client, command: _Command, code: int = 0, message: str = "") -> None:
    reply = _envelope(client.time_ms, command.channel, command.event, payload=command.payload)
    if command.id is not None:
        reply["id"] = command.id
    if code:
        reply["error"] = {"code": code, "message": message}
    client.send(reply | {"result": {"status": "fail" if code else "success"}})


def _receive(prefix: str, client: Client, text: str) -> None:
    command = read_json(text, _Command)
    if command is None:
        return _answer(client, _Command(""), 1, "invalid request body")
    if command.channel == f"{prefix}.ping":
        return client.send(_envelope(client.time_ms, f"{prefix}.pong", "", result=None))
    if not command.time:
        client.breach("a request without its time")
        return _answer(client, command, 1, "the request has no time")
    channels = [f"{prefix}.{each}" for each in _CHANNELS[prefix]]
    if command.channel not in channels or command.event not in ("subscribe", "unsubscribe"):
        return _answer(client, command, 2, "unknown channel or event")
    symbols = _symbols(command)
    if not symbols:
        return _answer(client, command, 2, "invalid payload")
    if command.event == "subscribe":
        return _subscribe(client, command, _SEGMENTS[prefix], symbols)
    for argument in symbols:
        client.unsubscribe(_topic_name(client, command.channel, argument))
    return _answer(client, command)


def _symbols(command: _Command) -> dict[str, str]:
    """The symbol of each thing that a payload asks for. It is empty if the payload is wrong."""
    payload = command.payload
    if command.channel == "spot.order_book_update":
        is_valid = len(payload) == 2 and payload[1] in _SPOT_DEPTHS
        return {" ".join(payload): payload[0]} if is_valid else {}
    if command.channel.endswith(".candlesticks"):
        is_valid = len(payload) == 2 and payload[0] in candle_simulator.INTERVALS
        return {" ".join(payload): payload[1]} if is_valid else {}
    if command.channel == "futures.obu":
        streams = [re.fullmatch(r"ob\.(.+)\.(?:50|400)", each) for each in payload]
        return {each[0]: each[1] for each in streams if each} if all(streams) else {}
    return {symbol: symbol for symbol in payload}


def _subscribe(client: Client, command: _Command, segment: str, symbols: dict[str, str]) -> None:
    channel = command.channel
    markets = {argument: client.market(symbol, segment) for argument, symbol in symbols.items()}
    for argument, market in markets.items():
        if channel != "futures.obu" and market is None:
            return _answer(client, command, 2, f"unknown currency pair {symbols[argument]}")
        if channel == "futures.obu" and _topic_name(client, channel, argument) in client.topics:
            return _answer(client, command, 2, f"{argument} is subscribed already")
    # A snapshot comes before its answer. An unknown perpetual's book is accepted, and stays silent.
    for argument, market in markets.items():
        if market:
            client.subscribe(_topic(client, channel, argument, market))
    return _answer(client, command)


def _warn(prefix: str, client: Client) -> None:
    notice = {"type": "upgrade", "msg": "This connection will soon be closed."}
    client.send(_envelope(client.time_ms, f"{prefix}.system", "update", result=notice))


def _counted(answer: Callable[[Call], Response], call: Call) -> Response:
    if call.spend(_CALLS):
        return Response({"label": "TOO_MANY_REQUESTS", "message": "Too many requests"}, status=429)
    return answer(call)


def _order_book(call: Call) -> Response:
    market = call.market(call.params.get("currency_pair", ""), "spot")
    if market is None:
        return Response({"label": "INVALID_CURRENCY_PAIR", "message": "Unknown pair"}, status=400)
    book = call.snapshot(market, whole_number(call.params.get("limit"), 10), mid_update=True)
    head = {"id": book.sequence} if call.params.get("with_id") == "true" else {}
    head |= {"current": call.time_ms, "update": book.time_ms}
    return Response({**head, "asks": _levels(book.asks), "bids": _levels(book.bids)})


def _candles(segment: str, call: Call) -> Response:
    return candle_simulator.history(call, segment, partial(_size, _wants_fractions(call)))


def _places(step: Decimal) -> int:
    return len(plain(step).partition(".")[2])


def _pairs(call: Call) -> Response:
    # Gate has no state for a delisted pair, which just leaves the list.
    rows = [
        {
            "id": pair.native,
            "base": pair.base,
            "quote": pair.quote,
            "min_base_amount": plain(pair.lot_size),
            "amount_precision": _places(pair.lot_size),
            "precision": _places(pair.tick_size),
            "trade_status": "tradable" if pair.state == "trading" else "untradable",
        }
        for pair in call.instruments("spot")
        if pair.state != "ended"
    ]
    return Response(rows)


def _contracts(call: Call) -> Response:
    statuses = {"trading": "trading", "halted": "circuit_breaker", "ended": "delisted"}
    rows = [
        {
            "name": contract.native,
            "type": "direct",
            "quanto_multiplier": plain(contract.unit_size),
            "order_price_round": plain(contract.tick_size),
            "order_size_min": _size(_wants_fractions(call), contract.lot_size),
            "enable_decimal": contract.lot_size < 1,
            "in_delisting": contract.state == "ended",
            "status": statuses[contract.state],
        }
        for contract in call.instruments("usdt")
    ]
    offset = whole_number(call.params.get("offset"), 0)
    return Response(rows[offset:][: whole_number(call.params.get("limit"), len(rows))])


SIMULATED = SimulatedVenue(
    name="gate",
    listings=(
        _listing("BTC", "65000", "0.1", "0.5", "0.000001"),
        _listing("ETH", "2500", "0.01", "5", "0.0001"),
        _listing("PEPE", "0.00001", "0.000000001", "90000000000", "1"),
        _listing("BTC", "65000", "0.1", "5000", "1", unit="0.0001"),
        _listing("ETH", "2500", "0.01", "500", "0.1", unit="0.01"),
    ),
    extra_listings=_extra_listings,
    rest={
        "/api/v4/futures/usdt/candlesticks": partial(_counted, partial(_candles, "usdt")),
        "/api/v4/spot/candlesticks": partial(_counted, partial(_candles, "spot")),
        "/api/v4/futures/usdt/contracts": partial(_counted, _contracts),
        "/api/v4/spot/currency_pairs": partial(_counted, _pairs),
        "/api/v4/spot/order_book": partial(_counted, _order_book),
        "/api/v4/spot/time": partial(
            _counted, lambda call: Response({"server_time": call.time_ms})
        ),
    },
    sockets={
        path: Socket(receive=partial(_receive, prefix), warn=partial(_warn, prefix), rules=_RULES)
        for prefix, paths in _PATHS.items()
        for path in paths
    },
)
