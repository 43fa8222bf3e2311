"""Coinbase's usual messages, for the fast path. Each must mean what the decoder makes of it."""

from venuekit.adapter import Layout, Sides

_LEVEL = {
    "side": Sides(buy="bid", sell="offer"),
    "event_time": "<any>",
    "price_level": "<price>",
    "new_quantity": "<size>",
}
_TRADE = {
    "product_id": "<symbol>",
    "trade_id": "<numbered_id>",
    "price": "<price>",
    "size": "<size>",
    "time": "<rfc3339>",
    "side": Sides(buy="SELL", sell="BUY"),  # Coinbase names the maker's side.
}
_TICKER = {
    "product_id": "<symbol>",
    "price": "<last_price>",
    "volume_24_h": "<volume_24h>",
    "low_24_h": "<low_24h>",
    "high_24_h": "<high_24h>",
    "best_bid": "<bid_price>",
    "best_ask": "<ask_price>",
    "best_bid_quantity": "<bid_size>",
    "best_ask_quantity": "<ask_size>",
}


def _update(channel: str, timestamp: str, **event: object) -> dict[str, object]:
    return {
        "channel": channel,
        "timestamp": timestamp,
        "sequence_num": "<frame_number>",
        "events": [{"type": "update", **event}],
    }


LAYOUTS = (
    Layout("book", _update("l2_data", "<rfc3339>", product_id="<symbol>", updates=[_LEVEL, ...])),
    Layout("trades", _update("market_trades", "<any>", trades=[_TRADE, ...]), newest_first=True),
    Layout("ticker", _update("ticker", "<rfc3339>", tickers=[_TICKER])),
    Layout(
        "heartbeat", {"channel": "heartbeats", "sequence_num": "<frame_number>", "events": [{}]}
    ),
)
