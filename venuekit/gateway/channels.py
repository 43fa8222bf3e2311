"""The public channels of the channel protocol. Each is an audience."""

from abc import abstractmethod
from typing import ClassVar

import trio

from venuekit.gateway.fanout import (
    Audience,
    Data,
    Fanout,
    Kind,
    Wish,
    encode,
    milliseconds,
    now_ms,
)
from venuekit.gateway.upstream import Source, Upstream
from venuekit.model.events import BookUpdate, Channel, Event, Status, Ticker, Trade
from venuekit.model.numbers import plain, plain_or_none


class ChannelAudience(Audience):
    """Writes the channel protocol's envelope."""

    def __init__(self, fanout: Fanout, wish: Wish, upstream: Upstream) -> None:
        super().__init__(fanout, wish)
        self._upstream = upstream

    def write(self, kind: Kind, data: Data, sequence: int, *, follows: bool) -> bytes:
        channel = self.wish.channel
        message: Data = {"type": f"{channel}_{kind}", "channel": channel, "sequence": sequence}
        if follows:
            message["prev_sequence"] = sequence - 1
        message["timestamp"] = now_ms()
        message["data"] = data if self.wish.symbol is None else {"symbol": self.wish.symbol, **data}
        return encode(message)


class MarketAudience(ChannelAudience):
    """Follows one channel of one market."""

    follows: ClassVar[Channel]
    _source: Source

    def attach(self, turns: trio.Semaphore) -> None:
        assert self.wish.market is not None
        self._source = source = self._upstream.watch(self.wish.market, self.follows, self, turns)
        self._has_begun = source.trusted
        self._trouble = None if source.trouble is None else status_data(source.trouble)

    def detach(self) -> None:
        self._upstream.release(self._source, self)

    def snapshot(self) -> Data | None:
        return self._whole(self._source) if self._source.trusted else None

    def lag_s(self) -> float | None:
        return self._upstream.lag_s(self._source)

    def take(self, source: Source, event: Event) -> None:
        if not source.trusted:
            if isinstance(event, Status):
                self._has_begun = False
                self.announce(status_data(event))
            elif isinstance(event, Trade) and (data := self._change(source, event)) is not None:
                self._pass_late_trade(data)
        elif not self._has_begun or (isinstance(event, BookUpdate) and event.snapshot):
            self._has_begun = True
            self.restart()
        elif (data := self._change(source, event)) is not None:
            self.update(data)

    def _pass_late_trade(self, data: Data) -> None:
        """It goes in a repeat of the status, since an update would say that trust is back."""
        if self._trouble is not None:
            self._publish("status", self._trouble | data)

    @abstractmethod
    def _whole(self, source: Source) -> Data: ...

    @abstractmethod
    def _change(self, source: Source, event: Event) -> Data | None: ...


class OrderBook(MarketAudience):
    follows = "book"

    def _whole(self, source: Source) -> Data:
        depth = self.wish.depth
        return _book_data(source, source.bids.rows[:depth], source.asks.rows[:depth])

    def _change(self, source: Source, event: Event) -> Data | None:
        depth = self.wish.depth
        assert depth is not None
        bids, asks = source.bids.changed_within(depth), source.asks.changed_within(depth)
        return _book_data(source, bids, asks) if bids or asks else None


class Trades(MarketAudience):
    follows = "trades"
    replaceable = False

    def _whole(self, source: Source) -> Data:
        return {"trades": [*map(_trade_data, source.trades)]}

    def _change(self, source: Source, event: Event) -> Data | None:
        return {"trades": [_trade_data(event)]} if isinstance(event, Trade) else None


class OneTicker(MarketAudience):
    follows = "ticker"

    def _whole(self, source: Source) -> Data:
        assert source.ticker is not None
        return ticker_data(source.ticker)

    def _change(self, source: Source, event: Event) -> Data | None:
        return self._whole(source)


class AllTickers(ChannelAudience):
    """The tickers of the pinned markets, and of any other while a client follows its own."""

    def attach(self, turns: trio.Semaphore) -> None:
        upstream = self._upstream
        self._holder = holder = _Holder()
        self._held = [upstream.watch(each, "ticker", holder, turns) for each in upstream.pinned()]
        upstream.ticker_watchers[self] = None

    def detach(self) -> None:
        del self._upstream.ticker_watchers[self]
        for source in self._held:
            self._upstream.release(source, self._holder)

    def snapshot(self) -> Data:
        sources = self._upstream.sources.values()
        return {"tickers": [_named(s.ticker) for s in sources if s.ticker and s.trusted]}

    def take(self, source: Source, event: Event) -> None:
        if isinstance(event, Ticker):
            self.update({"tickers": [_named(event)]})
        elif isinstance(event, Status):
            self._publish("status", {"symbol": source.market, **status_data(event)})


class _Holder:
    """Keeps a source open for one who hears of it as a bystander."""

    def take(self, source: Source, event: Event) -> None:
        pass


def status_data(status: Status) -> Data:
    return {"state": status.state, "reason": status.reason, "detail": status.detail}


def ticker_data(ticker: Ticker) -> Data:
    bid, ask = ticker.bid or (None, None), ticker.ask or (None, None)
    return {
        "last_price": plain_or_none(ticker.last_price),
        "bid": plain_or_none(bid[0]),
        "bid_size": plain_or_none(bid[1]),
        "ask": plain_or_none(ask[0]),
        "ask_size": plain_or_none(ask[1]),
        "high_24h": plain_or_none(ticker.high_24h),
        "low_24h": plain_or_none(ticker.low_24h),
        "volume_24h": plain_or_none(ticker.volume_24h),
        "mark_price": plain_or_none(ticker.mark_price),
        "index_price": plain_or_none(ticker.index_price),
        "funding_rate": plain_or_none(ticker.funding_rate),
        "next_funding_time": milliseconds(ticker.next_funding_ns),
        "open_interest": plain_or_none(ticker.open_interest),
        "venue_time": milliseconds(ticker.venue_ns),
    }


def _named(ticker: Ticker) -> Data:
    return {"symbol": ticker.market, **ticker_data(ticker)}


def _book_data(source: Source, bids: object, asks: object) -> Data:
    assert source.book is not None
    return {
        "bids": bids,
        "asks": asks,
        "venue_sequence": source.book.sequence,
        "venue_time": milliseconds(source.book.venue_ns),
    }


def _trade_data(trade: Trade) -> Data:
    return {
        "id": trade.id,
        "price": plain(trade.price),
        "size": plain(trade.size),
        "side": trade.side,
        "venue_time": milliseconds(trade.venue_ns),
    }
