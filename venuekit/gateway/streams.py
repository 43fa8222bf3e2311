"""The streams of the stream protocol. A wish's `channel` is the stream's prefix as typed."""

import re

from venuekit.gateway.channels import MarketAudience, ticker_data
from venuekit.gateway.fanout import Data, Kind, encode, milliseconds, now_ms
from venuekit.gateway.upstream import Source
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


class StreamAudience(MarketAudience):
    def write(self, kind: Kind, data: Data, sequence: int, *, follows: bool) -> bytes:
        wish = self.wish
        body = {"e": "status", **data} if kind == "status" else data
        body = {"e": body["e"], "s": wish.symbol, **body, "E": now_ms()}
        if self.follows == "book":
            body |= {"u": sequence, "pu": sequence - 1}
        return encode({"stream": f"{wish.channel}.{wish.symbol}", "data": body})


class DepthStream(StreamAudience):
    follows = "book"

    def _whole(self, source: Source) -> Data:
        return {"e": "depth", "b": source.bids.rows, "a": source.asks.rows, "snapshot": True}

    def _change(self, source: Source, event: Event) -> Data | None:
        bids, asks = source.bids.changed, source.asks.changed
        return {"e": "depth", "b": bids, "a": asks} if bids or asks else None


class TradeStream(StreamAudience):
    follows = "trades"
    replaceable = False

    def write(self, kind: Kind, data: Data, sequence: int, *, follows: bool) -> bytes:
        # There is no snapshot here. In its place, those who were told of a loss hear of the end.
        if kind == "snapshot" and self._trouble is None:
            return b""
        return super().write(kind, data, sequence, follows=follows)

    def _pass_late_trade(self, data: Data) -> None:
        # Here only a status ends a break, so the trade can go as any other does.
        self.update(data)

    def _whole(self, source: Source) -> Data:
        return {"e": "status", "state": "synchronized", "reason": None, "detail": None}

    def _change(self, source: Source, event: Event) -> Data | None:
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


class TickerStream(StreamAudience):
    follows = "ticker"

    def _whole(self, source: Source) -> Data:
        assert source.ticker is not None
        fields = ticker_data(source.ticker).items()
        return {"e": "ticker", **{_TICKER_LETTERS.get(name, name): value for name, value in fields}}

    def _change(self, source: Source, event: Event) -> Data | None:
        return self._whole(source)


STREAMS: dict[str, type[StreamAudience]] = {
    "depth": DepthStream,
    "trade": TradeStream,
    "ticker": TickerStream,
}
