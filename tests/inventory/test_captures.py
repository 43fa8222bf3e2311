"""Every private message in the captures, against a plain reading of its JSON.

The readings share no code with the adapters. Each gives a tuple for each row, with sizes in the
venue's unit, shorts negative, fees positive when paid, and times in milliseconds.
"""

import json
from decimal import Decimal

import pytest

from tests.inventory.support import declared, instrument
from tests.support import shared
from venuekit.adapter.accounts import BalanceData, FillData, History, OrderData, PositionData

MS = 10**6


def number(value):
    return None if value in (None, "") else Decimal(value)


def fill(symbol, side, size, price, fee, time):
    return "fill", symbol, side.lower(), number(size), number(price), number(fee), int(time)


def order(symbol, side, size, filled, price, reduces, state, time):
    sizes = number(size), number(filled) or 0, number(price) or None
    return "order", symbol, side.lower(), *sizes, reduces, state, int(time)


def position(symbol, leg, size, entry, mark, time):
    prices = number(entry) or None, number(mark) or None
    return "position", symbol, leg, number(size), *prices, int(time or 0) or None


def balance(asset, total):
    return "balance", asset, number(total)


def flatten(data):
    time = getattr(data, "venue_ns", None) and Decimal(data.venue_ns) / MS
    match data:
        case FillData():
            return "fill", data.symbol, data.side, data.size, data.price, data.fee, time
        case OrderData():
            sizes = data.size, data.filled, data.price
            return "order", data.symbol, data.side, *sizes, data.reduce_only, data.state, time
        case PositionData():
            prices = data.entry_price, data.mark_price
            return "position", data.symbol, data.leg, data.size, *prices, time
        case BalanceData():
            return "balance", data.asset, data.total
    return (type(data).__name__,)


def state_of(word):
    return {"filled": "filled"}.get(
        word.lower(), "cancelled" if "ancel" in word.lower() else "open"
    )


def binance_order(symbol, side, leg, size, filled, price, reduces, status, time):
    closes = leg == {"BUY": "SHORT", "SELL": "LONG"}[side]
    state = "filled" if number(filled) == number(size) else state_of(status)
    return order(symbol, side, size, filled, price, bool(reduces or closes), state, time)


def binance_leg(name):
    return name.lower().replace("both", "net")


def read_binance(topic, message):
    event = message.get("event", message) if isinstance(message, dict) else None
    match topic.rpartition("/")[2]:
        case "balance":
            return [balance(x["asset"], x["balance"]) for x in message]
        case "myTrades" | "userTrades":
            (x,) = message
            side = "buy" if x.get("isBuyer", x.get("buyer")) else "sell"
            return [fill(x["symbol"], side, x["qty"], x["price"], x["commission"], x["time"])]
        case "openOrders":
            keys = "symbol side positionSide origQty executedQty price reduceOnly status updateTime"
            return [binance_order(*map(x.get, keys.split())) for x in message]
        case "openAlgoOrders":
            keys = "symbol side positionSide quantity - price reduceOnly algoStatus updateTime"
            row = binance_order(*map(message[0].get, keys.split()))
            # One that has been triggered hands its room to the order that it placed.
            return (
                [row, (*row[:-2], "ended", row[-1])] if message[0].get("actualOrderId") else [row]
            )
        case "positionRisk":
            (x,) = message
            figures = map(x.get, ["positionAmt", "entryPrice", "markPrice", "updateTime"])
            return [position(x["symbol"], binance_leg(x["positionSide"]), *figures)]
        case "account" if "assets" in message:
            assert not any(number(x["positionAmt"]) for x in message["positions"])
            return [balance(x["asset"], x["walletBalance"]) for x in message["assets"]]
        case "account":
            rows = message["balances"]
            return [balance(x["asset"], number(x["free"]) + number(x["locked"])) for x in rows]
        case "outboundAccountPosition":
            return [balance(x["a"], number(x["f"]) + number(x["l"])) for x in event["B"]]
        case "ACCOUNT_UPDATE":
            return [balance(x["a"], x["wb"]) for x in event["a"]["B"]] + [
                position(x["s"], binance_leg(x["ps"]), x["pa"], x["ep"], None, event["T"])
                for x in event["a"]["P"]
            ]
        case "ALGO_UPDATE":
            keys = "s", "S", "ps", "q", "-", "p", "R", "X"
            return [binance_order(*map(event["o"].get, keys), event["T"])]
        case "ORDER_TRADE_UPDATE" | "executionReport":
            x = event["o"] if topic == "ORDER_TRADE_UPDATE" else event
            fills = [fill(*map(x.get, "sSlLnT"))] if x["x"] == "TRADE" else []
            return [*fills, binance_order(*map(x.get, ["s", "S", "ps", *"qzpRXT"]))]
    return {"listenKeyExpired": [("Expired",)]}[topic]


def read_bybit(topic, message):
    if topic in ("pong", "auth"):
        return [("Pong" if topic == "pong" else "LoggedIn",)]
    (x,) = message["result"]["list"] if "result" in message else message["data"]
    if "wallet" in topic:
        return [balance(coin["coin"], coin["walletBalance"]) for coin in x["coin"]]
    if "execution" in topic:
        return [
            fill(*map(x.get, ["symbol", "side", "execQty", "execPrice", "execFee", "execTime"]))
        ]
    if "position" in topic:
        leg = {0: "net", 1: "long", 2: "short"}[x["positionIdx"]]
        size = ("-" if x["side"] == "Sell" else "") + x["size"]
        entry = x.get("avgPrice", x.get("entryPrice"))
        return [position(x["symbol"], leg, size, entry, x["markPrice"], x["updatedTime"])]
    # A market order whose `qty` is used up by the value that it traded is sized in the quote coin.
    spent = number(x["cumExecValue"]) + (number(x["leavesValue"]) or 0)
    size = None if spent == number(x["qty"]) else x["qty"]
    rest = x["cumExecQty"], x["price"], x["reduceOnly"], state_of(x["orderStatus"])
    return [order(x["symbol"], x["side"], size, *rest, x["updatedTime"])]


def read_okx_row(topic, x):
    if "details" in x:
        return [balance(each["ccy"], each["cashBal"]) for each in x["details"]]
    if topic.endswith("positions"):
        leg = f"{x['mgnMode']} {x['posSide']}".removeprefix("cross ")
        size = ("-" if x["posSide"] == "short" else "") + x["pos"]
        return [position(x["instId"], leg, size, x["avgPx"], x["markPx"], x["uTime"])]
    found = []
    if x.get("tradeId"):
        fee = -number(x.get("fillFee", x["fee"]))
        found.append(fill(x["instId"], x["side"], x["fillSz"], x["fillPx"], fee, x["fillTime"]))
    if "sz" in x:
        size = None if x.get("tgtCcy") == "quote_ccy" else x["sz"]
        closes = x["posSide"] == {"buy": "short", "sell": "long"}[x["side"]]
        state = state_of(x["state"])
        rest = x.get("accFillSz"), x.get("px"), closes or x.get("reduceOnly") == "true", state
        found.append(order(x["instId"], x["side"], size, *rest, x.get("uTime", x["cTime"])))
    return found


def read_okx(topic, message):
    if message.get("event") == "subscribe":
        return [("Accepted",)]
    return [each for row in message["data"] for each in read_okx_row(topic, row)]


def read_deribit(topic, message):
    data = message["result"] if "result" in message else message["params"]["data"]
    if isinstance(data, list):
        data = {topic.rpartition("_")[2]: data}
    summaries = [data] if "portfolio" in topic else data.get("summaries", [])
    found = [balance(x["currency"], x["balance"]) for x in summaries]
    time = None
    for x in data.get("trades", []):
        time = x["timestamp"]
        found.append(
            fill(x["instrument_name"], x["direction"], x["amount"], x["price"], x["fee"], time)
        )
    for x in data.get("positions", []):
        figures = x["size"], x["average_price"], x["mark_price"], time
        found.append(position(x["instrument_name"], "net", *figures))
    for x in data.get("orders", []):
        price = None if x["price"] == "market_price" else x["price"]
        rest = x.get("filled_amount"), price, x["reduce_only"], state_of(x["order_state"])
        time = x["last_update_timestamp"]
        found.append(order(x["instrument_name"], x["direction"], x["amount"], *rest, time))
    return found


READINGS = {"binance": read_binance, "bybit": read_bybit, "deribit": read_deribit, "okx": read_okx}


def captured(venue):
    lines = shared(f"accounts/{venue}.jsonl").read_text(encoding="utf-8").splitlines()
    return [json.loads(line) for line in lines]


def stream_of(venue, record):
    segments = declared(venue).segments
    return segments[-1 if '"subscriptionId"' in record["text"] else 0].stream


def decode(venue, record):
    body = record["text"].encode()
    if record["kind"] == "stream":
        return list(stream_of(venue, record).decode(body))
    history = History(since_ns=0, now_ns=10**9, instruments=(instrument(venue),))
    # A Bybit reply does not say its category. Those from a spot order's test are asked for as such.
    category = "spot" if "Spot" in record["source"] else "linear"
    query = next(
        query
        for part in declared(venue).segments
        for query in (*part.orders, *part.positions, *part.balances, *part.fills(history))
        if query.request.path == record["path_or_topic"]
        and query.request.params.get("category", category) == category
    )
    return list(query.decode(query.request, body))


@pytest.mark.parametrize("venue", READINGS)
def test_every_message_agrees_with_a_plain_reading(venue):
    records, wrong = captured(venue), {}
    for line, record in enumerate(records, 1):
        message = json.loads(record["text"], parse_float=Decimal)
        expected = READINGS[venue](record["path_or_topic"], message)
        try:
            found = [flatten(each) for each in decode(venue, record)]
        except ValueError as error:
            found = repr(error)
        if found != expected or not expected:
            wrong[line] = found, expected
    assert len(records) > 15
    assert wrong == {}


@pytest.mark.parametrize(
    ("venue", "field"),
    [("binance", "E"), ("bybit", "creationTime"), ("deribit", "usOut"), ("okx", "pTime")],
)
def test_only_a_send_time_dates_a_push(venue, field):
    pushes = [each for each in captured(venue) if each["kind"] == "stream"]
    assert pushes
    for record in pushes:
        message = json.loads(record["text"])
        inner = (
            message.get("data", [message])[0] if venue == "okx" else message.get("event", message)
        )
        expected = int(inner[field]) * MS if field in inner else None
        assert stream_of(venue, record).decode_time(record["text"].encode()) == expected
