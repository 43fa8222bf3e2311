"""A simulated gateway, which relays two made-up venues. It shares no code with the adapter.

It speaks the part of the channel protocol that concerns one market at a time, over WebSocket. Its
books are numbered by the simulator's ids, so a number may jump where a real gateway's rises by one.
"""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import partial
from itertools import count
from typing import Any

import msgspec

from venuekit import Instrument
from venuekit.testing import (
    BookMessage,
    BookTopic,
    CandleTopic,
    Client,
    Frame,
    Levels,
    LiquidationTopic,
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
    TrueCandle,
    TrueTrade,
    plain,
    read_json,
)

SUBSCRIPTIONS_MAX = 50
DEPTH_MAX = 100
TRADES_KEPT = 50
CANDLES_KEPT = 100
INTERVALS = [
    "1s",
    "1m",
    "3m",
    "5m",
    "10m",
    "15m",
    "30m",
    "1h",
    "2h",
    "3h",
    "4h",
    "6h",
    "8h",
    "12h",
    "1d",
    "1w",
]
CHANNELS = ("orderbook", "trades", "ticker", "liquidations", *(f"candles:{x}" for x in INTERVALS))

Data = dict[str, object]


def listing(origin: str, base: str, price: str, size: str, **fields: Any) -> Listing:
    symbol = f"{origin}:{base}-USDT{'-PERP' if fields.get('kind') else ''}"
    fields = {"kind": "spot", "tick_size": Decimal("0.01"), "lot_size": Decimal("0.001"), **fields}
    instrument = Instrument(
        venue="lx", market=f"lx:{symbol}", native=symbol, base=base, quote="USDT", **fields
    )
    return Listing(instrument, price=price, size=size)


def number(value: Decimal | None) -> str | None:
    return None if value is None else plain(value)


def write_symbol(each: Instrument) -> Data:
    numbers = ("min_size", "max_size", "tick_size", "lot_size", "unit_size", "strike")
    words = ("base", "quote", "unit_asset", "kind", "settle", "right")
    return {
        "symbol": each.native,
        "status": each.state,
        "expiry": each.expiry_ns and each.expiry_ns // 10**6,
        **{name: number(getattr(each, name)) for name in numbers},
        **{name: getattr(each, name) for name in words},
    }


def envelope(
    channel: str, market: SimulatedMarket, sequence: int, previous: int | None, data: Data
) -> Frame:
    return {
        "type": f"{channel}_{'snapshot' if previous is None else 'update'}",
        "channel": channel,
        "sequence": sequence,
        **({} if previous is None else {"prev_sequence": previous}),
        "timestamp": market.time_ms(),
        "data": {"symbol": market.instrument.native, **data},
    }


def write_book(market: SimulatedMarket, book: BookMessage) -> Frame:
    def rows(levels: Levels) -> list[tuple[str, str]]:
        return [(plain(price), plain(size)) for price, size in levels]

    sides: Data = {"bids": rows(book.bids), "asks": rows(book.asks)}
    data = sides | {"venue_sequence": book.sequence, "venue_time": book.time_ms}
    return envelope("orderbook", market, book.sequence, book.previous, data)


def write_trades(market: SimulatedMarket, trades: Sequence[TrueTrade], *, whole: bool) -> Frame:
    rows = [
        {"id": t.id, "price": plain(t.price), "size": plain(t.size), "side": t.side}
        | {"venue_time": t.time_ms}
        for t in trades
    ]
    sequence = trades[-1].number if trades else market.trade_number
    return envelope("trades", market, sequence, None if whole else sequence - 1, {"trades": rows})


class _Trades(TradeTopic):
    """A trades topic that opens with a snapshot even if there has been no trade."""

    def opening(self) -> Iterable[Frame]:
        return super().opening() or [write_trades(self.market, (), whole=True)]


def pick_ticker(market: SimulatedMarket, now: Summary) -> Data:
    figures = {"last_price": now.last.price, "volume_24h": now.base_volume}
    figures |= {"bid": now.bid.price, "bid_size": now.bid.size}
    figures |= {"ask": now.ask.price, "ask_size": now.ask.size}
    figures |= {"high_24h": now.high, "low_24h": now.low}
    more = {"mark_price": now.mark, "index_price": now.index}
    more |= {"funding_rate": now.funding_rate, "open_interest": now.open_interest}
    spot = market.instrument.kind == "spot"
    return {
        **{name: plain(value) for name, value in figures.items()},
        **{name: None if spot else plain(value) for name, value in more.items()},
        "next_funding_time": None if spot else now.next_funding_ms,
    }


def ticker_topic(name: str, market: SimulatedMarket) -> Topic:
    numbers, last = count(2), 1

    def write(now: Summary, figures: Data, known: Data) -> Frame:
        nonlocal last
        previous, last = (last, next(numbers)) if known else (None, last)
        return envelope("ticker", market, last, previous, figures | {"venue_time": now.time_ms})

    return TickerTopic(name, market, partial(pick_ticker, market), write)


def candle_topic(name: str, market: SimulatedMarket, channel: str) -> Topic:
    interval, numbers = channel.removeprefix("candles:"), count(2)

    def write(whole: bool, candles: Sequence[TrueCandle]) -> list[Frame]:
        rows = [
            {"interval": interval, "start_time": each.start_ms}
            | {key: plain(getattr(each, key)) for key in ("open", "high", "low", "close", "volume")}
            | {"closed": each.closed, "venue_time": market.time_ms()}
            for each in candles
        ]
        at = next(numbers)
        return [envelope(channel, market, at, None if whole else at - 1, {"candles": rows})]

    update, snapshot = partial(write, False), partial(write, True)
    return CandleTopic(
        name,
        market,
        update,
        interval=interval,
        snapshot=True,
        replay=CANDLES_KEPT,
        write_replay=snapshot,
    )


def write_liquidations(market: SimulatedMarket, trades: Sequence[TrueTrade]) -> Frame:
    rows = [
        {"price": plain(t.price), "size": plain(t.size), "side": t.side, "venue_time": t.time_ms}
        for t in trades
    ]
    at = market.trade_number
    return envelope("liquidations", market, at, at - 1 if rows else None, {"liquidations": rows})


class _Liquidations(LiquidationTopic):
    def opening(self) -> Iterable[Frame]:
        return [write_liquidations(self.market, ())]


class _Arguments(msgspec.Struct):
    symbol: str = ""
    depth: int = 20


class _Command(msgspec.Struct):
    type: str
    id: int | str | None = None
    channel: str | None = None
    data: _Arguments = msgspec.field(default_factory=_Arguments)


def reply(client: Client, command: _Command, kind: str, data: Data) -> None:
    channel = {} if command.channel is None else {"channel": command.channel}
    head = {"id": command.id, "type": kind, **channel}
    client.send({**head, "timestamp": client.time_ms, "data": data})


def refuse(client: Client, command: _Command, code: str, message: str) -> None:
    data: Data = {"code": code, "message": message}
    if command.type == "subscribe":
        reply(client, command, "subscribe_error", {"symbol": command.data.symbol, **data})
    else:
        reply(client, command, "error", data)


def drop(client: Client, command: _Command) -> bool:
    """End the subscription to a channel and symbol, whatever its depth."""
    start = f"{command.channel} {command.data.symbol} "
    held = [name for name in client.topics if name.startswith(start)]
    return bool(held) and client.unsubscribe(held[0])


def subscribe(client: Client, command: _Command) -> None:
    channel, symbol, depth = command.channel, command.data.symbol, command.data.depth
    if channel not in CHANNELS:
        return refuse(client, command, "INVALID_CHANNEL", "There is no such channel.")
    if (market := client.market(symbol)) is None:
        return refuse(client, command, "INVALID_SYMBOL", "get_symbols lists all.")
    if not 1 <= depth <= DEPTH_MAX:
        return refuse(client, command, "INVALID_DEPTH", f"`depth` is from 1 to {DEPTH_MAX}.")
    drop(client, command)
    if len(client.topics) >= SUBSCRIPTIONS_MAX:
        client.breach(f"more than {SUBSCRIPTIONS_MAX} subscriptions")
        return refuse(client, command, "SUBSCRIPTION_LIMIT", "Open another connection.")
    name = f"{channel} {symbol} {depth}"
    reply(client, command, "subscribed", {"symbol": symbol, "subscription_id": name})
    if channel == "orderbook":
        client.subscribe(BookTopic(name, market, partial(write_book, market), depth=depth))
    elif channel == "trades":
        update, snapshot = (partial(write_trades, market, whole=each) for each in (False, True))
        client.subscribe(
            _Trades(name, market, update, batch_max=1, replay=TRADES_KEPT, write_replay=snapshot)
        )
    elif channel == "ticker":
        client.subscribe(ticker_topic(name, market))
    elif channel == "liquidations":
        client.subscribe(_Liquidations(name, market, partial(write_liquidations, market)))
    else:
        client.subscribe(candle_topic(name, market, str(channel)))
    return None


def receive(client: Client, text: str) -> None:
    command = read_json(text, _Command) or _Command("")
    match command.type:
        case "subscribe":
            subscribe(client, command)
        case "unsubscribe" if drop(client, command):
            reply(client, command, "unsubscribed", {"symbol": command.data.symbol})
        case "unsubscribe":
            refuse(client, command, "NOT_SUBSCRIBED", "There is nothing to unsubscribe.")
        case "get_symbols":
            rows = [*map(write_symbol, client.instruments())]
            reply(client, command, "symbols", {"symbols": rows, "unavailable": []})
        case "ping":
            reply(client, command, "pong", {})
        case _:
            refuse(client, command, "INVALID_REQUEST", "The simulator knows no such request.")


CONTRACTS = {"kind": "perpetual", "settle": "USDT", "unit_size": Decimal("0.01")}
TINY = {"tick_size": Decimal("1e-12"), "lot_size": Decimal(1)}

SIMULATED = SimulatedVenue(
    name="lx",
    listings=[
        listing("north", "BTC", "60000", "0.5"),
        listing("north", "ETH", "2300", "5"),
        listing("south", "BTC", "60000", "0.5"),
        listing("south", "BTC", "60000", "50", **CONTRACTS),
        listing("south", "BABYDOGE", "0.0000000012", "1e13", **TINY),
    ],
    extra_listings=lambda base: [listing("north", base, "100", "20")],
    rest={},
    sockets={
        "/": Socket(
            receive=receive,
            rules=Rules(messages=Quota("requests", 200, 4), ping_every_s=20, pong_within_s=20),
        )
    },
)
