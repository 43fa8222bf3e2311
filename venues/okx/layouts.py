"""OKX's usual messages, for the fast path. Each must mean what the decoder makes of it."""

from collections.abc import Mapping

from venuekit.adapter import Layout, Sides

_UPDATE = {"bids": "<bids>", "asks": "<asks>", "seqId": "<sequence>", "prevSeqId": "<previous>"}
_QUOTE = {
    "bids": [["<bid_price>", "<bid_size>", "<rest>"]],
    "asks": [["<ask_price>", "<ask_size>", "<rest>"]],
    "seqId?": "<sequence>",
}
_TRADE = {
    "tradeId": "<numbered_id>",
    "count": "<count>",
    "px": "<price>",
    "sz": "<size>",
    "side": Sides(buy="buy", sell="sell"),
}
_TICKER = {
    "last": "<last_price>",
    "bidPx": "<bid_price>",
    "bidSz": "<bid_size>",
    "askPx": "<ask_price>",
    "askSz": "<ask_size>",
    "high24h": "<high_24h>",
    "low24h": "<low_24h>",
}
_SPOT = {"instType": "SPOT", "vol24h": "<volume_24h>"}
_DERIVATIVE = {"instType": {"SWAP", "FUTURES", "OPTION"}, "volCcy24h": "<volume_24h>"}


def _push(channel: str, row: Mapping[str, object], *, repeats: bool = False) -> dict[str, object]:
    row = {"instId?": "<symbol>", "ts": "<ms>", **row}
    arg = {"channel": channel, "instId": "<symbol>"}
    return {"arg": arg, "event": "<absent>", "data": [row, ...] if repeats else [row]}


LAYOUTS = (
    Layout("book", {"action": "update", **_push("books", _UPDATE)}),
    Layout("quotes", _push("bbo-tbt", _QUOTE)),
    Layout("trades", _push("trades", _TRADE, repeats=True)),
    Layout("ticker", _push("tickers", _TICKER | _SPOT)),
    Layout("ticker", _push("tickers", {**_TICKER, **_DERIVATIVE})),
    Layout("ticker", _push("mark-price", {"markPx": "<mark_price>"})),
    Layout("ticker", _push("open-interest", {"oi": "<open_interest>"})),
)
