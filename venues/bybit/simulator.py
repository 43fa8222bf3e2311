"""A simulated Bybit: spot, linear, inverse and options."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import partial

import attrs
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

from . import account_simulator

_CATEGORIES = ("spot", "linear", "inverse", "option")
_INTERVALS = dict(
    zip(
        ["1", "3", "5", "15", "30", "60", "120", "240", "360", "720", "D", "W"],
        ["1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "12h", "1d", "1w"],
        strict=True,
    )
)
_SPOT_ARGS_MAX = 10
_TOPIC_CHARACTERS_MAX = 21_000
_REST_QUOTA = Quota("REST requests", 600, 5, ban_s=600)
_RULES = Rules(
    connects=Quota("connection attempts", 500, 300), connections_max=1000, idle_s_max=600
)


def _uuid(number: int) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_OID, str(number)))


def _listing(
    category: str, base: str, price: str, tick: str, size: str, lot: str, suffix: str = ""
) -> Listing:
    spot, quote = category == "spot", "USD" if category == "inverse" else "USDT"
    native, kind = base + quote + suffix, "spot" if spot else "future" if suffix else "perpetual"
    instrument = define_instrument("bybit", native, kind, base, quote, tick, lot, segment=category)
    levels = 1100 if base in ("BTC", "ETH") else 250
    return Listing(
        instrument, price=price, size=size, levels=levels, trade_id=str if spot else _uuid
    )


def _option(base: str, strike: int, right: str, price: str, tick: str) -> Listing:
    native = f"{base}-28DEC35-{strike}-{right}"
    option = define_instrument(
        "bybit", native, "option", base, "USDT", tick, "0.01", segment="option"
    )
    option = attrs.evolve(option, native=f"{native}-USDT")
    return Listing(option, price=price, size="2", levels=40, trade_id=_uuid)


def _extra_listings(base: str) -> Iterator[Listing]:
    yield _listing("spot", base, "100", "0.01", "20", "0.01")
    yield _listing("linear", base, "100", "0.010", "20", "0.1")
    yield _listing("inverse", base, "100", "0.010", "2000", "1")


def _speller(instrument: Instrument) -> Callable[[Decimal], str]:
    """Spot trims its numbers, and futures pad them."""
    return plain if instrument.segment == "spot" else "{:f}".format


def _levels(instrument: Instrument, levels: Levels) -> list[tuple[str, str]]:
    spell = _speller(instrument)
    return [(spell(price), spell(size) if size else "0") for price, size in levels]


def _cross_sequence(update_id: int) -> int:
    """`seq`, which never rises by just one."""
    return 40 * update_id + update_id**2 % 37


def _head(instrument: Instrument, name: str, whole: bool, time_ms: int) -> dict[str, object]:
    kind = "snapshot" if whole else "delta"
    if instrument.segment == "spot":
        return {"topic": name, "ts": time_ms, "type": kind}
    if instrument.segment == "option":
        return {"id": f"{name}-{time_ms}", "topic": name, "ts": time_ms, "type": kind}
    return {"topic": name, "type": kind, "ts": time_ms}


def _book_data(instrument: Instrument, book: BookMessage) -> dict[str, object]:
    return {
        "s": instrument.native,
        "b": _levels(instrument, book.bids),
        "a": _levels(instrument, book.asks),
        "u": book.sequence,
        "seq": _cross_sequence(book.sequence),
    }


def _book(instrument: Instrument, name: str, book: BookMessage) -> Frame:
    head = _head(instrument, name, book.previous is None, book.time_ms)
    return head | {"data": _book_data(instrument, book), "cts": book.time_ms - 2}


def _trades(instrument: Instrument, name: str, trades: Sequence[TrueTrade]) -> Frame:
    spell, spot = _speller(instrument), instrument.segment == "spot"
    keys = "i T p v S seq s BT RPI" if spot else "T s S v p L i BT RPI seq"
    rows = [
        {
            "T": trade.time_ms,
            "s": instrument.native,
            "S": trade.side.title(),
            "v": spell(trade.size),
            "p": spell(trade.price),
            "L": "PlusTick" if trade.side == "buy" else "MinusTick",
            "i": trade.id,
            "BT": False,
            "RPI": False,
            "seq": _cross_sequence(trade.sequence),
        }
        for trade in trades
    ]
    data = [{key: row[key] for key in keys.split()} for row in rows]
    return _head(instrument, name, True, trades[-1].time_ms) | {"data": data}


def _figures(instrument: Instrument, now: Summary) -> dict[str, object]:
    figures = {
        "lastPrice": now.last.price,
        "highPrice24h": now.high,
        "lowPrice24h": now.low,
        "prevPrice24h": now.open,
        "volume24h": now.volume,
        "turnover24h": now.base_volume if instrument.inverse else now.quote_volume,
        "price24hPcnt": now.change,
    }
    funding = {}
    if instrument.segment == "spot":
        figures["usdIndexPrice"] = now.index
    else:
        figures |= {"markPrice": now.mark, "indexPrice": now.index}
        figures |= {"openInterest": 2 * now.open_interest, "singleOpenInterest": now.open_interest}
        figures |= {"bid1Price": now.bid.price, "bid1Size": now.bid.size}
        figures |= {"ask1Price": now.ask.price, "ask1Size": now.ask.size}
        funding = {
            "fundingIntervalHour": "8",
            "nextFundingTime": str(now.next_funding_ms),
            "fundingRate": plain(now.funding_rate),
        }
        if instrument.kind == "future":
            funding = dict.fromkeys(funding, "")
    spell = _speller(instrument)
    return {**{key: spell(value) for key, value in figures.items()}, **funding}


def _option_figures(now: Summary) -> dict[str, object]:
    option = now.option
    assert option is not None
    figures = {"bidPrice": now.bid.price, "bidSize": now.bid.size, "bidIv": option.bid_iv}
    figures |= {"askPrice": now.ask.price, "askSize": now.ask.size, "askIv": option.ask_iv}
    figures |= {"lastPrice": now.last.price, "highPrice24h": now.high, "lowPrice24h": now.low}
    figures |= {"markPrice": now.mark, "indexPrice": now.index, "markPriceIv": option.mark_iv}
    figures |= {"underlyingPrice": option.underlying, "openInterest": now.open_interest}
    figures |= {"turnover24h": now.quote_volume, "volume24h": now.volume}
    figures |= {key: getattr(option.greeks, key) for key in ("delta", "gamma", "vega", "theta")}
    return {key: plain(value) for key, value in figures.items()}


def _ticker(
    instrument: Instrument,
    name: str,
    now: Summary,
    figures: dict[str, object],
    known: dict[str, object],
) -> Frame:
    cross, symbol = _cross_sequence(now.sequence), {"symbol": instrument.native}
    if instrument.segment == "option":
        return _head(instrument, name, True, now.time_ms) | {"data": symbol | figures}
    if instrument.segment == "spot":
        return _head(instrument, name, True, now.time_ms) | {"cs": cross, "data": symbol | figures}
    changed = {key for key, value in figures.items() if known.get(key) != value}
    for pair in ({"bid1Price", "bid1Size"}, {"ask1Price", "ask1Size"}):
        if changed & pair:
            changed |= pair
    data = symbol | {key: value for key, value in figures.items() if key in changed}
    kind = "delta" if known else "snapshot"
    return {"topic": name, "type": kind, "data": data, "cs": cross, "ts": now.time_ms}


def _kline(instrument: Instrument, candle: TrueCandle) -> dict[str, str]:
    turnover = candle.volume if instrument.inverse else candle.quote_volume
    prices = {"open": candle.open, "high": candle.high, "low": candle.low, "close": candle.close}
    figures = prices | {"volume": candle.size, "turnover": turnover}
    return {key: plain(value) for key, value in figures.items()}


def _klines(market: SimulatedMarket, name: str, candles: Sequence[TrueCandle]) -> list[Frame]:
    now_ms, interval = market.time_ms(), name.split(".")[1]
    rows = [
        {"start": candle.start_ms, "end": candle.end_ms - 1, "interval": interval}
        | _kline(market.instrument, candle)
        | {"confirm": candle.closed, "timestamp": now_ms}
        for candle in candles
    ]
    # Futures send the closed candle and the new one together.
    batches = [[row] for row in rows] if market.instrument.segment == "spot" else [rows]
    return [{"topic": name, "data": data, "ts": now_ms, "type": "snapshot"} for data in batches]


def _liquidations(instrument: Instrument, name: str, trades: Sequence[TrueTrade]) -> Frame:
    rows = [
        {
            "T": trade.time_ms,
            "s": instrument.native,
            "S": "Buy" if trade.side == "sell" else "Sell",  # The side of the position.
            "v": f"{trade.size:f}",
            "p": f"{trade.price:f}",
        }
        for trade in trades
    ]
    return _head(instrument, name, True, trades[-1].time_ms) | {"data": rows}


def _topic(client: Client, category: str, name: str) -> Topic | None:
    kind, _, symbol = name.rpartition(".")
    if (market := client.market(symbol, category)) is None:
        return None
    instrument = market.instrument
    if kind == "orderbook.1":
        return BestTopic(name, market, partial(_book, instrument, name), idle_s=3)
    if kind in ("orderbook.50", "orderbook.200", "orderbook.1000"):
        # Each depth speaks after every move, so that one `u` means one book on all of them.
        depth = int(kind.removeprefix("orderbook."))
        return BookTopic(name, market, partial(_book, instrument, name), depth=depth)
    if kind == "publicTrade":
        return TradeTopic(name, market, partial(_trades, instrument, name), batch_max=1024)
    if kind.startswith("kline.") and (interval := _INTERVALS.get(kind.removeprefix("kline."))):
        write = partial(_klines, market, name)
        return CandleTopic(name, market, write, interval=interval, snapshot=True, interval_s=1)
    if kind == "allLiquidation" and category in ("linear", "inverse"):
        return LiquidationTopic(name, market, partial(_liquidations, instrument, name))
    if kind == "tickers":
        pick = partial(_figures, instrument)
        return TickerTopic(name, market, pick, partial(_ticker, instrument, name))
    return None


def _option_topics(client: Client, name: str) -> list[Topic] | None:
    """What a name delivers, which may be nothing, or None if it is refused."""
    kind, _, subject = name.rpartition(".")
    if kind == "publicTrade":
        options = (each for each in client.instruments("option") if each.base == subject)
        return [
            TradeTopic(f"{name}:{each.native}", market, partial(_trades, each, name))
            for each in options
            if (market := client.market(each.native, "option"))
        ] or None
    if (market := client.market(subject, "option")) is None:
        return None
    if kind in ("orderbook.25", "orderbook.100"):
        depth = int(kind.removeprefix("orderbook."))
        return [BookTopic(name, market, partial(_book, market.instrument, name), depth=depth)]
    if kind == "tickers":
        return [
            TickerTopic(name, market, _option_figures, partial(_ticker, market.instrument, name))
        ]
    return []


class _Command(msgspec.Struct):
    op: str = ""
    args: list[str] = []
    req_id: str | None = None


def _reply(client: Client, spot: bool, command: _Command, text: str, success: bool) -> None:
    reply = {"success": success, "ret_msg": text, "conn_id": f"simulated-{client.number}"}
    if command.req_id is not None or not spot:
        reply["req_id"] = command.req_id or ""
    client.send(reply | {"op": command.op})


def _subscribe(client: Client, category: str, command: _Command) -> None:
    spot, names = category == "spot", command.args
    reply = partial(_reply, client, spot, command)
    if spot and len(names) > _SPOT_ARGS_MAX:
        client.breach(f"more than {_SPOT_ARGS_MAX} args in one spot request")
        return reply(f"args size >{_SPOT_ARGS_MAX}", False)
    if sum(map(len, {*client.topics, *names})) > _TOPIC_CHARACTERS_MAX:
        client.breach(f"more than {_TOPIC_CHARACTERS_MAX} characters of args on one connection")
        return client.close(1009)
    topics = []
    for name in names:
        # One bad topic fails the whole request.
        if name in client.topics:
            return None if spot else reply(f"error:already subscribed,topic:{name}", False)
        if (topic := _topic(client, category, name)) is None:
            why = f"Invalid symbol :[{name}]" if spot else f"error:handler not found,topic:{name}"
            return reply(why, False)
        topics.append(topic)
    early = 0 if spot else client.dice.randint(0, len(topics))
    for topic in topics[:early]:
        client.subscribe(topic)
    reply("subscribe" if spot else "", True)
    for topic in topics[early:]:
        client.subscribe(topic)
    return None


def _receive(category: str, client: Client, text: str) -> None:
    command, spot = read_json(text, _Command) or _Command(), category == "spot"
    if command.op == "ping":
        _reply(client, spot, command, "pong", True)
    elif command.op == "subscribe":
        _subscribe(client, category, command)
    elif command.op == "unsubscribe":
        for name in command.args:
            client.unsubscribe(name)
        _reply(client, spot, command, "unsubscribe" if spot else "", True)
    else:
        _reply(client, spot, command, "error:invalid op", False)


def _receive_option(client: Client, text: str) -> None:
    command = read_json(text, _Command) or _Command()
    if command.op == "ping":
        return client.send({"op": "pong", "args": [str(client.time_ms)]})
    found = {name: _option_topics(client, name) for name in command.args}
    names = client.state.setdefault("names", set())
    if command.op == "subscribe":
        names.update(found)
    else:
        names.difference_update(found)
    if sum(map(len, names)) > _TOPIC_CHARACTERS_MAX:
        client.breach(f"more than {_TOPIC_CHARACTERS_MAX} characters of args on one connection")
        return client.close(1009)
    failed = [name for name, topics in found.items() if topics is None]
    data = {"failTopics": failed, "successTopics": [name for name in found if name not in failed]}
    head = {"success": True, "conn_id": f"simulated-{client.number}"}
    client.send(head | {"data": data, "type": "COMMAND_RESP"})
    for topic in (topic for topics in found.values() for topic in topics or ()):
        if command.op == "subscribe":
            client.subscribe(topic)
        else:
            client.unsubscribe(topic.name)
    return None


def _rest(result: Callable[[Call], account_simulator.Answer | str], call: Call) -> Response:
    """`result` gives the result, or the text of an error, with its code unless that is 10001."""
    if call.spend(_REST_QUOTA):
        return Response("<html><body>403: access too frequent</body></html>", status=403)
    answer = result(call)
    answer = (10001, answer) if isinstance(answer, str) else answer
    code, text, answer = (*answer, {}) if isinstance(answer, tuple) else (0, "OK", answer)
    return Response(
        {"retCode": code, "retMsg": text, "result": answer, "retExtInfo": {}, "time": call.time_ms}
    )


def _status(instrument: Instrument) -> str:
    """A listing is pre-launch if its instrument's `extra` has an "auction_phase"."""
    return "PreLaunch" if "auction_phase" in instrument.extra else "Trading"


def _row(instrument: Instrument) -> dict[str, object]:
    lot, most = f"{instrument.lot_size:f}", "90000000000000"
    status = _status(instrument)
    row: dict[str, object] = {
        "symbol": instrument.native,
        # Bybit documents no status for a halt, so this one stands for any that is unknown.
        "status": "Settling" if status == "Trading" and instrument.state == "halted" else status,
        "baseCoin": instrument.base,
        "quoteCoin": instrument.quote,
        "priceFilter": {"tickSize": f"{instrument.tick_size:f}"},
    }
    if instrument.segment == "spot":
        sizes = {"basePrecision": lot, "minOrderQty": lot, "maxOrderQty": most}
        return row | {"lotSizeFilter": sizes | {"maxLimitOrderQty": most}}
    if instrument.segment == "option":
        return row | {
            "optionsType": str(instrument.right).title(),
            "settleCoin": instrument.settle,
            "deliveryTime": str((instrument.expiry_ns or 0) // 10**6),
            "lotSizeFilter": {"maxOrderQty": most, "minOrderQty": lot, "qtyStep": lot},
        }
    dated, phase = instrument.kind == "future", instrument.extra.get("auction_phase")
    return row | {
        "contractType": str(instrument.segment).title() + ("Futures" if dated else "Perpetual"),
        "deliveryTime": str((instrument.expiry_ns or 0) // 10**6),
        "lotSizeFilter": {"maxOrderQty": most, "minOrderQty": lot, "qtyStep": lot},
        "fundingInterval": 0 if dated else 480,
        "settleCoin": instrument.settle,
        "isPreListing": phase is not None,
        "preListingInfo": phase and {"curAuctionPhase": phase},
    }


def _instruments(call: Call) -> dict[str, object] | str:
    category = call.params.get("category")
    if category not in _CATEGORIES:
        return "Illegal category"
    coin = call.params.get("baseCoin", "BTC" if category == "option" else "All")
    instruments = [
        instrument
        for instrument in call.instruments(category)
        if call.params.get("symbol", instrument.native) == instrument.native
        and coin in ("All", instrument.base)
        and call.params.get("status", "Trading") == _status(instrument)
    ]
    if category == "spot":
        return {"category": category, "list": [*map(_row, instruments)]}
    start = whole_number(call.params.get("cursor"), 0, prefix="first%3D")
    stop = start + min(whole_number(call.params.get("limit"), 500) or 500, 1000)
    # A real cursor holds percent signs too, which a client must escape once more.
    cursor = f"first%3D{stop}" if stop < len(instruments) else ""
    rows = [*map(_row, instruments[start:stop])]
    return {"category": category, "list": rows, "nextPageCursor": cursor}


def _orderbook(call: Call) -> dict[str, object] | str:
    category = call.params.get("category")
    if (market := call.market(call.params.get("symbol", ""), category)) is None:
        return "params error: symbol invalid"
    limit = whole_number(call.params.get("limit"), 1 if category == "spot" else 25)
    book = call.snapshot(market, min(limit, 1000))
    return _book_data(market.instrument, book) | {"ts": book.time_ms, "cts": book.time_ms - 2}


def _kline_history(call: Call) -> dict[str, object] | str:
    params, category = call.params, call.params.get("category", "linear")
    if (market := call.market(params.get("symbol", ""), category)) is None:
        return "params error: symbol invalid"
    if (interval := _INTERVALS.get(params.get("interval", ""))) is None:
        return "Invalid period!"
    start_ms = whole_number(params.get("start"), 0)
    candles = market.candles.between(interval, start_ms, whole_number(params.get("end"), 2**62))
    limit = min(whole_number(params.get("limit"), 200), 1000)
    rows = [
        [str(candle.start_ms), *_kline(market.instrument, candle).values()]
        for candle in candles[::-1][:limit]
    ]
    return {"category": category, "symbol": market.instrument.native, "list": rows}


def _system_status(call: Call) -> dict[str, object]:
    if call.maintenance_ms is None:
        return {"list": []}
    begin_ms, end_ms = call.maintenance_ms
    row = {
        "id": _uuid(begin_ms),
        "title": "System upgrade",
        "state": "ongoing" if call.in_maintenance else "completed",
        "begin": str(begin_ms),
        "end": str(end_ms),
        "serviceTypes": [1, 2, 3, 4, 5],
        "product": [1, 2, 3, 4],
        "maintainType": 2,
        "env": 1,
    }
    return {"list": [row]}


def _time(call: Call) -> dict[str, object]:
    return {"timeSecond": str(call.time_ms // 1000), "timeNano": str(call.time_ms * 10**6)}


SIMULATED = SimulatedVenue(
    name="bybit",
    listings=(
        _listing("spot", "BTC", "65000", "0.1", "0.3", "0.000001"),
        _listing("spot", "ETH", "2500", "0.01", "4", "0.00001"),
        _listing("spot", "BABYDOGE", "0.0000000012", "0.000000000001", "20000000000000", "0.1"),
        _listing("linear", "BTC", "65000", "0.10", "2", "0.001"),
        _listing("linear", "ETH", "2500", "0.01", "20", "0.01"),
        _listing("linear", "BTC", "70000", "0.1", "0.2", "0.001", "-28DEC35"),
        _listing("inverse", "BTC", "65000", "0.10", "20000", "1"),
        _listing("inverse", "ETH", "2500", "0.01", "5000", "1"),
        _listing("inverse", "BTC", "70000", "0.50", "2000", "1", "Z35"),
        _option("BTC", 70000, "C", "24000", "5"),
        _option("BTC", 70000, "P", "17000", "5"),
        _option("ETH", 3000, "C", "900", "0.1"),
    ),
    extra_listings=_extra_listings,
    has_system_status=True,
    rest={
        "/v5/market/instruments-info": partial(_rest, _instruments),
        "/v5/market/orderbook": partial(_rest, _orderbook),
        "/v5/market/kline": partial(_rest, _kline_history),
        "/v5/system/status": partial(_rest, _system_status),
        "/v5/market/time": partial(_rest, _time),
        **{path: partial(_rest, answer) for path, answer in account_simulator.ANSWERS.items()},
    },
    sockets={
        f"/v5/public/{category}": Socket(receive=partial(_receive, category), rules=_RULES)
        for category in ("spot", "linear", "inverse")
    }
    | {"/v5/public/option": Socket(receive=_receive_option, rules=_RULES)}
    | {"/v5/private": Socket(receive=account_simulator.receive, rules=_RULES)},
)
