"""Kraken's usual messages, for the fast path. Each must mean what the decoder makes of it."""

from venuekit.adapter import Layout, Sides

_UPDATE = {
    "symbol": "<symbol>",
    "bids": "<bids>",
    "asks": "<asks>",
    "checksum": "<checksum>",
    "timestamp?": "<rfc3339>",
}
_TRADE = {
    "symbol": "<symbol>",
    "trade_id": "<numbered_id>",
    "price": "<price>",
    "qty": "<size>",
    "side": Sides(buy="buy", sell="sell"),
    "timestamp": "<rfc3339>",
}
_QUOTE = {
    "symbol": "<symbol>",
    "bid": "<bid_price>",
    "bid_qty": "<bid_size>",
    "ask": "<ask_price>",
    "ask_qty": "<ask_size>",
    "timestamp?": "<rfc3339>",
}
_TICKER = {
    **_QUOTE,
    "last?": "<last_price>",
    "high?": "<high_24h>",
    "low?": "<low_24h>",
    "volume?": "<volume_24h>",
}

LAYOUTS = (
    Layout("book", {"channel": "book", "type": "update", "data": [_UPDATE]}),
    Layout("trades", {"channel": "trade", "data": [_TRADE, ...]}),
    # One frame fits both of these, and a connection subscribes to only one of the two channels.
    Layout("quotes", {"channel": "ticker", "data": [_QUOTE]}),
    Layout("ticker", {"channel": "ticker", "data": [_TICKER]}, clears_missing=True),
)
