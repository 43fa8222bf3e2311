"""A simulated Deribit: JSON-RPC over WebSocket and HTTP."""

import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import msgspec

from venuekit import Instrument, Level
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
)

from . import account_simulator, candle_simulator
from .simulator_rpc import (
    CURRENCIES,
    RpcFailure,
    bad_param,
    json_number,
    notice,
    numbers,
)

_NEVER_MS = 32_503_708_800_000
_REQUEST_BYTES_MAX = 32_768
_CHANNELS_MAX = 500
_INTERVALS_S = {"100ms": 0, "agg2": 1}
_STATES = {"trading": "open", "halted": "halted", "ended": "archivized"}
_NOTICES = re.compile(r"platform_state|instrument\.state\.(future|option|spot|any)\.any")
_READS = Quota("requests", 100, 5)
_QUOTAS = {
    "public/subscribe": Quota("subscribe requests", 10, 3),
    "public/get_instruments": Quota("instrument requests", 50, 50),
}


def _listing(native: str, price: str, tick: str, size: str, lot: str) -> Listing:
    pair, *rest = native.split("-")
    base, _, quote = pair.partition("_")
    option, dated = len(rest) == 3, rest[:1] == ["28DEC35"]
    kind = "option" if option else "future" if dated else "perpetual" if rest else "spot"
    instrument = define_instrument("deribit", native, kind, base, quote or "USD", tick, lot)
    prefix = "" if base == "BTC" and not quote else f"{quote or base}-"
    return Listing(
        instrument,
        price=price,
        size=size,
        levels=8 if option else 300,
        sequence_steps=range(2, 400),
        trade_id=lambda number: f"{prefix}{number}",
    )


def _book(instrument: Instrument, name: str, book: BookMessage) -> Frame:
    def action(price: Decimal, size: Decimal) -> str:
        new = book.previous is None or price in book.added
        return "delete" if not size else "new" if new else "change"

    def side(levels: Levels) -> list[object]:
        return [
            (action(price, size), json_number(price), json_number(size)) for price, size in levels
        ]

    data = {
        "timestamp": book.time_ms,
        "type": "snapshot" if book.previous is None else "change",
        "change_id": book.sequence,
        "instrument_name": instrument.native,
        "bids": side(book.bids),
        "asks": side(book.asks),
    }
    return notice(name, data if book.previous is None else data | {"prev_change_id": book.previous})


def _whole(instrument: Instrument, book: BookMessage) -> dict[str, object]:
    return {
        "timestamp": book.time_ms,
        "change_id": book.sequence,
        "instrument_name": instrument.native,
        "bids": [[*map(json_number, level)] for level in book.bids],
        "asks": [[*map(json_number, level)] for level in book.asks],
    }


def _best(bid: Level, ask: Level) -> dict[str, object]:
    return numbers(
        best_ask_price=ask.price,
        best_bid_price=bid.price,
        best_ask_amount=ask.size,
        best_bid_amount=bid.size,
    )


def _quote(instrument: Instrument, name: str, book: BookMessage) -> Frame:
    best = _best(Level(*book.bids[0]), Level(*book.asks[0]))
    return notice(name, {"timestamp": book.time_ms, "instrument_name": instrument.native, **best})


def _trades(market: SimulatedMarket, name: str, trades: Sequence[TrueTrade]) -> Frame:
    now, has_positions = market.summary(), market.instrument.kind != "spot"
    rows = [
        {
            "timestamp": trade.time_ms,
            **numbers(price=trade.price, amount=trade.size),
            "direction": trade.side,
            **numbers(index_price=now.index, mark_price=now.mark),
            "instrument_name": market.instrument.native,
            "trade_seq": trade.number,
            "trade_id": trade.id,
            **({"liquidation": "T"} if has_positions and trade.is_liquidation else {}),
        }
        for trade in trades
    ]
    return notice(name, rows)


def _figures(market: SimulatedMarket, now: Summary) -> dict[str, object]:
    instrument = market.instrument
    stats = numbers(high=now.high, low=now.low, price_change=now.change * 100)
    figures = {
        "state": _STATES[instrument.state],
        "stats": stats | numbers(volume=now.base_volume, volume_usd=now.quote_volume),
        "instrument_name": instrument.native,
        **numbers(index_price=now.index, last_price=now.last.price, mark_price=now.mark),
        **_best(now.bid, now.ask),
    }
    if instrument.kind != "spot":
        figures |= numbers(open_interest=now.open_interest)
    if instrument.kind == "perpetual":
        figures |= numbers(current_funding=Decimal("-1e-8"), funding_8h=now.funding_rate)
    if option := now.option:
        figures |= numbers(mark_iv=option.mark_iv * 100, underlying_price=option.underlying)
        figures |= numbers(bid_iv=option.bid_iv * 100, ask_iv=option.ask_iv * 100)
        figures["greeks"] = numbers(**msgspec.structs.asdict(option.greeks))
    return figures


def _topic(client: Client, name: str) -> Topic | None:
    kind, symbol, *options = name.split(".") if "." in name else [name, ""]
    if (kind, symbol, len(options)) == ("chart", "trades", 2):
        charted = client.market(options[0])
        return candle_simulator.topic(name, charted, options[1]) if charted else None
    if (market := client.market(symbol)) is None:
        return None
    instrument = market.instrument
    if kind == "quote" and not options:
        return BestTopic(name, market, partial(_quote, instrument, name))
    if options[-1:] == ["raw"]:
        raise RpcFailure(13778, "raw_subscriptions_not_available_for_unauthorized")
    if not options or (every_s := _INTERVALS_S.get(options.pop())) is None:
        return None

    def top(book: BookMessage) -> Frame:
        return notice(name, _whole(instrument, book))

    def ticker(now: Summary, figures: dict[str, object], _: object) -> Frame:
        return notice(name, {"timestamp": now.time_ms, **figures})

    match kind, *options:
        case ("book",):
            return BookTopic(name, market, partial(_book, instrument, name), interval_s=every_s)
        case ("book", "none", "1" | "10" | "20" as depth):
            return BestTopic(name, market, top, depth=int(depth), interval_s=every_s)
        case ("trades",) if not instrument.extra.get("is_cbe_routed"):
            return TradeTopic(name, market, partial(_trades, market, name), interval_s=every_s)
        case ("ticker",):
            return TickerTopic(name, market, partial(_figures, market), ticker, interval_s=every_s)
    return None


def _row(instrument: Instrument) -> dict[str, object]:
    linear, option = "_" in instrument.native, instrument.kind == "option"
    row = {
        "state": _STATES[instrument.state],
        "is_active": instrument.state == "trading",
        "kind": "future" if instrument.kind == "perpetual" else instrument.kind,
        "instrument_name": instrument.native,
        "instrument_type": "linear" if linear else "reversed",
        "expiration_timestamp": (instrument.expiry_ns or 0) // 10**6 or _NEVER_MS,
        "base_currency": instrument.base,
        "counter_currency": instrument.quote,
        # An inverse option is struck in dollars, and priced in its coin.
        "quote_currency": instrument.base if option and not linear else instrument.quote,
        "tick_size_steps": [],
        **numbers(tick_size=instrument.tick_size, min_trade_amount=instrument.lot_size),
        **numbers(contract_size=Decimal(1) if option else instrument.lot_size),
    }
    if instrument.kind != "spot":
        row["settlement_currency"] = instrument.settle
        row["settlement_period"] = "month" if instrument.expiry_ns else "perpetual"
    if instrument.extra.get("is_cbe_routed"):
        row |= {"is_cbe_routed": True, "is_csr": True}
    if instrument.strike is not None:
        row |= {"strike": json_number(instrument.strike), "option_type": instrument.right}
    return row


def _instruments(caller: Call | Client, params: Mapping[str, Any]) -> object:
    currency = params.get("currency", "any")
    if currency not in (*CURRENCIES, "any"):
        raise bad_param("currency")
    if params.get("expired") in (True, "true"):
        return []
    rows = [
        _row(instrument)
        for instrument in caller.instruments()
        if currency == "any"
        or currency in ([instrument.settle] if instrument.settle else instrument.native.split("_"))
    ]
    return [row for row in rows if params.get("kind") in (None, row["kind"])]


def _market(caller: Call | Client, params: Mapping[str, Any]) -> SimulatedMarket:
    if market := caller.market(str(params.get("instrument_name"))):
        return market
    raise RpcFailure(10020, "invalid_or_unsupported_instrument")


def _order_book(caller: Call | Client, params: Mapping[str, Any]) -> object:
    market = _market(caller, params)
    if not re.fullmatch(r"1|5|10|20|50|100|1000|10000", depth := str(params.get("depth", 20))):
        raise bad_param("depth")
    take = partial(caller.snapshot, market) if isinstance(caller, Call) else market.snapshot
    return _whole(market.instrument, take(int(depth))) | _figures(market, market.summary())


def _platform_status(caller: Call | Client, params: Mapping[str, Any]) -> object:
    return {"locked": "true" if caller.in_maintenance else "false", "locked_indices": []}


def _announce_market(client: Client, instrument: Instrument) -> None:
    data = {"timestamp": client.time_ms, "state": _STATES[instrument.state]}
    for kind in (_row(instrument)["kind"], "any"):
        if (name := f"instrument.state.{kind}.any") in client.state.get("notices", ()):
            client.send(notice(name, data | {"instrument_name": instrument.native}))


def _announce_maintenance(client: Client) -> None:
    if "platform_state" in client.state.get("notices", ()):
        client.send(notice("platform_state", {"maintenance": client.in_maintenance}))


_QUERIES: dict[str, Callable[[Call | Client, Mapping[str, Any]], object]] = {
    "public/get_instruments": _instruments,
    "public/get_instrument": lambda caller, params: _row(_market(caller, params).instrument),
    "public/get_order_book": _order_book,
    "public/get_time": lambda caller, _: caller.time_ms,
    "public/get_tradingview_chart_data": (
        lambda caller, params: candle_simulator.history(_market(caller, params), params)
    ),
    "public/status": _platform_status,
    "public/test": lambda *_: {"version": "1.2.26"},
}


def _spend(caller: Call | Client, method: str) -> None:
    if caller.spend(_QUOTAS.get(method, _READS)):
        raise RpcFailure(10028, "too_many_requests")


def _reply(caller: Call | Client, **fields: object) -> Frame:
    times = {"usIn": caller.time_ms * 1000, "usOut": caller.time_ms * 1000 + 80, "usDiff": 80}
    return {"jsonrpc": "2.0", **fields, **times, "testnet": False}


def _rest(method: str, call: Call) -> Response:
    try:
        if method in account_simulator.ANSWERS:
            return Response(_reply(call, result=account_simulator.ANSWERS[method](call)))
        _spend(call, method)
        return Response(_reply(call, result=_QUERIES[method](call, call.params)))
    except RpcFailure as failure:
        status = 429 if failure.code == 10028 else 400
        return Response(_reply(call, error=failure.error), status=status)


def _beat(client: Client, interval_s: float, kind: str) -> None:
    """The two kinds take turns, and a test request must be answered before the next beat."""
    if client.state.get("tested"):
        client.breach(f"no public/test within {interval_s:g} s of a test_request")
        return client.close(4000, "heartbeat close")
    client.state["tested"] = kind == "test_request"
    client.send({"jsonrpc": "2.0", "method": "heartbeat", "params": {"type": kind}})
    kind = "heartbeat" if kind == "test_request" else "test_request"
    return client.set_timer("heartbeat", interval_s, partial(_beat, client, interval_s, kind))


def _channels(client: Client, params: Mapping[str, Any]) -> list[str]:
    names = params.get("channels")
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise bad_param("channels")
    if len(names) > _CHANNELS_MAX:
        client.breach(f"more than {_CHANNELS_MAX} channels in one request")
        raise bad_param("channels")
    return [*dict.fromkeys(names)]


def _perform(
    client: Client, method: str, params: Mapping[str, Any], reply: Callable[..., None]
) -> None:
    if method == "public/subscribe":
        # Bad channels are left out of the result with no error, and its order is not the request's.
        names = _channels(client, params)
        topics = [topic for name in names if (topic := _topic(client, name))]
        notices = [*filter(_NOTICES.fullmatch, names)]
        client.state.setdefault("notices", set()).update(notices)
        reply(result=sorted([*(topic.name for topic in topics), *notices], reverse=True))
        for topic in topics:
            client.subscribe(topic)
    elif method == "public/auth":
        reply(result=account_simulator.log_in(client, params))
    elif method == "private/subscribe":
        reply(result=account_simulator.subscribe(client, _channels(client, params)))
    elif method == "public/unsubscribe":
        names, held = _channels(client, params), client.state.setdefault("notices", set())
        reply(result=[name for name in names if client.unsubscribe(name) or name in held])
        held.difference_update(names)
    elif method == "public/set_heartbeat":
        interval_s = params.get("interval")
        if not isinstance(interval_s, int | float) or not 10 <= interval_s <= 10**9:
            raise bad_param("interval")
        reply(result="ok")
        client.state["tested"] = False
        beat = partial(_beat, client, interval_s, "test_request")
        client.set_timer("heartbeat", interval_s, beat)
    elif method == "public/disable_heartbeat":
        client.cancel_timer("heartbeat")
        reply(result="ok")
    elif method in _QUERIES:
        if method == "public/test":
            client.state["tested"] = False
        reply(result=_QUERIES[method](client, params))
    else:
        raise RpcFailure(-32601, "Method not found")


class _Command(msgspec.Struct):
    method: str
    params: dict[str, Any] = {}
    id: int | str | None = None


def _receive(client: Client, text: str) -> None:
    too_large = len(text.encode()) > _REQUEST_BYTES_MAX
    command = None if too_large else read_json(text, _Command)

    def reply(**fields: object) -> None:
        echo = {} if command is None or command.id is None else {"id": command.id}
        client.send(_reply(client, **echo, **fields))

    try:
        if too_large:
            client.breach(f"a request of more than {_REQUEST_BYTES_MAX} bytes")
            raise RpcFailure(-32600, "request entity too large")
        if command is None:
            raise RpcFailure(-32700, "Parse error")
        _spend(client, command.method)
        _perform(client, command.method, command.params, reply)
    except RpcFailure as failure:
        reply(error=failure.error)
        if failure.code == 10028:
            client.close(1008, "too_many_requests")


SIMULATED = SimulatedVenue(
    name="deribit",
    listings=(
        _listing("BTC-PERPETUAL", "65000", "0.5", "10000", "10"),
        _listing("ETH-PERPETUAL", "2500", "0.05", "10000", "1"),
        _listing("SOL_USDC-PERPETUAL", "150", "0.001", "100", "0.1"),
        _listing("PEPE_USDC-PERPETUAL", "0.00001", "0.000000001", "90000000000", "1000"),
        _listing("BTC_USDC", "65000", "1", "0.2", "0.0001"),
        _listing("BTC-28DEC35", "70000", "2.5", "5000", "10"),
        _listing("BTC-28DEC35-70000-C", "0.35", "0.0005", "10", "0.1"),
        _listing("BTC-28DEC35-70000-P", "0.25", "0.0005", "10", "0.1"),
        _listing("BTC_USDC-PERPETUAL", "65000", "0.5", "0.2", "0.0001"),
    ),
    extra_listings=lambda base: [_listing(f"{base}_USDC-PERPETUAL", "100", "0.01", "20", "0.1")],
    has_system_status=True,
    rest={
        f"/api/v2/{method}": partial(_rest, method)
        for method in (*_QUERIES, *account_simulator.ANSWERS)
    },
    sockets={
        "/ws/api/v2": Socket(
            receive=_receive,
            rules=Rules(connections_max=32),
            announce_market=_announce_market,
            announce_maintenance=_announce_maintenance,
        )
    },
)
