"""A simulated OKX: spot, swaps, futures and options."""

import re
from collections.abc import Callable, Sequence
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

from . import account_simulator, candle_simulator
from .account_simulator import TYPES, error, success

_BUSINESS = "/ws/v5/business"
_OPERATIONS = Quota("subscribe and unsubscribe requests", 480, 3600)
_RULES = Rules(
    connects=Quota("connection attempts", 3, 1),
    message_bytes_max=65_536,
    idle_s_max=30,
    idle_code=4004,
)


def _listing(native: str, price: str, tick: str, size: str, lot: str, unit: str = "1") -> Listing:
    base, quote, *rest = native.split("-")
    kind = "perpetual" if rest == ["SWAP"] else {0: "spot", 1: "future", 3: "option"}[len(rest)]
    instrument = define_instrument(
        "okx", native, kind, base, quote, tick, lot, unit_size=Decimal(unit)
    )
    levels = 8 if kind == "option" else 450
    return Listing(instrument, price=price, size=size, levels=levels, sequence_steps=range(2, 200))


def _family(instrument: Instrument) -> str:
    return f"{instrument.base}-{instrument.quote}"


def _levels(levels: Levels) -> list[tuple[str, str, str, str]]:
    return [(plain(price), plain(size), "0", "1" if size else "0") for price, size in levels]


def _whole(book: BookMessage, **checksum: int) -> dict[str, object]:
    sides = {"asks": _levels(book.asks), "bids": _levels(book.bids)}
    return {**sides, "ts": str(book.time_ms), **checksum, "seqId": book.sequence}


def _book(arg: dict[str, str], book: BookMessage) -> Frame:
    data = _whole(book, checksum=0) | {"prevSeqId": -1 if book.previous is None else book.previous}
    return {"arg": arg, "action": "snapshot" if book.previous is None else "update", "data": [data]}


def _trade(arg: dict[str, str], trades: Sequence[TrueTrade]) -> Frame:
    (trade,) = trades
    data = {
        "instId": arg["instId"],
        "tradeId": trade.id,
        "px": plain(trade.price),
        "sz": plain(trade.size),
        "side": trade.side,
        "ts": str(trade.time_ms),
        "count": "1",
        "source": "0",
        "seqId": trade.sequence,
    }
    return {"arg": arg, "data": [data]}


def _figures(channel: str, instrument: Instrument, now: Summary) -> dict[str, object]:
    day = {"open24h": now.open, "high24h": now.high, "low24h": now.low}
    day |= {"sodUtc0": now.open, "sodUtc8": now.open}
    head = {"instType": TYPES[instrument.kind], "instId": instrument.native}
    if channel == "tickers":
        figures = {"last": now.last.price, "lastSz": now.last.size}
        figures |= {"askPx": now.ask.price, "askSz": now.ask.size}
        figures |= {"bidPx": now.bid.price, "bidSz": now.bid.size, **day}
        figures["volCcy24h"] = now.quote_volume if instrument.kind == "spot" else now.base_volume
        figures["vol24h"] = now.volume
    elif channel == "mark-price":
        figures = {"markPx": now.mark}
    elif channel == "index-tickers":
        head, figures = {"instId": _family(instrument)}, {"idxPx": now.index, **day}
    elif channel == "open-interest":
        figures = {"oi": now.open_interest}
        figures["oiCcy"] = instrument.base_quantity(now.open_interest, now.index)
    elif option := now.option:
        greeks = option.greeks
        figures = {"markVol": option.mark_iv, "bidVol": option.bid_iv, "askVol": option.ask_iv}
        figures |= {"fwdPx": option.underlying, "delta": greeks.delta - now.mark}
        figures |= {"deltaBS": greeks.delta, "gammaBS": greeks.gamma}
        figures |= {"vegaBS": greeks.vega, "thetaBS": greeks.theta}
    else:
        head["fundingTime"] = str(now.next_funding_ms)
        head["nextFundingTime"] = str(now.next_funding_ms + 8 * 3_600_000)
        head["nextFundingRate"] = ""
        figures = {"fundingRate": now.funding_rate}
    return {**head, **{key: plain(value) for key, value in figures.items()}}


def _find(client: Client, channel: str, symbol: str) -> SimulatedMarket | None:
    if channel == "index-tickers":
        # An index is named for a pair, and follows that pair's swap or else its spot market.
        market = client.market(f"{symbol}-SWAP") or client.market(symbol)
        return market if market and _family(market.instrument) == symbol else None
    return client.market(symbol)


def _symbols(client: Client, arg: dict[str, str]) -> list[str]:
    """What an argument subscribes to. A stream of many markets is a topic for each of them."""
    if arg.get("channel") == "liquidation-orders":
        contracts = (each for each in client.instruments() if each.kind != "spot")
        return [each.native for each in contracts if TYPES[each.kind] == arg.get("instType")]
    if arg.get("channel") != "opt-summary":
        return [arg.get("instId", "")]
    options = (each for each in client.instruments() if each.kind == "option")
    return [each.native for each in options if _family(each) == arg.get("instFamily")]


def _topic(client: Client, symbol: str, arg: dict[str, str]) -> Topic | None:
    channel = arg.get("channel", "")
    name = f"{channel}:{symbol}"
    if (market := _find(client, channel, symbol)) is None:
        return None
    if channel.startswith("candle") != (client.path == _BUSINESS):
        return None
    if channel.startswith("candle"):
        return candle_simulator.candle_topic(name, market, arg)
    if channel == "liquidation-orders":
        return candle_simulator.liquidation_topic(name, market, arg)
    if channel == "books":
        return BookTopic(name, market, partial(_book, arg), depth=400, ids_fall=True, idle_s=60)
    if channel in ("bbo-tbt", "books5"):
        depth, extra = (5, {"instId": arg["instId"]}) if channel == "books5" else (1, {})

        def best(book: BookMessage) -> Frame:
            return {"arg": arg, "data": [{**_whole(book), **extra}]}

        return BestTopic(name, market, best, depth=depth, idle_s=60)
    if channel == "trades":
        return TradeTopic(name, market, partial(_trade, arg), batch_max=1, replay=1)

    def write(now: Summary, figures: dict[str, object], _: object) -> Frame:
        return {"arg": arg, "data": [figures | {"ts": str(now.time_ms)}]}

    pick = partial(_figures, channel, market.instrument)
    if channel == "tickers":
        return TickerTopic(name, market, pick, write)
    if channel in ("mark-price", "index-tickers"):
        idle_s = 10 if channel == "mark-price" else 60
        return TickerTopic(name, market, pick, write, interval_s=0.2, idle_s=idle_s)
    if channel == "open-interest" and market.instrument.kind != "spot":
        return TickerTopic(name, market, pick, write, interval_s=3)
    if channel == "opt-summary":
        return TickerTopic(name, market, pick, write, interval_s=1, idle_s=30)
    if channel == "funding-rate" and market.instrument.kind == "perpetual":
        return TickerTopic(name, market, pick, write, interval_s=30, idle_s=60)
    return None


class _Command(msgspec.Struct):
    op: Literal["subscribe", "unsubscribe"]
    args: list[dict[str, str]]
    id: str | None = None


def _receive(client: Client, text: str) -> None:
    if text == "ping":
        return client.send("pong")
    command = read_json(text, _Command)
    echo = {} if command is None or command.id is None else {"id": command.id}
    reply = partial(account_simulator.reply, client, **echo)
    if command is None or not re.fullmatch(r"[A-Za-z0-9]{0,32}", command.id or ""):
        return reply(event="error", msg=f"Illegal request: {text[:200]}", code="60012")
    if client.spend(_OPERATIONS):
        return reply(event="error", msg="Requests too frequent.", code="60014")
    for arg in command.args:
        channel, symbol, kind = arg.get("channel"), arg.get("instId"), arg.get("instType")
        symbols = _symbols(client, arg)
        is_notice = channel == "status" or (channel == "instruments" and kind in TYPES.values())
        if is_notice and client.path != _BUSINESS:
            wanted = client.state.setdefault("notices", {})
            wanted[channel, kind] = command.op == "subscribe"
            reply(event=command.op, arg=arg)
            if channel == "status":
                _announce_maintenance(client)
        elif command.op == "unsubscribe":
            for each in symbols:
                client.unsubscribe(f"{channel}:{each}")
            reply(event="unsubscribe", arg=arg)
        elif channel in ("books-l2-tbt", "books50-l2-tbt"):
            reply(event="error", msg="Please log in", code="60011")
        elif topics := [topic for each in symbols if (topic := _topic(client, each, arg))]:
            reply(event="subscribe", arg=arg)
            for topic in topics:
                client.subscribe(topic)
        else:
            why = f"Wrong URL or channel:{channel},instId:{symbol} doesn't exist."
            reply(event="error", msg=why, code="60018")
    return None


def _announce_market(client: Client, instrument: Instrument) -> None:
    kind = TYPES[instrument.kind]
    if client.state.get("notices", {}).get(("instruments", kind)):
        arg = {"channel": "instruments", "instType": kind}
        client.send({"arg": arg, "data": [_row(instrument)]})


def _maintenance(caller: Call | Client) -> dict[str, str]:
    begin_ms, end_ms = caller.maintenance_ms or (0, 0)
    return {
        "begin": str(begin_ms),
        "end": str(end_ms),
        "env": "1",
        "maintType": "2",
        "serviceType": "5",
        "state": "ongoing" if caller.in_maintenance else "completed",
        "system": "unified",
        "title": "Trading system maintenance",
    }


def _announce_maintenance(client: Client) -> None:
    if client.maintenance_ms and client.state.get("notices", {}).get(("status", None)):
        row = _maintenance(client) | {"ts": str(client.time_ms)}
        client.send({"arg": {"channel": "status"}, "data": [row]})


def _system_status(call: Call) -> Response:
    if call.spend(Quota("requests for the system status", 1, 5)):
        return error("50011", "Too Many Requests", 429)
    return success([_maintenance(call)] if call.in_maintenance else [])


def _warn(client: Client) -> None:
    text = "This connection will be closed for an upgrade."
    account_simulator.reply(client, event="notice", code="64008", msg=text)


_UNKNOWN_INSTRUMENT = error("51001", "Instrument ID doesn't exist.")


def _limited(count: int, handler: Callable[[Call], Response], call: Call) -> Response:
    kind = call.params.get("instType")
    what = f"requests for {kind} at" if kind in TYPES.values() else "requests to"
    if call.spend(Quota(f"{what} {call.path}", count, 2)):
        return error("50011", "Too Many Requests", 429)
    return handler(call)


def _row(instrument: Instrument) -> dict[str, str]:
    spot, option = instrument.kind == "spot", instrument.kind == "option"
    contract = {
        "ctMult": plain(instrument.unit_size) if option else "1",
        "ctType": "" if option else "inverse" if instrument.inverse else "linear",
        "ctVal": "1" if option else plain(instrument.unit_size),
        "ctValCcy": instrument.unit_asset,
        "instFamily": _family(instrument),
        "settleCcy": instrument.settle or "",
        "uly": _family(instrument),
    }
    row = {
        **(dict.fromkeys(contract, "") if spot else contract),
        "baseCcy": instrument.base if spot else "",
        "expTime": str(instrument.expiry_ns // 10**6) if instrument.expiry_ns else "",
        "instId": instrument.native,
        "instType": TYPES[instrument.kind],
        "lotSz": plain(instrument.lot_size),
        "maxLmtSz": "99999999999999",
        "minSz": plain(instrument.lot_size),
        "optType": instrument.native[-1] if option else "",
        "quoteCcy": instrument.quote if spot else "",
        "state": {"trading": "live", "halted": "suspend", "ended": "expired"}[instrument.state],
        "stk": plain(instrument.strike) if instrument.strike else "",
        "tickSz": plain(instrument.tick_size),
    }
    return dict(sorted(row.items()))


def _instruments(call: Call) -> Response:
    kind = call.params.get("instType")
    family = call.params.get("instFamily", call.params.get("uly"))
    if kind not in TYPES.values():
        return error("51000", "Parameter instType error", 400)
    if kind == "OPTION" and family is None:
        return error("50015", "Either parameter uly or instFamily is required", 400)
    rows = [
        _row(instrument)
        for instrument in call.instruments()
        if TYPES[instrument.kind] == kind
        and family in (None, _family(instrument))
        and call.params.get("instId") in (None, instrument.native)
    ]
    if not rows and "instId" in call.params:
        return _UNKNOWN_INSTRUMENT
    return success(rows) if rows or not family else error("51014", "Index doesn't exist.")


def _underlying(call: Call) -> Response:
    kind = call.params.get("instType")
    families = {_family(each) for each in call.instruments() if TYPES[each.kind] == kind}
    return success([sorted(families)])


def _books(call: Call) -> Response:
    if (market := call.market(call.params.get("instId", ""))) is None:
        return _UNKNOWN_INSTRUMENT
    if not re.fullmatch(r"[0-9]{1,3}", depth := call.params.get("sz", "1")) or int(depth) > 400:
        return error("51000", "Parameter sz error", 400)
    return success([_whole(call.snapshot(market, int(depth)))])


def _time(call: Call) -> Response:
    return success([{"ts": str(call.time_ms)}])


SIMULATED = SimulatedVenue(
    name="okx",
    listings=(
        _listing("BTC-USDT", "65000", "0.1", "0.3", "0.00000001"),
        _listing("ETH-USDT", "2500", "0.01", "4", "0.000001"),
        _listing("BABYDOGE-USDT", "0.000000002", "0.000000000001", "20000000000000", "1"),
        _listing("BTC-USDT-SWAP", "65000", "0.1", "200", "0.01", unit="0.01"),
        _listing("ETH-USDT-SWAP", "2500", "0.01", "200", "0.01", unit="0.1"),
        _listing("BTC-USD-SWAP", "65000", "0.1", "300", "0.1", unit="100"),
        _listing("BTC-USD-351228", "70000", "0.1", "50", "0.1", unit="100"),
        _listing("BTC-USD-351228-70000-C", "0.35", "0.0005", "200", "1", unit="0.01"),
        _listing("BTC-USD-351228-70000-P", "0.25", "0.0005", "200", "1", unit="0.01"),
    ),
    extra_listings=lambda base: [_listing(f"{base}-USDT", "100", "0.01", "20", "0.0001")],
    has_system_status=True,
    rest={
        "/api/v5/public/instruments": partial(_limited, 20, _instruments),
        "/api/v5/public/underlying": partial(_limited, 20, _underlying),
        "/api/v5/public/time": partial(_limited, 10, _time),
        "/api/v5/market/books": partial(_limited, 40, _books),
        "/api/v5/market/history-candles": partial(_limited, 20, candle_simulator.history),
        "/api/v5/system/status": _system_status,
        **account_simulator.ROUTES,
    },
    sockets={
        "/ws/v5/public": Socket(
            receive=_receive,
            warn=_warn,
            rules=_RULES,
            announce_market=_announce_market,
            announce_maintenance=_announce_maintenance,
        ),
        _BUSINESS: Socket(receive=_receive, warn=_warn, rules=_RULES),
        "/ws/v5/private": Socket(receive=account_simulator.receive, warn=_warn, rules=_RULES),
    },
)
