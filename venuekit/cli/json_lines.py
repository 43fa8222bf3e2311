"""The JSON lines. Programs read these: a field may be added, and none may change."""

import msgspec

from venuekit.model.events import BookUpdate, Event, Level, Overrun, Quote, Status, Trade
from venuekit.model.numbers import plain, plain_or_none

_encode = msgspec.json.Encoder().encode


def line(fields: dict[str, object]) -> bytes:
    return _encode(fields) + b"\n"


def event_line(event: Event) -> bytes:
    fields = _fields(event)
    if not isinstance(event, Status | Overrun):
        fields["venue_ns"] = event.venue_ns
    fields["recv_ns"] = event.recv_ns
    return line(fields)


def _level(level: Level | None) -> tuple[str, str] | None:
    return None if level is None else (plain(level.price), plain(level.size))


def _fields(event: Event) -> dict[str, object]:
    if isinstance(event, BookUpdate):
        fields: dict[str, object] = {
            "type": "book",
            "market": event.market,
            "sequence": event.sequence,
            "snapshot": event.snapshot,
            "bid": _level(event.bid),
            "ask": _level(event.ask),
        }
        if event.bids is not None and event.asks is not None:
            fields["bids"] = [*map(_level, event.bids)]
            fields["asks"] = [*map(_level, event.asks)]
        return fields
    if isinstance(event, Trade):
        return {
            "type": "trade",
            "market": event.market,
            "id": event.id,
            "price": plain(event.price),
            "size": plain(event.size),
            "side": event.side,
        }
    if isinstance(event, Quote):
        return {
            "type": "quote",
            "market": event.market,
            "sequence": event.sequence,
            "bid": _level(event.bid),
            "ask": _level(event.ask),
        }
    if isinstance(event, Status):
        return {
            "type": "status",
            "market": event.market,
            "channel": event.channel,
            "state": event.state,
            "reason": event.reason,
            "detail": event.detail,
        }
    if isinstance(event, Overrun):
        return {
            "type": "overrun",
            "market": event.market,
            "channel": event.channel,
            "dropped": event.dropped,
        }
    return {
        "type": "ticker",
        "market": event.market,
        "last_price": plain_or_none(event.last_price),
        "bid": _level(event.bid),
        "ask": _level(event.ask),
        "mark_price": plain_or_none(event.mark_price),
        "index_price": plain_or_none(event.index_price),
        "funding_rate": plain_or_none(event.funding_rate),
        "next_funding_ns": event.next_funding_ns,
        "open_interest": plain_or_none(event.open_interest),
        "high_24h": plain_or_none(event.high_24h),
        "low_24h": plain_or_none(event.low_24h),
        "volume_24h": plain_or_none(event.volume_24h),
    }
