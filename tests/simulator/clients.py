"""A plain client for the simulator, made of trio-websocket and httpx and nothing of ours."""

import json
from contextlib import asynccontextmanager
from decimal import Decimal

import attrs
import httpx
import trio
import trio_websocket


class Socket:
    def __init__(self, connection):
        self.connection = connection

    async def send(self, message):
        text = message if isinstance(message, str) else json.dumps(message)
        await self.connection.send_message(text)

    async def text(self):
        with trio.fail_after(10_000):
            return await self.connection.get_message()

    async def receive(self):
        return json.loads(await self.text(), parse_float=Decimal)

    async def during(self, span_s):
        messages = []
        with trio.move_on_after(span_s):
            while True:
                messages.append(await self.receive())
        return messages

    async def closed(self):
        """Read to the end, and give the close code."""
        try:
            with trio.fail_after(100_000):
                while True:
                    await self.connection.get_message()
        except trio_websocket.ConnectionClosed as closed:
            return closed.reason.code


async def open_stream(sim, venue):
    url = httpx.URL(sim.endpoints[venue])
    return await sim.network.open_stream(url.host, url.port or 80)


@asynccontextmanager
async def connect(sim, venue, path, **options):
    stream = await open_stream(sim, venue)
    options.setdefault("message_queue_size", 100_000)
    async with stream, trio.open_nursery() as nursery:
        connection = await trio_websocket.wrap_client_stream(
            nursery, stream, venue, path, **options
        )
        yield Socket(connection)
        nursery.cancel_scope.cancel()


async def get(sim, venue, path, **params):
    transport = sim.network.http
    async with httpx.AsyncClient(transport=transport, trust_env=False, timeout=60) as http:
        return await http.get(sim.endpoints[venue] + path, params=params)


def binance(*streams, method="SUBSCRIBE"):
    return {"method": method, "params": streams, "id": 1}


def bybit(*topics, op="subscribe"):
    return {"op": op, "args": topics}


def okx(*topics, op="subscribe"):
    pairs = [topic.split(":") for topic in topics]
    return {"op": op, "args": [{"channel": name, "instId": symbol} for name, symbol in pairs]}


def deribit(*channels, method="public/subscribe", **params):
    params = params or {"channels": channels}
    return {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}


@attrs.frozen
class Update:
    """A book message in any venue's words. A snapshot has no `previous`."""

    sequence: int
    previous: int | None
    bids: list
    asks: list


def _read_binance(message):
    if data := message.get("data"):
        return Update(data["u"], data.get("pu", data["U"] - 1), data["b"], data["a"])
    return None


def _read_bybit(message):
    if data := message.get("data"):
        previous = data["u"] - 1 if message["type"] == "delta" else None
        return Update(data["u"], previous, data["b"], data["a"])
    return None


def _read_okx(message):
    for data in message.get("data", ()):
        previous = data["prevSeqId"] if message["action"] == "update" else None
        return Update(data["seqId"], previous, data["bids"], data["asks"])
    return None


def _read_deribit(message):
    if message.get("method") == "subscription":
        data = message["params"]["data"]
        bids, asks = ([level[1:] for level in data[side]] for side in ("bids", "asks"))
        return Update(data["change_id"], data.get("prev_change_id"), bids, asks)
    return None


_READERS = {
    "binance": _read_binance,
    "bybit": _read_bybit,
    "okx": _read_okx,
    "deribit": _read_deribit,
}


@attrs.frozen
class BookStream:
    """How to follow one book. `rest` is the path of its snapshot, if the stream has none."""

    market: str
    path: str
    topic: str
    depth: int | None = None
    rest: str | None = None

    @property
    def venue(self):
        return self.market.partition(":")[0]

    def request(self, *, leave=False):
        if self.venue == "binance":
            return binance(self.topic, method="UNSUBSCRIBE" if leave else "SUBSCRIBE")
        op = "unsubscribe" if leave else "subscribe"
        if self.venue == "deribit":
            return deribit(self.topic, method=f"public/{op}")
        return {"bybit": bybit, "okx": okx}[self.venue](self.topic, op=op)

    @asynccontextmanager
    async def open(self, sim, **options):
        async with connect(sim, self.venue, self.path, **options) as socket:
            await socket.send(self.request())
            yield socket

    async def updates(self, socket, span_s):
        return [*filter(None, map(_READERS[self.venue], await socket.during(span_s)))]

    async def snapshot(self, sim, limit=1000):
        symbol = self.topic.partition("@")[0].upper()
        body = (await get(sim, self.venue, self.rest, symbol=symbol, limit=limit)).json()
        return Update(body["lastUpdateId"], None, body["bids"], body["asks"])


class NaiveBook:
    def __init__(self):
        self.bids, self.asks = {}, {}

    def apply(self, update):
        for side, levels in ((self.bids, update.bids), (self.asks, update.asks)):
            if update.previous is None:
                side.clear()
            for price, size, *_ in levels:
                side[Decimal(price)] = Decimal(size)
                if not Decimal(size):
                    del side[Decimal(price)]

    def sides(self, depth=None):
        bids, asks = sorted(self.bids.items(), reverse=True), sorted(self.asks.items())
        return tuple(bids[:depth]), tuple(asks[:depth])


BINANCE_SPOT = BookStream(
    "binance:ETH-USDT", "/stream", "ethusdt@depth@100ms", rest="/api/v3/depth"
)
BINANCE_USDM = BookStream(
    "binance:BTC-USDT-PERP", "/public/stream", "btcusdt@depth@100ms", rest="/fapi/v1/depth"
)
BINANCE_COINM = BookStream(
    "binance:BTC-USD-PERP", "/stream", "btcusd_perp@depth@100ms", rest="/dapi/v1/depth"
)
BYBIT = BookStream("bybit:BTC-USDT-PERP", "/v5/public/linear", "orderbook.50.BTCUSDT", 50)
OKX = BookStream("okx:BTC-USDT", "/ws/v5/public", "books:BTC-USDT", 400)
DERIBIT = BookStream("deribit:BTC-USD-PERP", "/ws/api/v2", "book.BTC-PERPETUAL.100ms")
EACH_VENUE = [BINANCE_SPOT, BYBIT, OKX, DERIBIT]


def by_market(stream):
    return f"{stream.market} {stream.topic}"
