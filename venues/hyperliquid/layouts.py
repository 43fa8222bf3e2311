"""Hyperliquid's usual messages, for the fast path. Each must mean what the decoder makes of it.

Books have no layout, since every book message is a snapshot.
"""

from venuekit.adapter import Layout, Sides

_TRADE = {
    "coin": "<symbol>",
    "tid": "<id>",
    "px": "<price>",
    "sz": "<size>",
    "side": Sides(buy="B", sell="A"),
    "time": "<ms>",
}
_QUOTE = {
    "coin": "<symbol>",
    "time": "<ms>",
    "bbo": [{"px": "<bid_price>", "sz": "<bid_size>"}, {"px": "<ask_price>", "sz": "<ask_size>"}],
}
_CONTEXT = {
    "markPx?": "<mark_price>",
    "oraclePx?": "<index_price>",
    "funding?": "<funding_rate>",
    "openInterest?": "<open_interest>",
    "dayBaseVlm?": "<volume_24h>",
}
_TICKER = {
    "channel": {"activeAssetCtx", "activeSpotAssetCtx"},
    "data": {"coin": "<symbol>", "ctx": _CONTEXT},
}

LAYOUTS = (
    Layout("trades", {"channel": "trades", "data": [_TRADE, ...]}),
    Layout("quotes", {"channel": "bbo", "data": _QUOTE}),
    Layout("ticker", _TICKER, clears_missing=True),
)
