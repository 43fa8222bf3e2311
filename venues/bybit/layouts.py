"""Bybit's usual messages, for the fast path. Each must mean what the decoder makes of it."""

from venuekit.adapter import Layout, Sides

_UPDATE = {
    "topic": "orderbook.<depth>.<symbol>",
    "type": "delta",
    "ts": "<ms>",
    "data": {"s": "<symbol>", "b": "<bids>", "a": "<asks>", "u": "<sequence>"},
}
_QUOTE = {
    "topic": "orderbook.1.<symbol>",
    "type": "snapshot",
    "ts": "<ms>",
    "data": {
        "s": "<symbol>",
        "b": [["<bid_price>", "<bid_size>"]],
        "a": [["<ask_price>", "<ask_size>"]],
        "u": "<sequence>",
    },
}
_TRADE = {
    "s": "<symbol>",
    "i": "<id>",
    "p": "<price>",
    "v": "<size>",
    "S": Sides(buy="Buy", sell="Sell"),
    "T": "<ms>",
}
_TICKER = {
    "symbol?": "<symbol>",
    "lastPrice?": "<last_price>",
    "bid1Price?": "<bid_price>",
    "bid1Size?": "<bid_size>",
    "ask1Price?": "<ask_price>",
    "ask1Size?": "<ask_size>",
    "markPrice?": "<mark_price>",
    "indexPrice?": "<index_price>",
    "fundingRate?": "<funding_rate>",
    "nextFundingTime?": "<next_funding_ms>",
    "fundingIntervalHour": "<absent>",  # It comes in a snapshot, and then only when it changes.
    "highPrice24h?": "<high_24h>",
    "lowPrice24h?": "<low_24h>",
}
# A message that has only `openInterest` is left to the decoder, which halves it.
_OPEN_INTEREST = (
    {"singleOpenInterest": "<absent>", "openInterest": "<absent>"},
    {"singleOpenInterest": "<open_interest>"},
)


def layouts(*, inverse: bool) -> tuple[Layout, ...]:
    ticker = {**_TICKER, "turnover24h?" if inverse else "volume24h?": "<volume_24h>"}
    return (
        Layout("book", _UPDATE),
        Layout("quotes", _QUOTE),
        Layout("trades", {"topic": "publicTrade.<symbol>", "data": [_TRADE, ...]}),
        *(
            Layout("ticker", {"topic": "tickers.<symbol>", "ts": "<ms>", "data": ticker | form})
            for form in _OPEN_INTEREST
        ),
    )
