"""Bitget's usual messages, for the fast path. Each must mean what the decoder makes of it."""

from venuekit.adapter import Layout, Sides

_UPDATE = {"bids": "<bids>", "asks": "<asks>", "seq": "<sequence>", "pseq": "<previous>"}
_QUOTE = {
    "bids": [["<bid_price>", "<bid_size>"]],
    "asks": [["<ask_price>", "<ask_size>"]],
    "seq?": "<sequence>",
}
_TRADE = {
    "tradeId": "<id>",
    "price": "<price>",
    "size": "<size>",
    "side": Sides(buy="buy", sell="sell"),
    "ts": "<ms>",
}
_TICKER = {
    "instId?": "<symbol>",
    "lastPr": "<last_price>",
    "bidPr?": "<bid_price>",
    "bidSz?": "<bid_size>",
    "askPr?": "<ask_price>",
    "askSz?": "<ask_size>",
    "high24h?": "<high_24h>",
    "low24h?": "<low_24h>",
    "baseVolume?": "<volume_24h>",
    "markPrice?": "<mark_price>",
    "indexPrice?": "<index_price>",
    "fundingRate?": "<funding_rate>",
    "nextFundingTime?": "<next_funding_ms>",
    "holdingAmount?": "<open_interest>",
}


def layouts(product: str) -> tuple[Layout, ...]:
    def push(channel: str, action: str, *data: object) -> dict[str, object]:
        arg = {"instType": product, "channel": channel, "instId": "<symbol>"}
        return {"action": action, "arg": arg, "event": "<absent>", "data": [*data]}

    sent = {"ts": "<ms>"}
    return (
        Layout("book", push("books", "update", _UPDATE) | sent),
        Layout("quotes", push("books1", "snapshot", _QUOTE) | sent),
        Layout("trades", push("trade", "update", _TRADE, ...), newest_first=True),
        Layout("ticker", push("ticker", "snapshot", _TICKER) | sent, clears_missing=True),
    )
