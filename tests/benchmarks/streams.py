"""Real traffic, looped so that any length of it is a history that the venue could have sent.

The first lap has the recorded prices and sizes. Ids run on from lap to lap, and every time in
message `n` is `EPOCH_MS + n`: all the libraries pass the venue's time on, so it tells a consumer
which message it is looking at.

A loop must not reward a cache of parsed numbers, or be dropped as a repeat. So no trade id comes
twice, and each lap adds some lots to every size. A Bybit lap opens with the recorded snapshots,
which lets it also move to prices that no earlier lap has used. Binance and Coinbase send a
snapshot only once, so their prices do recur, and their laps end with made-up updates, of the
recording's mean size, that take the book back to that snapshot.

A Binance lap stops short of where fewer than a quarter of the snapshot's levels are left on a
side. No client then has cause to fetch another snapshot, and all do the same work.
"""

import collections
import itertools
import json
import uuid
from decimal import Decimal
from typing import NamedTuple

from tests.support import instrument_list, records

EPOCH_MS = 1_790_000_000_000
KNOWN_LEVELS_MIN = 250
# With one lot a lap, most of a lap's sizes would be other sizes of the lap before.
LOTS_PER_LAP = 37


def compact(value):
    return json.dumps(value, separators=(",", ":"))


def received(capture):
    return [json.loads(r["text"]) for r in capture if r.get("type") == "recv" and r["conn"] == 1]


def steps(capture, name):
    """The `tick_size` or `lot_size` of each symbol. Of two with one symbol, the first counts."""
    instruments = [record for record in capture if record.get("type") == "instrument"]
    return {record["native"]: Decimal(record[name]) for record in reversed(instruments)}


def plus(number, more):
    """A number as the venue writes it, made larger. Zero deletes a level, and so stays zero."""
    return f"{value + more:f}" if more and (value := Decimal(number)) else number


def laps(lap, start=0):
    """Yield without end the number of the lap, the time, and the recorded message."""
    for index, message in enumerate(itertools.cycle(lap)):
        yield index // len(lap), EPOCH_MS + start + index, message


class Content(NamedTuple):
    """What a message says.

    `values` are a book's changed levels as `{"b": bids, "a": asks}`, a list of each trade's price
    and size, or a list of a quote's one pair of bid and ask. A heartbeat has no channel.
    """

    channel: str | None
    symbol: str | None = None
    values: object = ()
    snapshot: bool = False


class NaiveBook:
    """Two dicts, keyed "b" and "a", of price to the venue's `[price, size]`."""

    def __init__(self, levels=None):
        self.sides = {"b": {}, "a": {}}
        if levels:
            self.apply(levels)

    def apply(self, update):
        for key, side in self.sides.items():
            for price, size in update[key]:
                if Decimal(size):
                    side[Decimal(price)] = [price, size]
                else:
                    side.pop(Decimal(price), None)

    def best(self, depth):
        return [
            [(price, Decimal(side[price][1])) for price in sorted(side, reverse=key == "b")[:depth]]
            for key, side in self.sides.items()
        ]


def rewind(snapshot, updates):
    """Updates of the same mean size as `updates`, which undo them."""
    start, end = NaiveBook(snapshot), NaiveBook(snapshot)
    for update in updates:
        end.apply(update)
    zero = next(size for update in updates for _, size in update["b"] if not Decimal(size))
    best_bid, best_ask = max(start.sides["b"]), min(start.sides["a"])
    crossing, restored, surplus = [], [], []
    for key, side in end.sides.items():
        wanted = start.sides[key]
        restored += [(key, level) for p, level in wanted.items() if side.get(p) != level]
        for price, (text, _) in side.items():
            if price not in wanted:
                crosses = price >= best_ask if key == "b" else price <= best_bid
                (crossing if crosses else surplus).append((key, [text, zero]))
    # In this order the book is neither crossed nor thin on the way.
    changes = crossing + restored + surplus
    size = sum(len(update["b"]) + len(update["a"]) for update in updates) // len(updates)
    return [
        {key: [level for k, level in changes[at : at + size] if k == key] for key in "ba"}
        for at in range(0, len(changes), size)
    ]


class Stream:
    """A venue's side of the benchmark.

    Each kind has a `source`, which names the venue and segment, `symbols`, `channels`, and:

    - `messages()`, which never ends, and `content(message)`;
    - `rest(path, query)`: the body of a reply, or None for a path that it does not serve;
    - `answer(request, link)`: the reply to a request, and the topics that it subscribes to;
    - `route(topic)`: the channel and symbol that a topic carries.
    """

    # How many levels of a side the consumer reads. With None, it reads the two best prices.
    depth = None
    # No venue sends in the instant of the handshake, and not every client is ready by then.
    settle_s = 0.1

    def opening_books(self):
        return {}

    def dress(self, text, link, topic, number):
        """A message as it goes to `link`, which has had `number` messages before it."""
        return text

    def follow(self, books):
        """Yield each message and its content, having applied it to `books`."""
        for message in self.messages():
            content = self.content(message)
            if content.snapshot:
                books[content.symbol] = NaiveBook()
            if content.channel == "book":
                books[content.symbol].apply(content.values)
            yield message, content

    def replay(self, count):
        """Yield the symbol and its book after each book message among the first `count`."""
        books = self.opening_books()
        for _, content in itertools.islice(self.follow(books), count):
            if content.channel == "book":
                yield content.symbol, books[content.symbol]


class Bybit(Stream):
    """The books, of 200 levels, or the trades of the four linear markets of `bybit-2026`."""

    source = "bybit"
    CHANNELS = {"orderbook": "book", "publicTrade": "trades"}  # noqa: RUF012

    def __init__(self, channel="book", depth=None):
        self.channels, self.depth = (channel,), depth
        capture = records("bybit-2026")
        self.lap = [m for m in received(capture) if self.route(m.get("topic", ""))[0] == channel]
        prices = collections.defaultdict(set)
        for _, symbol, values, _ in map(self.content, self.lap):
            pairs = values["b"] + values["a"] if channel == "book" else values
            prices[symbol] |= {Decimal(price) for price, _ in pairs}
        self.symbols = sorted(prices)
        ticks, self._lots = steps(capture, "tick_size"), steps(capture, "lot_size")
        self._price_spans = {s: max(prices[s]) - min(prices[s]) + ticks[s] for s in prices}

    def messages(self):
        update_ids = {}
        for lap, time_ms, message in laps(self.lap):
            channel, symbol = self.route(message["topic"])
            rise, more = lap * self._price_spans[symbol], lap * LOTS_PER_LAP * self._lots[symbol]
            data, seq = message["data"], 272_000_000_000 + time_ms - EPOCH_MS
            if channel == "book":
                update_ids[symbol] = update_ids.get(symbol, data["u"] - 1) + 1
                levels = {k: [[plus(p, rise), plus(q, more)] for p, q in data[k]] for k in "ba"}
                data = data | levels | {"u": update_ids[symbol], "seq": seq}
                yield message | {"ts": time_ms, "data": data, "cts": time_ms}
            else:
                trades = [
                    trade
                    | {"T": time_ms, "v": plus(trade["v"], more), "p": plus(trade["p"], rise)}
                    | {"i": str(uuid.uuid5(uuid.UUID(trade["i"]), str(lap))), "seq": seq}
                    for trade in data
                ]
                yield message | {"ts": time_ms, "data": trades}

    def content(self, message):
        channel, symbol = self.route(message["topic"])
        if channel == "book":
            return Content(channel, symbol, message["data"], message["type"] == "snapshot")
        return Content(channel, symbol, [(trade["p"], trade["v"]) for trade in message["data"]])

    def route(self, topic):
        parts = topic.split(".")
        return self.CHANNELS.get(parts[0]), parts[-1]

    def rest(self, path, query):
        if path != "/v5/market/instruments-info":
            return None
        if query["category"] == "linear":
            return instrument_list("bybit-linear-2026")
        result = {"category": query["category"], "list": [], "nextPageCursor": ""}
        return compact({"retCode": 0, "retMsg": "OK", "result": result, "time": EPOCH_MS}).encode()

    def answer(self, request, link):
        op = request["op"]
        reply = {"success": True, "ret_msg": "pong" if op == "ping" else "", "conn_id": "bench"}
        reply |= {"req_id": request.get("req_id") or "", "op": op}
        return reply, request["args"] if op == "subscribe" else []


def in_2026_form(data):
    """A USD-M message of 2024, with the keys that the venue sends today and in their order.

    Books and quotes are as in `binance-usdm-demo-2026`. No trade of 2026 has been recorded, so
    each fill becomes an `aggTrade`, which is what clients subscribe to, in its documented form.
    """
    if data["e"] == "trade":
        head = {"e": "aggTrade", "E": data["E"], "a": data["t"], "s": data["s"], "p": data["p"]}
        fill = {"q": data["q"], "nq": data["q"], "f": data["t"], "l": data["t"]}
        return head | fill | {"T": data["T"], "m": data["m"], "st": 1}
    head = dict(itertools.takewhile(lambda item: item[0] != "s", data.items()))
    return head | {"s": data["s"], "ps": data["s"]} | data | {"st": 1}


class Binance(Stream):
    """BTC-USDT on one segment, `spot` or `usdm`. Only `usdm` has channels other than the book."""

    symbols = ("BTCUSDT",)
    CHANNELS = {  # noqa: RUF012
        "depth": "book",
        "depthUpdate": "book",
        "bookTicker": "quotes",
        "aggTrade": "trades",
    }

    def __init__(self, segment, channels=("book",)):
        self.source, self.channels = f"binance-{segment}", channels
        capture = records(f"{self.source}-btc-2024")
        self._lot = steps(capture, "lot_size")["BTCUSDT"]
        self.snapshot = next(json.loads(r["text"]) for r in capture if r.get("type") == "http")
        self.snapshot |= {key: EPOCH_MS - 1 for key in "ET" if key in self.snapshot}
        self._levels = {"b": self.snapshot["bids"], "a": self.snapshot["asks"]}
        recorded = [message["data"] for message in received(capture)]
        if segment == "usdm":
            recorded = map(in_2026_form, recorded)
        wanted = (data for data in recorded if self.CHANNELS.get(data.get("e")) in channels)
        self.lap = list(self._while_known(wanted))

        updates = [data for data in self.lap if "U" in data]
        first_id, last_id = updates[-1]["u"] + 1, max(data.get("u", 0) for data in self.lap) + 1
        for levels in rewind(self._levels, updates):
            self.lap.append(updates[-1] | levels | {"U": first_id, "u": last_id})
            first_id = last_id = last_id + 1

    def _while_known(self, recorded):
        """From the update that straddles the snapshot, while enough of the snapshot is left."""
        book = NaiveBook(self._levels)
        lowest, highest = min(book.sides["b"]), max(book.sides["a"])
        snapshot_id = self.snapshot["lastUpdateId"]
        for data in itertools.dropwhile(lambda d: "U" not in d or d["u"] <= snapshot_id, recorded):
            if "U" in data:
                book.apply(data)
                known_bids = sum(map(lowest.__le__, book.sides["b"]))
                known_asks = sum(map(highest.__ge__, book.sides["a"]))
                if min(known_bids, known_asks) < KNOWN_LEVELS_MIN:
                    return
            yield data

    def messages(self):
        ids_per_lap = self.lap[-1]["u"] - min(d.get("U", d["u"]) for d in self.lap if "u" in d) + 1
        last_id, trade_ids = self.lap[0].get("pu"), itertools.count(2_300_000_000)
        for lap, time_ms, recorded in laps(self.lap):
            data = recorded | {key: time_ms for key in "ET" if key in recorded}
            data |= {key: data[key] + lap * ids_per_lap for key in "Uu" if key in data}
            more = lap * LOTS_PER_LAP * self._lot
            if data["e"] == "depthUpdate":
                data |= {key: [[p, plus(q, more)] for p, q in data[key]] for key in "ba"}
                if "pu" in data:
                    data["pu"], last_id = last_id, data["u"]
            else:
                data |= {key: plus(data[key], more) for key in ("B", "A", "q", "nq") if key in data}
            if data["e"] == "aggTrade":
                data |= dict.fromkeys("afl", next(trade_ids))
            yield data

    def opening_books(self):
        return {"BTCUSDT": NaiveBook(self._levels)}

    def content(self, message):
        channel = self.CHANNELS[message["e"]]
        if channel == "book":
            return Content(channel, message["s"], message)
        pair = (message["p"], message["q"]) if channel == "trades" else (message["b"], message["a"])
        return Content(channel, message["s"], [pair])

    def route(self, topic):
        symbol, _, name = topic.partition("@")
        return self.CHANNELS.get(name.partition("@")[0]), symbol.upper()

    def rest(self, path, query):
        if path.endswith("/exchangeInfo"):
            return instrument_list("binance-usdm-2021" if "fapi" in path else "binance-spot-2021")
        if path.endswith("/depth"):
            return compact(self.snapshot).encode()
        return None

    def answer(self, request, link):
        topics = request["params"] if request["method"] == "SUBSCRIBE" else []
        return {"result": None, "id": request["id"]}, topics

    def dress(self, text, link, topic, number):
        """Wrapped or bare as the path asks, and under whichever speed the client named."""
        return f'{{"stream":"{topic}","data":{text}}}' if link.path.endswith("/stream") else text
