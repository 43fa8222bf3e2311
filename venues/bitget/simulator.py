"""A simulated Bitget: spot and USDT perpetuals, over the v2 API."""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import Literal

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

from .candle_simulator import INTERVALS, candle_row, history

_SEGMENTS = {"SPOT": "spot", "USDT-FUTURES": "usdt"}
_WHOLE_BOOKS = {"books1": 1, "books5": 5, "books15": 15}
_CANDLES = {f"candle{name}": interval for name, interval in INTERVALS.items()}
_ARGS_BYTES_MAX = 4096
_CHANNELS_MAX = 1000
_UNPINGED_S_MAX = 120
_PINGS = Quota("pings", 10, 5)
_SUBSCRIBES = Quota("subscribe requests", 240, 3600)
_RULES = Rules(
    connects=Quota("connection attempts", 300, 300),
    connections_max=100,
    messages=Quota("messages", 10, 1),
)


def _trade_id(number: int) -> str:
    """Ids have 19 digits, and rise with holes."""
    return str(1_400_000_000_000_000_000 + 4 * number + number % 3)


def _listing(segment: str, base: str, price: str, tick: str, size: str, lot: str) -> Listing:
    kind = "spot" if segment == "spot" else "perpetual"
    instrument = define_instrument(
        "bitget", f"{base}USDT", kind, base, "USDT", tick, lot, segment=segment
    )
    return Listing(
        instrument,
        price=price,
        size=size,
        levels=250,
        sequence_steps=range(2, 5000),
        trade_id=_trade_id,
    )


def _extra_listings(base: str) -> Iterator[Listing]:
    yield _listing("spot", base, "100", "0.01", "20", "0.01")
    yield _listing("usdt", base, "100", "0.005", "20", "0.1")


def _push(arg: dict[str, str], whole: bool, rows: Sequence[object], time_ms: int) -> Frame:
    return {"action": "snapshot" if whole else "update", "arg": arg, "data": rows, "ts": time_ms}


def _levels(levels: Levels) -> list[tuple[str, str]]:
    return [(plain(price), plain(size)) for price, size in levels]


def _book(arg: dict[str, str], book: BookMessage) -> Frame:
    row = {
        "asks": _levels(book.asks),
        "bids": _levels(book.bids),
        "ts": str(book.time_ms - 2),
        "seq": book.sequence,
        "pseq": book.previous or 0,
    }
    return _push(arg, book.previous is None, [row], book.time_ms)


def _trades(client: Client, arg: dict[str, str], old: bool, trades: Sequence[TrueTrade]) -> Frame:
    rows = [
        {
            "ts": str(trade.time_ms),
            "price": plain(trade.price),
            "size": plain(trade.size),
            "side": trade.side,
            "tradeId": trade.id,
        }
        for trade in reversed(trades)
    ]
    return _push(arg, old, rows, client.time_ms)


def _figures(instrument: Instrument, now: Summary) -> dict[str, object]:
    figures = {
        "lastPr": now.last.price,
        "bidPr": now.bid.price,
        "askPr": now.ask.price,
        "bidSz": now.bid.size,
        "askSz": now.ask.size,
        "open24h": now.open,
        "high24h": now.high,
        "low24h": now.low,
        "change24h": now.change,
        "baseVolume": now.base_volume,
        "quoteVolume": now.quote_volume,
    }
    if instrument.kind == "perpetual":
        figures |= {
            "fundingRate": now.funding_rate,
            "nextFundingTime": Decimal(now.next_funding_ms),
            "markPrice": now.mark,
            "indexPrice": now.index,
            "holdingAmount": now.open_interest,
        }
    return {key: plain(value) for key, value in figures.items()}


def _ticker(arg: dict[str, str], now: Summary, figures: dict[str, object], _: object) -> Frame:
    row = {"instId": arg["instId"], **figures, "ts": str(now.time_ms - 2)}
    return _push(arg, True, [row], now.time_ms)


def _candles(
    client: Client, arg: dict[str, str], whole: bool, candles: Sequence[TrueCandle]
) -> list[Frame]:
    return [_push(arg, whole, [*map(candle_row, candles)], client.time_ms)]


def _topic(client: Client, name: str, arg: dict[str, str]) -> Topic | tuple[int, str]:
    """Return the topic, or an error's code and text."""
    channel, segment = arg["channel"], _SEGMENTS.get(arg["instType"])
    if segment is None or channel not in ("books", "trade", "ticker", *_WHOLE_BOOKS, *_CANDLES):
        return 30016, "Param error"
    if (market := client.market(arg["instId"], segment)) is None:
        return 30001, f"{name},precision:null doesn't exist"
    if channel == "books":
        return BookTopic(name, market, partial(_book, arg), depth=200)
    if channel == "trade":
        new, old = (partial(_trades, client, arg, old) for old in (False, True))
        return TradeTopic(name, market, new, replay=50, write_replay=old)
    if interval := _CANDLES.get(channel):
        update, first = (partial(_candles, client, arg, whole) for whole in (False, True))
        return CandleTopic(
            name, market, update, interval=interval, flags=False, interval_s=1,
            snapshot=True, replay=20, write_replay=first,
        )  # fmt: skip
    if channel == "ticker":
        pick = partial(_figures, market.instrument)
        return TickerTopic(name, market, pick, partial(_ticker, arg))
    return BestTopic(name, market, partial(_book, arg), depth=_WHOLE_BOOKS[channel])


class _Command(msgspec.Struct):
    op: Literal["subscribe", "unsubscribe"]
    args: list[dict[str, str]]


def _error(client: Client, code: int, text: str, **fields: object) -> None:
    client.send({"event": "error", "code": code, "msg": text, **fields})


def _hang_up(client: Client, rule: str) -> None:
    client.breach(rule)
    client.close(1008)


def _await_ping(client: Client) -> None:
    rule = f"no ping for {_UNPINGED_S_MAX} s"
    client.set_timer("ping", _UNPINGED_S_MAX, partial(_hang_up, client, rule))


def _ping(client: Client) -> None:
    if client.spend(_PINGS):
        _error(client, 30007, "request over limit, connection close")
        client.close(1008)
    else:
        _await_ping(client)
        client.send("pong")


def _answer(client: Client, op: str, given: dict[str, str]) -> None:
    arg = {key: given.get(key, "") for key in ("instType", "channel", "instId")}
    name = ",".join(map(":".join, arg.items()))
    if op == "unsubscribe":
        client.unsubscribe(name)
        client.send({"event": op, "arg": arg})
    elif not isinstance(topic := _topic(client, name, arg), Topic):
        _error(client, *topic, arg=arg, op=op)
    elif len({*client.topics, name}) > _CHANNELS_MAX:
        _hang_up(client, f"more than {_CHANNELS_MAX} channels on one connection")
    else:
        client.send({"event": op, "arg": arg})
        client.subscribe(topic)


def _receive(client: Client, text: str) -> None:
    if text == "ping":
        return _ping(client)
    if (command := read_json(text, _Command)) is None:
        return _error(client, 30002, f"Unrecognized request:{text[:200]}")
    if len(msgspec.json.encode(command.args)) > _ARGS_BYTES_MAX:
        return _hang_up(client, f"more than {_ARGS_BYTES_MAX} bytes of args in one request")
    if command.op == "subscribe" and client.spend(_SUBSCRIBES):
        return _error(client, 30006, "request too many")
    for arg in command.args:
        _answer(client, command.op, arg)
    return None


def _rest(answer: Callable[[Call], object], call: Call) -> Response:
    """`answer` gives the reply's data, or None if a parameter is wrong."""
    code, text, status, data = "00000", "success", 200, None
    if call.spend(Quota(f"requests to {call.path}", 20, 1)):
        code, text, status = "429", "Too Many Requests", 429
    elif (data := answer(call)) is None:
        code, text, status = "40034", "Parameter does not exist", 400
    body = {"code": code, "msg": text, "requestTime": call.time_ms, "data": data}
    return Response(body, status=status)


def _places(step: Decimal) -> str:
    return str(len(plain(step).partition(".")[2]))


def _names(instrument: Instrument) -> dict[str, str]:
    return {"symbol": instrument.native, "baseCoin": instrument.base, "quoteCoin": instrument.quote}


def _pairs(call: Call) -> object:
    return [
        {
            **_names(pair),
            "minTradeAmount": "0",
            "maxTradeAmount": "900000000000000000000",
            "pricePrecision": _places(pair.tick_size),
            "quantityPrecision": _places(pair.lot_size),
            "status": "online" if pair.state == "trading" else "halt",
        }
        for pair in call.instruments("spot")
    ]


def _contracts(call: Call) -> object:
    if call.params.get("productType", "").upper() != "USDT-FUTURES":
        return None
    return [
        {
            **_names(contract),
            "minTradeNum": plain(contract.lot_size),
            "priceEndStep": plain(contract.tick_size).replace(".", "").lstrip("0"),
            "volumePlace": _places(contract.lot_size),
            "pricePlace": _places(contract.tick_size),
            "sizeMultiplier": plain(contract.lot_size),
            "symbolType": "perpetual",
            "symbolStatus": "normal" if contract.state == "trading" else "maintain",
            "fundInterval": "8",
        }
        for contract in call.instruments("usdt")
    ]


SIMULATED = SimulatedVenue(
    name="bitget",
    listings=(
        _listing("spot", "BTC", "65000", "0.01", "0.3", "0.000001"),
        _listing("spot", "ETH", "2500", "0.01", "4", "0.0001"),
        _listing("spot", "BABYDOGE", "0.0000000012", "0.000000000001", "20000000000000", "1"),
        _listing("usdt", "BTC", "65000", "0.1", "2", "0.0001"),
        _listing("usdt", "ETH", "2500", "0.01", "20", "0.01"),
    ),
    extra_listings=_extra_listings,
    rest={
        "/api/v2/spot/market/history-candles": partial(_rest, partial(history, "spot")),
        "/api/v2/mix/market/history-candles": partial(_rest, partial(history, "usdt")),
        "/api/v2/spot/public/symbols": partial(_rest, _pairs),
        "/api/v2/mix/market/contracts": partial(_rest, _contracts),
        "/api/v2/public/time": partial(_rest, lambda call: {"serverTime": str(call.time_ms)}),
    },
    sockets={"/v2/ws/public": Socket(receive=_receive, greet=_await_ping, rules=_RULES)},
)
