"""Coinbase's real mix of books, trades, tickers and heartbeats, looped as `streams.py` says."""

import collections
import gzip
import itertools
from datetime import UTC, datetime

from tests.benchmarks.streams import (
    EPOCH_MS,
    LOTS_PER_LAP,
    Content,
    Stream,
    compact,
    laps,
    plus,
    received,
    rewind,
    steps,
)
from tests.support import records, shared

SIDES = {"b": "bid", "a": "offer"}
# A ticker stands for a quote, since Coinbase has no other channel of best prices.
CHANNELS = {"level2": "book", "l2_data": "book", "market_trades": "trades", "ticker": "quotes"}


def rfc3339(time_ms):
    second = datetime.fromtimestamp(time_ms // 1000, UTC)
    return f"{second:%Y-%m-%dT%H:%M:%S}.{time_ms % 1000:03}001Z"


def as_rows(levels):
    return [
        {"side": side, "event_time": "", "price_level": price, "new_quantity": size}
        for key, side in SIDES.items()
        for price, size in levels[key]
    ]


class Coinbase(Stream):
    """BTC-USD and ETH-USD. The two whole books come first, and so are part of the warm-up."""

    source = "coinbase"
    symbols = ("BTC-USD", "ETH-USD")
    channels = ("book", "quotes", "trades")
    # An ack takes a number, so a late request for heartbeats must be in before any data is made.
    settle_s = 1

    def __init__(self):
        capture = records("new-venues/coinbase-spot-2026")
        self._lots = steps(capture, "lot_size")
        recorded = [m for m in received(capture) if m["channel"] in (*CHANNELS, "heartbeats")]
        self._snapshots = [m for m in recorded if self.content(m).snapshot]
        self.lap = [m for m in recorded if m["events"][0].get("type") != "snapshot"]
        contents = list(map(self.content, self.lap))
        for message in self._snapshots:
            _, symbol, snapshot, _ = self.content(message)
            updates = [c.values for c in contents if (c.channel, c.symbol) == ("book", symbol)]
            for levels in rewind(snapshot, updates):
                event = {"type": "update", "product_id": symbol, "updates": as_rows(levels)}
                self.lap.append(message | {"events": [event]})

    def messages(self):
        counts = collections.Counter()
        opening = [(0, EPOCH_MS + index, each) for index, each in enumerate(self._snapshots)]
        for lap, time_ms, message in itertools.chain(opening, laps(self.lap, len(opening))):
            channel, symbol, values, _ = self.content(message)
            event, time = dict(message["events"][0]), rfc3339(time_ms)
            more = lap * LOTS_PER_LAP * self._lots.get(symbol, 0)
            counts[channel, symbol] += len(values) if channel == "trades" else 1
            if channel == "book":
                event["updates"] = [
                    row | {"event_time": time, "new_quantity": plus(row["new_quantity"], more)}
                    for row in event["updates"]
                ]
            elif channel == "trades":
                newest_id = 1_000_000_000 + counts[channel, symbol]
                event["trades"] = [
                    row | {"trade_id": str(id_), "size": plus(row["size"], more), "time": time}
                    for id_, row in zip(itertools.count(newest_id, -1), event["trades"])
                ]
            elif channel == "quotes":
                sizes = ("best_bid_quantity", "best_ask_quantity", "volume_24_h")
                event["tickers"] = [
                    row | {key: plus(row[key], more) for key in sizes} for row in event["tickers"]
                ]
            else:
                event["heartbeat_counter"] = counts[channel, symbol]
            yield message | {"timestamp": time, "sequence_num": None, "events": [event]}

    def content(self, message):
        (event,) = message["events"]
        match channel := CHANNELS.get(message["channel"]):
            case "book":
                rows = event["updates"]
                levels = {
                    key: [[r["price_level"], r["new_quantity"]] for r in rows if r["side"] == side]
                    for key, side in SIDES.items()
                }
                return Content(channel, event["product_id"], levels, event["type"] == "snapshot")
            case "trades":
                rows, keys = event["trades"], ("price", "size")
            case "quotes":
                rows, keys = event["tickers"], ("best_bid", "best_ask")
            case _:
                return Content(None)
        return Content(channel, rows[0]["product_id"], [[row[k] for k in keys] for row in rows])

    def route(self, topic):
        name, _, symbol = topic.partition(" ")
        return CHANNELS.get(name), symbol

    def rest(self, path, query):
        if not path.endswith("/market/products"):
            return None
        if query.get("product_type", "SPOT") != "SPOT":
            return compact({"products": [], "num_products": 0}).encode()
        listing = shared("new-venues/instruments/coinbase-spot-2026.json.gz")
        return gzip.decompress(listing.read_bytes())

    def answer(self, request, link):
        name = request["channel"]
        symbols = ["heartbeats"] if name == "heartbeats" else request["product_ids"]
        topics = [f"{name} {symbol}" for symbol in symbols if request["type"] == "subscribe"]
        subscriptions = collections.defaultdict(list)
        for channel, symbol in map(str.split, dict.fromkeys(link.topics + topics)):
            subscriptions[channel].append(symbol)
        reply = {"channel": "subscriptions", "timestamp": rfc3339(EPOCH_MS - 1)}
        reply |= {"sequence_num": link.replies, "events": [{"subscriptions": subscriptions}]}
        return reply, topics

    def dress(self, text, link, topic, number):
        return text.replace('"sequence_num":null', f'"sequence_num":{number}', 1)
