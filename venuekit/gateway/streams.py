"""The streams of the stream protocol. A key's `channel` is the stream's prefix as typed."""

import re

from venuekit.gateway.channels import MarketGroup, ticker_data
from venuekit.gateway.fanout import Data, MessageKind, encode, milliseconds, now_ms
from venuekit.gateway.upstream import MarketMirror
from venuekit.model.events import Event, Trade
from venuekit.model.numbers import plain

# Only what would be written back the same: "007" stays text.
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
        if self.follows == "book":
            body |= {"u": sequence, "pu": sequence - 1}
        return encode({"stream": f"{key.channel}.{key.symbol}", "data": body})


class DepthStream(StreamGroup):
    follows = "book"

    def _snapshot_data(self, mirror: MarketMirror) -> Data:
        return {"e": "depth", "b": mirror.bids.rows, "a": mirror.asks.rows, "snapshot": True}

    def _update_data(self, mirror: MarketMirror, event: Event) -> Data | None:
        bids, asks = mirror.bids.changed, mirror.asks.changed
        return {"e": "depth", "b": bids, "a": asks} if bids or asks else None


class TradeStream(StreamGroup):
    follows = "trades"
    replaceable = False

    def write(self, kind: MessageKind, data: Data, sequence: int, *, follows: bool) -> bytes:
        # There is no snapshot here. In its place, those who were told of a loss hear of the end.
        if kind == "snapshot" and self._failure is None:
            return b""
        return super().write(kind, data, sequence, follows=follows)

    def _pass_late_trade(self, data: Data) -> None:
        # Here only a status ends a break, so the trade can go as any other does.
        self.update(data)

    def _snapshot_data(self, mirror: MarketMirror) -> Data:
        return {"e": "status", "state": "synchronized", "reason": None, "detail": None}

    def _update_data(self, mirror: MarketMirror, event: Event) -> Data | None:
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
    follows = "ticker"

    def _snapshot_data(self, mirror: MarketMirror) -> Data:
        assert mirror.ticker is not None
        fields = ticker_data(mirror.ticker).items()
        return {"e": "ticker", **{_TICKER_LETTERS.get(name, name): value for name, value in fields}}

    def _update_data(self, mirror: MarketMirror, event: Event) -> Data | None:
        return self._snapshot_data(mirror)


STREAMS: dict[str, type[StreamGroup]] = {
    "depth": DepthStream,
    "trade": TradeStream,
    "ticker": TickerStream,
}
