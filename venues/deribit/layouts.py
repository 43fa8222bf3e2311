"""Deribit's usual messages, for the fast path. Each must mean what the decoder makes of it."""

from venuekit.adapter import Layout, Sides

_COMMON = {"instrument_name?": "<symbol>", "timestamp": "<ms>"}
_UPDATE = {
    **_COMMON,
    "type": "change",
    "change_id": "<sequence>",
    "prev_change_id": "<previous>",
    "bids": "<bids>",
    "asks": "<asks>",
}
_QUOTE = {
    **_COMMON,
    "best_bid_price": "<bid_price>",
    "best_bid_amount": "<bid_size>",
    "best_ask_price": "<ask_price>",
    "best_ask_amount": "<ask_size>",
}
_TRADE = {
    **_COMMON,
    "trade_id": "<id>",
    "trade_seq?": "<number>",
    "price": "<price>",
    "amount": "<size>",
    "direction": Sides(buy="buy", sell="sell"),
    "liquidation": "<absent>",
}
_TICKER = {
    **_QUOTE,
    # Any other state is a notice of a halt, which only a decoded frame is searched for.
    "state?": "open",
    "last_price?": "<last_price>",
    "mark_price?": "<mark_price>",
    "index_price?": "<index_price>",
    "current_funding?": "<funding_rate>",
    "open_interest?": "<open_interest>",
    "stats?": {"high?": "<high_24h>", "low?": "<low_24h>", "volume?": "<volume_24h>"},
    **{f"{name}?": f"<{name}>" for name in ("underlying_price", "mark_iv", "bid_iv", "ask_iv")},
    "greeks?": {f"{name}?": f"<{name}>" for name in ("delta", "gamma", "vega", "theta", "rho")},
}


def _push(channel: str, data: object) -> dict[str, object]:
    return {"method": "subscription", "params": {"channel": channel, "data": data}}


LAYOUTS = (
    Layout("book", _push("book.<symbol>.100ms", _UPDATE)),
    Layout("book", _push("book.<symbol>.agg2", _UPDATE)),
    Layout("quotes", _push("quote.<symbol>", _QUOTE)),
    Layout("trades", _push("trades.<symbol>.100ms", [_TRADE, ...])),
    Layout(
        "ticker", _push("ticker.<symbol>.100ms", _TICKER), clears_missing=True, iv_in_percent=True
    ),
)
