"""The public channels of the channel protocol. Each is a kind of fan-out group."""

from abc import abstractmethod
from typing import cast

import trio

from venuekit.gateway.book_mirror import Row
from venuekit.gateway.fanout import FanoutGroup
from venuekit.gateway.messages import Data, milliseconds
from venuekit.model.events import (
    BookUpdate,
    Candle,
    Channel,
    Event,
    Liquidation,
    Status,
    Ticker,
    Trade,
    is_lasting,
    plain_greeks,
)
from venuekit.model.numbers import plain, plain_or_none


class MarketGroup(FanoutGroup):
    """A group that follows one channel of one market."""

    feed_channel: Channel

    def attach(self, permits: trio.Semaphore) -> None:
        assert self.key.market is not None
        self._mirror = self._upstream.watch(self.key.market, self.feed_channel, self.take, permits)
        self._has_snapshot = self._mirror.trusted
        self._failure = status_data(self._mirror.failure) if self._mirror.failure else None

    def detach(self) -> None:
        self._upstream.release(self._mirror, self.take)

    def snapshot(self) -> Data | None:
        return self._snapshot_data() if self._mirror.trusted else None

    def lag_s(self) -> float | None:
        return self._upstream.lag_s(self._mirror)

    def take(self, event: Event) -> None:
        if not self._mirror.trusted:
            if isinstance(event, Status):
                self._has_snapshot = False
                self.announce(status_data(event))
            elif is_lasting(event) and (data := self._update_data(event)) is not None:
                self._pass_late(data)
        elif not self._has_snapshot or (isinstance(event, BookUpdate) and event.snapshot):
            self._has_snapshot = True
            self.restart()
        elif (data := self._update_data(event)) is not None:
            self.update(data)

    def _pass_late(self, data: Data) -> None:
        """Send the data in a repeat of the status, since an update would imply recovery."""
        if self._failure is not None:
            self._publish("status", self._failure | data)

    @abstractmethod
    def _snapshot_data(self) -> Data: ...

    def _update_data(self, event: Event) -> Data | None:
        """Return what the event changed, if anything. By default that is the whole state."""
        return self._snapshot_data()


class BookGroup(MarketGroup):
    feed_channel = "book"

    def _snapshot_data(self) -> Data:
        mirror, depth = self._mirror, self.key.depth
        return self._book_data(mirror.bids.rows[:depth], mirror.asks.rows[:depth])

    def _update_data(self, event: Event) -> Data | None:
        mirror, depth = self._mirror, self.key.depth
        assert depth is not None
        bids, asks = mirror.bids.changed_within(depth), mirror.asks.changed_within(depth)
        return self._book_data(bids, asks) if bids or asks else None

    def _book_data(self, bids: list[Row], asks: list[Row]) -> Data:
        book = self._mirror.book
        assert book is not None
        venue_ms = milliseconds(book.venue_ns)
        return {"bids": bids, "asks": asks, "venue_sequence": book.sequence, "venue_time": venue_ms}


class TradesGroup(MarketGroup):
    feed_channel = "trades"
    replaceable = False

    def _snapshot_data(self) -> Data:
        return {"trades": [*map(_trade_data, self._mirror.trades)]}

    def _update_data(self, event: Event) -> Data | None:
        return {"trades": [_trade_data(event)]} if isinstance(event, Trade) else None


class LiquidationsGroup(MarketGroup):
    feed_channel = "liquidations"
    replaceable = False

    def _snapshot_data(self) -> Data:
        return {"liquidations": []}  # They have no ids, by which a client could drop repeats.

    def _update_data(self, event: Event) -> Data | None:
        return {"liquidations": [_deal_data(event)]} if isinstance(event, Liquidation) else None


class CandlesGroup(MarketGroup):
    replaceable = False

    def attach(self, permits: trio.Semaphore) -> None:
        self.feed_channel = cast(Channel, self.key.channel)
        super().attach(permits)

    def _snapshot_data(self) -> Data:
        candles = [*self._mirror.closed_candles, self._mirror.forming]
        return {"candles": [_candle_data(candle) for candle in candles if candle]}

    def _update_data(self, event: Event) -> Data | None:
        return {"candles": [_candle_data(event)]} if isinstance(event, Candle) else None


class TickerGroup(MarketGroup):
    feed_channel = "ticker"

    def _snapshot_data(self) -> Data:
        assert self._mirror.ticker is not None
        return ticker_data(self._mirror.ticker)


class AllTickersGroup(FanoutGroup):
    """The tickers of the pinned markets, and of any other whose ticker some client follows."""

    def attach(self, permits: trio.Semaphore) -> None:
        upstream = self._upstream
        self._pinned = [
            upstream.watch(market, "ticker", self.take, permits) for market in upstream.pinned()
        ]
        upstream.ticker_consumers[self.take] = None

    def detach(self) -> None:
        del self._upstream.ticker_consumers[self.take]
        for mirror in self._pinned:
            self._upstream.release(mirror, self.take)

    def snapshot(self) -> Data:
        mirrors = self._upstream.mirrors.values()
        return {"tickers": [_ticker_row(s.ticker) for s in mirrors if s.ticker and s.trusted]}

    def take(self, event: Event) -> None:
        if isinstance(event, Ticker):
            self.update({"tickers": [_ticker_row(event)]})
        elif isinstance(event, Status):
            self._publish("status", {"symbol": event.market, **status_data(event)})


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
        "funding_interval_s": ticker.funding_interval_s,
        "mark_iv": plain_or_none(ticker.mark_iv),
        "bid_iv": plain_or_none(ticker.bid_iv),
        "ask_iv": plain_or_none(ticker.ask_iv),
        "underlying_price": plain_or_none(ticker.underlying_price),
        "greeks": ticker.greeks and plain_greeks(ticker.greeks),
    }


def _ticker_row(ticker: Ticker) -> Data:
    return {"symbol": ticker.market, **ticker_data(ticker)}


def _trade_data(trade: Trade) -> Data:
    return {"id": trade.id, **_deal_data(trade)}


def _deal_data(event: Trade | Liquidation) -> Data:
    return {
        "price": plain(event.price),
        "size": plain(event.size),
        "side": event.side,
        "venue_time": milliseconds(event.venue_ns),
    }


def _candle_data(candle: Candle) -> Data:
    figures = ("open", "high", "low", "close", "volume")
    return {
        "interval": candle.interval,
        "start_time": milliseconds(candle.start_ns),
        **{name: plain(getattr(candle, name)) for name in figures},
        "closed": candle.closed,
        "venue_time": milliseconds(candle.venue_ns),
    }
