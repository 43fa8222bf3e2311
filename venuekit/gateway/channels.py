"""The public channels of the channel protocol. Each is an group."""

from abc import abstractmethod
from typing import ClassVar

import trio

from venuekit.gateway.fanout import (
    Data,
    Fanout,
    FanoutGroup,
    MessageKind,
    SubscriptionKey,
    encode,
    milliseconds,
    now_ms,
)
from venuekit.gateway.upstream import MarketMirror, Upstream
from venuekit.model.events import BookUpdate, Channel, Event, Status, Ticker, Trade
from venuekit.model.numbers import plain, plain_or_none


class ChannelGroup(FanoutGroup):
    """Writes the channel protocol's envelope."""

    def __init__(self, fanout: Fanout, key: SubscriptionKey, upstream: Upstream) -> None:
        super().__init__(fanout, key)
        self._upstream = upstream

    def write(self, kind: MessageKind, data: Data, sequence: int, *, follows: bool) -> bytes:
        channel = self.key.channel
        message: Data = {"type": f"{channel}_{kind}", "channel": channel, "sequence": sequence}
        if follows:
            message["prev_sequence"] = sequence - 1
        message["timestamp"] = now_ms()
        message["data"] = data if self.key.symbol is None else {"symbol": self.key.symbol, **data}
        return encode(message)


class MarketGroup(ChannelGroup):
    """Follows one channel of one market."""

    follows: ClassVar[Channel]
    _mirror: MarketMirror

    def attach(self, start_permits: trio.Semaphore) -> None:
        assert self.key.market is not None
        self._mirror = mirror = self._upstream.watch(
            self.key.market, self.follows, self, start_permits
        )
        self._has_snapshot = mirror.trusted
        self._failure = None if mirror.failure is None else status_data(mirror.failure)

    def detach(self) -> None:
        self._upstream.release(self._mirror, self)

    def snapshot(self) -> Data | None:
        return self._snapshot_data(self._mirror) if self._mirror.trusted else None

    def lag_s(self) -> float | None:
        return self._upstream.lag_s(self._mirror)

    def take(self, mirror: MarketMirror, event: Event) -> None:
        if not mirror.trusted:
            if isinstance(event, Status):
                self._has_snapshot = False
                self.announce(status_data(event))
            elif (
                isinstance(event, Trade) and (data := self._update_data(mirror, event)) is not None
            ):
                self._pass_late_trade(data)
        elif not self._has_snapshot or (isinstance(event, BookUpdate) and event.snapshot):
            self._has_snapshot = True
            self.restart()
        elif (data := self._update_data(mirror, event)) is not None:
            self.update(data)

    def _pass_late_trade(self, data: Data) -> None:
        """It goes in a repeat of the status, since an update would say that trust is back."""
        if self._failure is not None:
            self._publish("status", self._failure | data)

    @abstractmethod
    def _snapshot_data(self, mirror: MarketMirror) -> Data: ...

    @abstractmethod
    def _update_data(self, mirror: MarketMirror, event: Event) -> Data | None: ...


class BookGroup(MarketGroup):
    follows = "book"

    def _snapshot_data(self, mirror: MarketMirror) -> Data:
        depth = self.key.depth
        return _book_data(mirror, mirror.bids.rows[:depth], mirror.asks.rows[:depth])

    def _update_data(self, mirror: MarketMirror, event: Event) -> Data | None:
        depth = self.key.depth
        assert depth is not None
        bids, asks = mirror.bids.changed_within(depth), mirror.asks.changed_within(depth)
        return _book_data(mirror, bids, asks) if bids or asks else None


class TradesGroup(MarketGroup):
    follows = "trades"
    replaceable = False

    def _snapshot_data(self, mirror: MarketMirror) -> Data:
        return {"trades": [*map(_trade_data, mirror.trades)]}

    def _update_data(self, mirror: MarketMirror, event: Event) -> Data | None:
        return {"trades": [_trade_data(event)]} if isinstance(event, Trade) else None


class TickerGroup(MarketGroup):
    follows = "ticker"

    def _snapshot_data(self, mirror: MarketMirror) -> Data:
        assert mirror.ticker is not None
        return ticker_data(mirror.ticker)

    def _update_data(self, mirror: MarketMirror, event: Event) -> Data | None:
        return self._snapshot_data(mirror)


class AllTickersGroup(ChannelGroup):
    """The tickers of the pinned markets, and of any other while a client follows its own."""

    def attach(self, start_permits: trio.Semaphore) -> None:
        upstream = self._upstream
        self._holder = holder = _Holder()
        self._held = [
            upstream.watch(each, "ticker", holder, start_permits) for each in upstream.pinned()
        ]
        upstream.ticker_consumers[self] = None

    def detach(self) -> None:
        del self._upstream.ticker_consumers[self]
        for mirror in self._held:
            self._upstream.release(mirror, self._holder)

    def snapshot(self) -> Data:
        mirrors = self._upstream.mirrors.values()
        return {"tickers": [_named(s.ticker) for s in mirrors if s.ticker and s.trusted]}

    def take(self, mirror: MarketMirror, event: Event) -> None:
        if isinstance(event, Ticker):
            self.update({"tickers": [_named(event)]})
        elif isinstance(event, Status):
            self._publish("status", {"symbol": mirror.market, **status_data(event)})


class _Holder:
    """Keeps a mirror open for one who hears of it as a bystander."""

    def take(self, mirror: MarketMirror, event: Event) -> None:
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


def _book_data(mirror: MarketMirror, bids: object, asks: object) -> Data:
    assert mirror.book is not None
    return {
        "bids": bids,
        "asks": asks,
        "venue_sequence": mirror.book.sequence,
        "venue_time": milliseconds(mirror.book.venue_ns),
    }


def _trade_data(trade: Trade) -> Data:
    return {
        "id": trade.id,
        "price": plain(trade.price),
        "size": plain(trade.size),
        "side": trade.side,
        "venue_time": milliseconds(trade.venue_ns),
    }
