"""The streams of the stream protocol. A key's `channel` is the prefix as the client typed it."""

import re

from venuekit.gateway.channels import MarketGroup, ticker_data
from venuekit.gateway.messages import Data, MessageKind, encode, milliseconds, now_ms
from venuekit.model.events import Event, Trade
from venuekit.model.numbers import plain

# A trade id is sent as a number only if that keeps its digits, so "007" stays a string.
_NUMBER = re.compile(r"0|[1-9][0-9]{0,39}")
_TICKER_LETTERS = {
    "last_price": "c",
    "bid": "b",
    "bid_size": "B",
    "ask": "a",
    "ask_size": "A",
    "high_24h": "h",
    "low_24h": "l",
    "volume_24h": "v",
    "venue_time": "T",
}


class StreamGroup(MarketGroup):
    def write(self, kind: MessageKind, data: Data, sequence: int, *, follows: bool) -> bytes:
        key = self.key
        body = {"e": "status", **data} if kind == "status" else data
        body = {"e": body["e"], "s": key.symbol, **body, "E": now_ms()}
        if self.feed_channel == "book":
            body |= {"u": sequence, "pu": sequence - 1}
        return encode({"stream": f"{key.channel}.{key.symbol}", "data": body})


class DepthStream(StreamGroup):
    feed_channel = "book"

    def _snapshot_data(self) -> Data:
        bids, asks = self._mirror.bids.rows, self._mirror.asks.rows
        return {"e": "depth", "b": bids, "a": asks, "snapshot": True}

    def _update_data(self, event: Event) -> Data | None:
        bids, asks = self._mirror.bids.changed, self._mirror.asks.changed
        return {"e": "depth", "b": bids, "a": asks} if bids or asks else None


class TradeStream(StreamGroup):
    feed_channel = "trades"
    replaceable = False

    def write(self, kind: MessageKind, data: Data, sequence: int, *, follows: bool) -> bytes:
        # This stream has no snapshot. After a failure, a `synchronized` status takes its place.
        if kind == "snapshot" and self._failure is None:
            return b""
        return super().write(kind, data, sequence, follows=follows)

    def _pass_late_trade(self, data: Data) -> None:
        # On this stream only a status means recovery, so a late trade can be an ordinary update.
        self.update(data)

    def _snapshot_data(self) -> Data:
        return {"e": "status", "state": "synchronized", "reason": None, "detail": None}

    def _update_data(self, event: Event) -> Data | None:
        if not isinstance(event, Trade):
            return None
        return {
            "e": "trade",
            "t": int(event.id) if _NUMBER.fullmatch(event.id) else event.id,
            "m": event.side == "sell",
            "p": plain(event.price),
            "q": plain(event.size),
            "T": milliseconds(event.recv_ns if event.venue_ns is None else event.venue_ns),
        }


class TickerStream(StreamGroup):
    feed_channel = "ticker"

    def _snapshot_data(self) -> Data:
        assert self._mirror.ticker is not None
        fields = ticker_data(self._mirror.ticker).items()
        return {"e": "ticker", **{_TICKER_LETTERS.get(name, name): value for name, value in fields}}


STREAMS: dict[str, type[StreamGroup]] = {
    "depth": DepthStream,
    "trade": TradeStream,
    "ticker": TickerStream,
}
