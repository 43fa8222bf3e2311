"""A simulated Binance: spot, USD-M and COIN-M."""

import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import attrs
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
    read_json,
    whole_number,
)

from . import account_simulator, candle_simulator

_NEVER_MS = 4_133_404_800_000
_STREAMS_MAX = 1024

_SPOT_RULES = Rules(
    connects=Quota("connection attempts", 300, 300),
    messages=Quota("messages", 5, 1),
    ping_every_s=20,
    pong_within_s=60,
    lifetime_s=86_400,
)
_FUTURES_RULES = Rules(
    messages=Quota("messages", 10, 1), ping_every_s=180, pong_within_s=600, lifetime_s=86_400
)
_WEIGHTS = {
    segment: Quota(f"of {name} REST weight", count, 60, ban_s=120, warnings=5)
    for name, count, segments in (("spot", 6000, ["spot"]), ("futures", 2400, ["usdm", "coinm"]))
    for segment in segments
}
_SPOT_DEPTH_WEIGHTS = {100: 5, 500: 25, 1000: 50, 5000: 250}
_FUTURES_DEPTH_WEIGHTS = {5: 2, 10: 2, 20: 2, 50: 2, 100: 5, 500: 10, 1000: 20}
_SPOT_SPEEDS_S = {None: 1.0, "100": 0.0}
_FUTURES_SPEEDS_S = {None: 0.25, "500": 0.5, "100": 0.0, "0": 0.0}


def _listing(
    segment: str, base: str, price: str, tick: str, size: str, lot: str, *, dated: bool = False
) -> Listing:
    spot, inverse = segment == "spot", segment == "coinm"
    quote = "USD" if inverse else "USDT"
    native = base + quote + ("_351228" if dated else "_PERP" if inverse else "")
    kind = "spot" if spot else "future" if dated else "perpetual"
    unit = Decimal((100 if base == "BTC" else 10) if inverse else 1)
    instrument = define_instrument(
        "binance", native, kind, base, quote, tick, lot, segment=segment, unit_size=unit
    )
    # Deeper than any snapshot but spot's largest, where the price leaves room.
    levels = min(5200 if spot and base == "BTC" else 1200, int(float(price) / float(tick) / 5))
    # Futures share one counter over all symbols, so one symbol's ids jump.
    steps = range(1, 15) if spot else range(100, 5000)
    return Listing(instrument, price=price, size=size, levels=levels, sequence_steps=steps)


def _extra_listings(base: str) -> Iterator[Listing]:
    yield _listing("spot", base, "100", "0.001", "20", "0.01")
    yield _listing("usdm", base, "100", "0.001", "20", "0.1")
    yield _listing("coinm", base, "100", "0.001", "200", "1")


def _padded(value: Decimal) -> str:
    """With eight decimals, and never rounded: a tick can be split below that."""
    whole, _, fraction = f"{value:f}".partition(".")
    return f"{whole}.{fraction.rstrip('0'):0<8}"


def _number(instrument: Instrument, value: Decimal) -> str:
    return _padded(value) if instrument.segment == "spot" else f"{value:f}"


def _levels(instrument: Instrument, levels: Levels) -> list[tuple[str, str]]:
    return [(_number(instrument, price), _number(instrument, size)) for price, size in levels]


def _names(instrument: Instrument) -> dict[str, str]:
    if instrument.segment != "spot":
        return {"s": instrument.native, "ps": instrument.base + instrument.quote}
    return {"s": instrument.native}


def _market_type(instrument: Instrument) -> dict[str, int]:
    return {} if instrument.segment == "spot" else {"st": 1 if instrument.segment == "usdm" else 2}


def _depth_update(instrument: Instrument, book: BookMessage) -> dict[str, object]:
    previous = book.sequence - 1 if book.previous is None else book.previous
    head: dict[str, object]
    if instrument.segment == "spot":
        head = {"s": instrument.native, "U": previous + 1, "u": book.sequence}
    else:
        first = (previous + (book.first or book.sequence) + 1) // 2
        ids = {"U": first, "u": book.sequence, "pu": previous}
        head = {"T": book.time_ms, **_names(instrument), **ids}
    sides = {"b": _levels(instrument, book.bids), "a": _levels(instrument, book.asks)}
    return {"e": "depthUpdate", "E": book.time_ms, **head, **sides, **_market_type(instrument)}


def _depth_snapshot(instrument: Instrument, book: BookMessage) -> dict[str, object]:
    head: dict[str, object] = {"lastUpdateId": book.sequence}
    if instrument.segment != "spot":
        head |= {"E": book.time_ms, "T": book.time_ms}
    if instrument.segment == "coinm":
        head |= {"symbol": instrument.native, "pair": instrument.base + instrument.quote}
    return head | {"bids": _levels(instrument, book.bids), "asks": _levels(instrument, book.asks)}


def _book_ticker(instrument: Instrument, book: BookMessage) -> dict[str, object]:
    bid, ask = _levels(instrument, [*book.bids, *book.asks])
    best = {**_names(instrument), "b": bid[0], "B": bid[1], "a": ask[0], "A": ask[1]}
    if instrument.segment == "spot":
        return {"u": book.sequence, **best}
    times = {"T": book.time_ms, "E": book.time_ms, **_market_type(instrument)}
    if instrument.segment == "usdm":
        return {"e": "bookTicker", "u": book.sequence, **best, **times}
    return {"u": book.sequence, "e": "bookTicker", **best, **times}


def _trade(market: SimulatedMarket, event: str, trades: Sequence[TrueTrade]) -> dict[str, object]:
    instrument, (trade,) = market.instrument, trades
    spot, number, time_ms = instrument.segment == "spot", trade.number, trade.time_ms
    head = {"e": event, "E": market.time_ms()}
    fill = {"p": _number(instrument, trade.price), "q": _number(instrument, trade.size)}
    tail = {"m": trade.side == "sell", **({"M": True} if spot else _market_type(instrument))}
    if event == "aggTrade":
        fill |= {"nq": fill["q"]} if instrument.segment == "usdm" else {}
        names = {"s": instrument.native, "a": number}
        names = names if spot else {"a": number, "s": instrument.native}
        return {**head, **names, **fill, "f": number, "l": number, "T": time_ms, **tail}
    names = {"s": instrument.native, "t": number}
    if spot:
        return {**head, **names, **fill, "T": time_ms, **tail}
    return {**head, "T": time_ms, **names, **fill, "X": "MARKET", **tail}


def _ticker(instrument: Instrument, now: Summary) -> dict[str, object]:
    figures = {"p": now.last.price - now.open, "w": now.open, "c": now.last.price}
    figures |= {"Q": now.last.size}
    if instrument.segment == "spot":
        figures |= {"b": now.bid.price, "B": now.bid.size, "a": now.ask.price, "A": now.ask.size}
    figures |= {"o": now.open, "h": now.high, "l": now.low, "v": now.volume}
    figures |= {"q": now.base_volume if instrument.inverse else now.quote_volume}
    numbers = {key: _number(instrument, value) for key, value in figures.items()}
    return {**_names(instrument), "P": f"{now.change * 100:.3f}", **numbers}


def _mark_price(instrument: Instrument, now: Summary) -> dict[str, object]:
    funded = instrument.kind == "perpetual"
    return {
        "s": instrument.native,
        "p": _padded(now.mark),
        **({"ap": _padded(now.mark)} if instrument.segment == "usdm" else {}),
        "P": _padded(now.index),
        "i": _padded(now.index),
        "r": f"{now.funding_rate:.8f}" if funded else "" if instrument.inverse else "0.00000000",
        "T": now.next_funding_ms if funded else 0,
    }


def _wrap(client: Client, name: str, data: dict[str, object]) -> Frame:
    """A combined stream puts each message under its stream's name."""
    return {"stream": name, "data": data} if client.path.endswith("/stream") else data


def _topic(client: Client, name: str, market: SimulatedMarket) -> Topic | None:
    instrument, kind = market.instrument, name.partition("@")[2]
    spot = instrument.segment == "spot"

    def wrapped(write: Callable[..., dict[str, object]], *given: object) -> Callable[..., Frame]:
        return lambda *news: _wrap(client, name, write(*given, *news))

    def stamp(event: str, now: Summary, figures: dict[str, object], _: object) -> dict[str, object]:
        return {"e": event, "E": now.time_ms, **figures, **_market_type(instrument)}

    speeds_s = _SPOT_SPEEDS_S if spot else _FUTURES_SPEEDS_S
    if (depth := re.fullmatch(r"depth(5|10|20)?(?:@(\d+)ms)?", kind)) and depth[2] in speeds_s:
        every_s = speeds_s[depth[2]]
        write = wrapped(_depth_snapshot if spot and depth[1] else _depth_update, instrument)
        if depth[1]:
            top = int(depth[1])
            return BestTopic(name, market, write, depth=top, snapshot=False, interval_s=every_s)
        return BookTopic(name, market, write, snapshot=False, interval_s=every_s)
    if kind == "bookTicker":
        return BestTopic(name, market, wrapped(_book_ticker, instrument), snapshot=False)
    if kind in ("trade", "aggTrade"):
        return TradeTopic(name, market, wrapped(_trade, market, kind), batch_max=1)
    if kind == "ticker":
        pick, write = partial(_ticker, instrument), wrapped(stamp, "24hrTicker")
        return TickerTopic(name, market, pick, write, snapshot=False, interval_s=1 if spot else 2)
    if kind in ("markPrice", "markPrice@1s") and not spot:
        pick, write = partial(_mark_price, instrument), wrapped(stamp, "markPriceUpdate")
        every_s = 3 if kind == "markPrice" else 1
        return TickerTopic(
            name, market, pick, write, snapshot=False, interval_s=every_s, idle_s=every_s
        )
    return candle_simulator.topic(name, market, partial(_wrap, client, name))


def _find(client: Client, name: str) -> SimulatedMarket | None:
    symbol, _, kind = name.partition("@")
    if symbol != symbol.lower():
        return None
    route = client.path.split("/")[1]
    if route in ("public", "market"):
        routed = kind.startswith(("depth", "bookTicker")) == (route == "public")
        return client.market(symbol.upper(), "usdm") if routed else None
    return client.market(symbol.upper(), "spot") or client.market(symbol.upper(), "coinm")


def _subscribe(client: Client, names: Sequence[str]) -> bool:
    streams = client.state.get("streams", {}) | dict.fromkeys(names)
    if len(streams) > _STREAMS_MAX:
        client.breach(f"more than {_STREAMS_MAX} streams on one connection")
        client.close(1008, "Too many subscriptions")
        return False
    client.state["streams"] = streams
    for name in names:
        # A name that is unknown, or on the wrong path, is accepted and never delivers.
        market = _find(client, name)
        if market and (topic := _topic(client, name, market)):
            client.subscribe(topic)
            if market.instrument.segment == "coinm":
                # COIN-M has spot's path, so only its symbols show whose rules apply.
                client.rules = _FUTURES_RULES
    return True


def _greet(client: Client) -> None:
    names = client.params.get("streams") or client.path.partition("/ws/")[2]
    _subscribe(client, names.split("/") if names else [])
    if client.path.startswith("/ws/"):  # There, COIN-M takes a listen key as a stream's name.
        account_simulator.greet_futures("coinm", client)


def _warn(client: Client) -> None:
    if client.rules is _SPOT_RULES:
        client.send(_wrap(client, "!serverShutdown", {"e": "serverShutdown", "E": client.time_ms}))


def _announce_market(client: Client, instrument: Instrument) -> None:
    segment = "usdm" if client.path.startswith("/market/") else "coinm"
    if client.path.startswith("/public/") or instrument.segment != segment:
        return
    if "!contractInfo" in client.state.get("streams", ()):
        row = _row(instrument)
        names = {**_names(instrument), "ct": row["contractType"], "dt": row["deliveryDate"]}
        data = {"e": "contractInfo", "E": client.time_ms, **names, "cs": _status(instrument)}
        client.send(_wrap(client, "!contractInfo", data))


class _Command(msgspec.Struct):
    method: str
    params: list[str] = []
    id: int | str | None = None


def _receive(client: Client, text: str) -> None:
    command = read_json(text, _Command)
    if command is None:
        return client.send({"code": 3, "msg": "Invalid JSON"})
    result, streams = None, client.state.get("streams", {})
    if command.method == "SUBSCRIBE":
        _subscribe(client, command.params)
    elif command.method == "UNSUBSCRIBE":
        for name in command.params:
            streams.pop(name, None)
            client.unsubscribe(name)
    elif command.method == "LIST_SUBSCRIPTIONS":
        result = [*streams]
    else:
        error = {"code": 2, "msg": "Invalid request: unknown method"}
        return client.send({"error": error, "id": command.id})
    return client.send({"result": result, "id": command.id})


def _weighed(segment: str, weight: int, answer: Callable[[Call], Response], call: Call) -> Response:
    if overdraft := call.spend(_WEIGHTS[segment], weight):
        why = "IP banned" if overdraft.banned else "Too much request weight used"
        response = Response(
            {"code": -1003, "msg": f"{why}; use the WebSocket streams for live updates."},
            status=418 if overdraft.banned else 429,
            headers={"Retry-After": str(overdraft.wait_s)},
        )
    else:
        response = answer(call)
    used = {"X-MBX-USED-WEIGHT-1M": str(call.used(_WEIGHTS[segment]))}
    return attrs.evolve(response, headers={**response.headers, **used})


_INVALID_SYMBOL = Response({"code": -1121, "msg": "Invalid symbol."}, status=400)


def _depth(segment: str, call: Call) -> Response:
    limit = whole_number(call.params.get("limit", 100 if segment == "spot" else 500), 0)
    if segment == "spot" and limit:
        limit = min(limit, 5000)
        weight = next(cost for most, cost in _SPOT_DEPTH_WEIGHTS.items() if limit <= most)
    else:
        weight = _FUTURES_DEPTH_WEIGHTS.get(limit, 0)

    def answer(call: Call) -> Response:
        market = call.market(call.params.get("symbol", ""), segment)
        if market is None:
            return _INVALID_SYMBOL
        if not weight:
            return Response({"code": -4021, "msg": "Invalid depth limit."}, status=400)
        book = call.snapshot(market, limit, mid_update=True)
        return Response(_depth_snapshot(market.instrument, book))

    return _weighed(segment, weight or 1, answer, call)


def _klines(segment: str, call: Call) -> Response:
    market = call.market(call.params.get("symbol", ""), segment)
    answer = partial(candle_simulator.history, market) if market else lambda _: _INVALID_SYMBOL
    return _weighed(segment, candle_simulator.history_weight(segment, call), answer, call)


def _status(instrument: Instrument) -> str:
    halted = "BREAK" if instrument.segment == "spot" else "TRADING_HALT"
    return {"trading": "TRADING", "halted": halted, "ended": "SETTLING"}[instrument.state]


def _row(instrument: Instrument) -> dict[str, Any]:
    tick, lot = _number(instrument, instrument.tick_size), _number(instrument, instrument.lot_size)
    row: dict[str, Any] = {"symbol": instrument.native}
    if instrument.segment != "spot":
        dated = instrument.kind == "future"
        row["pair"] = instrument.base + instrument.quote
        row["contractType"] = "CURRENT_QUARTER" if dated else "PERPETUAL"
        row["deliveryDate"] = (instrument.expiry_ns or 0) // 10**6 or _NEVER_MS
        row["marginAsset"] = instrument.settle
    if instrument.inverse:
        row |= {"contractStatus": _status(instrument), "contractSize": int(instrument.unit_size)}
    else:
        row["status"] = _status(instrument)
    filters = [
        {"filterType": "PRICE_FILTER", "minPrice": tick, "maxPrice": "1000000", "tickSize": tick},
        {"filterType": "LOT_SIZE", "minQty": lot, "maxQty": "92141578000000", "stepSize": lot},
    ]
    return row | {"baseAsset": instrument.base, "quoteAsset": instrument.quote, "filters": filters}


def _exchange_info(segment: str, call: Call) -> Response:
    instruments = call.instruments(segment)
    if segment == "spot" and call.params.keys() & {"symbol", "symbols"}:
        listed = read_json(call.params.get("symbols", ""), set[str])
        wanted = listed or {call.params.get("symbol", "")}
        instruments = [each for each in instruments if each.native in wanted]
        if len(instruments) < len(wanted):
            return _INVALID_SYMBOL
    limit = {"interval": "MINUTE", "intervalNum": 1, "limit": _WEIGHTS[segment].count}
    info = {
        "timezone": "UTC",
        "serverTime": call.time_ms,
        "rateLimits": [{"rateLimitType": "REQUEST_WEIGHT", **limit}],
        "exchangeFilters": [],
        "symbols": [*map(_row, instruments)],
    }
    return Response(info)


def _time(call: Call) -> Response:
    return Response({"serverTime": call.time_ms})


def _open_interest(segment: str, call: Call) -> Response:
    if (market := call.market(call.params.get("symbol", ""), segment)) is None:
        return _INVALID_SYMBOL
    figure = f"{market.summary().open_interest:f}"
    return Response({"symbol": call.params["symbol"], "openInterest": figure, "time": call.time_ms})


def _funding_info(segment: str, call: Call) -> Response:
    """Only a contract whose terms were adjusted is listed: one with "funding_hours" in `extra`."""
    rows = [
        {"symbol": each.native, "fundingIntervalHours": hours, "disclaimer": False}
        for each in call.instruments(segment)
        if (hours := each.extra.get("funding_hours"))
    ]
    return Response(rows)


def _routes() -> Iterator[tuple[str, Callable[[Call], Response]]]:
    for segment, root in {"spot": "/api/v3", "usdm": "/fapi/v1", "coinm": "/dapi/v1"}.items():
        info, info_weight = partial(_exchange_info, segment), 20 if segment == "spot" else 1
        yield f"{root}/depth", partial(_depth, segment)
        yield f"{root}/klines", partial(_klines, segment)
        yield f"{root}/exchangeInfo", partial(_weighed, segment, info_weight, info)
        yield f"{root}/time", partial(_weighed, segment, 1, _time)
        if segment != "spot":
            for name, figures in {
                "openInterest": _open_interest,
                "fundingInfo": _funding_info,
            }.items():
                yield f"{root}/{name}", partial(_weighed, segment, 1, partial(figures, segment))
    for path, segment, weight, answer in account_simulator.routes():
        yield path, partial(_weighed, segment, weight, answer)


SIMULATED = SimulatedVenue(
    name="binance",
    listings=(
        _listing("spot", "BTC", "65000", "0.01", "0.5", "0.00001"),
        _listing("spot", "ETH", "2500", "0.01", "5", "0.0001"),
        _listing("spot", "PEPE", "0.00001", "0.00000001", "90000000000", "1"),
        _listing("usdm", "BTC", "65000", "0.10", "2", "0.001"),
        _listing("usdm", "ETH", "2500", "0.01", "20", "0.001"),
        _listing("usdm", "BTC", "70000", "0.1", "0.2", "0.001", dated=True),
        _listing("coinm", "BTC", "65000", "0.1", "500", "1"),
        _listing("coinm", "ETH", "2500", "0.01", "2000", "1"),
        _listing("coinm", "BTC", "70000", "0.1", "50", "1", dated=True),
    ),
    extra_listings=_extra_listings,
    rest=dict(_routes()),
    sockets={
        route + form: Socket(
            receive=_receive,
            greet=_greet,
            warn=_warn,
            announce_market=_announce_market,
            rules=_FUTURES_RULES if route else _SPOT_RULES,
        )
        for route in ("", "/public", "/market")
        for form in ("/stream", "/ws", "/ws/*")
    }
    | {
        "/private/ws": Socket(
            receive=_receive,
            greet=partial(account_simulator.greet_futures, "usdm"),
            rules=_FUTURES_RULES,
        ),
        "/ws-api/v3": Socket(
            receive=account_simulator.receive_spot,
            warn=account_simulator.warn_spot,
            rules=_SPOT_RULES,
        ),
    },
)
