"""KuCoin's usual messages, for the fast path. Each must mean what the decoder makes of it."""

from venuekit.adapter import Layout, Sides

_UPDATE = {
    "symbol": "<symbol>",
    "sequenceStart": "<first>",
    "sequenceEnd": "<sequence>",
    "changes": {"bids": "<bids>", "asks": "<asks>"},
    "time?": "<ms>",
}
_TRADE = {
    "symbol": "<symbol>",
    "tradeId": "<id>",
    "price": "<price>",
    "size": "<size>",
    "side": Sides(buy="buy", sell="sell"),
    "time": "<ns>",
}
_QUOTE = {
    "sequence": "<sequence>",
    "bestBid": "<bid_price>",
    "bestBidSize": "<bid_size>",
    "bestAsk": "<ask_price>",
    "bestAskSize": "<ask_size>",
    "time?": "<ms>",
}
_STATISTICS = {
    "symbol": "<symbol>",
    "datetime": "<ms>",
    "lastTradedPrice": "<last_price>",
    "buy": "<bid_price>",
    "bidSize?": "<bid_size>",
    "sell": "<ask_price>",
    "askSize?": "<ask_size>",
    "high": "<high_24h>",
    "low": "<low_24h>",
    "vol": "<volume_24h>",
    "trading?": True,
}


def _message(channel: str, data: object) -> dict[str, object]:
    return {"type": "message", "topic": f"/market/{channel}:<symbol>", "data": data}


LAYOUTS = (
    Layout("book", _message("level2", _UPDATE)),
    Layout("trades", _message("match", _TRADE)),
    Layout("quotes", _message("ticker", _QUOTE)),
    Layout("ticker", _message("snapshot", {"data": _STATISTICS}), clears_missing=True),
)
