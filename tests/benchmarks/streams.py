"""Real book traffic, looped so that any length of it is a history that the venue could have sent.

Levels are as recorded. Ids are renumbered to run on from lap to lap, and every time in message
`n` is `EPOCH_MS + n`: all the libraries pass the venue's time on, so it tells a consumer which
message it is looking at.

A Bybit lap opens with the recorded snapshots. Binance has none in the stream, so its lap ends
with made-up updates, of the recording's mean size, that take the book back to the REST snapshot.
A Binance lap also stops short of where fewer than a quarter of the snapshot's levels are left
on a side. No client then has cause to fetch another snapshot, and all do the same work.
"""

import itertools
import json
from decimal import Decimal

from tests.support import instrument_list, records

EPOCH_MS = 1_790_000_000_000
KNOWN_LEVELS_MIN = 250


def compact(value):
    return json.dumps(value, separators=(",", ":"))


def received(capture):
    return [json.loads(r["text"]) for r in capture if r.get("type") == "recv" and r["conn"] == 1]


class NaiveBook:
    """Two dicts, keyed as both venues key their sides, of price to the venue's `[price, size]`."""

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


class Bybit:
    """The four linear books of `bybit-2026`, 200 levels each."""

    name = "bybit"

    def __init__(self):
        messages = received(records("bybit-2026"))
        self.lap = [m for m in messages if m.get("topic", "").startswith("orderbook.")]
        self.symbols = sorted({message["data"]["s"] for message in self.lap})

    def messages(self):
        ids = {message["data"]["s"]: message["data"]["u"] for message in reversed(self.lap)}
        first_seq = min(message["data"]["seq"] for message in self.lap)
        for index, message in enumerate(itertools.cycle(self.lap)):
            symbol, time_ms = message["data"]["s"], EPOCH_MS + index
            data = message["data"] | {"u": ids[symbol], "seq": first_seq + index}
            ids[symbol] += 1
            yield message | {"ts": time_ms, "data": data, "cts": time_ms}

    def replay(self, count):
        """Yield the symbol and its book after each of the first `count` messages."""
        books = {}
        for message in itertools.islice(self.messages(), count):
            symbol = message["data"]["s"]
            if message["type"] == "snapshot":
                books[symbol] = NaiveBook()
            books[symbol].apply(message["data"])
            yield symbol, books[symbol]

    def rest(self, path, query):
        if path != "/v5/market/instruments-info":
            return None
        if query["category"] == "linear":
            return instrument_list("bybit-linear-2026")
        result = {"category": query["category"], "list": [], "nextPageCursor": ""}
        return compact({"retCode": 0, "retMsg": "OK", "result": result, "time": EPOCH_MS}).encode()

    def answer(self, request):
        """The reply to a request, and the topics that it subscribes to."""
        op = request["op"]
        reply = {"success": True, "ret_msg": "pong" if op == "ping" else "", "conn_id": "bench"}
        reply |= {"req_id": request.get("req_id") or "", "op": op}
        return reply, request["args"] if op == "subscribe" else []

    def texts(self, count, path, topics):
        return map(compact, itertools.islice(self.messages(), count))


class Binance:
    """The BTC-USDT depth updates of one segment: `spot` or `usdm`."""

    symbols = ("BTCUSDT",)

    def __init__(self, segment):
        self.name = f"binance-{segment}"
        capture = records(f"{self.name}-btc-2024")
        self.snapshot = next(json.loads(r["text"]) for r in capture if r.get("type") == "http")
        self.snapshot |= {key: EPOCH_MS - 1 for key in "ET" if key in self.snapshot}
        self._levels = {"b": self.snapshot["bids"], "a": self.snapshot["asks"]}

        book, start = NaiveBook(self._levels), NaiveBook(self._levels)
        lowest, highest = min(start.sides["b"]), max(start.sides["a"])
        self.lap = []
        for message in received(capture):
            update = message["data"]
            if "@depth" not in message["stream"] or update["u"] <= self.snapshot["lastUpdateId"]:
                continue
            book.apply(update)
            self.lap.append(update)
            known_bids = sum(price >= lowest for price in book.sides["b"])
            known_asks = sum(price <= highest for price in book.sides["a"])
            # One update can take many levels, so the one that goes too far is left out.
            if min(known_bids, known_asks) < KNOWN_LEVELS_MIN:
                self.lap.pop()
                break
        self.lap += self._rewind(start)

    def _rewind(self, start):
        end = NaiveBook(self._levels)
        for update in self.lap:
            end.apply(update)
        zero = next(size for u in self.lap for _, size in u["b"] if not Decimal(size))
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
        size = sum(len(update["b"]) + len(update["a"]) for update in self.lap) // len(self.lap)
        return [
            self.lap[-1]
            | {key: [level for k, level in changes[at : at + size] if k == key] for key in "ba"}
            for at in range(0, len(changes), size)
        ]

    def messages(self):
        # The first update straddles the snapshot, as the recorded one does.
        last_id = self.lap[0]["U"] - 1
        for index, update in enumerate(itertools.cycle(self.lap)):
            final_id = last_id + 1 + update["u"] - update["U"]
            fields = {"E": EPOCH_MS + index, "U": last_id + 1, "u": final_id}
            if "pu" in update:
                fields |= {"T": EPOCH_MS + index, "pu": last_id}
            last_id = final_id
            yield update | fields

    def replay(self, count):
        """Yield the symbol and its book after each of the first `count` messages."""
        book = NaiveBook(self._levels)
        for update in itertools.islice(self.messages(), count):
            book.apply(update)
            yield update["s"], book

    def rest(self, path, query):
        if path.endswith("/exchangeInfo"):
            return instrument_list("binance-usdm-2021" if "fapi" in path else "binance-spot-2021")
        if path.endswith("/depth"):
            return compact(self.snapshot).encode()
        return None

    def answer(self, request):
        """The reply to a request, and the topics that it subscribes to."""
        topics = request["params"] if request["method"] == "SUBSCRIBE" else []
        return {"result": None, "id": request["id"]}, topics

    def texts(self, count, path, topics):
        """Wrapped or bare as the path asks, and under whichever speed the client named."""
        for update in itertools.islice(self.messages(), count):
            wrapped = path.endswith("/stream")
            yield compact({"stream": topics[0], "data": update} if wrapped else update)


STREAMS = {
    "bybit": Bybit,
    "binance-spot": lambda: Binance("spot"),
    "binance-usdm": lambda: Binance("usdm"),
}
