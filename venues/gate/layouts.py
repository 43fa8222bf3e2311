"""Gate's usual messages, for the fast path. Each must mean what the decoder makes of it.

Three kinds have no layout. A spot book is both cut to a depth and joined to a REST snapshot, a
perpetual's trade has its side in the sign of its size, and its ticker has a time in seconds.
"""

from venuekit.adapter import Layout, Sides

_BOOK = {
    "s": "ob.<symbol>.<depth>",
    "t": "<ms>",
    "U": "<first>",
    "u": "<sequence>",
    "b?": "<bids>",
    "a?": "<asks>",
    "full": "<absent>",
}
_QUOTE = {
    "s": "<symbol>",
    "t": "<ms>",
    "u": "<sequence>",
    "b": "<bid_price>",
    "B": "<bid_size>",
    "a": "<ask_price>",
    "A": "<ask_size>",
}
_SPOT_TRADE = {
    "currency_pair": "<symbol>",
    "id": "<id>",
    "id_market?": "<number>",
    "price": "<price>",
    "amount": "<size>",
    "side": Sides(buy="buy", sell="sell"),
    "create_time_ms": "<decimal_ms>",
}
_SPOT_TICKER = {
    "currency_pair": "<symbol>",
    "last": "<last_price>",
    "high_24h": "<high_24h>",
    "low_24h": "<low_24h>",
    "base_volume": "<volume_24h>",
}


def _update(channel: str, result: object) -> dict[str, object]:
    return {"channel": channel, "event": "update", "result": result}


LAYOUTS = {
    "spot": (
        Layout("quotes", _update("spot.book_ticker", _QUOTE)),
        Layout("trades", _update("spot.trades", _SPOT_TRADE)),
        Layout("ticker", _update("spot.tickers", _SPOT_TICKER) | {"time_ms": "<ms>"}),
    ),
    "usdt": (
        Layout("book", _update("futures.obu", _BOOK)),
        Layout("quotes", _update("futures.book_ticker", _QUOTE)),
    ),
}
