"""The JSON lines. Programs read these: a field may be added, and none may change."""

import msgspec

from venuekit.model.events import (
    BookUpdate,
    Candle,
    Event,
    Level,
    Liquidation,
    Overrun,
    Quote,
    Status,
    Ticker,
    Trade,
    plain_greeks,
)
from venuekit.model.numbers import plain, plain_or_none

_encode = msgspec.json.Encoder().encode


def line(fields: dict[str, object]) -> bytes:
    return _encode(fields) + b"\n"


def event_line(event: Event) -> bytes:
    kind, details = _details(event)
    fields = {"type": kind, "market": event.market, **details}
    if not isinstance(event, Status | Overrun):
        fields["venue_ns"] = event.venue_ns
    fields["recv_ns"] = event.recv_ns
    return line(fields)


def _level(level: Level | None) -> tuple[str, str] | None:
    return None if level is None else (plain(level.price), plain(level.size))


def _details(event: Event) -> tuple[str, dict[str, object]]:
    """Return the line's type, and the fields that are particular to that type."""
    if isinstance(event, BookUpdate):
        fields = {"sequence": event.sequence, "snapshot": event.snapshot, **_best(event)}
        if event.bids is not None and event.asks is not None:
            fields["bids"] = [*map(_level, event.bids)]
            fields["asks"] = [*map(_level, event.asks)]
        return "book", fields
    if isinstance(event, Trade):
        price, size = plain(event.price), plain(event.size)
        return "trade", {"id": event.id, "price": price, "size": size, "side": event.side}
    if isinstance(event, Quote):
        return "quote", {"sequence": event.sequence, **_best(event)}
    if isinstance(event, Candle):
        when = {"interval": event.interval, "start_ns": event.start_ns}
        names = ("open", "high", "low", "close", "volume")
        figures = {name: plain(getattr(event, name)) for name in names}
        return "candle", {**when, **figures, "closed": event.closed}
    if isinstance(event, Liquidation):
        price, size = plain(event.price), plain(event.size)
        return "liquidation", {"price": price, "size": size, "side": event.side}
    if isinstance(event, Status):
        why = {"reason": event.reason, "detail": event.detail}
        return "status", {"channel": event.channel, "state": event.state, **why}
    if isinstance(event, Overrun):
        return "overrun", {"channel": event.channel, "dropped": event.dropped}
    return "ticker", {
        "last_price": plain_or_none(event.last_price),
        **_best(event),
        "mark_price": plain_or_none(event.mark_price),
        "index_price": plain_or_none(event.index_price),
        "funding_rate": plain_or_none(event.funding_rate),
        "next_funding_ns": event.next_funding_ns,
        "open_interest": plain_or_none(event.open_interest),
        "high_24h": plain_or_none(event.high_24h),
        "low_24h": plain_or_none(event.low_24h),
        "volume_24h": plain_or_none(event.volume_24h),
        "funding_interval_s": event.funding_interval_s,
        "mark_iv": plain_or_none(event.mark_iv),
        "bid_iv": plain_or_none(event.bid_iv),
        "ask_iv": plain_or_none(event.ask_iv),
        "underlying_price": plain_or_none(event.underlying_price),
        "greeks": event.greeks and plain_greeks(event.greeks),
    }


def _best(event: BookUpdate | Quote | Ticker) -> dict[str, object]:
    return {"bid": _level(event.bid), "ask": _level(event.ask)}
