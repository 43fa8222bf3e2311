"""A simulated Hyperliquid: the main perpetuals, those of two further exchanges, and spot.

Prices move by the finest step, so they can have more than the venue's five significant digits.
"""

from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from typing import Any, Literal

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
)

_TOPICS_MAX = 1000
_MESSAGES = Quota("messages", 2000, 60, per_address=True)
_WEIGHT = Quota("request weight", 1200, 60)
_RULES = Rules(connects=Quota("new connections", 30, 60), connections_max=10, idle_s_max=60)
# The tokens that serve as a quote or as collateral. Other tokens are numbered from 1,000.
_QUOTE_TOKENS = {"USDC": 0, "USDT0": 268, "USDH": 360}
_COLLATERAL = {"": "USDC", "xyz": "USDC", "flx": "USDH"}

_Interval = Literal["1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "8h", "12h", "1d"]


def _tid(number: int) -> str:
    """An id of 50 bits, from which the order of trades cannot be told."""
    return str(number * 0x2545F4914F6CD % 2**50)


def _listing(
    coin: str, kind: str, pair: tuple[str, str], price: str, size: str, size_decimals: int
) -> Listing:
    tick, lot = f"1e{size_decimals - (8 if kind == 'spot' else 6)}", f"1e-{size_decimals}"
    instrument = define_instrument(
        "hyperliquid", coin, kind, *pair, tick, lot, price_digits=5, tick_size_max=Decimal(1)
    )
    return Listing(instrument, price=price, size=size, levels=40, trade_id=_tid)


def _perpetual(coin: str, price: str, size: str, size_decimals: int) -> Listing:
    exchange, _, asset = coin.rpartition(":")
    pair = (exchange + asset).upper(), _COLLATERAL[exchange]
    return _listing(coin, "perpetual", pair, price, size, size_decimals)


def _number(value: Decimal) -> str:
    """A whole number has one decimal, and any other has no trailing zeros."""
    text = plain(value)
    return text if "." in text else f"{text}.0"


def _levels(levels: Levels) -> list[dict[str, object]]:
    return [{"px": _number(price), "sz": _number(size), "n": 1} for price, size in levels]


def _book(coin: str, fast: bool, book: BookMessage) -> Frame:
    data = {"coin": coin, "time": book.time_ms, "levels": [_levels(book.bids), _levels(book.asks)]}
    return {"channel": "l2Book", "data": {**data, "fast": True} if fast else data}


def _bbo(coin: str, best: BookMessage) -> Frame:
    sides = _levels([*best.bids, *best.asks])
    return {"channel": "bbo", "data": {"coin": coin, "time": best.time_ms, "bbo": sides}}


def _trades(coin: str, trades: Sequence[TrueTrade]) -> Frame:
    data = [
        {
            "coin": coin,
            "side": "B" if trade.side == "buy" else "A",
            "px": _number(trade.price),
            "sz": _number(trade.size),
            "time": trade.time_ms,
            "hash": f"0x{trade.sequence:064x}",
            "tid": int(trade.id),
            "users": [f"0x{1:040x}", f"0x{2:040x}"],
        }
        for trade in trades
    ]
    return {"channel": "trades", "data": data}


def _context(is_spot: bool, now: Summary) -> dict[str, object]:
    figures = {"prevDayPx": now.open, "dayNtlVlm": now.quote_volume, "markPx": now.mark}
    figures |= {"midPx": now.mark, "dayBaseVlm": now.base_volume}
    if not is_spot:
        figures |= {"funding": now.funding_rate, "openInterest": now.open_interest}
        figures |= {"oraclePx": now.index, "premium": Decimal(0)}
    return {key: _number(value) for key, value in figures.items()}


def _candle(coin: str, interval: str, candle: TrueCandle) -> dict[str, object]:
    head = {"t": candle.start_ms, "T": candle.end_ms - 1, "s": coin, "i": interval}
    figures = {"o": candle.open, "c": candle.close, "h": candle.high, "l": candle.low}
    texts = {key: _number(value) for key, value in figures.items()}
    return {**head, **texts, "v": _number(candle.volume), "n": candle.trades}


def _candles(coin: str, interval: str, candles: Sequence[TrueCandle]) -> list[Frame]:
    return [{"channel": "candle", "data": _candle(coin, interval, each)} for each in candles]


class _Subscription(msgspec.Struct, rename="camel"):
    type: Literal["l2Book", "trades", "bbo", "activeAssetCtx", "candle"]
    coin: str
    n_sig_figs: None = None
    mantissa: None = None
    fast: bool = False
    interval: _Interval | None = None

    def __post_init__(self) -> None:
        if (self.type == "candle") != (self.interval is not None):
            raise ValueError("candles, and only they, have an interval")

    @property
    def echo(self) -> dict[str, object]:
        """The subscription as the venue repeats it, with its defaults filled in."""
        if self.interval:
            return {"type": self.type, "interval": self.interval, "coin": self.coin}
        options = {"nSigFigs": None, "mantissa": None, "fast": self.fast}
        return {"type": self.type, "coin": self.coin, **(options if self.type == "l2Book" else {})}


class _Command(msgspec.Struct):
    method: Literal["subscribe", "unsubscribe", "ping"]
    subscription: _Subscription | None = None


def _topic(name: str, market: SimulatedMarket, wanted: _Subscription) -> Topic:
    coin, is_spot = wanted.coin, market.instrument.kind == "spot"
    if wanted.type == "l2Book":
        depth, every_s = (5, 0.54) if wanted.fast else (20, 5.4)
        write = partial(_book, coin, wanted.fast)
        return BookTopic(
            name, market, write, depth=depth, whole=True, interval_s=every_s, idle_s=every_s
        )
    if wanted.type == "trades":
        return TradeTopic(name, market, partial(_trades, coin), replay=30)
    if interval := wanted.interval:
        write_candles = partial(_candles, coin, interval)
        return CandleTopic(name, market, write_candles, interval=interval, flags=False, empty=False)
    if wanted.type == "bbo":
        return BestTopic(name, market, partial(_bbo, coin), snapshot=False)

    def ticker(now: Summary, context: dict[str, object], known: object) -> Frame:
        channel = "activeSpotAssetCtx" if is_spot else "activeAssetCtx"
        return {"channel": channel, "data": {"coin": coin, "ctx": context}}

    return TickerTopic(name, market, partial(_context, is_spot), ticker, interval_s=1, idle_s=1)


def _receive(client: Client, text: str) -> None:
    command = read_json(text, _Command)
    if client.spend(_MESSAGES):
        client.drop()
    elif command and command.method == "ping":
        client.send({"channel": "pong"})
    elif command is None or command.subscription is None:
        _fail(client, f"Error parsing JSON into valid websocket request: {text}")
    else:
        _answer(client, command.method, command.subscription)


def _fail(client: Client, text: str) -> None:
    client.send({"channel": "error", "data": text})


def _answer(client: Client, method: str, wanted: _Subscription) -> None:
    name, coin = msgspec.json.encode(wanted.echo).decode(), wanted.coin
    data = {"method": method, "subscription": wanted.echo}
    acknowledge = partial(client.send, {"channel": "subscriptionResponse", "data": data})
    if method == "unsubscribe":
        if client.unsubscribe(name):
            acknowledge()
        else:
            _fail(client, f"Already unsubscribed: {name}")
    elif name in client.topics:
        _fail(client, f"Already subscribed: {name}")
    elif (market := client.market(coin)) is None and coin not in _ever_listed(client):
        client.drop()  # An unknown coin gets no error.
    elif client.address_topics >= _TOPICS_MAX:
        client.breach(f"more than {_TOPICS_MAX} subscriptions")
        _fail(client, f"Cannot subscribe to more than {_TOPICS_MAX} channels: {name}")
    else:
        acknowledge()
        if market := market or _followed(client).get(coin):
            _followed(client)[coin] = market
            _settle(client, market.instrument)
            client.subscribe(_topic(name, market, wanted))


def _ever_listed(caller: Call | Client) -> dict[str, Instrument]:
    """The perpetuals by coin. A delisted one stays in the list, and can be subscribed to."""
    perpetuals: dict[str, Instrument] = caller.venue_state.setdefault("perpetuals", {})
    return perpetuals


def _followed(client: Client) -> dict[str, SimulatedMarket]:
    markets: dict[str, SimulatedMarket] = client.venue_state.setdefault("followed", {})
    return markets


def _settle(client: Client, instrument: Instrument) -> None:
    """A delisting sends no notice. It cancels every order, and the empty book goes on coming."""
    market = _followed(client).get(instrument.native)
    if market and instrument.state == "ended":
        market.sweep("buy", None)
        market.sweep("sell", None)


# REST


class _CandleQuery(msgspec.Struct, rename="camel"):
    coin: str
    interval: _Interval
    start_time: int
    end_time: int = 2**62


class _Query(msgspec.Struct):
    type: str
    dex: str = ""
    req: _CandleQuery | None = None


def _candle_history(call: Call, query: _CandleQuery) -> Response:
    rows = None
    if market := call.market(query.coin):
        (forming,) = market.candles.latest(query.interval, 0)
        oldest_ms = forming.start_ms - 4999 * (forming.end_ms - forming.start_ms)
        start_ms = max(query.start_time, oldest_ms)
        found = market.candles.between(query.interval, start_ms, query.end_time)
        rows = [_candle(query.coin, query.interval, each) for each in found if each.trades]
    if call.spend(_WEIGHT, 20 + len(rows or ()) // 60):
        return Response("null", status=429)
    return Response("null", status=500) if rows is None else Response(rows)


def _size_decimals(instrument: Instrument) -> int:
    return len(plain(instrument.lot_size).partition(".")[2])


def _meta(call: Call, exchange: str) -> dict[str, object] | None:
    if exchange not in _COLLATERAL:
        return None
    live = {each.native: each for each in call.instruments() if each.kind == "perpetual"}
    _ever_listed(call).update(live)
    universe = [
        {"szDecimals": _size_decimals(instrument), "name": coin, "maxLeverage": 10}
        | ({} if coin in live else {"isDelisted": True})
        for coin, instrument in _ever_listed(call).items()
        if coin.rpartition(":")[0] == exchange
    ]
    collateral = _QUOTE_TOKENS[_COLLATERAL[exchange]]
    return {"universe": universe, "marginTables": [], "collateralToken": collateral}


def _spot_meta(call: Call) -> object:
    tokens: dict[str, dict[str, Any]] = {
        name: {"name": name, "szDecimals": 2, "index": index}
        for name, index in _QUOTE_TOKENS.items()
    }
    universe = []
    for pair in (each for each in call.instruments() if each.kind == "spot"):
        base = {"name": pair.base, "szDecimals": _size_decimals(pair), "index": 1000 + len(tokens)}
        indexes = [tokens.setdefault(pair.base, base)["index"], tokens[pair.quote]["index"]]
        index = int(pair.native[1:]) if pair.native.startswith("@") else 0
        universe.append({"tokens": indexes, "name": pair.native, "index": index})
    return {"universe": universe, "tokens": [*tokens.values()]}


def _info(call: Call) -> Response:
    if call.method != "POST":
        return Response("", status=405)
    if call.headers.get("content-type") != "application/json":
        return Response("Expected request with `Content-Type: application/json`", status=415)
    query = read_json(call.body, _Query) or _Query("")
    if query.type == "candleSnapshot" and query.req:
        return _candle_history(call, query.req)
    answers: dict[str, Callable[[], Any]] = {
        "meta": lambda: _meta(call, query.dex),
        "allPerpMetas": lambda: [_meta(call, exchange) for exchange in _COLLATERAL],
        "perpDexs": lambda: [{"name": name} if name else None for name in _COLLATERAL],
        "spotMeta": lambda: _spot_meta(call),
        "exchangeStatus": lambda: {"specialStatuses": None, "time": call.time_ms},
    }
    if query.type not in answers:
        return Response("Failed to deserialize the JSON body into the target type", status=422)
    if call.spend(_WEIGHT, 2 if query.type == "exchangeStatus" else 20):
        return Response("null", status=429)
    answer = answers[query.type]()
    return Response("null", status=500) if answer is None else Response(answer)


SIMULATED = SimulatedVenue(
    name="hyperliquid",
    listings=(
        _perpetual("BTC", "65000", "0.3", 5),
        _perpetual("ETH", "2500", "4", 4),
        _perpetual("kPEPE", "0.01", "500000", 0),
        _perpetual("xyz:NVDA", "230", "40", 3),
        _perpetual("flx:GOLD", "4000", "2", 4),
        _listing("PURR/USDC", "spot", ("PURR", "USDC"), "0.2", "5000", 0),
        _listing("@107", "spot", ("HYPE", "USDC"), "40", "100", 2),
        _listing("@142", "spot", ("UBTC", "USDC"), "65000", "0.3", 5),
    ),
    extra_listings=lambda base: [_perpetual(base, "100", "20", 4)],
    rest={"/info": _info},
    sockets={"/ws": Socket(receive=_receive, announce_market=_settle, rules=_RULES)},
)
